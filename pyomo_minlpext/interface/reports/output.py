"""Writes to consoles, pipes and files in such a way that a failure to write does not end the work."""

import os
import sys
from typing import TextIO

from pyomo_minlpext.errors import logger


def printable(text: str, stream: TextIO) -> str:
    """Return the text with an escape sequence for each character that the stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def write_line(text: str, stream: TextIO | None = None, end: str = "\n") -> bool:
    """Write a line at once, by default to standard output. If that fails, log a warning and return False."""
    stream = sys.stdout if stream is None else stream
    try:
        print(printable(text, stream), end=end, file=stream, flush=True)
    except (OSError, ValueError) as error:  # the latter is that of a closed file
        name = getattr(stream, "name", "a stream")
        logger.warning(f"minlpext cannot write its log to {name}: {error}")
        return False
    return True


def discard_output() -> None:
    """Send standard output nowhere from now on, so that Python's last attempt to flush it does not fail the process."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
