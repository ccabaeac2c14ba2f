"""How time and memory grow with the model. Each figure has a process of its own.

python benchmarks/growth.py [SHAPE ...] [NONZEROS ...]            a solve, up to the root's first LP
python benchmarks/growth.py tools [TOOL ...] [GDP ...] [SIZE]     the transformations and analyze, at two sizes
python benchmarks/growth.py limits                                their seconds under a limit of one
"""

import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from unittest.mock import patch

import pyomo.environ as pyo
from overheads import large_model, peak_megabytes
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_minlpext import analyze
from pyomo_minlpext.core.control.memory import resident_megabytes
from pyomo_minlpext.search.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.search.heuristics.heuristic import Heuristics
from pyomo_minlpext.search.phases import root


def rows(nonzeros):
    return large_model(nonzeros // 4)


def long_sum(nonzeros):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(nonzeros // 2), bounds=(0, 10))
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= nonzeros)
    m.objective = pyo.Objective(expr=sum((x - i % 7) ** 2 for i, x in m.x.items()))
    return m


def deep(nonzeros):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(nonzeros), bounds=(0, 1))
    nest = m.x[0]
    for i in range(1, nonzeros):
        nest = 0.5 * pyo.sin(nest) + m.x[i]
    m.objective = pyo.Objective(expr=nest)
    return m


def disjunctions(nonzeros):
    """Ten nonzeros each."""
    m, count = pyo.ConcreteModel(), nonzeros // 10
    m.x, m.y = pyo.Var(range(count), bounds=(0, 10)), pyo.Var(range(count), bounds=(0, 10))
    m.place = Disjunction(
        range(count), rule=lambda m, i: [[m.x[i] ** 2 + m.y[i] ** 2 <= 4], [m.x[i] + m.y[i] >= 12 + i % 5]]
    )
    m.link = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] + m.y[(i + 1) % count] >= 3)
    m.objective = pyo.Objective(expr=sum(m.x[i] + 2 * m.y[i] for i in range(count)))
    return m


SHAPES = {shape.__name__: shape for shape in (rows, long_sum, deep, disjunctions)}


class Reached(BaseException):
    """Ends a measured step."""


def reach(*_):
    raise Reached


def cost_of(step, *arguments):
    """The CPU seconds and the megabytes of a step, up to its end or to ``reach``."""
    before = resident_megabytes()
    start = time.process_time()
    with suppress(Reached):
        step(*arguments)
    return time.process_time() - start, max(peak_megabytes() - before, 0.0)


def up_to_first_lp(shape, nonzeros, with_heuristics):
    """The cost of a default solve. Before its first LP, heuristics look for a point on a model of this size.

    A convex model without integers starts its root with the NLP, which then takes the place of that LP.
    """
    solver = pyo.SolverFactory("minlpext")
    solver.solve(large_model(4))
    model = SHAPES[shape](nonzeros)
    heuristics = nullcontext() if with_heuristics else patch.object(Heuristics, "run")
    with heuristics, patch.object(root, "solve_root_lp", reach), patch.object(FixedNlp, "solve", reach):
        return cost_of(solver.solve, model)


def write_nl(model):
    """Run Pyomo's writer. It needs an algebraic model, so ``gdp.bigm`` is on its clock."""
    if next(model.component_objects(Disjunction), None) is not None:
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
    with open(os.devnull, "w") as file:
        NLWriter().write(model, file)


def seconds_of_writer(shape, nonzeros, limit):
    """The writer is stopped at the limit, since it is quadratic in the depth of an expression."""
    model = SHAPES[shape](nonzeros)
    signal.signal(signal.SIGPROF, reach)
    signal.setitimer(signal.ITIMER_PROF, limit)
    seconds, _ = cost_of(write_nl, model)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds


def measure(shape, nonzeros):
    """The cells of the table: without the heuristics, and with them."""
    costs = [apart(up_to_first_lp, shape, nonzeros, with_heuristics) for with_heuristics in (False, True)]
    limit = costs[0][0]
    writer = apart(seconds_of_writer, shape, nonzeros, limit)
    under = "under " if writer >= 0.99 * limit else ""
    return [f"{seconds:.1f} s, {under}{seconds / writer:.1f} times, {megabytes:.0f} MB" for seconds, megabytes in costs]


def plane():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.y = pyo.Var(bounds=(0, 10))
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m


def wide(size):
    """One disjunction of ellipses."""
    m = plane()
    ellipses = ((m.x - 5 - k % 89) ** 2 + (1 + k % 7 / 7) * (m.y - 1 - k % 83 / 10) ** 2 <= 1 for k in range(size))
    m.place = Disjunction(expr=[[ellipse] for ellipse in ellipses])
    return m


