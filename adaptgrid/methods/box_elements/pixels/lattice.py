"""Equal cells whose edges hold those of every pixel, and the cells in which the data still jump."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.problem.exteriors import WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.raster import raster_breaks

# A place within this share of a cell from an edge is on it, but for round-off.
_ALIGNED = 1e-7

# The most cells across a pixel, in order to fit several rasters and the walls.
_MAX_DIVISIONS = 16

# A cell is sampled this share of its width from its edges, on which a raster jumps.
_INSET = 1e-5

# By dimension, the least samples across the domain: they find a feature of about twice the spacing.
_LEAST_SAMPLES = {1: 4096, 2: 256, 3: 32}

# The samples across a cell that is suspect. A smooth function then has small last terms.
_SECOND_SAMPLES = 7

# A jump leaves the last Legendre terms at over twice this share of its height, wherever it lies.
_ROUGH_SHARE = 0.05

# The samples that are held at a time.
_BATCH = 2**19


@dataclass(frozen=True, eq=False)
class PixelLattice:
    """Along an axis, cell j runs from origin + width · (first + j) / divisions to the next.

    Cells are numbered in C order.
    """

    origin: FloatArray
    width: FloatArray
    divisions: IntArray
    first: IntArray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, model: Model) -> "PixelLattice | None":
        """Return the coarsest cells over the domain that fit its rasters and walls, if any do."""
        places, widths = map(np.array, zip(*map(raster_breaks, model.rasters), strict=True))
        origin, width = places[0], widths.min(axis=0)
        walls = () if isinstance(model.exterior, WholeSpace) else model.box.T
        lengths = np.vstack([places - origin, widths, *(wall - origin for wall in walls)])
        cells = np.multiply.outer(np.arange(1, _MAX_DIVISIONS + 1), lengths / width)
        fits = (np.abs(cells - cells.round()) < _ALIGNED).all(axis=1)
        if not fits.any(axis=0).all():
            return None
        divisions = 1 + fits.argmax(axis=0)
        return cls(origin, width, divisions, 0 * divisions, ()).covering(model.box)

    @property
    def spacing(self) -> FloatArray:
        return np.asarray(self.width / self.divisions)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def centres(self) -> FloatArray:
        return self.places(np.arange(self.size), np.full((1, len(self.shape)), 0.5))[:, 0]

    def covering(self, box: FloatArray) -> "PixelLattice":
        """Return the cells of this size that overlap a box."""
        low, high = (box.T - self.origin) / self.spacing
        slack = _ALIGNED * self.divisions
        first = np.floor(low + slack).astype(np.int64)
        counts = np.maximum(np.ceil(high - slack).astype(np.int64) - first, 1)
        return replace(self, first=first, shape=tuple(counts.tolist()))

    def divided(self, parts: IntArray | int) -> "PixelLattice":
        """Return each cell cut into so many along each axis."""
        shape = tuple((np.array(self.shape) * parts).tolist())
        return replace(
            self, divisions=self.divisions * parts, first=self.first * parts, shape=shape
        )

    def edges(self, axis: int) -> FloatArray:
        steps = (self.first[axis] + np.arange(self.shape[axis] + 1)) / self.divisions[axis]
        return np.asarray(self.origin[axis] + self.width[axis] * steps)

    def places(self, cells: IntArray, shares: FloatArray) -> FloatArray:
        """Return the points at `shares` (k, d) of each of the cells, in shape (cells, k, d)."""
        corners = self.first + np.column_stack(np.unravel_index(cells, self.shape))
        return np.asarray((self.origin + corners * self.spacing)[:, None] + shares * self.spacing)

    def cells_of(self, x: FloatArray) -> IntArray:
        """Return the cell that holds each point, or the nearest one."""
        steps = np.floor((x - self.origin) / self.spacing) - self.first
        indices = steps.clip(0, np.array(self.shape) - 1).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(indices.T), self.shape))

    def largest(self, data: Sampler, box: FloatArray) -> FloatArray:
        """Return the largest size of the data at the samples of each cell."""
        tables = self._tables(data, np.arange(self.size), self._sample_count(box))
        return np.concatenate([np.abs(own).max(axis=(*range(len(box)), -1)) for own in tables])

    def rough(self, data: Sampler, cells: IntArray, box: FloatArray, least: float) -> IntArray:
        """Return those of the `cells` within which a column of the data jumps by over `least`."""
        first = self._sample_count(box)
        for count in (first, max(first, _SECOND_SAMPLES)):
            if len(cells):
                tables = self._tables(data, cells, count)
                cells = cells[np.concatenate([_jumps(table, least) for table in tables])]
        return cells

    def _sample_count(self, box: FloatArray) -> int:
        across = _LEAST_SAMPLES[len(box)] / min(self.covering(box).shape)
        return int(np.clip(math.ceil(across) + 1, 3, legendre.MAX_TERMS))

    def _tables(self, data: Sampler, cells: IntArray, count: int) -> Iterator[FloatArray]:
        """Yield the data at Lobatto's nodes, in batches of shape (count, …, count, cells, m)."""
        dim = len(self.shape)
        shares = tensor_points(
            [np.clip((1 + legendre.lobatto(count)) / 2, _INSET, 1 - _INSET)] * dim
        )
        for own in np.array_split(cells, 1 + len(cells) * count**dim // _BATCH):
            values = data(self.places(own, shares).swapaxes(0, 1).reshape(-1, dim))
            yield values.reshape(*[count] * dim, len(own), -1)


def _jumps(table: FloatArray, least: float) -> BoolArray:
    """Return which cells have last Legendre terms that are large beside the range of the data."""
    count, within = len(table), tuple(range(table.ndim - 2))
    last = legendre.from_values(legendre.lobatto(count))[max(count - 2, 2) :]
    tails = np.max([np.abs(np.tensordot(last, table, (1, k))).max(within) for k in within], axis=0)
    heights = np.ptp(table, axis=within)
    # A jump beside the last node adds about 1 / count of its height to each high term.
    share = _ROUGH_SHARE * min(_SECOND_SAMPLES / count, 1.0)
    return np.asarray(((tails > share * heights) & (heights > least)).any(axis=1))
