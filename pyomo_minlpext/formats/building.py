"""What a reader collects, and the Pyomo model that is made of it."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, LinearExpression, RangedExpression
from pyomo.gdp import Disjunction

from pyomo_minlpext.formats.operations import total

#: One level of a name such as ``plant[2].flow[a,b]``.
_LEVEL = re.compile(r"([A-Za-z_]\w*)(?:\[([^\[\]]+)\])?(?:\.(?=.)|$)")
_MAX_LEVELS = 20


@dataclass(slots=True)
class Function:
    """A constraint or an objective."""

    name: str | None = None
    parts: list[Any] = field(default_factory=list)
    linear: list[Any] = field(default_factory=list)
    lo: float = -math.inf
    hi: float = math.inf
    maximise: bool = False

    def expression(self) -> Any:
        return total(self.parts + ([LinearExpression(self.linear)] if self.linear else []))


class Draft:
    """The variables exist from the start, since the expressions need them."""

    def __init__(self, name: str) -> None:
        self.model = pyo.ConcreteModel(name)
        self.model.file_variables, self.model.file_constraints = [], []
        self.variables: list[Any] = self.model.file_variables
        self.constraints: list[Function] = []
        self.objectives: list[Function] = []
        #: The level of each special ordered set, and its members with their weights.
        self.ordered_sets: list[tuple[int, list[tuple[float, int]]]] = []
        self.semicontinuous: list[Any] = []
        self.places = _Places(self.model)

    def add_variables(self, names: list[str | None]) -> None:
        for j, name in enumerate(names):
            holder, index = self.places.find(pyo.Var, name or f"x[{j}]")
            self.variables.append(holder[index])

    def add_term(self, function: Function, j: int, coef: float) -> None:
        if coef:
            function.linear.append(coef * self.variables[j])


def set_domain(variable: Any, lo: float, hi: float, integer: bool) -> None:
    variable.bounds = (None if lo == -math.inf else lo), (None if hi == math.inf else hi)
    if integer:
        variable.domain = pyo.Binary if (lo, hi) == (0, 1) else pyo.Integers


def build(draft: Draft) -> Any:
    places = draft.places
    for i, row in enumerate(draft.constraints):
        holder, index = places.find(pyo.Constraint, row.name or f"c[{i}]")
        holder[index] = _relation(row)
        draft.model.file_constraints.append(holder[index])
    for k, objective in enumerate(draft.objectives):
        holder, index = places.find(pyo.Objective, objective.name or "objective")
        holder[index] = objective.expression()
        holder[index].sense = pyo.maximize if objective.maximise else pyo.minimize
        if k:
            holder[index].deactivate()
    for k, (level, members) in enumerate(draft.ordered_sets):
        ordered = [draft.variables[j] for _, j in sorted(members)]
        places.add(draft.model, f"sos{k}", pyo.SOSConstraint(rule=lambda _, own=ordered: own, sos=level))
    for k, variable in enumerate(draft.semicontinuous):
        lo, hi = variable.bounds
        variable.bounds = (None if lo is None else min(lo, 0)), (None if hi is None else max(hi, 0))
        either = Disjunction(expr=[[variable == 0], [RangedExpression((lo, variable, hi), False)]])
        places.add(draft.model, f"semicontinuous{k}", either)
    return draft.model


def _relation(row: Function) -> Any:
    body = row.expression()
    if row.lo == row.hi:
        return EqualityExpression((body, row.hi))
    if math.isinf(row.lo) != math.isinf(row.hi):
        return InequalityExpression((body, row.hi) if math.isinf(row.lo) else (row.lo, body), False)
    return RangedExpression((None, body, None) if math.isinf(row.lo) else (row.lo, body, row.hi), False)


class _Places:
    """Makes the blocks and indexed components that names spell out. A name that is taken gains a number."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._holders: dict[tuple[int, str, Any, bool], Any] = {}
        self._repeats: dict[str, int] = defaultdict(int)

    def find(self, kind: Any, name: str) -> tuple[Any, Any]:
        """A component, and an index of it that is still free."""
        levels = list(_LEVEL.finditer(name))
        if len(levels) > _MAX_LEVELS or sum(len(level[0]) for level in levels) != len(name):
            return self.add(self._model, name, kind()), None
        block = self._model
        for level in levels[:-1]:
            block = self._holder(block, level[1], pyo.Block, bool(level[2]))[_index(level[2])]
        base, text = levels[-1].groups()
        if text and _index(text) not in (holder := self._holder(block, base, kind, True)):
            return holder, _index(text)
        return self.add(block, levels[-1][0], kind()), None

    def add(self, block: Any, name: str, component: Any) -> Any:
        free = name
        while hasattr(block, free):
            self._repeats[name] += 1
            free = f"{name}_{self._repeats[name]}"
        block.add_component(free, component)
        return component

    def _holder(self, block: Any, name: str, kind: Any, indexed: bool) -> Any:
        key = id(block), name, kind, indexed
        if key not in self._holders:
            sparse = {"dense": False} if kind is pyo.Var else {}
            self._holders[key] = self.add(block, name, kind(pyo.Any, **sparse) if indexed else kind())
        return self._holders[key]


def _index(text: str | None) -> Any:
    if text is None:
        return None
    parts = tuple(int(p) if re.fullmatch(r"-?[0-9]{1,18}", p) else p.strip("'\"") for p in text.split(","))
    return parts[0] if len(parts) == 1 else parts
