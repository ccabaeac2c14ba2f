"""The envelope of a whole function of one variable holds on its box and is tight, whatever the units."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of, solve
from scipy.spatial import ConvexHull

from pyomo_minlpext.core.problem.derivatives import values as tape_values
from pyomo_minlpext.core.problem.operators import COMPOSITE
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.relaxation.cuts.composite_envelopes import composite_line

#: Each is written for NumPy and for Pyomo alike, and comes with the range of its argument.
FUNCTIONS = {
    "polynomial": (lambda u, f: 0.1 * u**6 - 1.2 * u**4 + 0.3 * u**3 + 4 * u**2, -3, 3),
    "sigmoid": (lambda u, f: f.exp(u) / (1 + f.exp(u)), -8, 6),
    "Hill": (lambda u, f: u**3 / (20 + u**3), 0, 10),
    "damped wave": (lambda u, f: f.exp(-0.2 * u) * f.sin(3 * u), 0, 9),
    "infinite slope": (lambda u, f: f.sqrt(u) * f.cos(u), 0, 7),
    "narrow dip": (lambda u, f: f.sin(u) - f.exp(-1e4 * (u - 1.37) ** 2), -2, 4),
    "cancelling": (lambda u, f: u**3 - 300 * u**2 + 3e4 * u, 99, 101.5),
}


def composite_of(function, lo, hi, unit=1.0, weight=1.0):
    """The arrays of the one atom of ``weight·function(x / unit)``, and the atom's value as a function."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(lo * unit, hi * unit)), pyo.Var()
    m.row = pyo.Constraint(expr=m.y == weight * function(m.x / unit, pyo))
    m.objective = pyo.Objective(expr=m.x)
    formulation = parts_of(m, keep_definitions=True)[1].formulation
    assert formulation.atoms.op.tolist() == [COMPOSITE]
    return formulation


@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e-5, 1e7), (3e3, 1e-6)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_line_lies_below_the_function_and_touches_its_hull(name, unit, weight):
    function, first, last = FUNCTIONS[name]
    formulation, rng = composite_of(function, first, last, unit, weight), np.random.default_rng(0)
    # The atom has the nonlinear terms up to their sign, and the linear ones stay in the row.
    slope_in_row = 3e4 if name == "cancelling" else 0.0
    for attempt in range(30):
        lo, hi = sorted(rng.choice([first, last, *rng.uniform(first, last, 4)], 2, replace=False))
        u, at = np.linspace(lo, hi, 4001), rng.uniform(lo, hi)
        sign, values = (-1.0) ** attempt, function(u, np) - slope_in_row * u
        values = sign * factor_of(formulation, function, slope_in_row, first, last, unit) * values
        bend = values - np.interp(u, u[[0, -1]], values[[0, -1]])
        spread = np.ptp(bend)
        facets = ConvexHull(np.c_[(u - lo) / (hi - lo), bend / spread]).equations
        facets = facets[facets[:, 1] < -1e-9]
        envelope = spread * ((-facets[:, 2] - facets[:, 0] * (at - lo) / (hi - lo)) / facets[:, 1]).max()
        envelope += np.interp(at, u[[0, -1]], values[[0, -1]])
        level = envelope - 0.02 * spread
        slope, intercept = composite_line(formulation.atoms.composites, 0, sign, lo * unit, hi * unit, at * unit, level)
        assert (slope * unit * u + intercept <= values + 1e-14 * np.abs(values).max()).all()
        assert slope * unit * at + intercept >= envelope - 0.005 * spread - 1e-11 * np.abs(values).max()


def factor_of(formulation, function, slope_in_row, first, last, unit):
    """The number by which the atom differs from the function: the row's weight, and perhaps a sign."""
    u, atom = 0.3 * first + 0.7 * last, formulation.lifted.atoms[0]
    x = np.zeros(formulation.lifted.size)
    x[atom.left] = u * unit
    own = tape_values(Tape.of(formulation.lifted.graph, [formulation.lifted.graph.form(atom.expression)]), x)[0]
    return own / (function(u, np) - slope_in_row * u)


@pytest.mark.parametrize(
    ("function", "lo", "hi"),
    [
        (lambda u: abs(pyo.sin(u)) * u, -3, 3),  # a kink
        (lambda u: u**2 / (u - 1), -3, 3),  # a pole
        (lambda u: u * pyo.sqrt(u**2 - 1), -3, 3),  # a hole in the domain
        (lambda u: u**3 - u**2, None, 3),
    ],
)
def test_a_function_that_is_not_smooth_and_bounded_keeps_its_operators(function, lo, hi):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(lo, hi))
    m.objective = pyo.Objective(expr=function(m.x))
    assert COMPOSITE not in parts_of(m)[1].formulation.atoms.op


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e5])
def test_a_sum_of_sigmoids_agrees_with_dynamic_programming_and_needs_few_nodes(unit):
    rng, m, grid = np.random.default_rng(1), pyo.ConcreteModel(), np.linspace(0, 24, 2401)
    heights, middles = rng.uniform(1, 2, 12).tolist(), rng.uniform(3, 6, 12).tolist()
    m.x = pyo.Var(range(12), bounds=(0, 10 * unit))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 24 * unit)
    gains = (a / (1 + pyo.exp(b - x / unit)) for a, b, x in zip(heights, middles, m.x.values()))
    m.objective = pyo.Objective(expr=sum(gains), sense=pyo.maximize)
    best = np.zeros(len(grid))
    for a, b in zip(heights, middles):
        gain = a / (1 + np.exp(b - np.minimum(grid, 10)))
        best = np.array([(best[: k + 1] + gain[k::-1]).max() for k in range(len(grid))])
    assert check_optimum(m, best[-1]).extra_info.nodes < 200


def test_a_function_of_a_sum_is_one_atom_inside_a_product():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2))
    m.objective = pyo.Objective(expr=m.x[2] * pyo.log(1 + pyo.exp(m.x[0] - 2 * m.x[1])) + m.x[0] ** 2)
    assert parts_of(m)[1].formulation.atoms.op.tolist().count(COMPOSITE) == 1
    least = min(u * u - 2 * math.log1p(math.exp(u + 4)) for u in np.linspace(-2, 2, 4001))
    assert solve(m).incumbent_objective == pytest.approx(least, rel=1e-4)
