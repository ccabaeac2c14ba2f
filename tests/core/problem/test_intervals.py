"""Intervals hold the exact result, and an inverse keeps every argument that gives the value."""

import itertools
import math
import random
from fractions import Fraction

import pytest

from pyomo_minlpext.core.problem import operators as ops
from pyomo_minlpext.core.problem.intervals import argument_range, product_range, unary_range


def random_ends(rng):
    return sorted(rng.uniform(-1, 1) * 10.0 ** rng.randint(-12, 12) for _ in range(2))


def test_a_product_holds_its_exact_corners():
    rng = random.Random(0)
    for _ in range(300):
        left, right = random_ends(rng), random_ends(rng)
        lo, hi = product_range(*left, *right)
        corners = [Fraction(a) * Fraction(b) for a, b in itertools.product(left, right)]
        assert lo <= min(corners) and max(corners) <= hi
        assert (lo, hi) == pytest.approx((min(corners), max(corners)), rel=1e-14, abs=0)


@pytest.mark.parametrize("power", [2, 3, 6, -1, -2])
def test_a_power_holds_its_exact_ends(power):
    rng = random.Random(power)
    for _ in range(200):
        ends = random_ends(rng)
        lo, hi = unary_range(ops.POW, float(power), *ends)
        assert all(lo <= Fraction(end) ** power <= hi for end in ends)


@pytest.mark.parametrize(("op", "function"), [(ops.ATAN, math.atan), (ops.TANH, math.tanh)], ids=["atan", "tanh"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_inverse_keeps_the_arguments_near_an_asymptote(op, function, sign):
    for at in (sign * 10.0 ** (exponent / 4) for exponent in range(-40, 120)):
        level = function(at)
        for values in ((level, level), (-math.inf, level), (level, math.inf)):
            lo, hi = argument_range(op, 0.0, -math.inf, math.inf, *values)
            assert lo <= at <= hi, values


def test_the_inverse_of_atan_is_tight_away_from_the_asymptote():
    found = argument_range(ops.ATAN, 0.0, -math.inf, math.inf, -math.pi / 4, math.atan(1e3))
    assert found == pytest.approx((-1, 1e3), rel=1e-9)
