"""Draws the manual's pictures into docs/images. Needs the extra 'plot'.

python benchmarks/figures.py
"""

import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
from examples import three_discs  # noqa: E402

IMAGES = ROOT / "docs" / "images"
BLUE, ORANGE, GREY = "#1f6fb2", "#e08a1e", "#d5d5d5"
#: The first ESH cut of the paper's example: SLOPES·x + 29.944·y[0] <= 59.249.
SLOPES, BIG_M, SIDE = (5.9205, 4.3955), 29.944, 59.249


def limits_of(strategy):
    """What the cut allows SLOPES·x to be under each disc."""
    if strategy is None:
        return np.array([SIDE - BIG_M, SIDE, SIDE])
    m = three_discs.build_big_m()
    cut = SLOPES[0] * m.x[1] + SLOPES[1] * m.x[2] + BIG_M * m.y[0] <= SIDE
    report = pyo.TransformationFactory("minlpext.strengthen_cuts").apply_to(m, cuts=[cut], strategy=strategy)
    sides = np.array([report.sides[0][y] for y in m.y.values()])
    return (sides if strategy == "mt" else np.full(3, sides.max())) - [BIG_M, 0, 0]


def discs():
    figure = Figure(figsize=(10, 4.1), layout="constrained")
    u, v = np.meshgrid(*[np.linspace(0, 8, 500)] * 2)
    # Row i allows y[i] up to this much, and the relaxation holds the points where those add up to 1.
    most = [1 - np.maximum((u - a) ** 2 + (v - b) ** 2 - 1, 0) / BIG_M for a, b in three_discs.CENTRES]
    relaxed = (sum(most) >= 1) & (np.min(most, axis=0) >= 0)
    colours, line = (BLUE, ORANGE, "#3b9a57"), np.array([0.0, 8.0])
    panels = {"ESH cut": None, "Single tightening": "st", "Multi tightening": "mt"}
    for axes, (title, strategy) in zip(figure.subplots(1, 3), panels.items()):
        axes.contourf(u, v, relaxed, [0.5, 1.5], colors=[GREY])
        for centre, limit, colour, dashes in zip(three_discs.CENTRES, limits_of(strategy), colours, ("-", "-", "--")):
            axes.add_patch(Circle(centre, 1, color=colour))
            axes.plot(line, (limit - SLOPES[0] * line) / SLOPES[1], dashes, color=colour, linewidth=2)
        axes.set(title=title, xlim=(0, 8), ylim=(0, 8), aspect="equal", xlabel="$x_1$")
    figure.axes[0].set_ylabel("$x_2$")
    handles = [Patch(color=GREY, label="big-M relaxation")]
    handles += [Patch(color=c, label=f"disc {k}, and the cut if it is chosen") for k, c in enumerate(colours, 1)]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(IMAGES / "three-discs.png", dpi=90)


def gauge():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=1.5)
    m.disc = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= 1)
    report = pyo.TransformationFactory("minlpext.gauge").apply_to(m)
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes, line = figure.subplots(), np.array([-1.2, 2.0])
    axes.add_patch(Circle((0, 0), 1, color=GREY))
    for row, name, colour in ((m.disc, "gradient", ORANGE), (report.rewritten[m.disc], "gauge", BLUE)):
        slope = pyo.differentiate(row.body, wrt=m.x[1])
        side = 3 + (row.ub - pyo.value(row.body)) / slope
        axes.plot(line, side - line, color=colour, linewidth=2, label=f"{name} cut: $x_1 + x_2 \\leq {side:.3f}$")
    boundary = list(report.gauges[m.disc].boundary_point().values())
    axes.plot([0, boundary[0], 1.5], [0, boundary[1], 1.5], "o:", color="black")
    axes.annotate("point to cut off", (1.5, 1.5), (0.9, 1.65))
    axes.annotate("interior point", (0, 0), (-0.5, -0.22))
    axes.set(xlim=(-1.2, 2), ylim=(-1.2, 2), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(IMAGES / "gauge.png", dpi=90)


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    discs()
    gauge()
