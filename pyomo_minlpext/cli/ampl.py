"""``minlpext stub -AMPL``: the protocol of AMPL solvers, which JuMP and Pyomo use too.

The caller writes the model to ``stub.nl``, and reads the answer from ``stub.sol``.
"""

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
from pyomo_minlpext.reports.text import format_number
from pyomo_minlpext.version import __version__

#: AMPL's ``solve_result_num`` for each status. Its ranges start at 0 for solved, 200 for infeasible, 300 for unbounded,
#: 400 for a limit and 500 for a failure.
_RESULT_CODES = {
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
#: The code for a solve that raised an error about the model, an option or a subsolver.
_REFUSED = 500
#: Added to the code of a limit that was reached before any solution was found.
_WITHOUT_SOLUTION = 70


def solve_stub(words: list[str]) -> int:
    """Solve ``stub.nl``, write ``stub.sol`` and return the exit code. ``words`` are the stub and then the options.

    Once the model has been read, errors too are reported in the .sol file and the exit code is zero, as the protocol
    asks.
    """
    if not words:
        raise OptionError("Give the stub: minlpext stub.nl -AMPL.")
    stub = words[0][:-3] if words[0].lower().endswith(".nl") else words[0]
    model, path = read_model(stub + (words[0][len(stub) :] or ".nl")), Path(stub + ".sol")
    sizes = len(model.file_constraints), len(model.file_variables)
    model.add_component("_minlpext_duals", block := type(model)())
    block.dual = Suffix(direction=Suffix.IMPORT)  # so that the point is polished to match its duals
    vectors: list[list[float]] = []
    try:
        results = solve_without_loading(model, _options(words[1:]))
    except (ModelError, OptionError, SubsolverError) as error:
        message, code = str(error), _REFUSED
    else:
        status, objective = results.extra_info.status, results.incumbent_objective
        bound = format_number(results.objective_bound, ".10g")
        message = f"{status}; objective {format_number(objective, '.10g')}, bound {bound}"
        code = _RESULT_CODES[status] + _WITHOUT_SOLUTION * (objective is None and _RESULT_CODES[status] // 100 == 4)
        vectors = [] if objective is None else _solution_vectors(model, results.solution_loader)
    print(message := f"minlpext {__version__}: {message}")
    write_sol(path, message, code, sizes, *vectors)
    return SUCCESS


def _solution_vectors(model: Any, loader: Any) -> list[list[float]]:
    """Return the duals, the variables' values and the reduced costs, each in the order of the .nl file."""
    values, duals, reduced = loader.get_vars(), loader.get_duals(), loader.get_reduced_costs()
    return [
        [duals.get(row, 0.0) for row in model.file_constraints],
        [values[v] if v in values else _unused_value(v) for v in model.file_variables],
        [reduced.get(v, 0.0) for v in model.file_variables],
    ]


def _unused_value(variable: Any) -> float:
    """Return a value for a variable that the model does not use: that of its domain which is nearest to zero."""
    lo, hi = variable.bounds
    value = lo if lo is not None and lo > 0 else hi if hi is not None and hi < 0 else 0.0
    return (-(-value // 1) if value > 0 else value // 1) if variable.is_integer() else value


def _options(words: list[str]) -> dict[str, Any]:
    """Return the options from the environment variable ``minlpext_options``, overridden by those in ``words``.

    The variable may hold ``name=value`` or ``name value``. AMPL's ``outlev`` becomes ``tee``.
    """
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
