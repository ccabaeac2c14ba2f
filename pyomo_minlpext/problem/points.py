"""Carrying a point through reformulations, by computing variables from their definitions."""

import math

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.tape import Tape, ints
from pyomo_minlpext.problem.time_checks import checking_time_limit


class Recomputation:
    """Sets variables to the values of their forms. A form may read the variables that are assigned before it.

    The assignments are grouped into stages that read only earlier stages, and each stage is evaluated as one tape.
    """

    def __init__(self, problem: Problem, assignments: list[tuple[int, Form]]) -> None:
        stage_of: dict[int, int] = {}
        stages: dict[int, list[tuple[int, Form]]] = {}
        for j, form in checking_time_limit(assignments):
            stage_of[j] = 1 + max((stage_of.get(k, 0) for k in problem.graph.variables(form.terms)), default=0)
            stages.setdefault(stage_of[j], []).append((j, form))
        self._stages = [
            (ints(j for j, _ in stage), Tape.of(problem.graph, [form for _, form in stage]))
            for _, stage in sorted(stages.items())
        ]

    def apply(self, x: Floats, undefined: float = math.nan, rounded: Flags | None = None) -> None:
        """Carry out the assignments on ``x`` in place. A variable whose form is undefined gets ``undefined``.

        The variables that ``rounded`` marks get the nearest integer.
        """
        for targets, tape in self._stages:
            found = values(tape, x)
            found = found if rounded is None else np.where(rounded[targets], np.rint(found), found)
            x[targets] = np.where(np.isnan(found), undefined, found)


class PointExtension:
    """Extends a point of an earlier problem, which had ``size`` variables, to the auxiliary variables added since.

    Each of those gets the value of its definition, clipped to its bounds.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        self._added = Recomputation(problem, [item for item in problem.definitions.items() if item[0] >= size])
        self._box, self._size = problem.box(), size

    def __call__(self, x: Floats) -> Floats:
        full = np.zeros(len(self._box.lb))
        full[: self._size] = x[: self._size]
        # A definition is undefined only where its row's indicator does not hold, or at the apex of a cone.
        self._added.apply(full, undefined=0.0)
        full[self._size :] = np.clip(full, *self._box)[self._size :]
        return full
