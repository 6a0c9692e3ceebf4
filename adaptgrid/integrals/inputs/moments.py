"""Exact integrals of a mesh's functions against Legendre polynomials on any intervals.

They give the integrals with no weight, in linear time and memory. Between limits those are
differences of prefix sums over the cells.
"""

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.jumps.weights import joined_ranges
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray

# Pairs of interval and cell at a time, so that the temporaries stay at a few megabytes.
_BATCH = 4096


def interval_moments(
    basis: Basis, low: FloatArray, high: FloatArray, count: int
) -> sparse.bsr_array:
    """Return the map from the cells' Legendre coefficients of v to ∫ P_k v over each interval.

    Row i · count + k belongs to P_k on the interval from `low[i]` to `high[i]`.
    """
    edges, terms = basis.edges, basis.terms
    first = np.maximum(np.searchsorted(edges, low, side="right") - 1, 0)
    stop = np.minimum(np.searchsorted(edges, high), len(edges) - 1)
    lengths = np.where(high > low, np.maximum(stop - first, 0), 0)
    starts = np.append(0, np.cumsum(lengths))
    intervals = np.repeat(np.arange(len(low)), lengths)
    cells = joined_ranges(first, lengths)

    z, w = legendre.gauss((count + terms) // 2)
    blocks = np.empty((len(cells), count, terms))
    for start in range(0, len(cells), _BATCH):
        interval, cell = (index[start : start + _BATCH, None] for index in (intervals, cells))
        a, b, left, right = low[interval], high[interval], edges[cell], edges[cell + 1]
        begin = np.maximum(a, left)
        half = (np.minimum(b, right) - begin) / 2
        # Offsets, and not coordinates, which could not tell apart the points of a tiny cell.
        outer = legendre.vandermonde(2 * (begin - a + half * (1 + z)) / (b - a) - 1, count)
        inner = legendre.vandermonde(
            2 * (begin - left + half * (1 + z)) / (right - left) - 1, terms
        )
        blocks[start : start + _BATCH] = outer.swapaxes(1, 2) @ (inner * (half * w)[:, :, None])
    shape = len(low) * count, (len(edges) - 1) * terms
    return sparse.bsr_array((blocks, cells, starts), shape=shape, blocksize=(count, terms))


def basis_moments(basis: Basis, ends: FloatArray, count: int) -> FloatArray:
    """Return ∫ P_k φ between two `ends`, for each function φ (rows) and k < `count` (columns)."""
    return basis.gather(interval_moments(basis, ends[:1], ends[1:], count).toarray()).T


class Total:
    """The map from a mesh's coefficients to the integral over a box, as one row."""

    def __init__(self, mesh: ProductMesh, box: FloatArray) -> None:
        self.norm, self._weights = float(np.diff(box).prod()), np.ones((1, len(mesh.points)))
        for basis, ends, index in zip(mesh.bases, box, mesh.indices.T, strict=True):
            self._weights *= basis_moments(basis, ends, 1)[index, 0]

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        return self._weights @ coefficients


class PartialSums:
    """The map from a basis's coefficients to the integrals from each `lower` to its `upper`."""

    def __init__(self, basis: Basis, lower: FloatArray, upper: FloatArray) -> None:
        self._basis, edges = basis, basis.edges
        self._signs = np.sign(upper - lower)[:, None]
        low, high = np.minimum(lower, upper), np.maximum(lower, upper)
        self.norm = float((high - low).max())
        # The whole cells lie between the edges numbered `first` and `last`.
        first = np.searchsorted(edges, low).clip(None, len(edges) - 1)
        last = np.maximum(np.searchsorted(edges, high, side="right") - 1, first)
        head, tail = np.minimum(edges[first], high), np.minimum(edges[last], high)
        self._rests = interval_moments(basis, np.append(low, tail), np.append(head, high), 1)
        # Summed from the nearer end of the mesh, a small tail keeps its relative accuracy.
        downwards = first > len(edges) - 1 - last
        self._plus = np.where(downwards, first + len(edges), last)
        self._minus = np.where(downwards, last + len(edges), first)

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        basis = self._basis
        expanded = basis.expansion @ coefficients
        cells = expanded[:: basis.terms] * np.diff(basis.edges)[:, None]
        zero = np.zeros((1, cells.shape[1]))
        sums = np.vstack([zero, cells.cumsum(axis=0), cells[::-1].cumsum(axis=0)[::-1], zero])
        rests = (self._rests @ expanded).reshape(2, len(self._signs), -1).sum(axis=0)
        return np.asarray(self._signs * (sums[self._plus] - sums[self._minus] + rests))
