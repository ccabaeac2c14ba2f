"""The entry point: runs a command, and turns what goes wrong into a message and an exit code."""

import json
import math
import os
import sys
from contextlib import ExitStack, nullcontext
from typing import Any

from pyomo_minlpext.cli.arguments import BAD_INPUT, FAILURE, FLAGS, INTERRUPTED, parse
from pyomo_minlpext.errors import ModelError, OptionError, SubsolverError


def main(words: list[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    try:
        return _run(words)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (ModelError, OptionError, OSError, SubsolverError, MemoryError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"minlpext: {message or 'out of memory'}", file=sys.stderr)
        if "--json" in words:
            print(json.dumps({"status": "error", "error": message}))
        return FAILURE if isinstance(error, SubsolverError | MemoryError) else BAD_INPUT
    except KeyboardInterrupt:
        print("minlpext: interrupted", file=sys.stderr)
        return INTERRUPTED


def _run(words: list[str]) -> int:
    if "-AMPL" in words:
        from pyomo_minlpext.cli.ampl import solve_stub

        return solve_stub([word for word in words if word not in ("-AMPL", "-s")])
    arguments, options = parse(words)
    from pyomo_minlpext.cli.commands import COMMANDS
    from pyomo_minlpext.cli.loading import load_model, output_to_stderr

    with output_to_stderr() if arguments.json else nullcontext(), ExitStack() as stack:
        model = load_model(arguments.file, arguments.model)
        if "scheduler" in options and "scheduler" in FLAGS[arguments.command]:
            options["executor"] = stack.enter_context(_dask_client(str(options.pop("scheduler"))))
        result = COMMANDS[arguments.command](model, options, not (arguments.json or arguments.quiet))
    print(json.dumps(_plain(result.data), indent=2) if arguments.json else result.text)
    return result.code


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=10, set_as_default=False)
    except ImportError:
        raise OptionError("Option 'scheduler' needs Dask. The extra 'dask' of pyomo-minlpext installs it.") from None
    except (OSError, ValueError) as error:
        raise OptionError(f"Option 'scheduler' is '{address}', where no Dask scheduler answers: {error}") from None


def _plain(value: Any) -> Any:
    """JSON has no infinity, so a missing bound is null. A component becomes its name."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if hasattr(value, "ctype"):
        return value.name
    if hasattr(value, "items"):
        return {str(_plain(key)): _plain(entry) for key, entry in value.items()}
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple) else str(value)
