"""Small models in the units that engineers use, and others that once got a false answer, with their true values.

Each value comes from algebra, from enumeration or from a dense scan in this file, and none from a solver.
"""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import atan, exp, log, log10, sqrt
from pyomo.gdp import Disjunction
from scipy.optimize import brentq

FREE, POSITIVE, BINARY = (None, None), (0, None), "binary"
MODELS = {}


def known(value, *bounds, maximize=False):
    """Registers a rule from variables with these bounds to the objective and the rows. A list is a disjunction."""

    def register(rule):
        def build():
            m = pyo.ConcreteModel(rule.__name__)
            m.x, m.rows = pyo.VarList(), pyo.ConstraintList()
            for ends in bounds:
                variable = m.x.add()
                variable.domain, variable.bounds = (pyo.Binary, (0, 1)) if ends == BINARY else (pyo.Reals, ends)
            objective, *rows = rule(*m.x.values())
            for k, row in enumerate(rows):
                m.add_component(f"choice{k}", Disjunction(expr=row)) if isinstance(row, list) else m.rows.add(row)
            m.objective = pyo.Objective(expr=objective, sense=pyo.maximize if maximize else pyo.minimize)
            return m

        MODELS[rule.__name__] = build, value
        return rule

    return register


def least(function, lo, hi):
    """By a scan that zooms in on its best point."""
    for _ in range(4):
        grid = np.linspace(lo, hi, 20_001)
        k = int(np.argmin(found := function(grid)))
        lo, hi = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    return float(found[k])


def most(function, lo, hi):
    return -least(lambda x: -function(x), lo, hi)


# Tiny and huge coefficients


@known(most(lambda v: v * (5 - 1e-14 * (np.exp(v / 0.0257) - 1)), 0, 1), (0, 1), (0, 5), maximize=True)
def solar_cell(volts, amperes):
    return volts * amperes, amperes + 1e-14 * exp(volts / 0.0257) == 5 + 1e-14


@known(0.5, FREE, maximize=True)
def saturation_in_pascals(pressure):
    return (1e-6 * pressure / (1 + (1e-6 * pressure) ** 2),)


@known(12 * (math.sqrt(15) - 1), (-1e7, 1e7), (-1e7, 1e7))
def hyperbola_in_millionths(a, b):
    return 1e-12 * (5 * a**2 + 3 * b**2 - 2 * a * b), 1e-12 * a * b >= 6


# The deflection limit needs an inertia of 3/70000, and the height is six times the width.
@known(7850 * 3 * 6 * (3 / 70000 / 18) ** 0.5, (2e4, 5e5), (2e4, 5e5), POSITIVE, (0, 2.5e8))
def beam_in_micrometres(width, height, inertia, stress):
    return (
        23550e-12 * width * height,
        12 * inertia == 1e-24 * width * height**3,
        stress * inertia == 0.015 * height,
        2.7e5 / (6.3e11 * inertia) <= 0.01,
        height <= 6 * width,
    )


@known(2, (0, 1e-5), (0, 1e-6), maximize=True)
def picowatts(volts, amperes):
    return 1e12 * volts * amperes, 1e6 * (volts + 8 * amperes) <= 8


@known(7, (0, 5e-12), (0, 5e-12), maximize=True)
def picofarads(first, second):
    return 1e12 * first + 1e12 * second, 1e12 * first + 2e12 * second <= 9


for _name, _unit in {"angstroms": 1, "picometres": 100, "metres": 1e-10}.items():

    def _well(distance, sigma=3.4 * _unit):
        return (4 * (sigma / distance) ** 12 - 4 * (sigma / distance) ** 6,)

    _well.__name__ = f"lennard_jones_in_{_name}"
    known(-1, (3 * _unit, 10 * _unit))(_well)


@known(least(lambda x: x**4 - 18e4 * x, 0, 300), (0, 3e8), (0, 3e8))
def quartic_in_millionths(a, b):
    return (1e-24 * a**4 - 2e-18 * a * b**2,)


@known(least(lambda t: 20 * t**2 - 5.67 * t**4 + 0.5 * t**6, 0.3, 3), (300, 3000))
def correlation_in_kilokelvin(kelvin):
    return (sum(c * (kelvin / 1000) ** p for c, p in ((20, 2), (-5.67, 4), (0.5, 6))),)


def _enthalpy(kelvin):
    return sum(c / p * kelvin**p for p, c in enumerate((2.36, 8.98e-3, -7.12e-6, 2.46e-9, -1.44e-13), 1))


