"""The result of ``surrogate_dual``, in the model's own sense."""

import math
import os
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_minlpext.interface.reports.plots import new_figure
from pyomo_minlpext.interface.reports.text import Printable, counted, format_number, section
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.surrogate.dual import Step


@stored
@dataclass(repr=False)
class SurrogateResult(Printable):
    """The best surrogate bound, the weights that give it, and the history of the search."""

    bound: float
    #: For each aggregation, a map from the constraints that carry weight to their weights. A negative weight stands for
    #: the lower side of an equation or a range.
    multipliers: list[ComponentMap]
    history: list[Step]
    #: Why the search stopped.
    stopped: str
    #: The bound without any aggregation, and the objective beyond which no point was looked for.
    base_bound: float
    cutoff: float
    seconds: float

    @property
    def gap_closed(self) -> float | None:
        """The share of the distance from ``base_bound`` to the cutoff that the aggregations cover.

        It is None if that distance is zero or not finite.
        """
        gap = self.cutoff - self.base_bound
        return (self.bound - self.base_bound) / gap if gap and math.isfinite(gap) else None

    def __str__(self) -> str:
        lines = [
            f"Surrogate bound: {self.bound:.8g} with {counted(len(self.multipliers), 'aggregation')}, "
            f"after {counted(max(len(self.history) - 1, 0), 'iteration')} and {self.seconds:.2f} s ({self.stopped})",
            f"Without aggregations: {format_number(self.base_bound, '.8g')}; "
            f"objective cutoff: {format_number(self.cutoff, '.8g')}; "
            f"gap closed: {format_number(self.gap_closed, '.1%')}",
        ]
        for k, weights in enumerate(self.multipliers, 1):
            heaviest = sorted(weights.items(), key=lambda item: -abs(item[1]))
            lines += section(f"Aggregation {k}", [f"{weight:9.3g}  {row.name}" for row, weight in heaviest], 8)
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the bound and Ψ by iteration, also saved to ``path`` if there is one."""
        drawing = new_figure(7, 4.5)
        top, bottom = drawing.subplots(2, 1, sharex=True)
        iterations = [step.iteration for step in self.history]
        top.step(iterations, [step.bound for step in self.history], where="post", label="surrogate bound")
        for value, name, colour in ((self.base_bound, "no aggregation", "#e08a1e"), (self.cutoff, "cutoff", "#555555")):
            if math.isfinite(value):
                top.axhline(value, color=colour, linestyle="--", linewidth=1, label=name)
        for k in sorted({step.k for step in self.history} - {0}):
            steps = [step for step in self.history if step.k == k]
            bottom.semilogy([step.iteration for step in steps], [step.psi for step in steps], ".", label=f"K = {k}")
        top.set(ylabel="objective")
        bottom.set(xlabel="iteration", ylabel="Ψ")
        drawing.legend(loc="outside right upper", frameon=False)
        if path is not None:
            drawing.savefig(path)
        return drawing
