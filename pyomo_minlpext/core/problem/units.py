"""The map between the user's problem and the scaled one that is searched."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.problem import Box, Problem, Row


@dataclass
class Units:
    """The user's problem and its scaled copy, which have the same variables and rows in the same order.

    The user's variable is ``shift + scale·u``, where u is the scaled one. Each scaled row, and the scaled objective, is
    the user's times a factor. Scales and factors are powers of two, so multiplying by them rounds nothing. A row with a
    huge big M is split in two, and the half that M relaxes comes after all the other rows.
    """

    original: Problem
    scaled: Problem
    shift: Floats
    scale: Floats
    row_factors: list[float]
    objective_factor: float
    #: Whether the search may give up as ``unresolved`` once a solution shows that these units are bad.
    are_provisional: bool = False

    @classmethod
    def identity(cls, problem: Problem) -> "Units":
        """The map of a problem that is searched as it is."""
        return cls(problem, problem, np.zeros(problem.size), np.ones(problem.size), [1.0] * len(problem.rows), 1.0)

    def is_identity(self) -> bool:
        """Whether points and rows mean the same in both problems."""
        return not self.shift.any() and bool((self.scale == 1).all()) and all(f == 1 for f in self.row_factors)

    def name(self, j: int) -> str:
        """The name of scaled variable ``j`` as an expression in the user's variable, such as ``((x - 5)/8)``."""
        text = self.original.name(j)
        if j < len(self.scale) and self.shift[j]:
            text = f"({text} - {self.shift[j]:.12g})".replace("- -", "+ ")
        return f"({text}/{self.scale[j]:.6g})" if j < len(self.scale) and self.scale[j] != 1 else text

    def to_original(self, point: Floats) -> Floats:
        """Convert a scaled point to the user's units. Auxiliary variables at its end are dropped."""
        return self.shift + self.scale * point[: len(self.scale)]

    def to_scaled(self, point: Floats) -> Floats:
        """Convert a point in the user's units to the scaled variables."""
        return (point - self.shift) / self.scale

    def original_box(self, box: Box) -> Box:
        """Convert a scaled box to the user's units. Undoing a shift rounds, so those bounds are rounded outwards."""
        lb, ub, rounded = self.to_original(box.lb), self.to_original(box.ub), self.shift != 0
        size = len(lb)
        lb = np.where(rounded & (self.to_scaled(lb) > box.lb[:size]), np.nextafter(lb, -math.inf), lb)
        return Box(lb, np.where(rounded & (self.to_scaled(ub) < box.ub[:size]), np.nextafter(ub, math.inf), ub))

    def scaled_row(self, row: Row) -> Row:
        """A linear row in the user's variables, restated in the scaled ones."""
        terms = {j: coef * float(self.scale[j]) for j, coef in row.terms.items()}
        return _shifted_row(row, terms, [-coef * float(self.shift[j]) for j, coef in row.terms.items()])

    def original_row(self, row: Row) -> Row:
        """A linear row in the scaled variables, restated in the user's."""
        terms = {j: coef / float(self.scale[j]) for j, coef in row.terms.items()}
        return _shifted_row(row, terms, [coef * float(self.shift[j]) for j, coef in terms.items()])


def _shifted_row(row: Row, terms: dict[int, float], offsets: list[float]) -> Row:
    """The row with new terms, and with the sum of ``offsets`` added to its sides, rounded outwards."""
    offset, error = math.fsum(offsets), 2 * math.ulp(math.fsum(map(abs, offsets))) * any(offsets)
    return Row(terms, row.lo + offset - error, row.hi + offset + error, row.indicator, row.source)
