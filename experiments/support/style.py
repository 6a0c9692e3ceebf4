"""One style for every figure.

Series differ in marker and dashes as well as in colour, so they survive greyscale. The colours are
from the palette of Okabe and Ito, which survives colour blindness.
"""

from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: The text width of a journal page, in inches.
WIDTH = 7.0
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY = "#555555"
MARKERS = "os^Dvp"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
#: For fields. Its lightness rises evenly.
COLOUR_MAP = "viridis"


def new_figure(height: float = 3.0) -> Figure:
    """Return an empty figure of the page's width, and make the style the current one."""
    mpl.rcdefaults()
    mpl.rc("font", family="STIXGeneral", size=10)
    mpl.rc("mathtext", fontset="stix")
    mpl.rc("axes", linewidth=0.6, titlesize=10, titlelocation="left")
    mpl.rc("axes", prop_cycle=f"cycler(color={COLOURS})")
    mpl.rc("axes.spines", top=False, right=False)
    mpl.rc("lines", linewidth=1.2, markersize=4)
    mpl.rc("legend", frameon=False, fontsize=8.5, handlelength=2.8, labelspacing=0.3)
    mpl.rc("grid", color="#dddddd", linewidth=0.5)
    mpl.rc("image", cmap=COLOUR_MAP)
    mpl.rc("pdf", fonttype=42)  # Journals refuse Type 3 fonts.
    return Figure(figsize=(WIDTH, height), layout="constrained")


def panels(rows: int = 1, columns: int = 1, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes, row by row. `height` is that of one row, in inches."""
    figure = new_figure(rows * height)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def letter(axes: Sequence[Axes], titles: Sequence[str]) -> None:
    """Title the panels "(a) …", "(b) …"."""
    for index, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        ax.set_title(f"({ascii_lowercase[index]}) {title}", loc="left")


def series(index: int) -> dict[str, Any]:
    """Return the look of a panel's `index`-th curve, as keywords of `plot`."""
    index %= len(COLOURS)
    return {"color": COLOURS[index], "marker": MARKERS[index], "linestyle": DASHES[index]}


def slope(ax: Axes, x: tuple[float, float], y: float, rate: float, label: str) -> None:
    """Draw a reference line on log-log axes, from (x[0], y) to x[1], with its label under it."""
    ends = np.array(x)
    heights = y * (ends / ends[0]) ** rate
    ax.plot(ends, heights, color=GREY, linewidth=0.7)
    side = 1 if (rate > 0) != ax.xaxis_inverted() else -1
    ax.annotate(
        label,
        (float(np.sqrt(ends.prod())), float(np.sqrt(heights.prod()))),
        xytext=(2 * side, -2),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="top",
        color=GREY,
        fontsize=9,
    )


def scientific(number: float, digits: int = 2) -> str:
    """Return a number typeset with a power of ten."""
    mantissa, exponent = f"{number:.{digits - 1}e}".split("e")
    factor = "" if mantissa == "1" else rf"{mantissa} \times "
    return f"${factor}10^{{{int(exponent)}}}$"


def slope_under(
    ax: Axes,
    x: Sequence[float],
    y: Sequence[float],
    rate: float,
    label: str,
    span: float = 0.4,
    drop: float = 0.45,
) -> None:
    """Draw a reference line at `drop` times the curve (x, y), along the fraction `span` of it."""
    if len(x) < 2 or min(y) <= 0:
        return
    xs = np.array(x, dtype=float)
    heights = np.array(y) / xs**rate
    low, high = np.log([xs.min(), xs.max()])
    half = span * (high - low) / 2
    middle = np.clip(np.log(xs[heights.argmin()]), low + half, high - half)
    start, stop = np.exp([middle - half, middle + half])
    slope(ax, (start, stop), drop * heights.min() * start**rate, rate, label)
