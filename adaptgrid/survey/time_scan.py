"""The times at which a function of t has to be sampled so that none of its course is missed."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import HUGE, FloatArray

# The run is cut into so many parts, with one time in each. Its place there is irregular, so that
# no period is aliased. No gap exceeds 1.5 parts.
_PARTS = 1024

# Linear interpolation between the times that are kept may miss this share of a column's mean size.
_MISFIT_SHARE = 0.1

# A column counts as at least this share of the largest, or the tail of a front would keep them all.
_FAINT_SHARE = 1e-3

# So many equal intervals are kept in any case, so that an upper sum is close even for a ramp.
_INTERVALS = 8


def even_times(t_end: float) -> FloatArray:
    """Return the few times that serve before a scan."""
    return np.linspace(0.0, t_end, _INTERVALS + 1)


def scan(sample: Callable[[float], FloatArray], t_end: float) -> tuple[FloatArray, FloatArray]:
    """Return times in [0, t_end] between which `sample` is about linear, and its rows at them.

    They are chosen from a fine scan by the algorithm of Douglas and Peucker.
    """
    shares = (np.arange(_PARTS) + kronecker(_PARTS, 1)[:, 0]) / _PARTS
    times = np.union1d(t_end * shares, even_times(t_end))
    rows = np.array([sample(t).ravel() for t in times.tolist()])
    rows = np.where(np.abs(rows) < HUGE, rows, 0.0)
    sizes = np.abs(rows).mean(axis=0)
    allowed = _MISFIT_SHARE * (sizes + (_FAINT_SHARE * sizes.max() or 1.0))
    kept = np.searchsorted(times, even_times(t_end)).tolist()
    intervals = list(pairwise(kept))
    while intervals:
        first, last = intervals.pop()
        along = (times[first:last, None] - times[first]) / (times[last] - times[first])
        chord = rows[first] + along * (rows[last] - rows[first])
        misfits = (np.abs(rows[first:last] - chord) / allowed).max(axis=1)
        if misfits.max() > 1:
            kept.append(worst := first + int(misfits.argmax()))
            intervals += [(first, worst), (worst, last)]
    kept.sort()
    return times[kept], rows[kept]


def upper_sum(times: FloatArray, values: FloatArray) -> FloatArray:
    """Return the upper Riemann sum over the `times` of a scan, along the first axis of `values`."""
    return np.asarray(np.tensordot(np.diff(times), np.maximum(values[:-1], values[1:]), 1))
