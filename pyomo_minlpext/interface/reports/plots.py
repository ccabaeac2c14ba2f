"""Figures for the reports. Matplotlib is optional, so it is imported only when one is needed."""

from typing import Any


def new_figure(width: float, height: float) -> Any:
    """Return an empty figure of this size in inches, which needs no display and touches no global state."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib, which the extra 'plot' of pyomo-minlpext installs.") from None
    return Figure(figsize=(width, height), layout="constrained")
