"""Tabu search for quadratic programs whose constraints, if any, are linear rows on integers."""

import math
from functools import cached_property

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.tape import Matrix, grouped
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput
from pyomo_minlpext.search.heuristics.tabu_kernel import Landscape, Walk, search

#: A variable that has moved stays for a random number of moves: at most this many, plus this share of the variables.
_TENURE = 5
_TENURE_SHARE = 0.3
#: The heuristic needs so many nonlinear terms, and at most so many variables.
_LEAST_TERMS = 100
_MAX_VARIABLES = 5000
#: A call gets this share of presolve's work, in searches of up to so many moves for each variable.
_WORK_SHARE = 0.3
_MOVES_PER_VARIABLE = 30
#: The most work of one search, which no limit interrupts.
_LONGEST_SEARCH = 0.15 * work.SECOND
#: A later search starts from the best point, with up to this share of the variables drawn anew.
_PERTURBATION = 0.4


class TabuSearch:
    """Searches from given points, and offers what it finds to the incumbent."""

    def __init__(self, program: QuadraticProgram, rng: np.random.Generator, control: Control) -> None:
        self.program = program
        self._rng = rng
        self._control = control
        self._landscape = _landscape_of(program)
        #: The best point that it has found, and the landscape's value there.
        self.best: Floats | None = None
        self._least = math.inf
        self.work_per_move = work.of_tabu_moves(program.size, len(self._landscape.columns.idx), 1)

    @staticmethod
    def applies_to(program: QuadraticProgram) -> bool:
        """Whether every term of the constraints is a constant or a multiple of an integer."""
        first = program.functions.ptr[1]
        right = program.functions.right[first:]
        return not program.functions.left[first:].any() and bool(program.integer[right[right > 0]].all())

    def run_from(self, y: Floats, moves: int) -> None:
        """Make so many moves from the point of the box that is nearest to y."""
        program = self.program
        y = np.clip(np.where(program.integer, np.rint(y), y), *program.box)
        # Plateaus need long tenures, and tight rows short ones.
        share = _TENURE_SHARE * self._rng.random() ** (3 if len(self._landscape.prices) else 1)
        longest = _TENURE + int(share * program.size)
        tenures = self._rng.integers(1, min(longest, program.size // 2) + 2, moves)
        value = search(self._landscape, Walk.at(y, len(self._landscape.prices)), tenures, y)
        self._control.budget.work += 50 + moves * self.work_per_move + len(self._landscape.products.idx) / 200
        if value < self._least:
            self._least = value
            self.best = y
            self._control.incumbent.try_solution(program.point(y), "tabu search")


class RepeatedTabuSearch:
    """The heuristic. It starts near the best point that it has found so far, or else from the one that it is given."""

    def __init__(self, problem: Problem, box: Box, seed: int, control: Control) -> None:
        self._problem = problem
        self._box = box
        self._seed = seed
        self._control = control
        #: False if a glance shows that it does not apply. One nonlinear row may stand for the objective.
        self.may_apply = problem.graph.size >= _LEAST_TERMS and sum(not row.is_linear() for row in problem.rows) <= 1

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @cached_property
    def _search(self) -> TabuSearch | None:
        program = QuadraticProgram.of(self._problem, self._box, _MAX_VARIABLES)
        if program is None or not (program.products and TabuSearch.applies_to(program)):
            return None
        return TabuSearch(program, self._rng, self._control)

    def __call__(self, at: HeuristicInput) -> None:
        """Search for some moves for each variable. It does nothing unless the problem is such a program."""
        tabu = self._search
        if tabu is None:
            return
        program = tabu.program
        all_moves = math.ceil(_WORK_SHARE * work.of_presolve(self._problem) / tabu.work_per_move)
        moves = min(_MOVES_PER_VARIABLE * program.size, all_moves, math.ceil(_LONGEST_SEARCH / tabu.work_per_move))
        for _ in range(all_moves // moves):
            self._control.budget.remaining()
            if tabu.best is None:
                y = np.append(1.0, at.x[program.variables])
            else:
                is_drawn = self._rng.random(program.size) < _PERTURBATION * self._rng.random()
                y = np.where(is_drawn, self._rng.uniform(*program.box), tabu.best)
            tabu.run_from(y, moves)


def _landscape_of(program: QuadraticProgram) -> Landscape:
    """The landscape of a program. The variable y[0] stays, fixed at 1, and carries the constants."""
    functions = program.functions
    size = program.size
    end = functions.ptr[1]
    left, right, coef = functions.left[:end], functions.right[:end], functions.coef[:end]
    is_square = (left == right) & (left > 0)
    is_product = functions.are_products()[:end]
    one = np.append(left[is_product], right[is_product])
    other = np.append(right[is_product], left[is_product])
    products = _by_variable(one, other, np.tile(coef[is_product], 2), size, *program.box)
    linear = np.bincount(right, np.where(left == 0, coef, 0.0), size)
    square = np.bincount(right, np.where(is_square, coef, 0.0), size)
    rows = functions.owners()[end:] - 1
    sides = functions.lo[1:], functions.hi[1:]
    columns = _by_variable(functions.right[end:], rows, functions.coef[end:], size, *sides)
    # The prices only start the weights off at the right order of magnitude.
    ranges = program.box.ub - program.box.lb
    slopes = np.sqrt(products.row_sums((products.val * ranges[products.idx]) ** 2) + square**2 + linear**2)
    slopes[0] = 0.0
    count = len(columns.lo)
    costs = np.bincount(rows, slopes[functions.right[end:]], count)
    lengths = np.bincount(rows, np.abs(functions.coef[end:]), count)
    prices = np.where(costs > 0, costs, 1.0) / np.where(lengths > 0, lengths, 1.0)
    return Landscape(linear.astype(float), square.astype(float), products, program.integer, columns, prices)


def _by_variable(variables: Ints, idx: Ints, val: Floats, size: int, lo: Floats, hi: Floats) -> Matrix:
    ptr, order = grouped(variables, size)
    return Matrix(ptr, idx[order], val[order], lo, hi)
