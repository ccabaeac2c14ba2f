"""The gauge of a convex set about an interior point s: φ(x) = inf {t > 0 : s + (x - s) / t is in the set}.

See Gleixner, "Separation, Propagation, Heuristics". The set is φ <= 1, and every tangent of φ supports it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF, UNIT_ROUNDOFF
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.quadratic import Square, affine_factors, blocks, expand, expands_accurately
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.presolve.rewrites import convex_as_a_whole
from pyomo_minlpext.relaxation.cuts.linearization_points import common_boundary, find_anchors


class ClosedForm(NamedTuple):
    """The gauge of a convex quadratic set about the interior point s.

    With d = x - s, it is φ = (slope·d + sqrt((slope·d)² + 4·depth·Σ squares(d))) / (2·depth).
    """

    #: The quadratic's gradient at s.
    slope: Form
    #: Its quadratic part, as weighted squares.
    squares: list[Square]
    #: Minus its value at s, which is positive.
    depth: float


class Boundary(NamedTuple):
    """The boundary of a convex set, whose constraints g <= 0 are the functions of a tape."""

    tape: Tape

    def levels(self, x: Floats) -> Floats:
        """Return the values at ``x`` of the set's constraints g <= 0: the form, then its domain's limits and bounds."""
        return values(self.tape, x)

    def slope(self, x: Floats, f: int = 0) -> Floats:
        """Return the gradient at ``x`` of constraint ``f``, numbered as in ``levels``. The default is the form."""
        span = slice(*self.tape.var_ptr[f : f + 2])
        dense = np.zeros(len(x))
        dense[self.tape.var[span]] = gradients(self.tape, x)[span]
        return dense

    def point(self, interior: Floats, x: Floats) -> Floats | None:
        """Return the point where the ray from ``interior`` through ``x`` leaves the set, or None if it never does."""
        step = x - interior
        while 0 < np.abs(step).max() < tol.LARGEST_VALUE:
            if (share := common_boundary(self.tape, interior, interior + step)) < 1:
                return interior + share * step
            step = 8 * step
        return None

    def normal(self, interior: Floats, boundary: Floats) -> Floats:
        """Return an outer normal at a boundary point: the gradient of the constraint that is nearest to active."""
        for inwards in (0.0, tol.ROUNDING, tol.MANY_ROUNDINGS):  # the point itself may be just outside the domain
            at = boundary + inwards * (interior - boundary)
            relative_slack = np.nan_to_num(np.abs(self.levels(at) / self.levels(interior)), nan=INF)
            f = int(np.argmin(relative_slack))
            if np.isfinite(normal := self.slope(at, f)).all() and relative_slack[f] < tol.GAUGE_BOUNDARY:
                break
        return normal


class ConvexSet:
    """The set ``form <= 0``, with what its gauge needs: interior points, boundary points and normals.

    Points are in local coordinates: the k-th is the problem's variable ``variables[k]``. If the form is convex only
    within the variables' bounds, those are part of the set. ``squares`` is None unless the form is a convex quadratic.
    The methods that evaluate the form need ``is_proved()`` to hold.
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
                domain_rows = list(filter(curvature.convex_form, curvature.ranges.domain_inequalities(proved.terms)))
                domain_rows += [side for j in range(size) for side in Row({j: 1.0}, lb[j], ub[j]).as_inequalities()]
                self._tape = Tape.of(problem.graph, [self._form, *domain_rows])
                break

    def is_proved(self) -> bool:
        """Whether the form was proved convex, everywhere or within the bounds."""
        return self._tape is not None

    @property
    def boundary(self) -> Boundary:
        """The set's boundary."""
        assert self._tape is not None
        return Boundary(self._tape)

    def _convex_squares(self, form: Form) -> list[Square] | None:
        """Return the form's quadratic part as a sum of squares, or None unless the form is a convex quadratic.

        It is also None if multiplying out would lose too many digits. That test ignores the constants inside the
        factors, since they do not affect the quadratic part.
        """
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

    def is_interior(self, x: Floats) -> bool:
        """Whether ``x`` meets every constraint of the set strictly, and the form by a margin."""
        constraint_values = self.boundary.levels(x)
        return bool(
            constraint_values[0] < -tol.GAUGE_INTERIOR * min(1.0, abs(self._form.const))
            and (constraint_values < 0).all()
        )

    def interior_point(self) -> Floats | None:
        """Return an interior point of the set, or None if none is found."""
        point = self._centre() if self.squares else self._low_point()
        return point if self.is_interior(point) else None

    def _centre(self) -> Floats:
        """Return the quadratic's minimiser. A paraboloid has none, and gets the point of its axis with the value -1."""
        size = len(self.variables)
        roots = np.array(
            [[base.terms.get(k, 0.0) * math.sqrt(w) for k in range(size)] for w, base in self.squares or ()]
        )
        linear = self.boundary.slope(np.zeros(size))
        shifts = np.linalg.lstsq(roots.T, 0.5 * linear, rcond=None)[0]
        point = np.linalg.lstsq(roots, -shifts, rcond=None)[0]
        axis = linear - 2 * roots.T @ shifts
        axis[np.abs(axis) <= tol.TINY_COEFFICIENT * (np.abs(linear) + 2 * np.abs(roots.T) @ np.abs(shifts))] = 0.0
        # A deeper point would let a solver's tolerance on φ stand for a larger one on the row.
        return point - axis * (self.boundary.levels(point)[0] + 1.0) / (axis @ axis) if axis.any() else point

    def _low_point(self) -> Floats:
        """Return a point within the bounds at which the form is low, found by gradient descent."""
        tape, point = Tape.of(self._graph, [self._form]), np.clip(0.0, self._lb, self._ub)
        anchor = np.zeros(len(tape.var))
        find_anchors(tape, self._lb[tape.var], self._ub[tape.var], anchor)
        point[tape.var] = anchor
        return point

    def closed_form(self, interior: Floats) -> ClosedForm:
        """Return the coefficients of the gauge about ``interior``. The form has to be a convex quadratic."""
        squares, depth = self.squares or [], -float(self.boundary.levels(interior)[0])
        terms = {}
        for k, a in enumerate(self.boundary.slope(interior).tolist()):
            # At the centre the gradient is mere rounding error. An entry is dropped if it moves the set by no more.
            curvature = sum(weight * base.terms.get(k, 0.0) ** 2 for weight, base in squares)
            if abs(a) > 32 * UNIT_ROUNDOFF * (math.sqrt(depth * curvature) + curvature * abs(interior[k])):
                terms[k] = a
        return ClosedForm(Form(terms), squares, depth)

    def hyperplanes(self, interior: Floats, count: int) -> Iterator[tuple[Floats, float]]:
        """Yield up to ``count`` distinct supporting hyperplanes a·x <= b as pairs (a, b), scaled to max |a| = 1.

        They are the form's tangents where rays from ``interior`` leave the set. The rays follow the axes if ``count``
        allows for all of them, and then random directions with a fixed seed. Badly scaled tangents are skipped.
        """
        rng, size = np.random.default_rng(0), len(interior)
        widths = np.where(np.isfinite(self._ub - self._lb), self._ub - self._lb, 1.0)
        axes = [sign * row for row in np.eye(size) for sign in (1, -1)] if 2 * size <= count else []
        normals: list[Floats] = []
        for attempt in range(50 * count):
            direction = axes[attempt] if attempt < len(axes) else rng.normal(size=size) * widths
            point = self.boundary.point(interior, interior + direction)
            if point is None:
                continue
            slope, value = self.boundary.slope(point), self.boundary.levels(point)[0]
            largest = np.abs(slope).max()
            well_scaled = 0 < largest < INF and np.abs(slope[slope != 0]).min() > tol.GAUGE_SLOPE_RATIO * largest
            if well_scaled and abs(value) <= tol.GAUGE_INTERIOR * largest:
                unit = slope / np.linalg.norm(slope)
                if all(unit @ other < 1 - tol.GAUGE_PARALLEL for other in normals):
                    normals.append(unit)
                    rhs = slope @ point - value + tol.SUM_ROUNDING * (np.abs(slope) @ np.abs(point))
                    yield slope / largest, float(rhs / largest)
            if len(normals) == count:
                return
