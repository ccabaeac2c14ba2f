"""Matplotlib, where it is installed."""

from typing import Any


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display and touches no global state."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib, which the extra 'plot' of pyomo-minlpext installs.") from None
    return Figure(figsize=(width, height), layout="constrained")
