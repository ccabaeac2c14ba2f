"""Holds what a file's reader has collected, and builds the Pyomo model from it."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, LinearExpression, RangedExpression
from pyomo.gdp import Disjunction

from pyomo_minlpext.formats.operations import total
from pyomo_minlpext.formats.source import Malformed

#: One level of a name such as ``plant[2].flow[a,b]``.
_LEVEL = re.compile(r"([A-Za-z_]\w*)(?:\[([^\[\]]+)\])?(?:\.(?=.)|$)")
#: A name with more levels is not split into blocks.
_MAX_LEVELS = 20


@dataclass(slots=True)
class Function:
    """A constraint or an objective while it is being read.

    Its body is the sum of the expressions in ``parts`` and the monomials in ``linear``. ``lo`` and ``hi`` are a
    constraint's sides, and ``maximise`` is an objective's sense.
    """

    name: str | None = None
    parts: list[Any] = field(default_factory=list)
    linear: list[Any] = field(default_factory=list)
    lo: float = -math.inf
    hi: float = math.inf
    maximise: bool = False

    def expression(self) -> Any:
        """Return the body as one Pyomo expression, or as a float if it is constant."""
        return total(self.parts + ([LinearExpression(self.linear)] if self.linear else []))


class Draft:
    """A model while its file is being read.

    The variables go into ``model`` at once, since the expressions need them. ``build`` adds the rest.
    """

    def __init__(self, name: str) -> None:
        self.model = pyo.ConcreteModel(name)
        self.model.file_variables = []
        self.model.file_constraints = []
        self.variables: list[Any] = self.model.file_variables
        self.constraints: list[Function] = []
        self.objectives: list[Function] = []
        #: The type (1 or 2) of each special ordered set, and its variables in order.
        self.ordered_sets: list[tuple[int, list[Any]]] = []
        #: The variables that may be zero as well as within their bounds.
        self.semicontinuous: list[Any] = []
        self.factory = _ComponentFactory(self.model)

    def add_variables(self, names: list[str | None]) -> None:
        """Add the file's variables to the model. One without a name is called ``x[j]``."""
        for j, name in enumerate(names):
            container, index = self.factory.allocate(pyo.Var, name or f"x[{j}]")
            self.variables.append(container[index])

    def add_term(self, function: Function, j: int, coef: float) -> None:
        """Add ``coef`` times variable ``j`` to the function's linear part, unless ``coef`` is zero."""
        if coef:
            function.linear.append(coef * self.variables[j])

    def add_ordered_set(self, level: int, members: list[tuple[float, int]]) -> None:
        """Add a special ordered set of type ``level``, whose members are pairs of a weight and a variable's index."""
        if len({j for _, j in members}) < len(members):
            raise Malformed("a special ordered set lists a variable twice")
        if level == 2 and len(members) > 2 and len({weight for weight, _ in members}) < len(members):
            raise Malformed("a special ordered set of type 2 has equal weights, so its order is not defined")
        self.ordered_sets.append((level, [self.variables[j] for _, j in sorted(members)]))


def set_domain(variable: Any, lo: float, hi: float, integer: bool) -> None:
    """Set a variable's bounds and integrality. An integer from 0 to 1 becomes binary."""
    variable.bounds = (None if lo == -math.inf else lo), (None if hi == math.inf else hi)
    if integer:
        variable.domain = pyo.Binary if (lo, hi) == (0, 1) else pyo.Integers


