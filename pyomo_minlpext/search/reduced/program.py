"""A problem as one list of operations on its independent variables, which the kernels enclose."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.composite_functions import CompositeFinder
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, COMPOSITE, INF, MAX, SUM
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import floats, ints, pointers
from pyomo_minlpext.search.reduced.elimination import Elimination
from pyomo_minlpext.search.reduced.linearisation import CurvatureTables


class Program(NamedTuple):
    """The operations, by the *slot* that each fills. The first ``size`` slots are the variables, and have none.

    Slot k is ``op[k]`` of the slots ``arg[ptr[k]:ptr[k + 1]]``, as on a ``Tape``. A composite's ``param`` is its table.
    """

    size: int
    integer: Flags
    op: Ints
    param: Floats
    ptr: Ints
    arg: Ints
    coef: Floats
    #: The range of each slot at the points that count: a row's sides, or a variable's bounds.
    lo: Floats
    hi: Floats
    #: The slots after the variables that have such a range, and the objective's.
    rows: Ints
    objective: int
    tables: CurvatureTables


class ProgramBuilder:
    """Writes the ``program``. ``slots`` has the slot of each variable that occurs, and of the nodes."""

    def __init__(self, problem: Problem, elimination: Elimination, variables: list[int]) -> None:
        self._problem = problem
        self._ranges = Ranges(problem)
        self._finder = CompositeFinder(self._ranges)
        self.slots = {j: k for k, j in enumerate(variables)}
        self._operations: list[tuple[int, float, dict[int, float]]] = [(SUM, 0.0, {})] * len(variables)
        #: The number of each table, by its function and the size of its range; and the range that each has to cover.
        self._tables: dict[tuple[int, int], int] = {}
        self._table_ranges: dict[int, tuple[float, float]] = {}
        limits = [(k, problem.lb[j], problem.ub[j]) for k, j in enumerate(variables)]
        for j, form in elimination.definitions.items():
            self.slots[j] = self._sum(form)
            limits.append((self.slots[j], problem.lb[j], problem.ub[j]))
        limits += [(self._sum(Form(row.terms)), row.lo, row.hi) for row in elimination.rows]
        objective = self._sum(problem.objective)
        ops, params, arguments = zip(*self._operations)
        lo, hi = np.full(len(ops), -INF), np.full(len(ops), INF)
        for k, least, most in limits:
            lo[k], hi[k] = least, most
        functions = [(function, *self._table_ranges[number]) for (function, _), number in self._tables.items()]
        self.program = Program(
            len(variables),
            problem.integer_mask()[variables],
            ints(ops),
            floats(params),
            pointers(map(len, arguments)),
            ints(slot for each in arguments for slot in each),
            floats(coef for each in arguments for coef in each.values()),
            lo,
            hi,
            ints(k for k, least, most in limits[len(variables) :] if min(-least, most) < INF),
            objective,
            CurvatureTables.of(self._finder.graph, functions),
        )

    def _sum(self, form: Form) -> int:
        """Write the operations of a form, and return a new slot for its value."""
        for ref, (argument, function) in self._finder.within(list(form.terms), self.slots).items():
            lo, hi = self._ranges.bounds_for(argument)
            number = self._tables.setdefault((function, math.frexp(max(-lo, hi))[1] // 2), len(self._tables))
            least, most = self._table_ranges.get(number, (lo, hi))
            self._table_ranges[number] = min(lo, least), max(hi, most)
            self.slots[ref] = self._write(COMPOSITE, number, {self._slot(argument): 1.0})
        return self._write(SUM, form.const, self._by_slot(form.terms))

    def _by_slot(self, terms: dict[int, float]) -> dict[int, float]:
        return {self._slot(ref): coef for ref, coef in terms.items()}

    def _slot(self, ref: int) -> int:
        """The slot of a ref, whose operations are written if they are new. A variable without one is fixed."""
        graph = self._problem.graph
        if ref >= 0 and ref not in self.slots:
            self.slots[ref] = self._write(SUM, self._problem.lb[ref], {})
        for node in graph.below([ref], self.slots) if ref not in self.slots else ():
            op, args, coefs, param = graph[node]
            arguments = self._by_slot(dict(zip(args, coefs or [1.0] * len(args))))
            self.slots[node] = self._maximum(list(arguments)) if op == MAX else self._write(op, param, arguments)
        return self.slots[ref]

    def _maximum(self, slots: list[int]) -> int:
        """Write max(a, b) as (a + b + |a - b|) / 2."""
        total = self._write(SUM, 0.0, {slots[0]: 1.0})
        for other in slots[1:]:
            distance = self._write(ABS, 0.0, {self._write(SUM, 0.0, {total: 1.0, other: -1.0}): 1.0})
            total = self._write(SUM, 0.0, {total: 0.5, other: 0.5, distance: 0.5})
        return total

    def _write(self, op: int, param: float, arguments: dict[int, float]) -> int:
        self._operations.append((op, param, arguments))
        return len(self._operations) - 1
