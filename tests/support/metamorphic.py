"""Wide random models against their own restatements. For a long run: python tests/support/metamorphic.py FIRST LAST
Add the word ``reformulated`` to have ``minlpext.reformulate`` applied to the restatements.

The evidence is points, which Pyomo evaluates on the model as it was first written: random ones, and those that each
restatement returns. No bound may pass any of them, and nothing may be called infeasible beside one.
"""

import math
import random
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest import mock

import pyomo.environ as pyo
from cross_check import drawn_options
from helpers import solve, violations
from restatements import WAYS, Restatement
from wide_models import random_points, wide_model

from pyomo_minlpext.core.control import work
from pyomo_minlpext.presolve.linear import rounds
from pyomo_minlpext.search.assembly import heuristics
from pyomo_minlpext.search.phases import decomposition, selections, stages

RESTATEMENTS = 4


def feasible_value(model, tolerance):
    """The objective of the minimisation at the loaded point, or infinity."""
    try:
        return math.inf if any(violations(model, tolerance)) else model.objective.sense * pyo.value(model.objective)
    except (ValueError, ArithmeticError):
        return math.inf


@contextmanager
def without_delays():
    """A context in which even a tiny model gets the presolve, the heuristics and the subproblems of a long solve."""
    with (
        mock.patch.object(work, "SECOND", 5000),
        mock.patch.object(heuristics, "_LARGE", 0),
        mock.patch.object(selections, "_TRIAL_SECONDS", -1),
        mock.patch.object(rounds, "MIN_SIZE", 0),
        mock.patch.object(decomposition, "_MIN_OUTSIDE", 1),
        mock.patch.object(decomposition, "_GROUP_SIZE", 1),
        mock.patch.multiple(stages, _ROOT_SHARE=0.0, _NEARLY_DONE=1.0, _WORTHWHILE=0.0),
    ):
        yield


def statements(seed):
    """The model, and its restatements with their ways and options. The first is the model itself."""
    rng, original = random.Random(seed), wide_model(seed)
    ways = [[], ["units"], *(rng.sample(WAYS, rng.randint(1, 4)) for _ in range(RESTATEMENTS - 1))]
    options = [{}] * RESTATEMENTS + [drawn_options(seed) | {"surrogate_k": 0}]
    return original, [(Restatement(original, own, rng), own, given) for own, given in zip(ways, options)]


def reformulated(seed):
    """The model, and two restatements that ``minlpext.reformulate`` has been applied to, besides the model itself."""
    rng, original = random.Random(seed), wide_model(seed)
    restated = [
        (Restatement(original, ways, rng), ways, {}) for ways in ([], [], ["units", "rows"], rng.sample(WAYS, 3))
    ]
    for (statement, _, _), solver in zip(restated[1:], rng.sample([None, "gurobi", "scip"], 3)):
        formulation = rng.choice(["auto", "auto", "bigm", "cuts", "hull", "hull", "psplit"])
        transformation = pyo.TransformationFactory("minlpext.reformulate")
        transformation.apply_to(statement.model, solver=solver, symmetry=rng.random() < 0.3, formulation=formulation)
    return original, restated


def check(seed, time_limit=10, statements=statements):
    """The status of each statement of a model. A false answer raises.

    A point has to meet the tolerance in the units that it was solved in. A row that was multiplied by 1e-7 thus has
    more room than at first, so "imprecise" is added for each point that misses the first statement by over 2e-4.
    """
    (original, restated), answers, imprecise = statements(seed), [], 0
    best = feasible_value(original, 1e-12)
    for _ in random_points(original, random.Random(seed), 15):
        best = min(best, feasible_value(original, 0))
    for statement, ways, options in restated:
        results, sense = solve(statement.model, time_limit=time_limit, **options), original.objective.sense
        status, value = results.extra_info.status, math.inf
        if results.incumbent_objective is not None:
            assert not any(violations(statement.model, 4e-6)), f"the point for {ways} is not feasible"
            statement.load_into_original()
            value = sense * results.incumbent_objective / statement.factor
            assert math.isclose(value, feasible_value(original, 2e-3), rel_tol=1e-5, abs_tol=1e-4), ways
            best = min(best, feasible_value(original, 1e-9))
            imprecise += feasible_value(original, 2e-4) == math.inf
        answers.append((ways, status, value, sense * results.objective_bound / statement.factor, statement.factor))
    room, proved = 1e-5 * max(1, abs(best)), min(answers[0][3], best)
    for ways, status, value, bound, factor in answers:
        assert status != "unbounded", f"{ways} is called unbounded"
        assert bound <= best + room, f"{ways} is {status} with the bound {bound}, but a point has {best}"
        gap = 1e-4 * abs(value) + 1e-6 / factor + 1e-4  # the last term is for the way back to the first statement
        assert status != "optimal" or value - bound <= gap, f"{ways} has an open gap"
        assert value + 5e-4 * max(1, abs(value)) >= proved, f"{ways} has {value}, but the first bound is {proved}"
    return [status for _, status, *_ in answers] + ["imprecise"] * imprecise


if __name__ == "__main__":
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            with without_delays() if seed % 4 == 3 else nullcontext():
                statuses = check(seed, 2, reformulated if "reformulated" in sys.argv else statements)
        except Exception as error:
            statuses = ["FALSE"]
            print(seed, repr(error)[:200], flush=True)
        tally.update(statuses)
        if not set(statuses) <= {"optimal", "infeasible", "FALSE"}:
            print(seed, *statuses, sep=", ", flush=True)
        if seed % 500 == 499:
            print("so far", dict(tally), flush=True)
    print(dict(tally))
