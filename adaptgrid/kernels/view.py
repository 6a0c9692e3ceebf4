"""What a picture and a summary of a kernel show: the range worth drawing, and the values there."""

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.numerics.types import FloatArray

# The probabilities that may be left out at either end; the first that fits is taken.
_TAILS = np.array([1e-4, 1e-3, 1e-2, 0.025, 0.05])

# The widest picture in interquartile ranges: a heavy tail must not shrink the body to a spike.
_WIDEST = 25

# The margin on each side of a picture, as a share of its width, so that a jump at an end shows.
_MARGIN = 0.06

# Evenly spaced points on a curve: more than a picture has pixels across.
_CURVE_POINTS = 2000

# A jump is drawn from points at this share of the width on each side, so it looks vertical.
_BESIDE = 1e-9

# A title mentions the jumps that are out of view if they are more than this share.
_NOTABLE_SHARE = 0.005

# A kernel with an infinite rate is drawn out to this many of its scales, at least.
_SINGULAR_SCALES = 3.0


def facts(measure: LevyMeasure) -> dict[str, str]:
    """Return the rate, the moments and the support, as text."""
    mean, variance = measure.moments
    # The mean of a symmetric kernel is zero, not the round-off of its sum.
    mean = np.where(np.abs(mean) < 1e-12 * np.sqrt(np.nan_to_num(variance, posinf=0.0)), 0.0, mean)
    unit = "" if measure.integrable else " per unit time"
    summary = {
        "rate": f"λ = {measure.rate:.9g}",
        "mean": _numbers(mean) + unit,
        "variance": _numbers(variance) + unit,
        "support": " × ".join(f"[{low:g}, {high:g}]" for low, high in measure.support),
    }
    if measure.singular:
        summary["exponent"] = f"{_exponent(measure):.9g} at 0"
    if measure.compensated:
        summary["compensated"] = "yes"
    return summary


def window(measure: LevyMeasure) -> FloatArray:
    """Return the box that is worth drawing, of shape (d, 2)."""
    if measure.singular is None:
        return np.array([_range(measure, axis) for axis in range(measure.dim)])
    radius = _SINGULAR_SCALES * max(side.density.scale for side in measure.singular.sides)
    box = np.clip(measure.support, -radius, radius)
    box += _MARGIN * np.diff(box) * [-1, 1]
    ends = np.hstack([box, window(measure.regular)]) if measure.regular else box
    return np.column_stack([ends.min(axis=1), ends.max(axis=1)])


def title(measure: LevyMeasure, box: FloatArray) -> str:
    """Return the rate, and on a line how much of it lies outside the box."""
    if not measure.integrable:
        return "λ = ∞"
    text = f"λ = {measure.rate:.6g}"
    beyond = 1 - np.diff(measure.line.below(box[0]))[0] if measure.dim == 1 else 0.0
    return f"{text} ({100 * beyond:.2g} % of it out of view)" if beyond > _NOTABLE_SHARE else text


def curve(
    measure: LevyMeasure, low: float, high: float
) -> tuple[FloatArray, FloatArray, dict[float, float]]:
    """Return offsets on a line, γ there, and the places of its poles with their exponents."""
    beside, pieces = _BESIDE * (high - low), [np.linspace(low, high, _CURVE_POINTS)]
    poles: dict[float, float] = {}
    breaks = np.empty(0)
    if measure.regular:
        # The kernel's own panels know where it has narrow peaks.
        line = measure.regular.line
        pieces.append(line.rule(4)[0])
        breaks, poles = line.breaks, dict(line.singularities)
    if measure.singular:
        ends = [sign * measure.singular.breaks(sign) for sign in (-1, 1)]
        breaks, poles[0.0] = np.concatenate([breaks, [0.0], *ends]), _exponent(measure)
    e = np.unique(np.concatenate([*pieces, breaks - beside, breaks + beside]))
    e = e[(e >= low) & (e <= high)]
    poles = {at: power for at, power in poles.items() if low <= at <= high}
    for at in poles:
        e = e[np.abs(e - at) > beside / 2]
    return e, np.nan_to_num(measure.density(e[:, None]), posinf=0.0), poles


def slice_points(measure: LevyMeasure) -> FloatArray:
    """Return points (n, d) through which to cut slices: the median, then some beside it."""
    if measure.singular:
        return np.zeros((1, measure.dim))
    levels = np.array([0.5, 0.6, 0.75, 0.25])
    return np.array([_quantiles(measure, axis, levels) for axis in range(measure.dim)]).T


def _exponent(measure: LevyMeasure) -> float:
    assert measure.singular
    return min(side.density.exponent for side in measure.singular.sides) - measure.dim + 1


def _quantiles(measure: LevyMeasure, axis: int, levels: FloatArray) -> FloatArray:
    offsets, masses = measure.marginal(axis)
    order = np.argsort(offsets)
    below = np.maximum.accumulate(masses[order].cumsum() - masses[order] / 2) / masses.sum()
    return np.asarray(np.interp(levels, below, offsets[order]))


def _range(measure: LevyMeasure, axis: int) -> tuple[float, float]:
    lows, highs = _quantiles(measure, axis, np.array([[*_TAILS, 0.25], [*1 - _TAILS, 0.75]]))
    fits = highs - lows <= _WIDEST * (highs[-1] - lows[-1])
    # A singularity makes the quartiles close, but says nothing of the tails.
    fits[0] |= highs[0] - lows[0] <= 3 * (highs[2] - lows[2])
    fits[-2] = True
    low, high = lows[fits.argmax()], highs[fits.argmax()]
    (start, stop), width = measure.support[axis], high - low
    low = start if low - start < width / 4 else low
    high = stop if stop - high < width / 4 else high
    return low - _MARGIN * width, high + _MARGIN * width


def _numbers(values: ArrayLike) -> str:
    return ", ".join(f"{value:.9g}" for value in np.ravel(values))
