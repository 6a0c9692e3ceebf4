"""A division of the plane into curved trapezoids, within each of which the data are smooth."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray
from adaptgrid.survey.curves.graphs import TERMS, Graphs, evaluate
from adaptgrid.survey.curves.tree import Cells, Forest, ragged_range

#: The domain, in unit coordinates.
UNIT_SQUARE = np.array([[0.0, 1.0], [0.0, 1.0]])

# A trapezoid may close to a point. Its height is then taken as this, so that one can divide by it.
_LEAST_HEIGHT = 1e-30


@dataclass(frozen=True, eq=False)
class Trapezoids:
    """The sets between two graphs over an interval, in order of cell, strip and height.

    Attributes:
        cell: The leaf that each is part of.
        base: The axis along which its graphs run.
        span: Shape (k, 2): its interval of that axis.
        graphs: Shape (k, 2, TERMS): the Legendre series of its lower and its upper side.
    """

    cell: IntArray
    base: IntArray
    span: FloatArray
    graphs: FloatArray

    @classmethod
    def whole(cls, cells: IntArray, boxes: FloatArray) -> "Trapezoids":
        """Return one for each cell."""
        graphs = boxes[:, 1, :, None] * np.eye(1, TERMS)
        return cls(cells, np.zeros(len(cells), np.int64), boxes[:, 0], graphs)

    @classmethod
    def between(
        cls, graphs: Graphs, cells: IntArray, base: IntArray, heights: FloatArray
    ) -> "Trapezoids":
        """Return those into which `graphs` cut cells, whose bottoms and tops are `heights`."""
        counts = np.bincount(graphs.strip, minlength=len(graphs.cell))
        strip, layer = ragged_range(counts + 1)
        owner = graphs.cell[strip]
        sides = heights[owner, :, None] * np.eye(1, TERMS)
        sides[layer > 0, 0] = sides[layer < counts[strip], 1] = graphs.coefficients
        return cls(cells[owner], base[owner], graphs.span[strip], sides)

    @classmethod
    def joined(cls, parts: list["Trapezoids"]) -> "Trapezoids":
        columns = zip(*((p.cell, p.base, p.span, p.graphs) for p in parts), strict=True)
        every = cls(*map(np.concatenate, columns))
        return every[np.argsort(every.cell, kind="stable")]

    def __getitem__(self, rows: BoolArray | IntArray) -> "Trapezoids":
        return Trapezoids(self.cell[rows], self.base[rows], self.span[rows], self.graphs[rows])

    def __len__(self) -> int:
        return len(self.cell)

    @cached_property
    def rectangular(self) -> BoolArray:
        return np.asarray(~self.graphs[:, :, 1:].any(axis=(1, 2)))

    @cached_property
    def topmost(self) -> BoolArray:
        """Which are the last of their strips."""
        return np.append((np.diff(self.cell) != 0) | (np.diff(self.span[:, 0]) != 0), True)

    def sides(self, rows: IntArray, along: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the heights of both sides at shares `along` the span, of shape (k,) or (k, n)."""
        curved, heights = np.flatnonzero(~self.rectangular[rows]), np.empty((2, *along.shape))
        for side in range(2):
            heights[side].T[:] = self.graphs[rows, side, 0]
            heights[side, curved] = evaluate(self.graphs[rows[curved], side], 2 * along[curved] - 1)
        return heights[0], np.maximum(heights[1], heights[0])

    def slopes(self, rows: IntArray, reference: FloatArray) -> FloatArray:
        """Return the slopes of the lines of constant second reference coordinate."""
        lower, upper = np.polynomial.legendre.legder(self.graphs[rows], axis=2).swapaxes(0, 1)
        series = lower + reference[:, 1:] * (upper - lower)
        return 2 * evaluate(series, 2 * reference[:, 0] - 1) / np.diff(self.span[rows])[:, 0]

    def locate(self, cells: IntArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the trapezoids of points in known `cells`, and their reference coordinates."""
        rows = np.searchsorted(self.cell, cells)
        last = np.searchsorted(self.cell, cells, side="right") - 1
        points, reference = oriented(points, self.base[rows]), np.empty(points.shape)
        moving = passing = np.arange(len(points))
        while len(passing := passing[rows[passing] < last[passing]]):
            passing = passing[points[passing, 0] > self.span[rows[passing], 1]]
            rows[passing] += 1
        low, high = self.span[rows].T
        reference[:, 0] = np.clip((points[:, 0] - low) / (high - low), 0.0, 1.0)
        while len(moving):
            lower, upper = self.sides(rows[moving], reference[moving, 0])
            up = (points[moving, 1] - lower) / np.maximum(upper - lower, _LEAST_HEIGHT)
            reference[moving, 1] = np.clip(up, 0.0, 1.0)
            moving = moving[(up > 1) & ~self.topmost[rows[moving]]]
            rows[moving] += 1
        return rows, reference

    def depth(self, rows: IntArray, reference: FloatArray) -> FloatArray:
        """Return about how far points are from the nearest side of their trapezoids."""
        lower, upper = self.sides(rows, reference[:, 0])
        along, up = np.minimum(reference, 1 - reference).T
        across = up * (upper - lower) / np.hypot(1.0, self.slopes(rows, reference))
        return np.asarray(np.minimum(along * np.diff(self.span[rows])[:, 0], across))


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells and their trapezoids, in unit coordinates: those in which `box` is the unit square.

    A trapezoid is the image of a reference square, whose first axis runs along its base.
    """

    box: FloatArray
    cells: Cells
    trapezoids: Trapezoids

    @property
    def widths(self) -> FloatArray:
        return self.box[:, 1] - self.box[:, 0]

    def to_unit(self, x: FloatArray) -> FloatArray:
        return (x - self.box[:, 0]) / self.widths

    def from_unit(self, points: FloatArray) -> FloatArray:
        return self.box[:, 0] + self.widths * points

    def place(self, rows: IntArray, along: FloatArray, up: FloatArray) -> FloatArray:
        """Return the images, (k, n, m, 2), of the reference grids `along` (k, n) × `up` (k, m)."""
        shapes = self.trapezoids
        lower, upper = shapes.sides(rows, along)
        height = lower[:, :, None] + (upper - lower)[:, :, None] * up[:, None]
        base = (shapes.span[rows, :1] + np.diff(shapes.span[rows]) * along)[:, :, None]
        first = (shapes.base[rows] == 0)[:, None, None]
        return np.stack([np.where(first, base, height), np.where(first, height, base)], axis=3)

    def locate(self, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the trapezoid of each point, and the point's reference coordinates."""
        return self.trapezoids.locate(self.cells.locate(points), points)

    def gradient(self, rows: IntArray, reference: FloatArray, axis: int) -> FloatArray:
        """Return the derivatives of both reference coordinates along an axis of the domain."""
        shapes = self.trapezoids
        lower, upper = shapes.sides(rows, reference[:, 0])
        on_base, height = shapes.base[rows] == axis, np.maximum(upper - lower, _LEAST_HEIGHT)
        rise = np.where(on_base, -shapes.slopes(rows, reference), 1.0)
        rates = [on_base / np.diff(shapes.span[rows])[:, 0], rise / height]
        return np.asarray(np.column_stack(rates) / self.widths[axis])

    def arrays(self) -> Arrays:
        first, second = self.cells.edges
        cells = {"edges0": first, "edges1": second, "cell_halvings": self.cells.forest.halvings}
        shapes = self.trapezoids
        sides = {"span": shapes.span, "graphs": shapes.graphs}
        return {"box": self.box, "cell": shapes.cell, "base": shapes.base} | cells | sides

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Partition":
        edges = arrays["edges0"], arrays["edges1"]
        shapes = Trapezoids(*(arrays[name] for name in ("cell", "base", "span", "graphs")))
        count, intervals = len(shapes), (*edges, arrays["box"], shapes.span)
        layout = arrays["box"].shape, shapes.base.shape, shapes.span.shape, shapes.graphs.shape
        if layout != ((2, 2), (count,), (count, 2), (count, 2, TERMS)):
            raise ValueError("the arrays of the cut cells do not match")
        if not all(ends.size > 1 and (np.diff(ends) > 0).all() for ends in intervals):
            raise ValueError("the edges of the cut cells do not increase")
        forest = Forest.checked(Cells.of(edges).forest.roots, arrays["cell_halvings"])
        ordered = (np.diff(shapes.cell) >= 0).all() and np.isin(shapes.base, (0, 1)).all()
        if not ordered or not np.array_equal(np.unique(shapes.cell), forest.leaves):
            raise ValueError("the trapezoids do not match the cells")
        return cls(arrays["box"], Cells(edges, forest), shapes)


def oriented(pairs: FloatArray, base: IntArray) -> FloatArray:
    """Swap the two entries along the second axis of `pairs` in the rows whose `base` is 1."""
    return np.where((base == 0).reshape(-1, *[1] * (pairs.ndim - 1)), pairs, pairs[:, ::-1])
