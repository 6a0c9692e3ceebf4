"""Samples of a density of one variable on every scale, which locate its mass, and their checks.

An anchor is a point at which the density may be singular: 0, an end of the support, or a hint.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.kernels.densities import Density
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

# A negative value within this share of the largest one is round-off.
_ROUNDOFF = 1e-14

#: Samples lie between 1 / FAR and FAR from each anchor.
FAR = 1e30

# Distances from 0, 0.2 % apart, and from each anchor, 10 % apart. They avoid round numbers, where
# formulas tend to have their poles.
_FINE = np.geomspace(1.001e-6, 1.001e6, 12_001)
_COARSE = np.geomspace(1.002 / FAR, 1.002 * FAR, 1_401)

# With more anchors than this, they share the same number of samples.
_FULL_ANCHORS = 16

# Evenly spaced samples across a finite support, and again across the bulk, for narrow peaks.
_EVEN = 8192

# The bulk is all but this share of the mass at each end.
_BULK_TAIL = 1e-3

# A formula may fail in a tail with less than this share of the mass, as when exp(e) overflows.
_LOST_IN_TAIL = 1e-20

# It may fail beside an anchor, as in 0/0, where the share is below the fit's tolerance.
_LOST_AT_ANCHOR = 1e-13


class ZeroDensityError(InputError):
    """A density is zero wherever it was sampled."""


def check_values(
    e: FloatArray, values: FloatArray, name: str = "e", *, signed: bool = False
) -> None:
    """Refuse values that are not finite, or negative unless `signed`. `e` has a row for each."""
    wrong = ~np.isfinite(values)
    if not signed:
        wrong |= values < -_ROUNDOFF * np.nanmax(values, initial=0.0)
    if not wrong.any():
        return
    at = np.nanargmin(values) if np.isfinite(values).all() else wrong.argmax()
    place = ", ".join(f"{coordinate:.6g}" for coordinate in np.atleast_1d(e[at]))
    if np.isfinite(values[at]):
        raise InputError(
            f"the kernel is negative at {name} = {place} (value {values[at]:.3g}). A jump kernel "
            "must be nonnegative. For a weight of either sign, use inputs=[Convolution(weight, "
            "support)] and take the result in `forcing`."
        )
    raise InputError(
        f"the kernel is not finite at {name} = {place} (value {values[at]}). `density` must be "
        "finite on all of `support`, but for isolated `singularities`."
    )


@dataclass(frozen=True, eq=False)
class _ZeroWhereUndefined:
    """A density that is zero where, within one of the `intervals`, its formula fails."""

    density: Density
    intervals: list[tuple[float, float]]

    def __call__(self, e: FloatArray) -> FloatArray:
        values = self.density(e)
        for low, high in self.intervals:
            values[~np.isfinite(values) & (e >= low) & (e <= high)] = 0.0
        return values


def sample_density(
    density: Density, low: float, high: float, anchors: FloatArray, *, signed: bool
) -> tuple[Density, FloatArray, FloatArray]:
    """Sample the density on every scale around each anchor, but never at an anchor.

    Returns the density, set to 0 where its formula fails harmlessly; the points; and its absolute
    values there.
    """
    around = np.concatenate([-_COARSE, _COARSE])[:: 1 + len(anchors) // _FULL_ANCHORS]
    pieces = [_FINE, -_FINE, (anchors[:, None] + around).ravel()]
    if np.isfinite(high - low):
        pieces.append(_even(low, high))
    points = np.setdiff1d(np.concatenate(pieces), anchors)
    points = points[(points > low) & (points < high)]
    if len(points) < 2:
        raise InputError("`support` is too narrow for floating point at that distance from 0.")
    values = density(points)
    density = _ZeroWhereUndefined(density, _undefined_intervals(points, values, anchors, low, high))
    failed = ~np.isfinite(values)
    values[failed] = density(points[failed])
    check_values(points, values, signed=signed)
    magnitude = np.abs if signed else partial(np.maximum, 0.0)

    below = np.cumsum(magnitude(values) * np.gradient(points))
    bulk = points[np.searchsorted(below, below[-1] * np.array([_BULK_TAIL, 1 - _BULK_TAIL]))]
    more = np.setdiff1d(_even(*bulk), anchors)
    points, first = np.unique(np.append(points, more), return_index=True)
    values = np.append(values, density(more))[first]
    check_values(points, values, signed=signed)
    return density, points, magnitude(values)


def _even(low: float, high: float) -> FloatArray:
    return low + (high - low) * ((np.arange(_EVEN) + 1 / np.pi) / _EVEN)


def _undefined_intervals(
    points: FloatArray, values: FloatArray, anchors: FloatArray, low: float, high: float
) -> list[tuple[float, float]]:
    """Return the intervals in which a formula fails only because of floating point.

    exp(e) / (1 + exp(e))² overflows long after it has decayed, and e³ / (exp(e) − 1) divides by
    zero right beside 0. In both places the last good value shows that no mass is lost.
    """
    good = np.flatnonzero(np.isfinite(values))
    if len(good) in (0, len(values)):
        return []
    e, sizes = points[good], np.abs(values[good])
    with np.errstate(over="ignore"):
        below = np.cumsum(sizes * np.gradient(points)[good])
    mass = below[-1]
    spread = np.ptp(e[np.searchsorted(below, mass * np.array([0.05, 0.95]))])
    intervals = []
    for gap in np.flatnonzero(np.diff(good, prepend=-1, append=len(points)) > 1).tolist():
        sides = [k for k in (gap - 1, gap) if 0 <= k < len(e)]
        start, stop = e[gap - 1] if gap else low, e[gap] if gap < len(e) else high
        if np.isinf(stop - start):
            harmless = sizes[sides[0]] < _LOST_IN_TAIL * mass / abs(e[sides[0]]) < np.inf
        else:
            width, least = stop - start, 16 * np.spacing(max(-start, stop))
            empty = width < spread / 100 and sizes[sides].max() * width < _LOST_AT_ANCHOR * mass
            beside = ((anchors >= start) & (anchors <= stop)).any()
            harmless = beside and (empty or width < least)
        if harmless:
            intervals.append((float(start), float(stop)))
    return intervals