@known(most(lambda t: 0.003 * _enthalpy(t) - (t / 400) ** 2, 300, 2000), (300, 2000), (0, 1e5), maximize=True)
def heat_recovery(kelvin, enthalpy):
    return 0.003 * enthalpy - (kelvin / 400) ** 2, enthalpy == _enthalpy(kelvin)


@known(least(lambda d: 2 * d + 0.4 / math.pi**2 * (1000 / d) ** 5, 50, 1000), (50, 1000), POSITIVE)
def pipe_in_millimetres(diameter, drop):
    return 2 * diameter + 1e-3 * drop, drop == 400 / (math.pi**2 * (diameter / 1000) ** 5)


@known(2 * math.sqrt(3), (1e5, 1e7), (1e-8, 1e-4))
def pressure_times_flow(pressure, flow):
    return pressure / 1e6 + flow * 1e6, pressure * flow == 3


def _yield(kelvin):
    first, second = 7e10 * np.exp(-8750 / kelvin), 3e14 * np.exp(-12500 / kelvin)
    stay = np.clip((first * second) ** -0.5, 0.1, 20)
    return stay * first / ((1 + stay * first) * (1 + stay * second))


@known(most(_yield, 300, 420), (300, 420), (0.1, 20), FREE, FREE, (0, 1), (0, 1), maximize=True)
def reactions_in_series(kelvin, stay, first, second, a, b):
    rates = first == 7e10 * exp(-8750 / kelvin), second == 3e14 * exp(-12500 / kelvin)
    return b, *rates, a + stay * first * a == 1, b + stay * second * b == stay * first * a


@known(2 * math.sqrt(6.674e-11 * 5.972e24 * 1e-7), (6.4e6, 4e11))
def orbit_in_metres(radius):
    return (6.674e-11 * 5.972e24 / radius + 1e-7 * radius,)


@known(1, (1e12, 1e15), (0, 1e-6), maximize=True)
def peak_of_planck_radiation(hertz, radiance):
    ratio = 6.626e-34 * hertz / (1.381e-23 * 5000)
    peak = 2 * (1.381e-23 * 5000) ** 3 / (6.626e-34 * 2.998e8) ** 2 * most(lambda u: u**3 / np.expm1(u), 1, 5)
    return radiance / peak, radiance * (exp(ratio) - 1) == 2 * 6.626e-34 * hertz**3 / 2.998e8**2


# Rows whose own numbers are tiny


@known(7, (1e-14, 1), (1e-14, 1))
def pure_water(acid, base):
    return -log10(acid), acid * base == 1e-14, acid == base


def _acidity(total, constant):
    return -math.log10(brentq(lambda h: h - 1e-14 / h - total * constant / (constant + h), 1e-14, 1, xtol=1e-22))


for _total, _constant, _maximize in itertools.product((0.1, 1e-6), (1.8e-5, 6e-10), (False, True)):

    def _acid(h, oh, ion, whole, total=_total, constant=_constant):
        return -log10(h), h * oh == 1e-14, h * ion == constant * whole, ion + whole == total, h == ion + oh

    _acid.__name__ = f"weak_acid_{_total}_{_constant}_{'up' if _maximize else 'down'}"
    known(_acidity(_total, _constant), (1e-14, 1), (0, 1), (0, 1), (0, 1), maximize=_maximize)(_acid)


@known(1e-5 * math.sqrt(2) * 1e6, (-1, 1), (-1, 1), maximize=True)
def disc_of_ten_micrometres(x, y):
    return 1e6 * (x - 0.25 + y - 0.5), (x - 0.25) ** 2 + (y - 0.5) ** 2 <= 1e-10


@known("infeasible", (0, 1e-11))
def sides_that_cross_in_picofarads(farads):
    return farads, farads >= 2e-12, 2 * farads <= 3e-12


# Far from the origin

GRID = (5e6 - 10, 5e6 + 10)


@known(2 + 2 * math.sqrt(32 / 11), GRID, GRID, maximize=True)
def ellipses_on_a_map(east, north):
    def within(a, b):
        u, v = east - 5e6 - a, north - 5e6 - b
        return [3 * u**2 - u * v + v**2 <= 8]

    return 2 * (east - 5e6), [within(1, -2), within(0, 1)]


@known(-126, GRID, GRID, GRID)
def distant_products(a, b, c):
    x, y, z = a - 5e6, b - 5e6, c - 5e6
    return (
        x * y + 3 * (z - x),
        [[y * z >= -4, z + 1.5 * x <= 1], [exp(y / 4) <= x + 4, 1.5 * x + 2 * y + 3 * z >= -1]],
        [[(x + 11) * z <= 4, 2 * y + 3 * z <= 6 + 1.5 * x], [y <= 2 * log(x + 11), 2 * y - 3 * z <= 6 + 1.5 * x]],
    )


