"""``read_model``, which picks the reader for a model file by its extension."""

import os
from pathlib import Path
from typing import Any

from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.errors import FormatError
from pyomo_minlpext.formats.building import build
from pyomo_minlpext.formats.nl import read_nl
from pyomo_minlpext.formats.osil import read_osil
from pyomo_minlpext.formats.source import Source

#: The reader for each extension.
READERS = {".nl": read_nl, ".osil": read_osil}


def read_model(path: str | os.PathLike[str]) -> Any:
    """Read a ``.nl`` or ``.osil`` file, plain or gzipped, and return it as a ``ConcreteModel``.

    The model's lists ``file_variables`` and ``file_constraints`` hold the components in the order of the file. A
    malformed or unsupported file raises ``FormatError``.
    """
    source = Source(Path(path))
    if source.extension not in READERS:
        raise FormatError(source.path, None, "its name must end in .nl or .osil, with or without .gz")
    with paused_garbage_collection():
        return build(READERS[source.extension](source))
