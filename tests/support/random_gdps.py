"""Random linear GDPs, solved as they are and after ``gdp.bigm`` and ``gdp.hull``: all three optima must agree.

The models have nesting, inclusive disjunctions, logic and costs on inner indicators, fixed and deactivated parts,
References and blocks. HiGHS solves the transformed ones. Run ``python tests/support/random_gdps.py FIRST LAST`` for a
range of seeds.
"""

import logging
import math
import random
import sys

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import ExactlyExpression, XorExpression
from pyomo.gdp import Disjunct, Disjunction

import pyomo_minlpext  # noqa: F401

EVERYWHERE = (pyo.Block, Disjunct)


def random_gdp(seed):
    """The model of a seed, with the objective ``obj``. Each call builds a new one."""
    return _Builder(random.Random(seed)).build()


class _Builder:
    def __init__(self, rng):
        self.rng = rng
        self.m = pyo.ConcreteModel()
        self.inclusive_share = rng.choice([0, 0, 0.4])
        self.names = (f"part{k}" for k in range(10**6))
        self.disjuncts, self.inner, self.disjunctions, self.blocks, self.rows, self.logic = [], [], [], [], [], []

    def build(self):
        rng, m = self.rng, self.m
        m.x = pyo.Var(range(rng.randint(2, 4)), bounds=lambda *_: (rng.choice([0, 0, -3]), rng.randint(5, 9)))
        if rng.random() < 0.3:
            m.x[0].domain = pyo.Integers
        m.total = pyo.Constraint(expr=sum(m.x.values()) <= 25)
        for _ in range(rng.randint(1, 2)):
            self.disjunction(self.place(m), depth=0)
        for _ in range(rng.choice([0, 0, 1, 2])):
            self.logic.append(self.add(self.anywhere(), pyo.LogicalConstraint(expr=self.statement())))
        for _ in range(rng.choice([0, 0, 1, 2])):
            self.row(self.anywhere(), [self.indicator().binary_indicator_var])
        costs = [rng.randint(-4, 6) * self.indicator().binary_indicator_var for _ in range(rng.choice([0, 1, 3]))]
        linear = sum(rng.choice([-3, -2, -1, 1, 2, 3]) * x for x in m.x.values())
        m.obj = pyo.Objective(expr=linear + sum(costs), sense=rng.choice([pyo.minimize, pyo.maximize]))
        for _ in range(rng.choice([0, 0, 1, 2])):
            self.fix_or_deactivate()
        for _ in range(rng.choice([0, 1, 2])):
            self.reference()
        return m

    def add(self, block, component):
        block.add_component(next(self.names), component)
        return component

    def place(self, block):
        """The block, or a new one inside it."""
        if self.rng.random() < 0.7:
            return block
        self.blocks.append(self.add(block, pyo.Block()))
        return self.blocks[-1]

    def anywhere(self):
        return self.place(self.m if self.rng.random() < 0.6 else self.rng.choice(self.disjuncts))

    def indicator(self):
        return self.rng.choice(self.inner if self.inner and self.rng.random() < 0.7 else self.disjuncts)

    def row(self, block, binaries=()):
        rng = self.rng
        variables = rng.sample(list(self.m.x.values()), rng.randint(1, 2))
        terms = [(rng.choice([-2, -1, 1, 2]), x) for x in variables] + [(rng.choice([-4, 4]), y) for y in binaries]
        body = sum(a * x for a, x in terms)
        side = sum(a * rng.randint(x.lb, x.ub) for a, x in terms)
        relation = rng.choice([body <= side, body <= side, body >= side, body >= side, body == side])
        self.rows.append(self.add(block, pyo.Constraint(expr=relation)))

    def disjunction(self, block, depth):
        rng = self.rng
        members = list(self.add(block, Disjunct(range(rng.randint(2, 3)))).values())
        self.disjuncts += members
        self.inner += members if depth else []
        for disjunct in members:
            for _ in range(rng.choice([0, 1, 1, 2])):
                self.row(self.place(disjunct))
            if rng.random() < (0.45, 0.2, 0)[depth]:
                self.disjunction(self.place(disjunct), depth + 1)
        self.disjunctions.append(self.add(block, Disjunction(expr=members, xor=rng.random() >= self.inclusive_share)))

    def statement(self):
        a, b, c = (self.indicator().indicator_var for _ in range(3))
        choices = [a.implies(b), a.implies(~b), a | b, a.equivalent_to(b), a.xor(b), (a & b).implies(c), a | (b & ~c)]
        return self.rng.choice([*choices, pyo.atleast(2, a, b, c), pyo.atmost(1, a, b, c), pyo.exactly(1, a, b, c)])

    def fix_or_deactivate(self):
        rng, kind = self.rng, self.rng.randrange(6)
        if kind < 2 and (disjunct := self.indicator()).active:
            disjunct.indicator_var.fix(rng.random() < 0.6)
        elif kind == 2:
            rng.choice(self.disjuncts).deactivate()
        elif kind == 3 and self.rows + self.logic:
            rng.choice(self.rows + self.logic).deactivate()
        elif kind == 4 and self.blocks:
            rng.choice(self.blocks).deactivate()
        elif kind == 5:
            self.m.x[1].fix(rng.randint(0, 5))

    def reference(self):
        """Add a Reference on the model, or on a new block of it, to some components of one type."""
        rng = self.rng
        # Behind a Reference, Pyomo's transformations fail on deactivated parts, a disjunct's logic, exactly and xor.
        counts = [part for part in self.logic if isinstance(part.expr, ExactlyExpression | XorExpression)]
        unsafe = {id(block) for part in counts for block in _outwards(part)}
        outer_logic = [part for part in self.logic if all(block.ctype is not Disjunct for block in _outwards(part))]
        live = [
            [part for part in parts if id(part) not in unsafe and all(block.active for block in _outwards(part))]
            for parts in (self.blocks, self.disjuncts, self.disjunctions, outer_logic)
        ]
        if parts := rng.choice([self.rows, self.rows, [self.m.obj], *live]):
            self.add(self.place(self.m), pyo.Reference(rng.sample(parts, rng.randint(1, min(3, len(parts))))))


