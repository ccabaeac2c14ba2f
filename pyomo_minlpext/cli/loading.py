"""Loads the model from the file that the command line names."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from pyomo.common.log import pyomo_handler
from pyomo.core import Model

from pyomo_minlpext.core.control.budget import STOP_EXCEPTIONS, Budget
from pyomo_minlpext.core.control.watchdog import within_limits
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.formats.files import READERS, read_model
from pyomo_minlpext.formats.source import Source
from pyomo_minlpext.interface.solver.options import ALIASES, apply_options, default_config, settings_of

#: The names under which a script's model, or the function that builds it, is looked for, in this order.
_USUAL_NAMES = ("model", "build", "build_model", "create_model", "pyomo_create_model")


def load_model(file: str, name: str | None = None) -> Any:
    """Return the model in a .nl, .osil or .py file.

    A .py file is run, but not as ``__main__``, and ``name`` picks its model or the function that builds it. An
    exception in the script becomes a ``ModelError`` with the line.
    """
    path = Path(file)
    if Source(path).extension in READERS:
        return read_model(path)
    if path.suffix.lower() != ".py":
        raise ModelError(f"{path}: its name must end in .py, .nl or .osil.")
    path.stat()  # a missing file raises OSError here, and is not taken for an error in the script
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return _model_among(runpy.run_path(str(path), run_name=path.stem), name, path)
    except (ModelError, *STOP_EXCEPTIONS):
        raise
    except (Exception, SystemExit) as error:  # the user's own script may raise anything
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        raise ModelError(f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(path.resolve().parent))


def load_within_limits(load: Callable[[], Any], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the model that ``load`` gives, and the options with only the time that is left.

    Raise ``Stop`` if loading passes the time limit or the memory limit among the options.
    """
    options = {ALIASES.get(name, name): value for name, value in options.items()}
    config = default_config()
    apply_options(config, {name: options[name] for name in ("time_limit", "memory_limit") if name in options})
    budget = Budget(settings_of(config))
    model = within_limits(budget, load)
    if config.time_limit is not None:
        options["time_limit"] = max(config.time_limit - budget.elapsed(), 0.0)
    return model, options


def _model_among(names: dict[str, Any], wanted: str | None, path: Path) -> Any:
    """Return the concrete model among a script's global ``names``.

    That is the one called ``wanted`` if that is given, else the first with a usual name, else the only one. A function
    is called to build it, and an abstract model is instantiated.
    """
    models = [name for name, value in names.items() if isinstance(value, Model)]
    usual = [name for name in _USUAL_NAMES if name in models or callable(names.get(name))]
    only = models if len(models) == 1 else []
    name = wanted or next(iter(usual + only), "")
    found = names.get(name)
    if callable(found):
        found = found(None, None) if name == "pyomo_create_model" else found()
    if not isinstance(found, Model):
        known = f"It has the models {', '.join(models)}" if models else "Call it 'model', or return it from build()"
        raise ModelError(f"{path} has no model{f' {name!r}' if name else ' to take'}. {known}, or pass --model NAME.")
    return found if found.is_constructed() else found.create_instance()


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Send standard output and Pyomo's log to stderr, so that what the user's script prints stays out of the JSON."""
    before = pyomo_handler.setStream(sys.stderr)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if before is not None:
            pyomo_handler.setStream(before)
