"""Random GDPs, transformed and then changed as a user might: the optimum must be that of the untransformed model with
the same change, or the solve must fail with an error that names what was changed. ``revert()`` must restore the model.

HiGHS solves the linear ones. Run ``python tests/support/changed_models.py FIRST LAST`` for a range of seeds.
"""

import logging
import math
import random
import sys
from collections import Counter

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from random_gdps import EVERYWHERE, optimum_by_highs, random_gdp

from pyomo_minlpext import ModelError

#: The share of the models that get nonlinear rows, which take longer.
CURVED_SHARE = 0.12


def parts(m, ctype, active=None):
    return list(m.component_data_objects(ctype, active, descend_into=EVERYWHERE))


def model_with_data(seed):
    """The seed's GDP, with mutable Params and fixed variables in sides, coefficients, bounds, logic and costs."""
    rng, m = random.Random(f"data {seed}"), random_gdp(seed)
    m.p = pyo.Param(range(4), initialize={k: rng.randint(0, 3) for k in range(4)}, mutable=True)
    m.given = pyo.Var(bounds=rng.choice([(0, 4), (None, None)]))
    m.given.fix(rng.randint(0, 3))
    m.flag = pyo.BooleanVar()
    x, disjuncts = list(m.x.values()), parts(m, Disjunct)
    indicators = [disjunct.indicator_var for disjunct in rng.sample(disjuncts, 2)]

    def datum():
        return rng.choice([*m.p.values(), m.given])

    def add(component, *places):
        place = rng.choice(places or [m, *disjuncts])
        place.add_component(f"extra{len(place.component_map())}", component)

    for _ in range(rng.choice([0, 1, 2, 3])):
        a, b = rng.sample(x, 2)
        add(pyo.Constraint(expr=rng.choice([a >= datum(), a + b <= 4 + datum(), a == datum(), a - m.p[0] * b <= 2])))
    if rng.random() < 0.25:
        for disjunct in rng.choice(parts(m, Disjunction)).disjuncts:
            add(pyo.Constraint(expr=x[0] >= rng.choice(list(m.p.values())) + rng.randint(-1, 2)), disjunct)
    if rng.random() < 0.2:
        x[-1].setub(4 + m.p[1])
    if rng.random() < 0.2:
        count = rng.choice([pyo.atmost, pyo.atleast, pyo.exactly])
        add(pyo.LogicalConstraint(expr=count(m.p[2], *indicators, m.flag)), m)
    if rng.random() < 0.25:
        add(pyo.LogicalConstraint(expr=m.flag.equivalent_to(indicators[0] | ~indicators[1])))
        if rng.random() < 0.6:
            m.flag.fix(rng.random() < 0.5)
    if rng.random() < 0.5:
        m.obj.expr += m.p[3] * x[0]
    m.is_curved = rng.random() < CURVED_SHARE
    for _ in range(rng.randint(1, 3) if m.is_curved else 0):
        a, b = rng.sample(x, 2)
        centre = rng.choice([datum(), 2, 4])
        everywhere = [(a - centre) ** 2 + (b - 3) ** 2 <= 9 + rng.choice([0, m.p[1]]), pyo.exp(0.5 * a) <= 9 + b]
        if rng.random() < 0.3:
            add(pyo.Constraint(expr=rng.choice(everywhere)), m)
        else:
            partial = [pyo.sqrt(a - 1) >= 0.3 * b, pyo.log(a - 0.5) >= 0.2 * b - 1, pyo.exp(6 * a) + b <= 60]
            add(pyo.Constraint(expr=rng.choice([*everywhere, *everywhere, *partial])), *disjuncts)
    return m


def transform(m, rng):
    """Apply one to three transformations. Return their names and reports."""
    done = []
    for _ in range(rng.choice([1, 1, 2, 3])):
        names = (
            ["reformulate"] * 4 + ["strengthen_cuts", "tighten_bounds"] + ["gauge", "gauge", "surrogate"] * m.is_curved
        )
        name, options = rng.choice(names), {}
        if name == "reformulate":
            options = {"solver": rng.choice(["highs", "scip", "gurobi"]), "freeze_data": rng.random() < 0.15}
            options["symmetry"] = (draw := rng.random()) < 0.03
            options["formulation"] = "cuts" if draw > 0.8 else "hull" if draw > 0.6 else "auto"
            targets = parts(m, (Disjunction, pyo.LogicalConstraint, pyo.Block), active=True)
            targets = [target for target in targets if not hasattr(target, "added_by") and "_pyomo" not in target.name]
            if targets and rng.random() < 0.25:
                options["targets"] = [rng.choice(targets)]
        elif name == "strengthen_cuts":
            options = {"rounds": 1}
        elif name == "tighten_bounds":
            options = {"method": rng.choice(["fbbt", "fbbt", "obbt"])}
        elif name == "surrogate":
            options = {"iteration_limit": 1}
        done.append((name, pyo.TransformationFactory(f"minlpext.{name}").apply_to(m, **options)))
    return done


