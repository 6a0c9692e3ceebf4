"""The fast diagonalisation method of Lynch, Rice and Thomas.

It inverts a sum of one operator per axis in the product of their eigenbases. That is exact for a
diffusion whose coefficient along each axis varies along it alone.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.methods.box_elements.local_terms import Axis
from adaptgrid.methods.box_elements.mesh import along
from adaptgrid.numerics.types import FloatArray

# A diffusion counts as at least this share of its largest, which keeps the eigenbasis well scaled.
_LEAST_SHARE = 1e-8


class FastDiagonalisation:
    """Σ d_k(x_k) ∂_k² at the free nodes, where d_k is the mean of D_kk over the other axes."""

    def __init__(self, axes: list[Axis], diffusion: FloatArray) -> None:
        free = [axis.free for axis in axes]
        self._bases: list[tuple[FloatArray, FloatArray]] = []
        eigenvalues = []
        for k, axis in enumerate(axes):
            table = diffusion[:, k, k].reshape([len(own) for own in free])[np.ix_(*free)]
            means = np.moveaxis(table, k, 0).reshape(table.shape[k], -1).mean(axis=1)
            shares = (means / (means.max() or 1.0)).clip(_LEAST_SHARE)
            weights, second = axis.line.weights[axis.free], axis.second[axis.free][:, axis.free]
            scales = np.sqrt(shares / weights)
            values, vectors = np.linalg.eigh((scales * weights)[:, None] * second * scales)
            eigenvalues.append(means.max() * values.clip(None, 0.0))
            self._bases.append((vectors.T / scales, scales[:, None] * vectors))
        self._eigenvalues = reduce(np.add.outer, eigenvalues)

    def solve(self, shift: complex, side: NDArray[Any]) -> NDArray[Any]:
        """Return (shift − this)⁻¹ side, for a side of shape (free nodes,)."""
        table = self._transform(side.reshape(self._eigenvalues.shape), 0)
        return self._transform(table / (shift - self._eigenvalues), 1).ravel()

    def _transform(self, table: NDArray[Any], direction: int) -> NDArray[Any]:
        if np.iscomplexobj(table):
            real, imaginary = (self._transform(own, direction) for own in (table.real, table.imag))
            return np.asarray(real + 1j * imaginary)
        table = np.ascontiguousarray(table)
        for axis, pair in enumerate(self._bases):
            table = along(pair[direction], table, axis)
        return table
