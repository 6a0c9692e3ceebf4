"""A jump kernel in any dimension."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.plotting import canvas
from adaptgrid.plotting.field import Plane, planes

if TYPE_CHECKING:
    from adaptgrid.kernels.kernel import Kernel

#: The probabilities that may be left out at either end; the first that fits is taken.
_TAILS = np.array([1e-4, 1e-3, 1e-2, 0.025, 0.05])
#: The widest picture in interquartile ranges: a fat tail must not shrink the body to a spike.
_WIDEST = 25


def plot_kernel(kernel: "Kernel", ax: Axes | None = None) -> Axes:
    """Draw γ where its mass lies, as a curve, a field or slices, and return the axes."""
    window = np.array([_window(kernel, axis) for axis in range(kernel.dim)])
    title = f"λ = {kernel.rate:.6g}"
    if kernel.dim == 1:
        ax = canvas.axes(ax)
        _draw_line(ax, kernel, *window[0])
        beyond = 1 - np.diff(measure_of(kernel).line.below(window[0]))[0]
        if beyond > 0.005:
            title += f" ({100 * beyond:.2g} % of it out of view)"
    else:
        cuts, images = _slices(kernel, window)
        ax = canvas.axes(ax, len(cuts))
        span = np.array([0.0, _ceiling(images)])
        for panel, plane, image in zip(canvas.panels(ax, len(cuts)), cuts, images, strict=True):
            plane.draw(panel, image, span, "e", "γ")
    ax.set_title(title)
    return ax


def _quantiles(kernel: "Kernel", axis: int, chances: FloatArray) -> FloatArray:
    marginals = [(rate, *law.marginal(axis)) for rate, law in measure_of(kernel).parts]
    offsets = np.concatenate([e for _, e, _ in marginals])
    order = np.argsort(offsets)
    masses = np.concatenate([rate * p for rate, _, p in marginals])[order]
    below = np.maximum.accumulate(masses.cumsum() - masses / 2) / masses.sum()
    return np.asarray(np.interp(chances, below, offsets[order]))


def _window(kernel: "Kernel", axis: int) -> tuple[float, float]:
    """Return the range of one coordinate that is worth drawing."""
    lows, highs = _quantiles(kernel, axis, np.array([[*_TAILS, 0.25], [*1 - _TAILS, 0.75]]))
    fits = highs - lows <= _WIDEST * (highs[-1] - lows[-1])
    # A singularity makes the quartiles close, but says nothing of the tails.
    fits[0] |= highs[0] - lows[0] <= 3 * (highs[2] - lows[2])
    fits[-2] = True
    low, high = lows[fits.argmax()], highs[fits.argmax()]
    (start, stop), width = measure_of(kernel).support[axis], high - low
    low = start if low - start < width / 4 else low
    high = stop if stop - high < width / 4 else high
    return low - 0.06 * width, high + 0.06 * width


def _draw_line(ax: Axes, kernel: "Kernel", low: float, high: float) -> None:
    line, beside = measure_of(kernel).line, 1e-9 * (high - low)
    even = np.linspace(low, high, 2000)
    # The kernel's own panels know where it has narrow peaks.
    e = np.concatenate([even, line.rule(4)[0], line.breaks - beside, line.breaks + beside])
    e = np.unique(e[(e >= low) & (e <= high)])
    poles = {at: power for at, power in line.singularities.items() if low <= at <= high}
    for at in poles:
        e = e[np.abs(e - at) > beside / 2]
    values = np.nan_to_num(kernel(e), posinf=0.0)
    top = values.max()
    if poles:
        away = np.abs(e[:, None] - list(poles)).min(axis=1) > (high - low) / 100
        top = min(top, 1.5 * values[away].max())
    values = np.minimum(values, 1e3 * top)
    colour = canvas.COLOURS[sum(c.get_gid() == "curve" for c in ax.lines) % len(canvas.COLOURS)]
    # A second kernel on the same axes must not cut off the first.
    top = max(1.05 * top, ax.get_ylim()[1] if ax.lines else 0.0)
    ax.plot(e, values, color=colour, lw=1.4, gid="curve")
    ax.fill_between(e, values, color=colour, alpha=0.15, lw=0)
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
    ax.set(xlabel="e", ylabel="γ(e)", ylim=(0, top))
    ax.margins(x=0)


def _slices(kernel: "Kernel", window: FloatArray) -> tuple[list[Plane], FloatArray]:
    """Return planes through the median, or beside it if γ is zero or infinite all over one."""
    chances = np.array([0.5, 0.6, 0.75, 0.25])
    anchors = np.array([_quantiles(kernel, axis, chances) for axis in range(kernel.dim)]).T
    unit = 10 ** np.floor(np.log10(np.diff(window)[:, 0] / 30))
    for anchor in np.round(anchors / unit) * unit + 0.0:  # Adding zero turns −0 into 0.
        cuts = planes(window, anchor)
        images = np.array([plane.sample(kernel)[:, :, 0] for plane in cuts])
        finite = np.isfinite(images)
        if finite.mean() > 0.9 and images.any(axis=(1, 2)).all():
            break
    return cuts, np.where(finite, images, images[finite].max(initial=0.0))


def _ceiling(images: FloatArray) -> float:
    """Return the top of the colour scale: the peak, unless a singularity would take it all."""
    peak = float(images.max())
    if peak == 0:
        return 1.0
    bulk = float(np.quantile(images[images > 0], 0.99))
    # At a smooth peak the highest pixels are nearly alike, however narrow it is.
    runner_up = np.partition(images.ravel(), -32)[-32]
    return bulk if peak > 2 * bulk and peak > 1.3 * runner_up else peak
