"""A study as a picture."""

from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, StrMethodFormatter

from adaptgrid.plotting.canvas import COLOURS, GREY, axes
from adaptgrid.studies.reference import Reference
from adaptgrid.studies.run import Findings, series_of

_MARKERS = "os^Dvp"
# By the order of the grid.
_DASHES = {1: ":", 2: "--", 3: "-"}
_LOOKS = {1: 2, 2: 1, 3: 0}


def plot_study(study: Findings, ax: Axes | None) -> Axes:
    ax = axes(ax)
    runs = [run for run in study.runs if run.error > 0]
    counts = sorted({series_of(run)[1] for run in runs})
    for (order, steps), group in groupby(runs, series_of):
        series, look = list(group), counts.index(steps) if len(counts) > 1 else _LOOKS.get(order, 3)
        ax.plot(
            [run.points for run in series],
            [run.error for run in series],
            color=COLOURS[look % len(COLOURS)],
            marker=_MARKERS[look % len(_MARKERS)],
            linestyle=_DASHES.get(order, "-."),
            markersize=5,
            fillstyle="none",  # Curves often coincide.
            label=f"order {order}" + (f", {steps:,} steps" if steps else ""),
        )
    if study.target is not None:
        ax.axhline(study.target, color=GREY, linewidth=0.8, label=f"target {study.target:g}")
    if (run := study.recommended) and run.error > 0:
        label = "recommended" + (f": threshold {run.tol:g}" if run.tol > 0 else "")
        ax.plot(run.points, run.error, "ko", markersize=13, fillstyle="none", label=label)
    kind = "Y₀" if study.has("z_error") else study.norm
    against = "exact solution" if study.reference == Reference.words else "finer run"
    ax.set(xlabel="points", ylabel=f"{kind} error against the {against}")
    if runs:
        ax.set(xscale="log", yscale="log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small")
    else:
        ax.text(0.5, 0.5, "no error above 0 was measured", ha="center", transform=ax.transAxes)
    return ax
