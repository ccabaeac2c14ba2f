"""``minlpext stub -AMPL``: the protocol of AMPL solvers, which JuMP and Pyomo speak too."""

import os
import re
import shlex
from pathlib import Path
from typing import Any

from pyomo.core import Suffix

from pyomo_minlpext.cli.arguments import SUCCESS, options_in
from pyomo_minlpext.cli.commands import solve_without_loading
from pyomo_minlpext.errors import ModelError, OptionError, SubsolverError
from pyomo_minlpext.formats.files import read_model
from pyomo_minlpext.formats.sol import write_sol
from pyomo_minlpext.reports.text import figure
from pyomo_minlpext.version import __version__

#: AMPL's ranges: 0 solved, 200 infeasible, 300 unbounded, 400 a limit, 500 a failure.
_RESULTS = {
    "optimal": 0,
    "infeasible": 200,
    "unbounded": 300,
    "time limit": 400,
    "node limit": 401,
    "iteration limit": 402,
    "memory limit": 403,
    "interrupted": 404,
    "unresolved": 510,
    "subsolver failure": 520,
}
_REFUSED = 500
#: Added to the code of a limit that was met before any solution.
_WITHOUT_SOLUTION = 70


def solve_stub(words: list[str]) -> int:
    """Once the model is read, every ending is told in the .sol file, as the protocol asks."""
    if not words:
        raise OptionError("Give the stub: minlpext stub.nl -AMPL.")
    stub = words[0][:-3] if words[0].lower().endswith(".nl") else words[0]
    model, path = read_model(stub + (words[0][len(stub) :] or ".nl")), Path(stub + ".sol")
    sizes = len(model.file_constraints), len(model.file_variables)
    model.add_component("_minlpext_duals", block := type(model)())
    block.dual = Suffix(direction=Suffix.IMPORT)  # so that the point is polished to match its duals
    numbers: list[list[float]] = []
    try:
        results = solve_without_loading(model, _options(words[1:]))
    except (ModelError, OptionError, SubsolverError) as error:
        message, code = str(error), _REFUSED
    else:
        status, objective = results.extra_info.status, results.incumbent_objective
        message = f"{status}; objective {figure(objective, '.10g')}, bound {figure(results.objective_bound, '.10g')}"
        code = _RESULTS[status] + _WITHOUT_SOLUTION * (objective is None and _RESULTS[status] // 100 == 4)
        numbers = [] if objective is None else _numbers(model, results.solution_loader)
    print(message := f"minlpext {__version__}: {message}")
    write_sol(path, message, code, sizes, *numbers)
    return SUCCESS


def _numbers(model: Any, loader: Any) -> list[list[float]]:
    values, duals, reduced = loader.get_vars(), loader.get_duals(), loader.get_reduced_costs()
    return [
        [duals.get(row, 0.0) for row in model.file_constraints],
        [values[v] if v in values else _any_value(v) for v in model.file_variables],
        [reduced.get(v, 0.0) for v in model.file_variables],
    ]


def _any_value(variable: Any) -> float:
    """For a variable that nothing uses."""
    lo, hi = variable.bounds
    value = lo if lo is not None and lo > 0 else hi if hi is not None and hi < 0 else 0.0
    return (-(-value // 1) if value > 0 else value // 1) if variable.is_integer() else value


def _options(words: list[str]) -> dict[str, Any]:
    """The variable holds ``name=value`` or ``name value``; the command line overrides it."""
    try:
        given = shlex.split(re.sub(r"\s*=\s*", "=", os.environ.get("minlpext_options", "")))  # noqa: SIM112
    except ValueError as error:
        raise OptionError(f"minlpext_options cannot be read: {error}.") from None
    pairs: list[str] = []
    for word in given:
        pairs.append(f"{pairs.pop()}={word}" if pairs and "=" not in pairs[-1] + word else word)
    options = options_in(pairs + words)
    options.pop("wantsol", None)
    options.pop("solver", None)  # Pyomo's interface passes the name of the executable
    return {"tee": bool(options.pop("outlev", True))} | options
