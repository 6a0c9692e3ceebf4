"""Assembly of the Galerkin matrix from pairs of cells, for any continuous or broken basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.methods.line_elements.galerkin import cell_pairs
from adaptgrid.methods.line_elements.galerkin.line_kernel import LineKernel
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# The numbers in the blocks of one batch of pairs. Its work arrays then stay within about 50 MB.
_BATCH_SIZE = 2**19

# On more cells than this, pairs of one shape are integrated once. No mesh of panels has so many.
_MANY_CELLS = 500

# The low bits of a width that do not count for its shape. That leaves nine digits, which is what
# rounding leaves of the widths of two million equal cells.
_IGNORED_BITS = 22


@dataclass(frozen=True)
class Pairs:
    """Pairs of cells or of clusters, of which the second lies above the first.

    Attributes:
        around: Whether the way from the first to the second passes the ends of a period.
    """

    lower: IntArray
    upper: IntArray
    around: BoolArray

    @classmethod
    def joined(cls, parts: Sequence["Pairs"]) -> "Pairs":
        columns = zip(*((part.lower, part.upper, part.around) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, chosen: BoolArray | slice) -> "Pairs":
        return Pairs(self.lower[chosen], self.upper[chosen], self.around[chosen])

    def gaps(self, low: FloatArray, high: FloatArray, edges: FloatArray) -> FloatArray:
        """Return the distances, given the ends of all members and the edges of the mesh."""
        start, end = high[self.lower], low[self.upper]
        return np.where(self.around, (edges[-1] - start) + (end - edges[0]), end - start)


class NearField:
    """The sum of the blocks that have been added, for the test functions on `tested` cells."""

    def __init__(self, kernel: LineKernel, basis: Basis, tested: BoolArray) -> None:
        self._kernel, self._basis, self._tested = kernel, basis, tested
        self._widths, terms = np.diff(basis.edges), basis.terms
        self._stencils, shapes = basis.by_cell()
        # Jumps down are jumps up on the reflected cells.
        self._directions = (
            (1, kernel.up, shapes),
            (-1, kernel.down, shapes * (-1.0) ** np.arange(terms)[:, None]),
        )
        self._own = np.zeros((2, len(shapes), terms, terms))
        self._parts: list[sparse.csr_array] = []
        self._batch = _BATCH_SIZE // terms**2

    def matrix(self) -> sparse.csr_array:
        """Return the sum of all that was added. The parts are released, so call this once."""
        parts, self._parts, cells = self._parts, [], np.arange(len(self._widths))
        for (_, _, shapes), own in zip(self._directions, self._own, strict=True):
            parts.append(self._scattered(shapes.swapaxes(1, 2) @ own @ shapes, cells, cells))
        while len(parts) > 1:
            parts = [sum(parts[k + 1 : k + 2], parts[k]) for k in range(0, len(parts), 2)]
        return parts[0]

    def add_same_cells(self) -> None:
        """Add the jumps that stay within a cell."""
        cells, terms = np.flatnonzero(self._tested), self._basis.terms

        def blocks(width: FloatArray) -> FloatArray:
            kernel, drift = self._kernel, self._kernel.drift(width)
            up = cell_pairs.same_cell(kernel.up, width, drift / 2, terms)
            return np.stack([up, cell_pairs.same_cell(kernel.down, width, -drift / 2, terms)], 1)

        for start in range(0, len(cells), self._batch // terms):
            batch = cells[start : start + self._batch // terms]
            self._own[:, batch] += self._by_shape(blocks, self._widths[batch]).swapaxes(0, 1)

    def add_pairs(self, pairs: Pairs) -> None:
        """Add the jumps from either cell of each pair to the other."""
        edges = self._basis.edges
        for start in range(0, len(pairs.lower), self._batch):
            batch = pairs[start : start + self._batch]
            gaps = batch.gaps(edges[:-1], edges[1:], edges)
            self._add_one_way(0, batch.lower, batch.upper, gaps)
            self._add_one_way(1, batch.upper, batch.lower, gaps)

    def add_beyond_ends(self, chosen_ends: BoolArray) -> None:
        """Add the jumps past the low or the high end of the mesh, where u keeps its last value."""
        edges, terms = self._basis.edges, self._basis.terms
        ends = ((len(edges) - 2, edges[-1] - edges[1:]), (0, edges[:-1] - edges[0]))
        for side, (last, gaps) in compress(enumerate(ends), chosen_ends[::-1]):
            _, half, shapes = self._directions[side]
            value = legendre.at_ends(terms)[1] @ shapes[last]
            chosen = np.flatnonzero(self._tested & (gaps < half.reach))
            for start in range(0, len(chosen), self._batch // terms):
                cells = chosen[start : start + self._batch // terms]
                blocks = cell_pairs.half_line(half, self._widths[cells], gaps[cells], terms)
                self._own[side, cells] += blocks[:, :, terms:]
                entries = shapes[cells].swapaxes(1, 2) @ blocks[:, :, :1] * value
                self._parts.append(self._scattered(entries, cells, np.full(len(cells), last)))

    def add_reflection(self, chosen_ends: BoolArray) -> None:
        """Stop, within the first node's share of a cell, a compensation that drifts into a wall."""
        terms, kernel = self._basis.terms, self._kernel
        degrees = np.arange(terms)
        for side, cell in compress(enumerate((-1, 0)), chosen_ends[::-1]):
            width = self._widths[[cell]]
            # Below the order 1, short jumps leave the drift alone. They would only be cut off.
            cutoff = width / terms**2 if kernel.order >= 1 else kernel.up.edges[:1]
            speed = max(self._directions[side][0] * float(kernel.drift(cutoff)[0]), 0.0)
            self._own[side, cell] -= speed * degrees * (degrees + 1) / terms**2

    def _add_one_way(self, side: int, start: IntArray, end: IntArray, gaps: FloatArray) -> None:
        (sign, half, shapes), kernel, terms = (
            self._directions[side],
            self._kernel,
            self._basis.terms,
        )

        def distinct(near: FloatArray, far: FloatArray, gap: FloatArray) -> FloatArray:
            return cell_pairs.distinct_cells(half, near, far, gap, terms)

        def adjacent(near: FloatArray, far: FloatArray, _: FloatArray) -> FloatArray:
            least = np.minimum(near, far)
            moment = kernel.penalty(least, terms) + sign * kernel.drift(least) / 2
            return cell_pairs.adjacent_cells(half, near, far, moment, terms)

        for integrals, kind in (
            (adjacent, gaps == 0),
            (distinct, (gaps > 0) & (gaps < half.reach)),
        ):
            if len(chosen := np.flatnonzero(kind & self._tested[start])):
                rows, columns = start[chosen], end[chosen]
                shape = self._widths[rows], self._widths[columns], gaps[chosen]
                blocks = self._by_shape(integrals, *shape)
                used, row = np.unique(rows, return_inverse=True)
                summing = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
                own = summing @ blocks[:, :, terms:].reshape(len(row), -1)
                self._own[side, used] += own.reshape(-1, terms, terms)
                entries = shapes[rows].swapaxes(1, 2) @ blocks[:, :, :terms] @ shapes[columns]
                self._parts.append(self._scattered(entries, rows, columns))

    def _by_shape(self, integrals: Callable[..., FloatArray], *lengths: FloatArray) -> FloatArray:
        """Return `integrals` of the lengths, taken once for each shape if the cells are many."""
        if len(self._widths) <= _MANY_CELLS:
            return integrals(*lengths)
        return once_per_shape(integrals, *lengths)

    def _scattered(self, entries: FloatArray, start: IntArray, end: IntArray) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(
            self._stencils[start, :, None], self._stencils[end, None]
        )
        size = len(self._basis.nodes)
        summed = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        return summed.copy()  # The original holds on to the room of its duplicates.


def once_per_shape(integrals: Callable[..., FloatArray], *lengths: FloatArray) -> FloatArray:
    """Return `integrals(*lengths)`, evaluated once for all rows that agree up to rounding."""
    keys = np.array(lengths).view(np.int64) >> _IGNORED_BITS
    order = np.lexsort(keys)
    new = np.diff(keys[:, order], axis=1, prepend=-1).any(axis=0)
    shape = np.empty(len(order), dtype=np.int64)
    shape[order] = np.cumsum(new) - 1
    return integrals(*(column[order[new]] for column in lengths))[shape]
