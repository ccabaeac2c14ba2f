"""The gauge of a convex set about an interior point s: φ(x) = inf {t > 0 : s + (x - s) / t is in the set}.

See Gleixner, "Separation, Propagation, Heuristics". The set is φ <= 1, and every tangent of φ supports it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.cuts.linearization_points import common_boundary, find_anchors
from pyomo_minlpext.presolve.rewrites import convex_as_a_whole
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.problem.problem import Problem, Row
from pyomo_minlpext.problem.quadratic import Square, affine_factors, blocks, expand, expands_accurately
from pyomo_minlpext.problem.tape import Tape


class ClosedForm(NamedTuple):
    """With d = x - s: φ = (slope·d + sqrt((slope·d)² + 4·depth·Σ squares(d))) / (2·depth)."""

    slope: Form
    squares: list[Square]
    depth: float


class ConvexSet:
    """The set ``form <= 0``, in coordinates of its own: the k-th is the problem's variable ``variables[k]``.

    If the form is convex only within the variables' bounds, those are part of the set.
    """

    def __init__(self, problem: Problem, form: Form) -> None:
        self.variables = problem.graph.variables(form.terms)
        self._graph, size = problem.graph, len(self.variables)
        form = problem.graph.substitute(form, {j: Form({k: 1.0}) for k, j in enumerate(self.variables)})
        self._lb, self._ub = (np.array([bounds[j] for j in self.variables]) for bounds in (problem.lb, problem.ub))
        self.squares = self._convex_squares(form)
        self._form, self._tape = form, None
        for lb, ub in (([-INF] * size, [INF] * size), (self._lb.tolist(), self._ub.tolist())):
            curvature = Curvature(Problem(problem.graph, lb, ub, [False] * size))
            if proved := convex_as_a_whole(curvature, form):
                self._form = form if self.squares else proved
                limits = curvature.ranges.domain_limits(proved.terms) + list(zip(range(size), lb, ub))
                walls = [
                    side for ref, lo, hi in limits for side in Row.of(self._graph.form(ref), lo, hi).as_inequalities()
                ]
                walls = [wall for wall in walls if not curvature.convex_terms(wall)[1].terms]
                self._tape = Tape.of(problem.graph, [self._form, *walls])
                break

    def is_proved(self) -> bool:
        return self._tape is not None

    def _convex_squares(self, form: Form) -> list[Square] | None:
        """The squares that make up the quadratic part, which the constants inside its factors do not touch."""
        graph, centred = self._graph, Form()
        for ref, coef in form.terms.items():
            if factors := affine_factors(graph, ref):
                centred.add(graph.product(*(Form(graph.form(factor).terms) for factor in factors)), coef)
        if not expands_accurately(graph, centred, lambda k: max(-self._lb[k], self._ub[k])):
            return None
        pairs, rest = expand(graph, form)
        found = blocks(pairs)
        if not pairs or not rest.is_linear() or not all(block.is_convex() for block in found):
            return None
        return [square for block in found for square in block.squares or ()]

    def levels(self, x: Floats) -> Floats:
        """The function's value, then those of the walls: the ends of its domain, and bounds."""
        assert self._tape is not None
        return values(self._tape, x)

    def slope(self, x: Floats, f: int = 0) -> Floats:
        assert self._tape is not None
        span, dense = slice(*self._tape.var_ptr[f : f + 2]), np.zeros(len(x))
        dense[self._tape.var[span]] = gradients(self._tape, x)[span]
        return dense

    def is_interior(self, x: Floats) -> bool:
        levels = self.levels(x)
        return bool(levels[0] < -tol.GAUGE_INTERIOR * min(1.0, abs(self._form.const)) and (levels < 0).all())

    def interior_point(self) -> Floats | None:
        point = self._centre() if self.squares else self._low_point()
        return point if self.is_interior(point) else None

    def _centre(self) -> Floats:
        """The minimiser. Where a linear part leaves none, the point on the axis that lies 1 below zero."""
        size = len(self.variables)
        roots = np.array(
            [[base.terms.get(k, 0.0) * math.sqrt(w) for k in range(size)] for w, base in self.squares or ()]
        )
        linear = self.slope(np.zeros(size))
        shifts = np.linalg.lstsq(roots.T, 0.5 * linear, rcond=None)[0]
        point = np.linalg.lstsq(roots, -shifts, rcond=None)[0]
        axis = linear - 2 * roots.T @ shifts
        axis[np.abs(axis) <= tol.TINY_COEFFICIENT * (np.abs(linear) + 2 * np.abs(roots.T) @ np.abs(shifts))] = 0.0
        # A deeper point would let a solver's tolerance on φ stand for a larger one on the row.
        return point - axis * (self.levels(point)[0] + 1.0) / (axis @ axis) if axis.any() else point

    def _low_point(self) -> Floats:
        tape, point = Tape.of(self._graph, [self._form]), np.clip(0.0, self._lb, self._ub)
        anchor = np.zeros(len(tape.var))
        find_anchors(tape, self._lb[tape.var], self._ub[tape.var], anchor)
        point[tape.var] = anchor
        return point

    def closed_form(self, interior: Floats) -> ClosedForm:
        squares, depth = self.squares or [], -float(self.levels(interior)[0])
        terms = {}
        for k, a in enumerate(self.slope(interior).tolist()):
            # At the centre a slope is rounding error. It goes if it moves the set by no more than that.
            curvature = sum(weight * base.terms.get(k, 0.0) ** 2 for weight, base in squares)
            if abs(a) > 32 * UNIT_ROUNDOFF * (math.sqrt(depth * curvature) + curvature * abs(interior[k])):
                terms[k] = a
        return ClosedForm(Form(terms), squares, depth)

    def boundary_point(self, interior: Floats, x: Floats) -> Floats | None:
        """Where the ray from the interior point through x leaves the set. None if it never does."""
        assert self._tape is not None
        step = x - interior
        while 0 < np.abs(step).max() < tol.LARGEST_VALUE:
            if (share := common_boundary(self._tape, interior, interior + step)) < 1:
                return interior + share * step
            step = 8 * step
        return None

    def normal(self, interior: Floats, boundary: Floats) -> Floats:
        """An outer normal at a boundary point."""
        for inwards in (0.0, tol.ROUNDING, tol.MANY_ROUNDINGS):  # the point itself may be just outside the domain
            at = boundary + inwards * (interior - boundary)
            nearness = np.nan_to_num(np.abs(self.levels(at) / self.levels(interior)), nan=INF)
            f = int(np.argmin(nearness))
            if np.isfinite(normal := self.slope(at, f)).all() and nearness[f] < tol.GAUGE_BOUNDARY:
                break
        return normal

    def hyperplanes(self, interior: Floats, count: int) -> Iterator[tuple[Floats, float]]:
        """Up to ``count`` distinct tangents of the function: along the axes, then in seeded directions."""
        rng, size = np.random.default_rng(0), len(interior)
        widths = np.where(np.isfinite(self._ub - self._lb), self._ub - self._lb, 1.0)
        axes = [sign * row for row in np.eye(size) for sign in (1, -1)] if 2 * size <= count else []
        normals: list[Floats] = []
        for attempt in range(50 * count):
            direction = axes[attempt] if attempt < len(axes) else rng.normal(size=size) * widths
            point = self.boundary_point(interior, interior + direction)
            if point is None:
                continue
            slope, level = self.slope(point), self.levels(point)[0]
            largest = np.abs(slope).max()
            well_scaled = 0 < largest < INF and np.abs(slope[slope != 0]).min() > tol.GAUGE_SLOPE_RATIO * largest
            if well_scaled and abs(level) <= tol.GAUGE_INTERIOR * largest:
                unit = slope / np.linalg.norm(slope)
                if all(unit @ other < 1 - tol.GAUGE_PARALLEL for other in normals):
                    normals.append(unit)
                    side = slope @ point - level + tol.SUM_ROUNDING * (np.abs(slope) @ np.abs(point))
                    yield slope / largest, float(side / largest)
            if len(normals) == count:
                return