@known(1 + math.sqrt(32 / 11), (0, 1e7), (0, 1e7), maximize=True)
def small_ellipse_on_a_whole_map(east, north):
    u, v = east - 5e6 - 1, north - 3e6
    return east - 5e6, 3 * u**2 - u * v + v**2 <= 8


@known(math.sqrt(32 / 11), (0, 1e7), (0, 1e7), FREE, maximize=True)
def two_sites_far_apart(east, north, gain):
    def within(a, b, bonus):
        u, v = east - a, north - b
        return [3 * u**2 - u * v + v**2 <= 8, gain <= u + bonus]

    return gain, [within(1e6, 2e6, -0.01), within(9e6, 7e6, 0)]


@known(-0.25, FREE, FREE)
def seconds_since_1970(start, end):
    return (start - 1.7e9) ** 2 + (end - 1.7e9 - 1) ** 2 + (start - 1.7e9) * (end - 1.7e9 - 1) - 0.25, end >= start


# Terms that cancel, and terms that only seem small


@known(2, FREE, FREE, maximize=True)
def line_along_an_asymptote(x, y):
    return x, x**2 - y**2 <= 3, y == x - 1


@known(-100, (0, 1e9), (0, 1e9))
def nearly_convex_on_a_huge_box(x, y):
    return ((x - y) ** 2 - 1e-16 * y**2,)


@known(-(2**10), (0, 2.0**50), (0, 2.0**50))
def small_cost_on_a_huge_range(x, y):
    return x - (1 + 2**-40) * y, y <= x


@known(-10, (0, 1), (0, 1e12))
def tiny_cost_beside_a_large_one(x, y):
    return x - 1e-11 * y, x + 1e-12 * y <= 1


@known(1e17, (-1e17, 1e17), maximize=True)
def arctangent_near_its_limit(x):
    return x, atan(x) <= math.pi / 2, atan(x) >= -1


@known(3.3, (0, 10), BINARY, maximize=True)
def big_m_of_1e20(x, y):
    return x + 9 * y - 9, x <= 3.3 + 1e20 * (1 - y)


@known(5.25, (0, 10), BINARY, BINARY, maximize=True)
def big_m_on_two_binaries(x, y, z):
    return x + 9 * (y + z - 2), x**2 <= 5.25**2 + 1e18 * (2 - y - z)


@known(4, (-10, 10), BINARY, BINARY, maximize=True)
def binary_inside_its_own_ellipsoid(x, first, second):
    return x - first, first + second == 1, (x - 3 * first) ** 2 + first**2 <= 4 + first


WEIGHTS, PRICES = [23, 31, 29, 44, 53, 38, 63, 85, 89, 82], [92, 57, 49, 68, 60, 43, 67, 84, 87, 72]


def _best_load():
    loads = ((np.dot(x, WEIGHTS), np.dot(x, PRICES)) for x in itertools.product((0, 1), repeat=10))
    return max(price + 2 * min(200.5 - weight, 10) for weight, price in loads if weight <= 200.5)


@known(_best_load(), (0, 1e10), *[BINARY] * 10, maximize=True)
def knapsack_with_dust(grains, *taken):
    weight, price = (sum(c * y for c, y in zip(numbers, taken)) for numbers in (WEIGHTS, PRICES))
    return price + 2e-9 * grains, weight + 1e-9 * grains <= 200.5


# Unbounded, and not


@known("unbounded", POSITIVE, POSITIVE)
def ray_with_a_slope_of_1e_minus_12(x, y):
    return x - (1 + 1e-12) * y, y <= x


@known("unbounded", (1, None))
def logarithm_without_limit(x):
    return (-log(x),)


@known("unbounded", FREE, FREE, FREE)
def ray_within_two_equations(x, y, z):
    return x, 0.1 * x + 0.3 * y == 0.7 * z + 1, 0.7 * x - 0.11 * y == 0.13 * z


@known(-1e25, POSITIVE)
def optimum_below_minus_1e20(x):
    return (1e-25 * x**2 - 2 * x,)


@known(-1e30, (0, 1e30))
def bound_of_1e30_that_binds(x):
    return (-x,)


@known(-2.5e11, POSITIVE)
def root_against_a_small_slope(x):
    return (1e-6 * x - 1e3 * sqrt(x),)
