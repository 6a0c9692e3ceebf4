"""Axes to draw on, and the colours and names that all pictures share."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, IntArray

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#555555"

# Inches between columns of panels, for a colour bar and the labels of the y-axis.
_ACROSS = 1.35

# Inches between rows, for a title and the labels of the x-axis.
_DOWN = 0.8

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def named(letter: str, index: int, count: int) -> str:
    """Return u, or u₁, u₂, ... Plain text, since Matplotlib's TeX parser is slow to start."""
    return letter if count == 1 else letter + str(index + 1).translate(_SUBSCRIPTS)


def figure_size(count: int) -> tuple[float, float]:
    """Return the inches that suit a picture of `count` panels."""
    if count == 1:
        return 6.4, 4.8
    columns = 2 if count == 4 else min(count, 3)
    return 4.0 * columns, 3.5 * math.ceil(count / columns) + 0.3


def axes(ax: Axes | None, count: int = 1) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure with room for `count` panels."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=figure_size(count), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one Matplotlib Axes, or None, not {ax!r:.60}.")
    return ax


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and the height of `ax`."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def panels(ax: Axes, count: int) -> list[Axes]:
    """Return `count` axes that share the place of `ax`, which stays as the holder of a title."""
    if count == 1:
        return [ax]
    width, height = inches(ax)

    def side(columns: int) -> float:
        return min(width / columns - _ACROSS, height / math.ceil(count / columns) - _DOWN)

    columns = max(range(1, count + 1), key=side)
    rows = math.ceil(count / columns)
    across, down = min(_ACROSS / width, 0.6 / columns), min(_DOWN / height, 0.5 / rows)
    ax.set_axis_off()
    insets = []
    for index in range(count):
        row, column = divmod(index, columns)
        left, bottom = column / columns + 0.42 * across, 1 - (row + 1) / rows + 0.55 * down
        insets.append(ax.inset_axes((left, bottom, 1 / columns - across, 1 / rows - down)))
        insets[-1].tick_params(labelsize="small")
        insets[-1].locator_params(nbins=4 if side(columns) > 1.5 else 2)
    return insets


def widened(low: float, high: float) -> tuple[float, float]:
    """Return a range to draw. Round-off on a constant is nothing to zoom in on."""
    if high - low > 1e-12 * abs(high):
        return low, high
    return low - (abs(low) or 1.0) / 2, high + (abs(high) or 1.0) / 2


def colour_bar(ax: Axes, picture: ScalarMappable, quantity: str, extend: str = "neither") -> None:
    """Draw the scale of a picture to the right of its axes."""
    bar = ax.figure.colorbar(picture, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.set_label(quantity, rotation=0, ha="left", va="center")
    bar.ax.tick_params(labelsize="small")
    bar.ax.yaxis.set_offset_position("left")


def distinct(x: FloatArray, y: FloatArray, bins: int) -> IntArray:
    """Return one point from each occupied square of a raster: more would only hide each other."""
    if len(x) <= bins:
        return np.arange(len(x))
    column, row = (((z - z.min()) / (np.ptp(z) or 1.0) * (bins - 1)).astype(int) for z in (x, y))
    owners = np.full(bins * bins, -1)
    owners[column * bins + row] = np.arange(len(x))
    return owners[owners >= 0]