def nested(size):
    """Each disjunction lies in a disjunct of the one before. Pyomo cannot walk a model that is a thousand deep."""
    block = m = plane()
    size = max(size // 5, 2)
    m.level = pyo.Var(range(size), bounds=(0, 10))
    for k in range(size):
        block.stop, block.go = Disjunct(), Disjunct()
        block.stop.row = pyo.Constraint(expr=m.level[k] ** 2 + m.y**2 <= 4 + k % 3)
        block.go.row = pyo.Constraint(expr=m.level[k] + m.x >= 3 + k % 5)
        block.choice = Disjunction(expr=[block.stop, block.go])
        block = block.go
    return m


def one_variable(size):
    """All the disjunctions are on one variable."""
    m = plane()
    gaps = [1 + 97 * k / size for k in range(size)]
    m.gap = Disjunction(range(size), rule=lambda m, k: [[m.x <= gaps[k]], [m.x >= gaps[k] + 10 / size]])
    m.reach = pyo.Constraint(expr=m.x**2 + m.y**2 >= 30)
    return m


def shared(size):
    """All the disjunctions use one long Expression with Params."""
    m = plane()
    m.flow = pyo.Var(range(size), bounds=(0, 1))
    m.weight = pyo.Param(range(size), initialize=1 / size, mutable=True)
    m.price = pyo.Expression(expr=sum(weight * m.y for weight in m.weight.values()))
    m.mode = Disjunction(range(size), rule=lambda m, k: [[m.flow[k] <= 0.2], [m.flow[k] + m.price >= 2]])
    m.room = pyo.Constraint(range(size), rule=lambda m, k: m.price + m.flow[k] ** 2 <= m.x)
    return m


GDPS = {gdp.__name__: gdp for gdp in (wide, nested, one_variable, shared)}
TOOLS = ("reformulate", "strengthen_cuts", "tighten_bounds", "gauge", "surrogate", "analyze")


def use(tool, model, **options):
    if tool == "analyze":
        return analyze(model)
    if tool == "surrogate":  # its search is a sequence of global solves
        options |= {"iteration_limit": 0}
    return pyo.TransformationFactory(f"minlpext.{tool}").apply_to(model, **options)


def measure_tool(tool, gdp, size, **options):
    """The CPU seconds and the megabytes."""
    use(tool, GDPS[gdp](3))
    return cost_of(partial(use, tool, GDPS[gdp](size), **options))


def apart(function, *arguments, **options):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments, **options).result()


def growth_of_tools(words):
    """Print each ratio, and return whether one passes 15. Under 0.02 s and 2 MB, the smaller figure is noise."""
    size = next((int(word) for word in words if word.isdigit()), 300)
    worst = 0.0
    for tool in [word for word in words if word in TOOLS] or TOOLS:
        for gdp in [word for word in words if word in GDPS] or GDPS:
            (seconds, megabytes), (more_seconds, more_megabytes) = (
                apart(measure_tool, tool, gdp, n) for n in (size, 10 * size)
            )
            ratios = more_seconds / max(seconds, 0.02), more_megabytes / max(megabytes, 2.0)
            worst = max(worst, *ratios)
            print(
                f"| {tool} | {gdp} | {seconds:.2f} s, {more_seconds:.2f} s, {ratios[0]:.1f} times "
                f"| {megabytes:.0f} MB, {more_megabytes:.0f} MB, {ratios[1]:.1f} times |",
                flush=True,
            )
    return worst > 15


def seconds_under_limit():
    """Print the seconds under a limit of one, and return whether any are over three."""
    worst = 0.0
    for tool in ("reformulate", "strengthen_cuts", "tighten_bounds", "surrogate"):
        seconds = [apart(measure_tool, tool, gdp, 1000, time_limit=1)[0] for gdp in GDPS]
        worst = max(worst, *seconds)
        print(f"| {tool} |", " | ".join(f"{gdp} {value:.1f} s" for gdp, value in zip(GDPS, seconds)), "|", flush=True)
    return worst > 3


if __name__ == "__main__":
    if sys.argv[1:2] in (["tools"], ["limits"]):
        sys.exit(growth_of_tools(sys.argv[2:]) if sys.argv[1] == "tools" else seconds_under_limit())
    shapes = [word for word in sys.argv[1:] if word in SHAPES] or list(SHAPES)
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or [10_000, 100_000, 1_000_000]
    for shape in shapes:
        for size in sizes:
            print(f"| {shape} | {size} |", " | ".join(measure(shape, size)), "|", flush=True)
