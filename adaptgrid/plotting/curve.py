"""A function of one variable, with its nodes and their levels."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting.canvas import COLOURS, GREY, distinct, named, widened

# Points on a curve: more than a picture has pixels across.
_SAMPLES = 2000

#: The share of the axes' height that goes to the levels.
_STRIP = 0.2
_DASHES = ("-", "--", "-.", ":")

# A longer column of the legend would not fit the axes.
_LEGEND_ROWS = 14


class _AboveStrip(AutoLocator):
    """Leaves out the ticks of u that would stand beside the strip of levels."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        ticks = super().tick_values(vmin, vmax)
        return [tick for tick in ticks if abs(tick - vmin) > _STRIP * abs(vmax - vmin)]


def trace(snapshot: Snapshot, box: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return places and values along the curve, with a row of NaN at each located jump."""
    assert isinstance(snapshot.function, Piecewise)
    edges, jumps = snapshot.function.edges, snapshot.discontinuities
    parts = [np.linspace(box[0, 0], box[0, 1], _SAMPLES), snapshot.points[:, 0]]
    if len(edges) < _SAMPLES:  # A narrow cell may hold a polynomial of high degree.
        parts.append(np.linspace(edges[:-1], np.nextafter(edges[1:], -np.inf), 17).ravel())
    x = np.unique(np.concatenate([*parts, jumps, np.nextafter(jumps, -np.inf)]).clip(*box[0]))
    gaps = np.searchsorted(x, jumps)
    return np.insert(x, gaps, jumps), np.insert(snapshot.function(x), gaps, np.nan, axis=0)


def draw_curve(ax: Axes, snapshot: Snapshot, box: FloatArray, *, mesh: bool) -> None:
    """Draw each component. The `mesh` is its nodes, and a strip that shows their levels."""
    x, values = trace(snapshot, box)
    nodes, count = snapshot.points[:, 0], values.shape[1]
    size = float(np.clip(40 / np.sqrt(len(nodes)), 1.0, 4.0))
    # A second solution on the same axes goes on with the next colour.
    first = sum(line.get_gid() == "curve" for line in ax.lines)
    for k in range(count):
        turn, shade = divmod(first + k, len(COLOURS))
        colour, label = COLOURS[shade], named("u", k, count)
        ax.plot(x, values[:, k], _DASHES[turn % 4], color=colour, lw=1.4, label=label, gid="curve")
        if mesh:
            u = snapshot.values[:, k]
            shown = distinct(nodes, u, 1000)
            ax.plot(nodes[shown], u[shown], "o", color=colour, ms=size, gid="nodes")
        for gap in np.flatnonzero(np.isnan(values[1:-1, k])) + 1:
            ax.plot(x[[gap, gap]], values[[gap - 1, gap + 1], k], ":", color=colour, lw=0.8)
    if 1 < count <= 2 * _LEGEND_ROWS:
        # Left to itself the legend might cover the strip, and would search every point.
        above = (0.0, _STRIP * mesh, 1.0, 1 - _STRIP * mesh)
        legend = ax.legend(bbox_to_anchor=above, ncols=1 + (count > _LEGEND_ROWS))
        legend.set_loc("best" if len(x) < 20 * _SAMPLES else "upper right")
    ax.set(xlabel="x", ylabel="u")
    make_room(ax, np.array([np.nanmin(values), np.nanmax(values)]), box, mesh=mesh)
    if not mesh:
        return

    strip = level_strip(ax)
    shown = distinct(nodes, snapshot.levels.astype(float), 1000)
    colour = COLOURS[first % len(COLOURS)] if count == 1 else GREY
    strip.plot(nodes[shown], snapshot.levels[shown], "o", color=colour, ms=min(size, 2.5))
    show_levels(strip, strip.dataLim.y0, strip.dataLim.y1)


def make_room(ax: Axes, span: FloatArray, box: FloatArray, *, mesh: bool) -> None:
    """Widen the axes' range to hold values within `span`, clear of the strip of a `mesh`."""
    low, high = widened(*span)
    ax.margins(x=0.02 * mesh)
    ax.update_datalim([(box[0, 0], low - 1.5 * _STRIP * mesh * (high - low)), (box[0, 1], high)])
    ax.autoscale_view()


def level_strip(ax: Axes) -> Axes:
    """Return the strip along the bottom of `ax`, which is made on first use."""
    for child in ax.get_children():
        if isinstance(child, Axes) and child.get_label() == "levels":
            return child
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_locator(_AboveStrip())
    strip = ax.inset_axes((0, 0, 1, _STRIP), sharex=ax, label="levels", facecolor="#f2f2f2")
    strip.spines["top"].set_visible(False)
    strip.xaxis.set_visible(False)
    strip.yaxis.tick_right()
    strip.yaxis.set_label_position("right")
    strip.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    strip.tick_params(labelsize="small")
    strip.set_ylabel("level", size="small")
    return strip


def show_levels(strip: Axes, coarsest: float, finest: float) -> None:
    """Set the range of the strip."""
    margin = max(0.12 * (finest - coarsest), 1.0)
    strip.set_ylim(coarsest - margin, finest + margin)
