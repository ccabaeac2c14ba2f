"""Quadratic forms are multiplied out, decomposed and completed only where exact arithmetic agrees."""

import random
from fractions import Fraction

import numpy as np
import pytest
from helpers import function_of

from pyomo_minlpext.core.problem.quadratic import Block, complete_squares, expand, expands_accurately, offsets_cancel


def form_of(rule):
    problem = function_of(rule, (None, None), (None, None))
    return problem.graph, problem.objective


def exact_value(form, x):
    return Fraction(form.const) + sum(Fraction(coef) * x[j] for j, coef in form.terms.items())


@pytest.mark.parametrize(
    ("rule", "cancels"),
    [
        (lambda x, y: (x - 5) * (y - 7), False),
        (lambda x, y: 1e12 * x * (y - 5e6), False),
        (lambda x, y: (x - 5e6) * (y - 5e6), True),
        (lambda x, y: (x - 5e6) * (y - 5e6) - 1e9, True),
        (lambda x, y: 1e-12 * (x - 5e6) * (y - 5e6) - 1e-12, True),
    ],
)
def test_offsets_cancel_in_any_units_of_the_row(rule, cancels):
    assert offsets_cancel(*form_of(rule)) == cancels != expands_accurately(*form_of(rule))


def test_an_accepted_expansion_keeps_its_digits_near_the_zeros_of_the_factors():
    accepted = 0
    for seed in range(200):
        rng = random.Random(seed)
        a, b, weight = (rng.uniform(1, 9) * 10.0 ** rng.randint(-3, 7) for _ in range(3))
        graph, form = form_of(lambda x, y, a=a, b=b, weight=weight: weight * (x - a) * (y - b) - 1)
        if expands_accurately(graph, form):
            (pairs, rest), x = expand(graph, form), [Fraction(a), Fraction(b)]
            assert abs(Fraction(pairs[0, 1]) * x[0] * x[1] + exact_value(rest, x) + 1) <= 1e-8, seed
            accepted += 1
    assert 40 < accepted < 160


def test_a_square_that_rounding_would_swallow_is_multiplied_out_only_on_a_small_box():
    graph, form = form_of(lambda x, y: (x - y) ** 2 - 1e-17 * y**2)
    assert expands_accurately(graph, form, lambda j: 10.0)
    assert not expands_accurately(graph, form, lambda j: 1e9) and not expands_accurately(graph, form)
    assert expands_accurately(*form_of(lambda x, y: (x - y) ** 2 - 0.5 * y**2))


@pytest.mark.parametrize("excess", [1e-3, 1e-6, 1e-9, 1e-11, 1e-13])
def test_convexity_follows_the_exact_determinant_in_any_units(excess):
    rng = random.Random(0)
    for sign in (1, -1) * 20:
        u, v = (rng.uniform(1, 9) * 10.0 ** rng.randint(-9, 9) for _ in range(2))
        pairs = {(0, 0): u * u, (1, 1): v * v, (0, 1): rng.choice([2, -2]) * u * v * (1 + sign * excess)}
        determinant = 4 * Fraction(pairs[0, 0]) * Fraction(pairs[1, 1]) - Fraction(pairs[0, 1]) ** 2
        assert Block(pairs).is_convex() == (determinant > 0)


def test_completed_squares_agree_with_the_form_around_its_centre():
    completed = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        (a, b), (p, q) = rng.uniform(1, 3, 2).tolist(), (rng.normal(size=2) * 10.0 ** rng.integers(-3, 9)).tolist()
        coefs = a, b, 1.0, -2 * a * p - q, -2 * b * q - p, a * p * p + b * q * q + p * q - 1

        def rule(x, y, number=float, coefs=coefs):
            return sum(number(coef) * term for coef, term in zip(coefs, (x * x, y * y, x * y, x, y, 1)))

        if found := complete_squares(*form_of(rule), from_below=True):
            completed += 1
            for step, room in ((0, 0), (1, 1e-10)):
                x = [Fraction(p) + step, Fraction(q) - step]
                level = Fraction(found[1]) + sum(Fraction(w) * exact_value(base, x) ** 2 for w, base in found[0])
                assert -room <= rule(*x, Fraction) - level <= 1e-7, seed
    assert 60 < completed < 160


@pytest.mark.parametrize("slope", [1.0, 1e-6, 1e-12])
def test_a_slope_along_a_flat_direction_is_not_completed_away(slope):
    assert complete_squares(*form_of(lambda x, y: x * x + 2 * x * y + y * y + x + y)) is not None
    assert complete_squares(*form_of(lambda x, y: x * x + 2 * x * y + y * y + x + (1 + slope) * y)) is None
