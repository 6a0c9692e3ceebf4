"""Exact integrals of a mesh's functions against Legendre polynomials on any intervals."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from adaptgrid.grids.basis import Basis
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
    vandermonde = legendre.vandermonde if count <= legendre.MAX_TERMS else _vandermonde
    blocks = np.empty((len(cells), count, terms))
    for start in range(0, len(cells), _BATCH):
        interval, cell = (index[start : start + _BATCH, None] for index in (intervals, cells))
        a, b, left, right = low[interval], high[interval], edges[cell], edges[cell + 1]
        begin = np.maximum(a, left)
        half = (np.minimum(b, right) - begin) / 2
        # Offsets, and not coordinates, which could not tell apart the points of a tiny cell.
        outer = vandermonde(2 * (begin - a + half * (1 + z)) / (b - a) - 1, count)
        inner = legendre.vandermonde(
            2 * (begin - left + half * (1 + z)) / (right - left) - 1, terms
        )
        blocks[start : start + _BATCH] = outer.swapaxes(1, 2) @ (inner * (half * w)[:, :, None])
    shape = len(low) * count, (len(edges) - 1) * terms
    return sparse.bsr_array((blocks, cells, starts), shape=shape, blocksize=(count, terms))


def basis_moments(basis: Basis, ends: FloatArray, count: int) -> FloatArray:
    """Return ∫ P_k φ between two `ends`, for each function φ (rows) and k < `count` (columns)."""
    return basis.gather(interval_moments(basis, ends[:1], ends[1:], count).toarray()).T


def _vandermonde(z: FloatArray, terms: int) -> FloatArray:
    return np.asarray(legvander(z, terms - 1))
