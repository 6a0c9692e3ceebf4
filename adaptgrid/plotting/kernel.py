"""A jump kernel, from its values: a curve on a line, and a field or slices in more dimensions."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes

from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting import canvas
from adaptgrid.plotting.field import Plane, planes

# The height of a curve is set by its values farther than this share of the width from a pole.
_POLE_CLEARANCE = 0.01

# Values that span more than this ratio beside a pole at an infinite rate get a logarithmic axis.
_LINEAR_RANGE = 30.0

# A logarithmic axis spans at most this ratio.
_LOGARITHMIC_RANGE = 1e8

# A slice is shown if more than this share of its pixels is finite.
_FINITE_SHARE = 0.9

# At a smooth peak this many of the highest pixels are nearly alike, however narrow it is.
_PEAK_PIXELS = 32


def plot_curve(
    e: FloatArray, values: FloatArray, poles: Mapping[float, float], ax: Axes | None
) -> Axes:
    """Draw γ on a line, and label each of its poles with the exponent."""
    ax, (low, high), top = canvas.axes(ax), e[[0, -1]], values.max()
    if poles:
        away = np.abs(e[:, None] - list(poles)).min(axis=1) > _POLE_CLEARANCE * (high - low)
        top = min(top, 1.5 * values[away].max())
    bottom = max(values[values > 0].min(initial=top), top / _LOGARITHMIC_RANGE)
    if min(poles.values(), default=0.0) <= -1 and top > _LINEAR_RANGE * bottom:
        ax.set_yscale("log")
    bottom = bottom / 2 if ax.get_yscale() == "log" else 0.0
    values = np.clip(values, bottom / 2, 1e3 * top)
    colour = canvas.COLOURS[sum(c.get_gid() == "curve" for c in ax.lines) % len(canvas.COLOURS)]
    # A second kernel on the same axes must not cut off the first.
    top = max(1.05 * top, ax.get_ylim()[1] if ax.lines else 0.0)
    ax.plot(e, values, color=colour, lw=1.4, gid="curve")
    ax.fill_between(e, values, bottom / 2, color=colour, alpha=0.15, lw=0)
    for at, power in poles.items():
        side = 1 if at < low + 0.7 * (high - low) else -1
        ax.annotate(
            f"unbounded, exponent {power:.3g}".replace("-", "−"),
            (at, 0.97),
            (8 * side, 0),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="top",
            size="small",
            color=canvas.GREY,
        )
    ax.set(xlabel="e", ylabel="γ(e)", ylim=(bottom, top))
    ax.margins(x=0)
    return ax


def plot_slices(
    density: Callable[[FloatArray], FloatArray],
    window: FloatArray,
    points: FloatArray,
    ax: Axes | None,
) -> Axes:
    """Draw γ on a box (d, 2), in planes through the first of the points (n, d) that shows it."""
    cuts, images = _slices(density, window, points)
    ax = canvas.axes(ax, len(cuts))
    span = np.array([0.0, _ceiling(images)])
    for panel, plane, image in zip(canvas.panels(ax, len(cuts)), cuts, images, strict=True):
        plane.draw(panel, image, span, "e", "γ")
    return ax


def _slices(
    density: Callable[[FloatArray], FloatArray], window: FloatArray, points: FloatArray
) -> tuple[list[Plane], FloatArray]:
    unit = 10 ** np.floor(np.log10(np.diff(window)[:, 0] / 30))
    for anchor in np.round(points / unit) * unit + 0.0:  # Adding zero turns −0 into 0.
        cuts = planes(window, anchor)
        images = np.array([plane.sample(density)[:, :, 0] for plane in cuts])
        finite = np.isfinite(images)
        if finite.mean() > _FINITE_SHARE and images.any(axis=(1, 2)).all():
            break
    return cuts, np.where(finite, images, images[finite].max(initial=0.0))


def _ceiling(images: FloatArray) -> float:
    """Return the top of the colour scale: the peak, unless a singularity would take it all."""
    peak = float(images.max())
    if peak == 0:
        return 1.0
    bulk = float(np.quantile(images[images > 0], 0.99))
    runner_up = np.partition(images.ravel(), -_PEAK_PIXELS)[-_PEAK_PIXELS]
    return bulk if peak > 2 * bulk and peak > 1.3 * runner_up else peak
