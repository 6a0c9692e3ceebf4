"""Searches for a discontinuity or a kink in the data, by bisection along segments."""

import numpy as np

from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler

# Enough that some cross any discontinuity which cuts off a hundredth of the box.
_SEGMENTS = 512

# These bisections leave 1/4096 of a segment, across which smooth data hardly change.
_JUMP_BISECTIONS = 12

# A discontinuity counts if it holds this share of the data's variation.
_JUMP_SHARE = 0.2

# Each bisection halves the change of slope of smooth data. These leave 1e-6 of it.
_KINK_BISECTIONS = 20

# A kink counts if its change of slope is this share of the variation per length of the box.
_KINK_SHARE = 0.02


def is_discontinuous(data: Sampler, box: FloatArray) -> bool:
    """Return whether much of the data's variation is in a discontinuity.

    Each bisection keeps the half with the larger difference, so a segment ends at a jump if it
    holds one.
    """
    ends = _segments(box)
    values = np.array([data(x) for x in ends])
    variation = np.abs(values[1] - values[0]).max()
    for _ in range(_JUMP_BISECTIONS):
        middle = ends.mean(axis=0)
        between = data(middle)
        nearer = np.abs(values - between).max(axis=2).argmin(axis=0), np.arange(len(middle))
        ends[nearer], values[nearer] = middle, between
    return bool(np.abs(values[1] - values[0]).max() > _JUMP_SHARE * variation)


def has_oblique_kink(data: Sampler, box: FloatArray) -> bool:
    """Return whether the data have a marked kink or a discontinuity that is normal to no axis.

    Of three overlapping halves of a segment, the one with the largest second difference is kept. At
    the end of that search, an oblique kink shows along two axes at least.
    """
    start, stop = _segments(box)
    quarter, variation = (stop - start) / 4, 0.0
    for _ in range(_KINK_BISECTIONS):
        values = np.array([data(start + k * quarter) for k in range(5)])
        variation = max(variation, np.ptp(values, axis=(0, 1)).max())
        bends = np.abs(np.diff(values, 2, axis=0)).max(axis=2)
        start, quarter = start + bends.argmax(axis=0)[:, None] * quarter, quarter / 2
    centre, steps = start + 2 * quarter, np.diag(np.ptp(box, axis=1)) / 2**_KINK_BISECTIONS
    middle = data(centre)
    by_axis = [np.abs(data(centre + h) - 2 * middle + data(centre - h)).max(axis=1) for h in steps]
    bend = np.minimum(bends.max(axis=0), np.sort(by_axis, axis=0)[-2]).max()
    return bool(2 ** (_KINK_BISECTIONS + 1) * bend > _KINK_SHARE * variation > 0)


def _segments(box: FloatArray) -> FloatArray:
    """Return the two ends of each, in shape (2, segments, d)."""
    return scattered(np.vstack([box, box]), _SEGMENTS).reshape(-1, 2, len(box)).swapaxes(0, 1)
