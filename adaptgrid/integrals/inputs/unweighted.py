"""Integrals with no weight, exact for the interpolant, in linear time and memory.

Between limits they are differences of prefix sums over the cells.
"""

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.inputs.moments import basis_moments, interval_moments
from adaptgrid.numerics.types import FloatArray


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
