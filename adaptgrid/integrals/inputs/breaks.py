"""The jumps and kinks of a curve, by zooming in on its fourth differences.

On a lattice of spacing δ these are of order 1 at a jump, δ at a kink, and δ⁴ where it is smooth.
"""

import numpy as np

from adaptgrid.numerics.fitting import Curve
from adaptgrid.numerics.types import FloatArray, IntArray

# That of the differences: high enough to set a kink well apart from a smooth curve.
_ORDER = 4

# The sections of each interval in the first round, whose cost is per point.
_FIRST_SECTIONS = 64

# The sections of a bracket in later rounds. These have few brackets, so their cost is per call.
_SECTIONS = 512

# A difference is an outlier if it is this many times the one that is a whole stencil away.
_OUTLIER_RATIO = 8

# Differences that fall faster than δ to this power are those of a smooth curve. A kink has 1.
_SMOOTH_POWER = 2.5

#: A difference below this share of the curve's size may be round-off.
NOISE_SHARE = 1e-11


def find_breaks(curve: Curve, low: FloatArray, high: FloatArray, precision: float) -> FloatArray:
    """Return the places in the intervals at which the curve jumps, or has a kink or a root.

    Each is so close that a cut there leaves an error of `precision` in the interval's mean, as a
    share of the curve's size on it.
    """
    x, differences, sizes = _differences(curve, low, high, _FIRST_SECTIONS)
    rows, places = _outliers(differences, NOISE_SHARE * sizes)
    low, high, heights = x[rows, places], x[rows, places + _ORDER], differences[rows, places]
    sizes, found, share = sizes[rows], [np.empty(0)], 1 / _FIRST_SECTIONS
    zoom = _SECTIONS / _ORDER
    while len(low):
        x, differences, _ = _differences(curve, low, high, _SECTIONS)
        rows, places, share = np.arange(len(low)), differences.argmax(axis=1), share / zoom
        low, high, height = x[rows, places], x[rows, places + _ORDER], differences[rows, places]
        rough = height * zoom**_SMOOTH_POWER > np.maximum(heights, NOISE_SHARE * sizes * zoom)
        done = (height * share <= precision * sizes) | (high - low <= np.abs(np.spacing(high)))
        found.append((low + (high - low) / 2)[rough & done])
        low, high, heights, sizes = (a[rough & ~done] for a in (low, high, height, sizes))
    return np.unique(np.concatenate(found))


def _differences(
    curve: Curve, low: FloatArray, high: FloatArray, sections: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return a lattice on each interval, the absolute differences on it, and the curve's size."""
    x = low[:, None] + (high - low)[:, None] * (np.arange(sections + 1) / sections)
    values = curve(x.ravel()).T.reshape(-1, *x.shape)
    with np.errstate(all="ignore"):
        differences = np.abs(np.diff(values, _ORDER)).max(axis=0)
    return x, differences, np.abs(values).max(axis=(0, 2))


def _outliers(differences: FloatArray, noise: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the differences that are the largest of their neighbours, and stand out on a side."""
    rows, places = np.nonzero(differences > noise[:, None])
    near = places[:, None] + np.arange(-_ORDER, _ORDER + 1)
    around = differences[rows[:, None], near.clip(0, differences.shape[1] - 1)]
    own = around[:, _ORDER]
    peak = (own >= around[:, 1:-1].max(axis=1)) & (own > _OUTLIER_RATIO * around.min(axis=1))
    return rows[peak], places[peak]
