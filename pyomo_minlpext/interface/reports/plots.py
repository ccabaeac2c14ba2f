"""The plot of a solve, and figures for the reports. Matplotlib is optional, so it is imported on demand."""

import math
import os
from typing import Any


def new_figure(width: float, height: float) -> Any:
    """Return an empty figure of this size in inches, which needs no display and touches no global state."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib, which the extra 'plot' of pyomo-minlpext installs.") from None
    return Figure(figsize=(width, height), layout="constrained")


def plot_convergence(results: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """Return a Matplotlib figure of a solve's incumbent, bound and gap over time, also saved to ``path`` if given.

    ``results`` is what a solve with minlpext returned, through Pyomo's classic or new interface.
    """
    history = getattr(getattr(results, "extra_info", None), "history", None)
    if history is None:
        raise TypeError("plot_convergence takes the results of a solve with minlpext.")
    drawing = new_figure(7, 4.5)
    top, bottom = drawing.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    seconds = [state.seconds for state in history]
    for name, colour in (("incumbent", "#e08a1e"), ("bound", "#1f6fb2")):
        top.step(seconds, [_drawable(getattr(s, name)) for s in history], where="post", color=colour, label=name)
    gaps = [_drawable(100 * state.gap or None) for state in history]
    bottom.step(seconds, gaps, where="post", color="#555555")
    top.set(ylabel="objective")
    top.legend(frameon=False)
    bottom.set(xlabel="seconds", ylabel="gap (%)", yscale="log" if any(gap > 0 for gap in gaps) else "linear")
    if path is not None:
        drawing.savefig(path, dpi=110)
    return drawing


def _drawable(value: float | None) -> float:
    """The value, or NaN if it is None or infinite, so that the plot leaves it out."""
    return value if value is not None and math.isfinite(value) else math.nan
