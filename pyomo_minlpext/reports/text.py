"""Small pieces of readable text."""

import math
from collections.abc import Sequence
from typing import Any


def listed(names: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(map(str, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def figure(value: float | None, pattern: str = ".6g") -> str:
    return "-" if value is None or not math.isfinite(value) else format(value + 0, pattern)


def section(title: str, lines: Sequence[str], most: int = 15) -> list[str]:
    """A heading with its indented lines; nothing if there are none."""
    more = [f"... and {len(lines) - most} more"] * (len(lines) > most)
    return [f"{title}:", *(f"  {line}" for line in [*lines[:most], *more])] if lines else []


class Printable:
    """A report shows its text at a prompt too."""

    __slots__ = ("_model",)

    def keep_alive(self, model: Any) -> None:
        """Components know their model only weakly, and lose their names with it."""
        self._model = model

    def __repr__(self) -> str:
        return str(self)
