"""Quantiles, mean and variance of a discrete law, with power-law tails extrapolated."""

import math
from collections.abc import Sequence

import numpy as np

from adaptgrid.numerics.types import FloatArray

# A law that still has mass at this distance was cut off there by its fit.
_TRUNCATION_RADIUS = 1e29

# A tail's power law is fitted where P(longer jump) is below this, far from the bulk.
_FIT_FROM = 1e-13

# The fit ends at this probability, before the cut at which the density's own fit ends.
_FIT_TO = 1e-20

# The fewest nodes in that range from which a slope is taken.
_FIT_NODES = 8

# The least ratio of lengths in that range. An exponential tail spans about 1.5.
_FIT_RATIO = 30

# A moment exists if the tail's index exceeds its order by this factor: the accuracy of the fit.
_INDEX_MARGIN = 1.005

# A mean below this share of the mean of |e| is round-off.
_ROUNDOFF = 1e-14


def quantiles(
    offsets: FloatArray, masses: FloatArray, probabilities: Sequence[float]
) -> FloatArray:
    """Return the offsets below which lie the given shares of the masses."""
    order = np.argsort(offsets)
    total = np.cumsum(masses[order])
    return np.asarray(
        offsets[order[np.searchsorted(total[:-1], np.multiply(probabilities, total[-1]))]]
    )


def mean_and_variance(offsets: FloatArray, probabilities: FloatArray) -> tuple[float, float]:
    """Return the moments of a discrete law that stands for one whose tails may be power laws."""
    above, below = (_one_sided(sign * offsets, probabilities, 1) for sign in (1, -1))
    mean = above - below
    if not math.isfinite(mean):
        return mean, math.inf
    variance = sum(_one_sided(sign * (offsets - mean), probabilities, 2) for sign in (1, -1))
    return (mean if abs(mean) > _ROUNDOFF * (above + below) else 0.0), variance


def _one_sided(offsets: FloatArray, probabilities: FloatArray, power: int) -> float:
    """Return E[e**power; e > 0]."""
    order = np.argsort(-offsets)[: np.count_nonzero(offsets > 0)]
    e, p = offsets[order], probabilities[order]
    beyond = np.cumsum(p) - p / 2
    if p[e > _TRUNCATION_RADIUS].sum() > _FIT_TO:
        return math.inf
    far = np.flatnonzero((beyond > _FIT_TO) & (beyond < _FIT_FROM))
    if len(far) < _FIT_NODES or e[far[0]] < _FIT_RATIO * e[far[-1]]:
        return float(p @ e**power)
    # The probability of a jump beyond e falls like e^(−index), which gives the rest in closed form.
    index = -np.polyfit(np.log(e[far]), np.log(beyond[far]), 1)[0]
    if index < _INDEX_MARGIN * power:
        return math.inf
    cut = far[0]
    rest = beyond[cut] * e[cut] ** power * index / (index - power)
    return float(p[cut:] @ e[cut:] ** power - p[cut] * e[cut] ** power / 2 + rest)
