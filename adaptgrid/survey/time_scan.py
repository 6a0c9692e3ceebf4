"""The course of a user's function in time, from a scan that is fine in t and coarse in x."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FORMULA_NOISE, HUGE, FloatArray

# The times of a scan. They are evenly spaced, so no pulse of 1/10,000 of the run lies between two.
_TIMES = 10_240

# The values at so many times are held at once.
_CHUNK = 512

# The points are summed in groups, which leaves about so many columns.
_COLUMNS = 8

# A difference of this order is negligible where a function is smooth on the scale of its samples.
_ORDER = 8

# It is taken between samples so far apart: from pulses of one sample to those that any scan sees.
_STRIDES = (1, 4, 16, 64)

# Where it is not negligible, one in so many of those samples is marked.
_BLOCK = 16

# Linear interpolation between the times that are kept may miss this share of a column's size.
_MISFIT_SHARE = 0.1

# A column counts as at least this share of the largest, or the tail of a front would keep them all.
_FAINT_SHARE = 1e-3

# So many equal intervals are kept in any case, so that an upper sum is close even for a ramp.
_INTERVALS = 8


@dataclass(frozen=True, eq=False)
class TimeScan:
    """Weighted sums of a function over groups of points, one row for each of the `times`."""

    times: FloatArray
    rows: FloatArray

    @classmethod
    def of(
        cls, function: Callback, x: FloatArray, t_end: float, u: FloatArray | None = None
    ) -> "TimeScan":
        times = t_end * (np.arange(_TIMES) + 1 / np.pi) / _TIMES
        groups = int(np.clip(_COLUMNS // np.prod(function.shape or 1), 1, len(x)))
        # Irrational weights, so that two changes do not cancel.
        weights = np.zeros((groups, len(x)))
        weights[np.arange(len(x)) * groups // len(x), np.arange(len(x))] = 1.0
        weights *= 1 + kronecker(len(x), 1)[:, 0]
        chunks = []
        for some in np.split(times, _TIMES // _CHUNK):
            values = function.at_times(x, some, u)
            chunks.append(weights @ np.where(np.abs(values) < HUGE, values, 0.0))
        return cls(times, np.reshape(chunks, (_TIMES, -1)))

    @property
    def size(self) -> float:
        """The mean over time of the largest column."""
        return float(np.abs(self.rows).mean(axis=0).max())

    def marks(self, least: float) -> FloatArray:
        """Return a time within each brief change by more than `least`, and beside each switch."""
        found = [np.empty(0)]
        for stride in _STRIDES:
            rows, times = self.rows[::stride], self.times[::stride]
            noise = 2**_ORDER * FORMULA_NOISE * np.abs(rows).max(axis=0)
            rough = np.flatnonzero(np.abs(np.diff(rows, _ORDER, axis=0)) > least + noise)
            blocks = np.unique((rough // rows.shape[1] + _ORDER // 2) // _BLOCK)
            if len(blocks):
                # The sample of each block that lies farthest from the trend of three blocks.
                offsets = np.arange(-_BLOCK, 2 * _BLOCK)
                windows = rows[np.clip(_BLOCK * blocks[:, None] + offsets, 0, len(rows) - 1)]
                windows -= np.median(np.diff(windows, axis=1), axis=1)[:, None] * offsets[:, None]
                excess = np.abs(windows - np.median(windows, axis=1)[:, None]).max(axis=2)
                found.append(times[_BLOCK * blocks + excess[:, _BLOCK:-_BLOCK].argmax(axis=1)])
        return np.unique(np.concatenate(found))

    def corners(self) -> FloatArray:
        """Return times between which, and the `even_times`, the function is about linear.

        They are chosen by the algorithm of Douglas and Peucker.
        """
        columns, sizes = np.ascontiguousarray(self.rows.T), np.abs(self.rows).mean(axis=0)
        least = sizes + (_FAINT_SHARE * sizes.max() or 1.0)
        allowed = _MISFIT_SHARE * np.maximum(np.abs(columns), least[:, None])
        intervals = list(pairwise(np.linspace(0, _TIMES - 1, _INTERVALS + 1).astype(int).tolist()))
        kept = []
        while intervals:
            first, last = intervals.pop()
            along = np.arange(last - first) / (last - first)
            chord = columns[:, [first]] * (1 - along) + columns[:, [last]] * along
            misfits = (np.abs(columns[:, first:last] - chord) / allowed[:, first:last]).max(axis=0)
            if misfits.max() > 1:
                kept.append(worst := first + int(misfits.argmax()))
                intervals += [(first, worst), (worst, last)]
        return np.sort(self.times[kept])


def even_times(t_end: float) -> FloatArray:
    """Return the few times that serve before a scan."""
    return np.linspace(0.0, t_end, _INTERVALS + 1)


def beside(events: FloatArray, t_end: float) -> FloatArray:
    """Return the times just before and after each of the `events`, and halfway to the next."""
    middles, gap = (events[:-1] + events[1:]) / 2, 4 * np.spacing(t_end)
    return np.unique(np.concatenate([events - gap, events + gap, middles]).clip(0.0, t_end))


def upper_sum(times: FloatArray, values: FloatArray) -> FloatArray:
    """Return the upper Riemann sum over the `times` of a scan, along the first axis of `values`."""
    return np.asarray(np.tensordot(np.diff(times), np.maximum(values[:-1], values[1:]), 1))