def build(draft: Draft) -> Any:
    """Add the draft's constraints, objectives and special ordered sets to its model, and return the model.

    Only the first objective is active. A semicontinuous variable gets a disjunction between zero and its range.
    """
    factory = draft.factory
    for i, row in enumerate(draft.constraints):
        container, index = factory.allocate(pyo.Constraint, row.name or f"c[{i}]")
        container[index] = _relation(row)
        draft.model.file_constraints.append(container[index])
    for k, objective in enumerate(draft.objectives):
        container, index = factory.allocate(pyo.Objective, objective.name or "objective")
        container[index] = objective.expression()
        container[index].sense = pyo.maximize if objective.maximise else pyo.minimize
        if k:
            container[index].deactivate()
    for k, (level, ordered) in enumerate(draft.ordered_sets):
        factory.add(draft.model, f"sos{k}", pyo.SOSConstraint(rule=lambda _, variables=ordered: variables, sos=level))
    for k, variable in enumerate(draft.semicontinuous):
        lo, hi = variable.bounds
        variable.bounds = (None if lo is None else min(lo, 0)), (None if hi is None else max(hi, 0))
        disjunction = Disjunction(expr=[[variable == 0], [RangedExpression((lo, variable, hi), False)]])
        factory.add(draft.model, f"semicontinuous{k}", disjunction)
    # Pyomo leaves out a variable that no constraint uses, whereas its domain is a part of the file's model.
    for variable in filter(_has_empty_domain, draft.variables):
        factory.add(draft.model, "empty_domain", pyo.Constraint(expr=variable >= variable.lb))
    return draft.model


def _has_empty_domain(variable: Any) -> bool:
    lo, hi = variable.bounds
    return lo is not None and hi is not None and (math.ceil(lo) if variable.is_integer() else lo) > hi


def _relation(row: Function) -> Any:
    """Return a constraint's equation, inequality or range."""
    body = row.expression()
    if row.lo == row.hi:
        return EqualityExpression((body, row.hi))
    if math.isinf(row.lo) != math.isinf(row.hi):
        return InequalityExpression((body, row.hi) if math.isinf(row.lo) else (row.lo, body), False)
    return RangedExpression((None, body, None) if math.isinf(row.lo) else (row.lo, body, row.hi), False)


class _ComponentFactory:
    """Creates the blocks and indexed components that a name such as ``plant[2].flow[a,b]`` spells out.

    A name that is already taken gets a number appended.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        #: The blocks and indexed components made so far, by the parent's id, name, type and whether indexed.
        self._containers: dict[tuple[int, str, Any, bool], Any] = {}
        #: The last number that was appended to each name.
        self._repeats: dict[str, int] = defaultdict(int)

    def allocate(self, kind: Any, name: str) -> tuple[Any, Any]:
        """Return a component of type ``kind`` for the name, and an unused index of it, which is None for a scalar.

        A name that cannot be split into levels becomes that of a scalar component on the model itself.
        """
        levels = list(_LEVEL.finditer(name))
        if len(levels) > _MAX_LEVELS or sum(len(level[0]) for level in levels) != len(name):
            return self.add(self._model, name, kind()), None
        block = self._model
        for level in levels[:-1]:
            block = self._container(block, level[1], pyo.Block, bool(level[2]))[_index(level[2])]
        base, text = levels[-1].groups()
        if text and _index(text) not in (container := self._container(block, base, kind, True)):
            return container, _index(text)
        return self.add(block, levels[-1][0], kind()), None

    def add(self, block: Any, name: str, component: Any) -> Any:
        """Add the component to the block under ``name``, numbered if that is taken, and return the component."""
        unique = name
        while hasattr(block, unique):
            self._repeats[name] += 1
            unique = f"{name}_{self._repeats[name]}"
        block.add_component(unique, component)
        return component

    def _container(self, block: Any, name: str, kind: Any, indexed: bool) -> Any:
        """Return the sub-block or indexed component of this name, which is created at the first call."""
        key = id(block), name, kind, indexed
        if key not in self._containers:
            sparse = {"dense": False} if kind is pyo.Var else {}
            self._containers[key] = self.add(block, name, kind(pyo.Any, **sparse) if indexed else kind())
        return self._containers[key]


def _index(text: str | None) -> Any:
    """Return the Pyomo index for the text between a name's brackets: an integer, a string or a tuple of them."""
    if text is None:
        return None
    parts = tuple(int(p) if re.fullmatch(r"-?[0-9]{1,18}", p) else p.strip("'\"") for p in text.split(","))
    return parts[0] if len(parts) == 1 else parts
