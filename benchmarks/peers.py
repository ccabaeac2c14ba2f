"""One solve of one file by one solver. Reading the file is not on the clock.

The peers need the extras 'bench' and 'gurobi'. MindtPy needs an ``ipopt`` executable on the path.
"""

from time import perf_counter

REL_GAP, ABS_GAP = 1e-4, 1e-6


def through_pyomo(name, model, limit, options):
    from pyomo.contrib.solver.common.factory import SolverFactory

    fixed = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False, "threads": 1, "rel_gap": REL_GAP}
    start = perf_counter()
    results = SolverFactory(name).solve(model, time_limit=limit, abs_gap=ABS_GAP, **fixed | options)
    info = results.extra_info.value()
    return {
        "seconds": perf_counter() - start,
        "solved": results.termination_condition.name in ("convergenceCriteriaSatisfied", "provenInfeasible"),
        "objective": results.incumbent_objective,
        "bound": results.objective_bound,
        "nodes": info.get("nodes", info.get("NodeCount")),
        "events": info.get("events", {}) | ({"masters": info["iterations"]} if info.get("iterations") else {}),
    }


def minlpext(path, limit, options):
    from pyomo_minlpext import read_model

    return through_pyomo("minlpext", read_model(path), limit, options)


def gurobi(path, limit, options):
    from pyomo_minlpext import read_model

    return through_pyomo("gurobi_direct_minlp", read_model(path), limit, options)


def mindtpy(path, limit, options):
    import pyomo.environ as pyo

    from pyomo_minlpext import read_model

    model, start = read_model(path), perf_counter()
    gaps = {"relative_bound_tolerance": REL_GAP, "absolute_bound_tolerance": ABS_GAP}
    chosen = {"strategy": "OA", "mip_solver": "appsi_highs", "nlp_solver": "ipopt", "iteration_limit": 10**6} | options
    results = pyo.SolverFactory("mindtpy").solve(model, time_limit=max(int(limit), 1), threads=1, **gaps | chosen)
    ends = results.problem.lower_bound, results.problem.upper_bound
    bound, objective = ends if next(model.component_data_objects(pyo.Objective)).is_minimizing() else ends[::-1]
    # Where it cannot certify convexity, MindtPy ends with "feasible" once its bounds meet. That counts as solved.
    solved = str(results.solver.termination_condition) in ("optimal", "feasible")
    return {"seconds": perf_counter() - start, "solved": solved, "objective": objective, "bound": bound}


def scip(path, limit, options):
    import pyscipopt

    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(path))
    solver.setParams({"limits/time": limit, "limits/gap": REL_GAP, "limits/absgap": ABS_GAP} | options)
    start = perf_counter()
    solver.optimize()
    return {
        "seconds": perf_counter() - start,
        "solved": solver.getStatus() in ("optimal", "gaplimit", "infeasible"),
        "objective": solver.getObjVal() if solver.getNSols() else None,
        "bound": solver.getDualbound(),
        "nodes": solver.getNTotalNodes(),
    }


def shot(path, limit, options):
    import SHOTpy

    solver = SHOTpy.Solver()
    ends = {"TimeLimit": float(limit), "ObjectiveGap.Relative": REL_GAP, "ObjectiveGap.Absolute": ABS_GAP}
    settings = {f"Termination.{name}": value for name, value in ends.items()}
    settings |= {f"Output.{where}.LogLevel": 6 for where in ("Console", "File")} | {"Dual.MIP.NumberOfThreads": 1}
    for name, value in (settings | options).items():
        solver.updateSetting(name, value)
    solver.updateLogLevels()
    start = perf_counter()  # SHOT presolves while it reads
    solver.setProblem(str(path))
    solver.solveProblem()
    return {
        "seconds": perf_counter() - start,
        "solved": solver.getModelReturnStatus().name in ("OptimalGlobal", "InfeasibleGlobal"),
        "objective": solver.getPrimalBound() if solver.hasPrimalSolution() else None,
        "bound": solver.getGlobalDualBound(),
    }


SOLVERS = {solver.__name__: solver for solver in (minlpext, scip, shot, gurobi, mindtpy)}
