"""A fine quadrature rule, applied at the nodes of any mesh by FFT on an even lattice.

The interpolant is integrated exactly against the lattice's cardinal functions, which keeps its
moments up to the lattice's degree in every cell, jumps or not. The rule is spread onto the lattice
by the same functions, and the convolution of the two is interpolated at the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from adaptgrid.core.compiled import compiled
from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor.lagrange import piecewise_lagrange
from adaptgrid.grids.tensor.mesh import TensorMesh
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.operators.jumps.axiswise import Matrix, along_axes
from adaptgrid.operators.jumps.grid_transfer import Runs, Transfer
from adaptgrid.operators.jumps.transition import Block
from adaptgrid.operators.jumps.trie import narrowed
from adaptgrid.operators.jumps.weights import overlaps, point_matrix
from adaptgrid.parallel.threads import thread_count


@dataclass(frozen=True, eq=False)
class Stencil:
    """Probabilities of the offsets (first + index) · spacing, for a lattice of an odd degree."""

    spacing: FloatArray
    degree: int
    first: IntArray
    weights: FloatArray

    @classmethod
    def of(cls, cloud: CubatureRule, spacing: FloatArray, degree: int) -> "Stencil":
        steps = cloud[0] / spacing
        first = np.floor(steps.min(axis=0)).astype(np.int64) - degree // 2
        shape = np.floor(steps.max(axis=0)).astype(np.int64) + degree // 2 + 2 - first
        weights = np.zeros((*shape, 1, 1)[:3])
        _deposit(np.ascontiguousarray(steps), cloud[1], first, degree, weights)
        return cls(spacing, degree, first, weights.reshape(shape))


def convolution_block(
    stencil: Stencil, origin: FloatArray, mesh: ProductMesh, rows: IntArray
) -> Block:
    """Return the block for `stencil`, on the lattice that has a node at `origin`."""
    degree, pad = stencil.degree, stencil.degree // 2 + 1
    into, back = [], []
    for axis, basis in enumerate(mesh.bases):
        step, x = stencil.spacing[axis], mesh.points[rows, axis] - origin[axis]
        targets = np.arange(np.floor(x.min() / step) - pad + 1, np.ceil(x.max() / step) + pad)
        count = len(targets) + stencil.weights.shape[axis] - 1
        # Further nodes on both sides, so that every function in use has the same shape.
        sources = targets[0] + stencil.first[axis] + np.arange(-2 * pad, count + 2 * pad)
        moments = overlaps(_lattice(origin[axis] + step * sources, degree), basis)
        into.append(moments[2 * pad : -2 * pad] / step)
        back.append(point_matrix(_lattice(origin[axis] + step * targets, degree), basis.nodes))
    if isinstance(mesh, TensorMesh):
        return Block(rows, _Convolution(stencil.weights, _FullEnds(into, back, mesh.shape, rows)))
    return Block(rows, _Convolution(stencil.weights, _SparseEnds(into, back, mesh.indices, rows)))


def _lattice(nodes: FloatArray, degree: int) -> Basis:
    return Basis.lagrange(nodes, *piecewise_lagrange(nodes, degree))


class _FullEnds:
    """The ways to and from a lattice, for a full grid."""

    def __init__(
        self, into: Sequence[Any], back: Sequence[Any], shape: tuple[int, ...], rows: IntArray
    ) -> None:
        used, places = zip(
            *(np.unique(i, return_inverse=True) for i in np.unravel_index(rows, shape)), strict=True
        )
        self._into, self._shape = [Matrix(matrix) for matrix in into], shape
        self._back = [Matrix(matrix[nodes]) for matrix, nodes in zip(back, used, strict=True)]
        self._rows = narrowed(np.ravel_multi_index(places, tuple(map(len, used))))

    def spread(self, values: FloatArray) -> FloatArray:
        return along_axes(self._into, values.reshape(*self._shape, 1))[..., 0]

    def collect(self, table: FloatArray) -> FloatArray:
        return np.asarray(along_axes(self._back, table[..., None]).ravel()[self._rows])


class _SparseEnds:
    """The same for a sparse grid. `into` has a column per function, and `back` a row per node."""

    def __init__(
        self, into: Sequence[Any], back: Sequence[Any], indices: IntArray, rows: IntArray
    ) -> None:
        self.spread = Transfer.of(indices, [Runs.of(matrix.T) for matrix in into]).spread
        self.collect = Transfer.of(indices[rows], [Runs.of(matrix) for matrix in back]).collect


@dataclass(frozen=True, eq=False)
class _Convolution:
    weights: FloatArray
    ends: _FullEnds | _SparseEnds

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        from scipy import fft

        columns = []
        for column in np.ascontiguousarray(coefficients.T):
            table = self.ends.spread(column)
            shape = tuple(fft.next_fast_len(size, real=True) for size in table.shape)
            if shape not in self._spectra:
                self._spectra[shape] = fft.rfftn(self.weights, shape).conj()
            valid = tuple(map(slice, np.subtract(table.shape, self.weights.shape) + 1))
            waves = fft.rfftn(table, shape, workers=thread_count())
            waves *= self._spectra[shape]
            table = fft.irfftn(waves, shape, overwrite_x=True, workers=thread_count())
            columns.append(self.ends.collect(table[valid]))
        return np.column_stack(columns)

    @cached_property
    def _spectra(self) -> dict[tuple[int, ...], Any]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Convolution, (self.weights, self.ends)  # The spectrum is far larger.


@compiled
def _deposit(
    steps: FloatArray, chances: FloatArray, first: IntArray, degree: int, out: FloatArray
) -> None:
    """Add each chance to the nearest nodes of a table in three dimensions, or two and a dummy."""
    size, dim = degree + 1, steps.shape[1]
    shares, corner, scales = np.ones((3, size)), np.zeros(3, np.int64), np.ones(size)
    for a in range(size):
        for b in range(size):
            scales[a] /= a - b if a != b else 1
    for i in range(len(steps)):
        for axis in range(dim):
            low = int(np.floor(steps[i, axis])) - degree // 2
            corner[axis], z = low - first[axis], steps[i, axis] - low
            before, after = 1.0, 1.0
            for a in range(size):
                shares[axis, a] = before * scales[a]
                before *= z - a
            for a in range(size - 1, -1, -1):
                shares[axis, a] *= after
                after *= z - a
        for a in range(size):
            for b in range(size):
                weight = chances[i] * shares[0, a] * shares[1, b]
                for c in range(size if dim == 3 else 1):
                    out[corner[0] + a, corner[1] + b, corner[2] + c] += weight * shares[2, c]
