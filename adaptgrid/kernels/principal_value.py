"""Cauchy's principal value of ∫ e γ(e) de, by Richardson extrapolation and Wynn's ε-algorithm.

Close to 0 the difference γ(r) − γ(−r) is lost in round-off, while its integral may converge as
slowly as r^0.02. So the integral is summed octave by octave, and the sums are extrapolated.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from adaptgrid.kernels.densities import Density
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import EPS, FloatArray

# Gauss nodes per octave, which integrate a power to round-off.
_NODES = 16

# The octaves that are summed. Below 2⁻⁶⁰ the difference of the two sides is round-off.
_OCTAVES = 60

# An octave's integral shows the trend if it is at least this share of those of the two sides.
_TRUSTED_SHARE = 1e-9

# The sum diverges if the last trusted octave holds this share of the one before it, or more.
_DIVERGENT_RATIO = 1 - 1e-5

# Each extrapolation removes this many powers at most. More would only amplify round-off.
_MAX_ORDER = 6


def principal_value(
    terms: Sequence[tuple[float, Density]], exponent: float, radius: float
) -> tuple[float, float]:
    """Return ∫ r Σ w f(r) dr over (0, radius), and an estimate of its error.

    Each f is smooth there and grows like r^exponent. A divergent integral is ±inf.
    """
    z, weights = legendre.gauss(_NODES)
    lows = radius * 2.0 ** -np.arange(1, _OCTAVES + 1)
    r = np.outer(lows, (3 + z) / 2)
    values = np.array([weight * f(r.ravel()).reshape(r.shape) for weight, f in terms])
    count = int(np.logical_and.accumulate(np.isfinite(values).all(axis=(0, 2))).sum())
    values = values[:, :count] * (r * lows[:, None] / 2)[:count]
    octaves, sizes = values.sum(axis=0) @ weights, np.abs(values).sum(axis=0) @ weights
    trusted = np.flatnonzero(np.abs(octaves) > _TRUSTED_SHARE * sizes)
    if not len(trusted):
        return 0.0, 0.0
    last = trusted[-1]
    if last and abs(octaves[last]) >= _DIVERGENT_RATIO * abs(octaves[last - 1]):
        return float(np.copysign(np.inf, octaves[last])), 0.0
    # Beyond these the sums hold nothing but the round-off of the two sides.
    count = max(np.flatnonzero(np.abs(octaves) > 100 * EPS * sizes)[-1] + 1, 2 * _MAX_ORDER)
    sums, best = np.cumsum(octaves[:count]), (np.inf, 0.0)
    with np.errstate(all="ignore"):
        for estimates in (sums, *_richardson(sums, exponent + 3), *_wynn(sums)):
            steps = np.abs(np.diff(estimates))
            errors = np.nan_to_num(steps[1:] + steps[:-1], nan=np.inf)
            if len(errors):
                best = min(best, (float(errors.min()), float(estimates[errors.argmin() + 1])))
    return best[1], best[0]


def _richardson(sums: FloatArray, power: float) -> Iterator[FloatArray]:
    """Yield the sums with errors in r^power, r^(power + 1), … taken out one after the other."""
    for order in range(_MAX_ORDER):
        sums = sums[1:] + np.diff(sums) / (2.0 ** (power + order) - 1)
        yield sums


def _wynn(sums: FloatArray) -> Iterator[FloatArray]:
    """Yield the even columns of the ε-table, which take out powers that are not known."""
    before, column = np.zeros(len(sums) + 1), sums
    for order in range(2 * _MAX_ORDER):
        before, column = column, before[1 : len(column)] + 1 / np.diff(column)
        if order % 2:
            yield column
