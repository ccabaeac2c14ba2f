"""Checking options, with errors that name the option."""

import difflib
import math
from collections.abc import Callable, Mapping
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core.base.component import ComponentBase

from pyomo_minlpext.errors import OptionError

Domain = Callable[[Any], Any]


def one_of(*names: str) -> Domain:
    def check(value: Any) -> str:
        name = str(value).lower()
        if name not in names:
            raise ValueError("it must be one of " + ", ".join(map(repr, names)))
        return name

    return check


def number(kind: type, least: float = 0.0, most: float = math.inf) -> Domain:
    def check(value: Any) -> Any:
        given = float(value)
        if not most >= given >= least or (kind is int and given % 1 > 0):
            limit = f" of at least {least:g}" if least > -math.inf else ""
            limit += f" and at most {most:g}" if most < math.inf else ""
            raise ValueError(f"it must be {'a whole' if kind is int else 'a'} number{limit}")
        return given if math.isinf(given) else kind(given)

    return check


def pairs(value: Any) -> list[tuple[Any, Any]]:
    """A mapping, or pairs, from variables or their names to values."""
    return [(key, given) for key, given in (value.items() if isinstance(value, Mapping) else value)]


def executor(value: Any) -> Any:
    if not hasattr(value, "submit") or isinstance(value, type):
        raise ValueError("it must be a concurrent.futures.Executor or a Dask Client")
    return value


def worker_options() -> dict[str, ConfigValue]:
    return {
        "threads": ConfigValue(1, number(int), "Processes for the subproblems."),
        "executor": ConfigValue(None, executor, "A concurrent.futures.Executor or a Dask Client to run them on."),
    }


def components(value: Any) -> list[Any]:
    """One component, name or expression, or several."""
    single = isinstance(value, ComponentBase | str) or hasattr(value, "is_expression_type")
    return [value] if single else list(value)


def set_options(config: Any, options: Mapping[str, Any], owner: str) -> None:
    """Set the entries of a Pyomo ``ConfigDict``. None stands for the default."""
    for name, value in options.items():
        if name not in config:
            close = difflib.get_close_matches(str(name), list(config), 1, 0.5)
            hint = f"Did you mean '{close[0]}'?" if close else "The options are " + ", ".join(sorted(config))
            raise OptionError(f"{owner} has no option '{name}'. {hint}")
        try:
            if value is None:
                config.get(name).reset()
            elif isinstance(value, float) and math.isnan(value):
                raise ValueError("it must be a number")
            else:
                config[name] = value
        except (ValueError, TypeError) as error:
            reason = str(error).strip().splitlines()[-1].strip()
            raise OptionError(f"Option '{name}' cannot be {value!r}: {reason}.") from None
