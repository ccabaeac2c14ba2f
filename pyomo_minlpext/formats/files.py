"""``read_model``: from a path to the reader of its format."""

import os
from pathlib import Path
from typing import Any

from pyomo_minlpext.errors import FormatError
from pyomo_minlpext.formats.building import build
from pyomo_minlpext.formats.nl import read_nl
from pyomo_minlpext.formats.osil import read_osil
from pyomo_minlpext.formats.source import Source
from pyomo_minlpext.problem.time_checks import time_limit_checked_by

READERS = {".nl": read_nl, ".osil": read_osil}


def read_model(path: str | os.PathLike[str]) -> Any:
    """A ``ConcreteModel`` from a ``.nl`` or ``.osil`` file, plain or gzipped.

    Its lists ``file_variables`` and ``file_constraints`` have the components in the order of the file.
    """
    source = Source(Path(path))
    if source.extension not in READERS:
        raise FormatError(source.path, None, "its name must end in .nl or .osil, with or without .gz")
    with time_limit_checked_by(bool):
        return build(READERS[source.extension](source))
