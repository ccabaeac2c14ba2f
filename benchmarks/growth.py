"""How the time and memory of reading and presolve grow with the model. Each figure has a process of its own.

python benchmarks/growth.py [SHAPE ...] [NONZEROS ...]
"""

import os
import subprocess
import sys
import threading

import pyomo.environ as pyo
from overheads import large_model, peak_megabytes, timed
from pyomo.gdp import Disjunction
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_minlpext.assembly.build import presolve
from pyomo_minlpext.control.control import Control
from pyomo_minlpext.control.memory import paused_garbage_collection, resident_megabytes
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.presolve.formulation import formulate
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.reading.model import read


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


def presolved(problem):
    settings = Settings()
    units = scale_problem(problem)
    control = Control.of(units.scaled, settings, units=units)
    return presolve(units.scaled, settings, control), settings, control


def write_nl(model):
    """Run Pyomo's writer. It needs an algebraic model, so ``gdp.bigm`` is on its clock."""
    if next(model.component_objects(Disjunction), None) is not None:
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
    with open(os.devnull, "w") as file:
        NLWriter().write(model, file)


def seconds_of_writer(model, limit):
    """The writer is stopped at the limit, since it is quadratic in the depth of an expression."""
    (writer := threading.Thread(target=write_nl, args=(model,), daemon=True)).start()
    return timed(writer.join, limit)


def measure(shape, nonzeros):
    """Reading and presolve, and then all of it with the formulation, which is the last step before the root."""
    pyo.SolverFactory("minlpext").solve(large_model(4))
    model, results, steps = SHAPES[shape](nonzeros), [], []
    before = resident_megabytes()
    with paused_garbage_collection():
        steps.append((timed(lambda: results.append(presolved(read(model).problem))), peak_megabytes() - before))
        steps.append((steps[0][0] + timed(formulate, *results.pop()), peak_megabytes() - before))
    writer = seconds_of_writer(model, limit := 0.5 * steps[1][0])
    under = "under " * (writer >= limit)
    return "; ".join(f"{seconds:.1f} s, {under}{seconds / writer:.1f} times, {mb:.0f} MB" for seconds, mb in steps)


if __name__ == "__main__":
    shapes = [word for word in sys.argv[1:] if word in SHAPES] or list(SHAPES)
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or [10_000, 100_000, 1_000_000]
    if "--here" in sys.argv:
        sys.exit(print(measure(shapes[0], sizes[0])))
    for shape in shapes:
        commands = ([sys.executable, __file__, "--here", shape, str(size)] for size in sizes)
        print(
            f"| {shape} |", " | ".join(subprocess.check_output(c, text=True).strip() for c in commands), "|", flush=True
        )