def draw_change(m, rng, may_deactivate):
    """Return the name of a component of the untransformed model, and a function that changes that component."""
    number, truth = rng.randint(0, 3), rng.random() < 0.6
    indicator = rng.choice([d for d in parts(m, Disjunct) if d.active] or [None])
    changes = [(rng.choice(list(m.p.values())), lambda p: p.set_value((p.value + 1 + number % 3) % 4))] * 3
    changes += [(m.given, lambda v: v.fix(number)), (m.x[1], lambda v: v.unfix() if v.fixed else v.fix(number))]
    changes += [(m.flag, lambda b: b.unfix() if b.fixed and truth else b.fix(number < 2))]
    changes += [(m.obj, lambda o: o.set_value(sum((-1) ** (k + number) * x for k, x in o.model().x.items())))]
    changes += [(m.x[0], lambda v: v.setub(3 + 3 * number))]
    if m.given.has_ub():
        changes += [(m.given, lambda v: v.unfix())]
    if indicator is not None:
        was_fixed = indicator.indicator_var.fixed
        changes += [(indicator, lambda d: d.indicator_var.unfix() if was_fixed else d.indicator_var.fix(truth))] * 3
    if may_deactivate:
        blocks = [b for b in parts(m, pyo.Block, True) if not any(c.is_reference() for c in b.component_objects())]
        rows = parts(m, (pyo.Constraint, pyo.LogicalConstraint), True)
        # A Reference would keep a deactivated block's rows in sight.
        has_references = any(c.is_reference() for c in m.component_objects(descend_into=EVERYWHERE))
        for group in (rows, rows, [] if has_references else blocks):
            changes += [(rng.choice(group), lambda c: c.deactivate())] if group else []
    component, change = rng.choice(changes)
    return component.name, change


def optimum_by_minlpext(m):
    results = pyo.SolverFactory("minlpext").solve(m, rel_gap=1e-6, time_limit=60, load_solutions=False)
    assert results.extra_info.status in ("optimal", "infeasible"), results.extra_info.status
    return results.incumbent_objective


def optimum(m):
    if m.is_curved or parts(m, (Disjunct, Disjunction, pyo.LogicalConstraint), active=True):
        return optimum_by_minlpext(m)
    return optimum_by_highs(m)


def state(m):
    """The model, component for component."""
    found = [(c.name, getattr(c, "active", None)) for c in m.component_objects(descend_into=EVERYWHERE)]
    found += [(c.name, repr(c.active)) for c in parts(m, (pyo.Constraint, pyo.LogicalConstraint, pyo.Objective))]
    found += [(c.name, repr(c.active), c.algebraic_constraint is None) for c in parts(m, Disjunction)]
    found += [(c.name, repr(c.active), c.transformation_block is None) for c in parts(m, Disjunct)]
    found += [(v.name, str(v.lower), str(v.upper), v.fixed, v.value, str(v.domain)) for v in parts(m, pyo.Var)]
    return found + [(b.name, b.fixed, b.value, str(b.get_associated_binary())) for b in parts(m, pyo.BooleanVar)]


def check(seed):
    """Assert the property for one seed. Return whether the result "follows" the change, or "names" it."""
    rng = random.Random(f"change {seed}")
    m, untransformed = model_with_data(seed), model_with_data(seed)
    before = state(m)
    done = transform(m, rng)
    if rng.random() < 0.2:
        for _, report in done:
            report.revert()
        assert state(m) == before, "revert() leaves a difference"
    name, change = draw_change(untransformed, rng, may_deactivate={name for name, _ in done} == {"reformulate"})
    change(m.find_component(name))
    change(untransformed.find_component(name))
    try:
        found = optimum(m)
    except ModelError as error:
        assert name in str(error), f"{name} was changed, but: {error}"
        return "names"
    expected = optimum_by_minlpext(untransformed)
    agree = found == expected if None in (found, expected) else math.isclose(found, expected, abs_tol=2e-3)
    if "surrogate" in dict(done) and not agree:  # it is a relaxation
        agree = expected is None or (found is not None and m.obj.sense * (found - expected) < 0)
    assert agree, f"{found} after {[name for name, _ in done]} and a change of {name}, and {expected} without"
    return "follows"


def main(first, last):
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    counts = Counter()
    for seed in range(first, last):
        try:
            counts[check(seed)] += 1
        except Exception as error:
            counts["fails"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(dict(counts))
    return counts["fails"]


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])) > 0)