def _outwards(part):
    while part is not None:
        yield part
        part = part.parent_block()


def optimum_by_highs(model):
    """The optimal value of a MILP, or None if it is infeasible."""
    try:
        results = SolverFactory("highs").solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            rel_gap=0,
            solver_options={"presolve": "off", "mip_heuristic_run_feasibility_jump": False},
        )
    except InfeasibleConstraintException:
        return None
    assert results.termination_condition.name in ("convergenceCriteriaSatisfied", "provenInfeasible")
    return results.incumbent_objective


def transformed(seed, name):
    """The seed's model after one of Pyomo's transformations. None for the hull of an inclusive disjunction."""
    model = random_gdp(seed)
    if name == "gdp.hull" and not all(
        d.xor for d in model.component_data_objects(Disjunction, descend_into=EVERYWHERE)
    ):
        return None
    pyo.TransformationFactory(name).apply_to(model)
    return model


def check(seed):
    """Assert that the three optima agree, and that the solution is one of the big-M model too. Return the optimum."""
    model = random_gdp(seed)
    results = pyo.SolverFactory("minlpext").solve(model, rel_gap=1e-7, time_limit=60)
    assert results.extra_info.status in ("optimal", "infeasible"), results.extra_info.status
    optimum = results.incumbent_objective
    others = {name: transformed(seed, name) for name in ("gdp.bigm", "gdp.hull")}
    if optimum is not None:
        others["gdp.bigm with our indicators"] = pinned = transformed(seed, "gdp.bigm")
        for disjunct in model.component_data_objects(Disjunct, descend_into=EVERYWHERE):
            if disjunct.indicator_var.value is not None:
                pinned.find_component(disjunct.name).indicator_var.fix(disjunct.indicator_var.value)
    for name, other in others.items():
        if other is not None:
            expected = optimum_by_highs(other)
            agree = (
                optimum == expected if None in (optimum, expected) else math.isclose(optimum, expected, abs_tol=1e-4)
            )
            assert agree, f"{optimum} directly, and {expected} after {name}"
    return optimum


def main(first, last):
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    optima, failures = [], 0
    for seed in range(first, last):
        try:
            optima.append(check(seed))
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{len(optima)} agree ({optima.count(None)} infeasible), {failures} do not")
    return failures


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])) > 0)
