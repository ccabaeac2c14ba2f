"""Random convex MINLPs and GDPs, under random options, against enumeration with SCIP."""

import random

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, solve_with_scip, status
from random_models import enumerated_optimum, random_model


@pytest.mark.parametrize("seed", range(60))
def test_random_model(seed):
    expected, optimum = enumerated_optimum(random_model(seed), solve_with_scip)
    rng = random.Random(seed)
    drawn = {
        "algorithm": rng.choice(["esh", "lp_bb", "nlp_bb"]),
        "cut_strengthening": rng.choice(["auto", "none", "st", "mt"]),
        "separation": rng.choice(["auto", "gradient", "esh", "gauge", "push", "projection"]),
        "gdp": rng.choice(["bigm", "hull"]),
        "nlp_solver": rng.choice(["auto", "slsqp"]),
    }
    for options, transformation in (({}, None), (drawn, None), ({}, "gdp.bigm")):
        model = random_model(seed)
        if transformation:
            pyo.TransformationFactory(transformation).apply_to(model, bigM=1e4)
        if expected is None:
            assert status(solve(model, **options)) == "infeasible"
        else:
            check_optimum(model, expected, optimum, rel_gap=1e-5, **options)
