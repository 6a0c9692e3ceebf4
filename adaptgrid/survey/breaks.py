"""Edge detection along line segments, by high-order differences and repeated subdivision.

An interval on which the seventh differences of the data are not small is divided. Where the data
are smooth that soon ends. At a jump it goes on to round-off, and at a kink until the kink is too
slight to show. All lengths are shares of the domain's sides.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.survey.curves.tree import ragged_range

#: The gaps between the samples of one interval.
GAPS = 8

# The two seventh differences of nine samples, scaled so that a unit jump gives at most 1.
_STENCIL = comb(GAPS - 1, np.arange(GAPS)) * (-1.0) ** np.arange(GAPS) / comb(GAPS - 2, 3)
_DIFFERENCES = np.array([np.append(_STENCIL, 0.0), np.append(0.0, _STENCIL)])

# Positions are found to this share of the domain: a hundred units of round-off.
_RESOLUTION = 2e-14

# Far from the origin they are found to so many units of their own round-off instead.
_ROUND_OFF_UNITS = 4

# A rough interval is divided into this many.
_PARTS = 4

# A kink stays within so many parts. One like that of √x shows in the part beside its own too.
_KINK_PARTS = 2

# It does so for so many divisions before it fades, which a smooth bend does not.
_KINK_DIVISIONS = 3

# Secants pass through the points at these multiples of an interval's width from its centre.
_SECANT_POINTS = np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])

# They show a jump of the slope if both pairs meet within this share of the width.
_SECANT_AGREEMENT = 1e-2

# The kink is then known to no better than this multiple of the resolution.
_KINK_UNITS = 50

# A kink changes the data by little in a cell of up to this many times its uncertainty.
_KINK_CELL_RATIO = 100

# A jump below this many thresholds is faint: it is seen on some lines and missed on others.
_FAINT_JUMP = 30

# It is passed over in cells below this size, so that a curve may fade away.
_FAINT_CELL = 2.0**-7

# With more rough intervals than these at once, the data are noise or a picture.
_MOST_INTERVALS = 400_000


def resolution_of(box: FloatArray, outer: FloatArray) -> float:
    """Return the share of `box` to which positions anywhere in the box `outer` can be found."""
    blur = _ROUND_OFF_UNITS * np.spacing(np.abs(outer).max(axis=1)) / (box[:, 1] - box[:, 0])
    return max(_RESOLUTION, float(blur.max()))


class TooManyCurves(Exception):
    """The data are not smooth between a modest number of curves."""


@dataclass(frozen=True, eq=False)
class Segments:
    """Segments along an `axis`, from `low` to `high`, whose other coordinate is `offset`."""

    axis: IntArray
    offset: FloatArray
    low: FloatArray
    high: FloatArray

    def points(self, rows: IntArray, positions: FloatArray) -> FloatArray:
        """Return the points at `positions`, of shape (k, ...), on the segments `rows`."""
        shape = (-1, *[1] * (positions.ndim - 1))
        first, offset = (self.axis[rows] == 0).reshape(shape), self.offset[rows].reshape(shape)
        pair = np.where(first, positions, offset), np.where(first, offset, positions)
        return np.stack(pair, axis=-1)

    def divided(self, counts: IntArray) -> tuple[IntArray, FloatArray]:
        """Return the ends of `counts` equal intervals of each, as segments and positions."""
        rows, steps = ragged_range(counts + 1)
        shares = steps / counts[rows]
        return rows, self.low[rows] * (1 - shares) + self.high[rows] * shares


@dataclass(frozen=True, eq=False)
class Breaks:
    """Jumps and kinks, in order of their segments and then of their positions.

    Attributes:
        uncertainty: Of the position.
        least_cell: The size of the smallest cell in which the break matters: 0 for a clear jump.
    """

    segment: IntArray
    position: FloatArray
    uncertainty: FloatArray
    least_cell: FloatArray

    def __getitem__(self, rows: BoolArray | IntArray) -> "Breaks":
        return Breaks(*(column[rows] for column in vars(self).values()))

    @property
    def gaps(self) -> FloatArray:
        """The distance from each to the nearest other one on its segment."""
        between = np.where(np.diff(self.segment) == 0, np.diff(self.position), np.inf)
        padded = np.concatenate([[np.inf], between, [np.inf]])
        return np.asarray(np.minimum(padded[:-1], padded[1:])[: len(self.segment)])


@dataclass(frozen=True, eq=False)
class BreakFinder:
    """Finds where any column of `data` is not smooth.

    Attributes:
        data: Of a size of about 1.
        threshold: The smallest jump to look for.
        resolution: The distance within which round-off blurs a position in the domain.
    """

    data: Sampler
    threshold: float
    resolution: float

    def __call__(self, segments: Segments, rows: IntArray, ends: FloatArray) -> Breaks:
        """Search the intervals between the `ends`, which are in order, of the segments `rows`."""
        within = np.flatnonzero(np.diff(rows) == 0)
        rows, low, high = rows[within], ends[within], ends[within + 1]
        found = [(rows[:0], low[:0], low[:0], low[:0])]
        x, steps, rough = self._sample(segments, rows, low, high)
        rows, x, steps = rows[rough], x[rough], steps[rough]
        alone = np.zeros(len(rows), np.int64)
        while len(rows):
            if len(rows) > _MOST_INTERVALS:
                raise TooManyCurves
            width, largest = x[:, -1] - x[:, 0], steps.argmax(axis=1)
            narrow = width <= GAPS * np.maximum(np.spacing(np.abs(x[:, 0])), self.resolution)
            at = np.flatnonzero(narrow)
            place = (x[at, largest[at]] + x[at, largest[at] + 1]) / 2
            faint = steps[at, largest[at]] < _FAINT_JUMP
            found.append((rows[at], place, width[at] / GAPS, faint * _FAINT_CELL))

            # Where the data are constant but for one gap, that gap alone is followed.
            single = (steps > 1).sum(axis=1) == 1
            parent, part = ragged_range(np.where(narrow, 0, np.where(single, 1, _PARTS)))
            first = np.where(single[parent], largest[parent], part * (GAPS // _PARTS))
            last = first + np.where(single[parent], 1, GAPS // _PARTS)
            parts = self._sample(segments, rows[parent], x[parent, first], x[parent, last])
            parent = parent[parts[2]]
            heirs = np.bincount(parent, minlength=len(rows))
            at = np.flatnonzero((heirs == 0) & ~narrow & (alone >= _KINK_DIVISIONS))
            kinks = self._kinks(segments, rows[at], x[at, GAPS // 2], width[at])
            found.append((rows[at], *kinks, _KINK_CELL_RATIO * width[at]))
            alone = np.where(heirs <= _KINK_PARTS, alone + 1, 0)[parent]
            rows, x, steps = rows[parent], parts[0][parts[2]], parts[1][parts[2]]
        return _distinct(Breaks(*map(np.concatenate, zip(*found, strict=True))))

    def _kinks(
        self, segments: Segments, rows: IntArray, centres: FloatArray, widths: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the positions and the uncertainties of kinks that lie within intervals.

        Where the slope jumps, the secants on the two sides meet at the kink. Two pairs are tried.
        """
        if not len(rows):
            return centres, widths
        x = centres[:, None] + np.outer(widths, _SECANT_POINTS)
        values = self.data(segments.points(rows, x).reshape(-1, 2)).reshape(*x.shape, -1)
        left, right = values[:, 2:3], values[:, 3:4]
        before = (left - values[:, [1, 0]]) / [[1.0], [2.0]]
        after = (values[:, [4, 5]] - right) / [[1.0], [2.0]]
        sharpest = np.abs(after - before)[:, :1].argmax(axis=2, keepdims=True)
        with np.errstate(all="ignore"):
            meetings = (right - left - after - before) / (before - after)
            near, far = np.take_along_axis(meetings, sharpest, axis=2)[:, :, 0].T
            blur = np.abs(near - far)
        sharp = (blur < _SECANT_AGREEMENT) & (np.abs(near) < 1)
        uncertainty = np.where(
            sharp, np.maximum(blur * widths, _KINK_UNITS * self.resolution), widths / 2
        )
        return centres + np.where(sharp, near, 0.0) * widths, uncertainty

    def _sample(
        self, segments: Segments, rows: IntArray, low: FloatArray, high: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return positions, the steps between them in thresholds, and which intervals are rough."""
        x = low[:, None] + (high - low)[:, None] * (np.arange(GAPS + 1) / GAPS)
        x[:, -1] = high
        steps, rough = np.zeros((len(x), GAPS)), np.zeros(len(x), bool)
        if not len(x):
            return x, steps, rough
        for column in self.data(segments.points(rows, x).reshape(-1, 2)).T:
            values = column.reshape(x.shape)
            least = self.threshold * np.maximum(np.abs(values[:, GAPS // 2]), 1.0)
            differences = np.abs(_DIFFERENCES @ values.T)
            at = np.flatnonzero(np.maximum(*differences) > least)
            rough[at] = True
            steps[at] = np.maximum(steps[at], np.abs(np.diff(values[at])) / least[at, None])
        return x, steps, rough


def _distinct(breaks: Breaks) -> Breaks:
    """Return the breaks in order. Of those that cannot be told apart, the sharpest is kept."""
    breaks = breaks[np.lexsort((breaks.position, breaks.segment))]
    blur = GAPS * (breaks.uncertainty[1:] + breaks.uncertainty[:-1])
    apart = (np.diff(breaks.segment) != 0) | (np.diff(breaks.position) > blur)
    group = np.cumsum(np.append(True, apart))[: len(breaks.segment)]
    order = np.lexsort((breaks.least_cell, group))
    return breaks[order[np.diff(group[order], prepend=0) > 0]]
