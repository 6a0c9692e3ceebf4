"""The mean and the variance of a jump along one axis, or the verdict that there are none."""

import math

import numpy as np

from adaptgrid.core.types import FloatArray

_TRUNCATION_RADIUS = 1e29  # A law that still has mass here was cut off, and did not end.


def mean_and_variance(offsets: FloatArray, probabilities: FloatArray) -> tuple[float, float]:
    """Return the moments of a discrete law that stands for one whose tails may be power laws."""
    above, below = (_one_sided(sign * offsets, probabilities, 1) for sign in (1, -1))
    mean = above - below
    if not math.isfinite(mean):
        return mean, math.inf
    variance = sum(_one_sided(sign * (offsets - mean), probabilities, 2) for sign in (1, -1))
    return (mean if abs(mean) > 1e-14 * (above + below) else 0.0), variance


def _one_sided(offsets: FloatArray, probabilities: FloatArray, power: int) -> float:
    """Return E[e**power; e > 0]."""
    order = np.argsort(-offsets)[: np.count_nonzero(offsets > 0)]
    e, p = offsets[order], probabilities[order]
    beyond = np.cumsum(p) - p / 2
    if p[e > _TRUNCATION_RADIUS].sum() > 1e-20:
        return math.inf
    far = np.flatnonzero((beyond > 1e-20) & (beyond < 1e-13))
    if len(far) < 8 or e[far[0]] < 30 * e[far[-1]]:
        return float(p @ e**power)
    # The chance of a jump beyond e falls like e^(−index), which gives the rest in closed form.
    index = -np.polyfit(np.log(e[far]), np.log(beyond[far]), 1)[0]
    if index < 1.005 * power:
        return math.inf
    cut = far[0]
    rest = beyond[cut] * e[cut] ** power * index / (index - power)
    return float(p[cut:] @ e[cut:] ** power - p[cut] * e[cut] ** power / 2 + rest)
