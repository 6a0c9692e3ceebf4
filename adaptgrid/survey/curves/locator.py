"""Locating the curves of a function of two variables, from its values alone.

Lines across the domain give points on the curves. A quadtree is then refined until the curves in
each cell are graphs that pass through all the points known there. Each graph is followed a little
past its ends, which gives the next cell a point, so a curve that is seen once is traced in full.
Where the cells shrink to a floor, curves meet or end. A second pass divides large cells at those
corners instead. All lengths are shares of the domain's sides.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.survey.breaks import GAPS, BreakFinder, Breaks, Segments, TooManyCurves
from adaptgrid.survey.curves.graphs import Graphs, Tolerances, fit_graphs
from adaptgrid.survey.curves.partition import UNIT_SQUARE, Trapezoids, oriented
from adaptgrid.survey.curves.tree import Cells

#: From boxes of shape (k, 2, 2) to one length for each.
CellSizes: TypeAlias = Callable[[FloatArray], FloatArray]

# The lines of a scan along each axis of the domain, and the intervals of each. Two scans find a
# spot of 1/300 of the domain, and a long strip of 1/50,000.
_DOMAIN_SCAN = (160, 24)

# The same across all the cells, margins included, where a small shape counts less.
_MARGIN_SCAN = (48, 16)

# Around each of the user's `features`, lines of these half-lengths are searched.
_FEATURE_LENGTHS = np.geomspace(1e-6, 1e-2, 5)

# The least and the most intervals of a line across a cell. A thin strip takes the most.
_INTERVALS = 3, 256

# A cell that still fails below this size holds a corner.
_CORNER_CELL = 1e-5

# A corner lies within this many times its size of a cell that failed because of it.
_CORNER_RADIUS = 3

# A kink is placed less closely on some lines than on others, by up to this factor.
_KINK_SLACK = 100

# Two curves whose gap is above this share of their distance from a corner are a wedge there.
_WEDGE_SLOPE = 0.02

# The most samples of the data, per cell that may be examined. A fractal takes them in a few cells.
_SAMPLES_PER_CELL = 2500

# The rounds of refinement: 27 reach the floor, and the others follow curves from cell to cell.
_MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class CurvePoints:
    """Points on curves, with the attributes of their `Breaks`."""

    points: FloatArray
    uncertainty: FloatArray
    least_cell: FloatArray
    gaps: FloatArray

    @classmethod
    def of(cls, segments: Segments, breaks: Breaks) -> "CurvePoints":
        points = segments.points(breaks.segment, breaks.position)
        return cls(points, breaks.uncertainty, breaks.least_cell, breaks.gaps)

    def __getitem__(self, rows: BoolArray | slice) -> "CurvePoints":
        return CurvePoints(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "CurvePoints") -> "CurvePoints":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return CurvePoints(*map(np.concatenate, pairs))


class CurveLocator:
    """Cuts cells along the curves of the data. What one call has found serves the later ones.

    Args:
        features: Points, of shape (k, 2), near which to look closely.
        most_cells: The most cells to examine in one pass, before `TooManyCurves` is raised.
    """

    def __init__(self, finder: BreakFinder, features: FloatArray, most_cells: int) -> None:
        self._data, self._finder = finder.data, replace(finder, data=self._sample)
        self._most_cells, self._scans, self._samples = most_cells, 0, 0
        self._tolerances, self._corners = Tolerances.of(finder.resolution), np.empty((0, 2))
        centres = np.repeat(features, len(_FEATURE_LENGTHS), axis=0)
        lengths = np.tile(_FEATURE_LENGTHS, len(features))
        boxes = centres[:, :, None] + lengths[:, None, None] * np.array([-1.0, 1.0])
        self._known = self._search(_lines(boxes, np.array([0.5])), 2 * _INTERVALS[0])

    def cut(self, roots: Cells, largest: CellSizes) -> tuple[Cells, Trapezoids]:
        """Return the refined cells and their trapezoids.

        No slanting curve is left in a cell whose size is above the `largest` for its place.
        """
        self._samples = 0
        self._scan(UNIT_SQUARE, *_DOMAIN_SCAN)
        if np.ptp(roots.cover) > 1:
            self._scan(roots.cover, *_MARGIN_SCAN)
        cells, trapezoids, failed = self._refine(roots, largest)
        if self._add_corners(failed):
            cells, trapezoids, _ = self._refine(roots, largest)
        return cells, trapezoids

    def _sample(self, points: FloatArray) -> FloatArray:
        self._samples += len(points)
        if self._samples > _SAMPLES_PER_CELL * self._most_cells:
            raise TooManyCurves
        return self._data(points)

    def _scan(self, box: FloatArray, lines: int, intervals: int) -> None:
        """Search a box on lines whose places, and whose samples, differ from scan to scan."""
        self._scans += 1
        shift = self._scans * np.sqrt(2) % 1
        segments = _lines(box[None], (np.arange(lines) + shift) / lines)
        rows, ends = segments.divided(np.full(2 * lines, intervals))
        low, high = segments.low[rows], segments.high[rows]
        stagger = (rows * np.sqrt(3) % 1 - 0.5) * (high - low) / intervals
        ends = np.where((ends > low) & (ends < high), ends + stagger, ends)
        self._known += CurvePoints.of(segments, self._finder(segments, rows, ends))

    def _search(self, segments: Segments, intervals: int | IntArray) -> CurvePoints:
        counts = np.broadcast_to(intervals, segments.axis.shape)
        return CurvePoints.of(segments, self._finder(segments, *segments.divided(counts)))

    def _refine(self, cells: Cells, largest: CellSizes) -> tuple[Cells, Trapezoids, FloatArray]:
        """Return the cells, their trapezoids, and the boxes of all the cells that failed."""
        done = Trapezoids.whole(np.empty(0, np.int64), np.empty((0, 2, 2)))
        failures, abandoned, pending = [], [], cells.forest.leaves
        examined = 0
        for _ in range(_MOST_ROUNDS):
            known, boxes = len(self._known.points), cells.boxes(pending)
            sizes = np.diff(boxes).max(axis=(1, 2))
            parts, failed = self._examine(cells, pending, boxes)
            slanting = np.isin(pending, parts.cell[~parts.rectangular])
            if (examined := examined + int((slanting | failed).sum())) > self._most_cells:
                break
            wanted = failed | (slanting & (sizes > largest(boxes)))
            divided = pending[wanted & (sizes > self._tolerances.floor)]
            failures.append(boxes[failed])
            abandoned.append(pending[failed])
            done = Trapezoids.joined([done[~np.isin(done.cell, pending)], parts])
            _, owners = self._unexplained(cells, done, self._known[known:])
            count, cells = len(cells.forest), cells.quartered(divided)
            done, leaves = done[~np.isin(done.cell, divided)], cells.forest.leaves
            reopened = np.setdiff1d(owners, np.concatenate([divided, *abandoned]))
            if not len(pending := np.append(reopened, leaves[leaves >= count])):
                return cells, done, np.concatenate(failures)
        raise TooManyCurves

    def _examine(
        self, cells: Cells, nodes: IntArray, boxes: FloatArray
    ) -> tuple[Trapezoids, BoolArray]:
        """Return the trapezoids of some leaves, and which leaves failed and are left whole."""
        step = self._tolerances.step
        self._known += self._search(_outlines(boxes + np.array([step, -step])), _INTERVALS[0])
        whole = Trapezoids.whole(nodes, boxes)
        inner, owners = self._unexplained(cells, whole, self._known)
        owners, failed = np.searchsorted(nodes, owners), np.isin(nodes, owners)

        low, high, gaps = (np.full((len(nodes), 2), sign * np.inf) for sign in (1, -1, 1))
        np.minimum.at(low, owners, inner.points)
        np.maximum.at(high, owners, inner.points)
        np.minimum.at(gaps[:, 0], owners, inner.gaps)
        wanted = 2 * np.diff(boxes).max(axis=(1, 2)) / (GAPS * gaps[:, 0])
        intervals = np.ceil(np.clip(wanted, *_INTERVALS)).astype(np.int64)
        corners, homes = np.full((len(nodes), 2), np.nan), cells.locate(self._corners)
        held = np.isin(homes, nodes)
        corners[np.searchsorted(nodes, homes[held])] = self._corners[held]

        parts, longer = [], (high - low).argmax(axis=1)
        for axes in (longer, 1 - longer):
            if not len(at := np.flatnonzero(failed)):
                break
            base = axes[at]
            frames, ends = oriented(boxes[at], base), oriented(corners[at], base)
            graphs = fit_graphs(self._finder, frames, base, intervals[at], ends)
            part = Trapezoids.between(graphs, nodes[at], base, frames[:, 1])
            missed = np.isin(nodes[at], self._unexplained(cells, part, inner)[1])
            passed = self._follow(graphs, base, ends[:, 0], graphs.fitted & ~missed)
            parts.append(part[np.isin(part.cell, nodes[at[passed]])])
            failed[at[passed]] = False
        uncut = ~np.isin(nodes, nodes[owners]) | failed
        return Trapezoids.joined([whole[uncut], *parts]), failed

    def _unexplained(
        self, cells: Cells, shapes: Trapezoids, known: CurvePoints
    ) -> tuple[CurvePoints, IntArray]:
        """Return the points that lie within one of `shapes`, off its sides, and their cells."""
        owners = cells.locate(known.points)
        held = np.isin(owners, shapes.cell)
        known, owners = known[held], owners[held]
        slack = self._tolerances.match + _KINK_SLACK * known.uncertainty * (known.least_cell > 0)
        off = shapes.depth(*shapes.locate(owners, known.points)) > slack
        off &= known.least_cell < np.diff(cells.boxes(owners)).max(axis=(1, 2), initial=0.0)
        return known[off], owners[off]

    def _follow(
        self, graphs: Graphs, base: IntArray, corners: FloatArray, passed: BoolArray
    ) -> BoolArray:
        """Search around the ends of the graphs, and return which cells still pass.

        A graph is only fitted between its outermost nodes. A corner beyond them shows here, as an
        end that has no curve near it or that lies below the end of the graph before.
        """
        tolerances, ends, passed = self._tolerances, graphs.ends, passed.copy()
        stacked = (np.diff(graphs.strip) == 0)[:, None]
        between = np.where(stacked, np.diff(ends[:, :, 1], axis=0), np.inf)
        gaps = np.full((len(ends), 2), np.inf)
        gaps[1:] = between
        gaps[:-1] = np.minimum(gaps[:-1], between)

        cell = graphs.cell[graphs.strip]
        at_corner = np.abs(ends[:, :, 0] - corners[cell, None]) < _CORNER_RADIUS * tolerances.floor
        graph, end = np.nonzero((passed[cell] & (graphs.least_cell == 0))[:, None] & ~at_corner)
        cell, gaps = cell[graph], gaps[graph, end]
        centres = oriented(ends[graph, end], base[cell])
        sides = _outlines(centres[:, :, None] + tolerances.step * np.array([-1.0, 1.0]))
        breaks = self._finder(sides, *sides.divided(np.ones(len(sides.axis), np.int64)))
        found, around = CurvePoints.of(sides, breaks), breaks.segment // 4
        self._known += replace(found, gaps=np.maximum(np.abs(gaps[around]), tolerances.fit))
        lost = np.bincount(around, minlength=len(cell)) == 0
        passed[cell[lost | (gaps < -tolerances.match)]] = False
        return passed

    def _add_corners(self, failed: FloatArray) -> bool:
        """Record the places to which the `failed` boxes shrank, and return whether any is new."""
        sizes = np.diff(failed).max(axis=(1, 2), initial=0.0)
        order = np.argsort(sizes)[: (sizes < _CORNER_CELL).sum()]
        centres, reach = failed[order].mean(axis=2), _CORNER_RADIUS * sizes[order]
        count, taken = len(self._corners), 0
        while len(centres):
            if taken == len(self._corners):
                self._corners = np.vstack([self._corners, centres[0]])
            apart = np.abs(centres - self._corners[taken]).max(axis=1) > reach
            centres, reach, taken = centres[apart], reach[apart], taken + 1
        if len(self._corners) == count:
            return False
        distances, _ = KDTree(self._corners).query(self._known.points)
        # The narrow end of a wedge is found from its corner, with no need for dense samples.
        gaps = np.where(self._known.gaps > _WEDGE_SLOPE * distances, np.inf, self._known.gaps)
        clear = distances > _CORNER_RADIUS * self._tolerances.floor
        self._known = replace(self._known, gaps=gaps)[clear]
        return True


def _lines(boxes: FloatArray, shares: FloatArray) -> Segments:
    """Return the segments across each box, along either axis, at the given shares of its sides."""
    offsets = boxes[:, ::-1, :1] * (1 - shares) + boxes[:, ::-1, 1:] * shares
    axis = np.broadcast_to(np.arange(2)[:, None], offsets.shape).ravel()
    low, high = np.repeat(boxes.reshape(-1, 2), len(shares), axis=0).T
    return Segments(axis, offsets.ravel(), low, high)


def _outlines(boxes: FloatArray) -> Segments:
    """Return the four sides of each box."""
    return _lines(boxes, np.array([0.0, 1.0]))
