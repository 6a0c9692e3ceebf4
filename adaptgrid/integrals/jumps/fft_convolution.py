"""A fine quadrature rule, applied at the nodes of any mesh by FFT on an even lattice.

The interpolant is integrated exactly against the lattice's cardinal functions, which keeps its
moments up to the lattice's degree in every cell, jumps or not. The rule is spread onto the lattice
by the same functions, and the convolution of the two is interpolated at the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.lagrange import piecewise_lagrange
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.jumps.axiswise import along_axes
from adaptgrid.integrals.jumps.extension import Extension, zero_padded
from adaptgrid.integrals.jumps.grid_transfer import Skyline, Transfer
from adaptgrid.integrals.jumps.transition import Block, Matrix
from adaptgrid.integrals.jumps.trie import narrowed
from adaptgrid.integrals.jumps.weights import overlaps, point_matrix
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.threads import thread_count
from adaptgrid.numerics.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class LatticeWeights:
    """The weights of the offsets (first + index) · spacing, for a lattice of an odd degree."""

    spacing: FloatArray
    degree: int
    first: IntArray
    weights: FloatArray

    @classmethod
    def of(cls, rule: CubatureRule, spacing: FloatArray, degree: int) -> "LatticeWeights":
        steps = rule[0] / spacing
        first = np.floor(steps.min(axis=0)).astype(np.int64) - degree // 2
        shape = np.floor(steps.max(axis=0)).astype(np.int64) + degree // 2 + 2 - first
        weights = np.zeros((*shape, 1, 1)[:3])
        _deposit(np.ascontiguousarray(steps), rule[1], first, degree, weights)
        return cls(spacing, degree, first, weights.reshape(shape))


def convolution_block(
    stencil: LatticeWeights,
    origin: FloatArray,
    mesh: ProductMesh,
    rows: IntArray,
    extension: Extension,
) -> Block:
    """Return the block for `stencil`, on the lattice that has a node at `origin`."""
    degree, pad = stencil.degree, stencil.degree // 2 + 1
    into, back, periods = [], [], extension.periods
    # A stencil that is coarser than the period folds into one node, whatever its spacing.
    spacing = stencil.spacing if periods is None else np.minimum(stencil.spacing, periods)
    for axis, basis in enumerate(mesh.bases):
        x = (basis.nodes if extension.bounded else mesh.points[rows, axis]) - origin[axis]
        step = spacing[axis]
        targets = np.arange(np.floor(x.min() / step) - pad + 1, np.ceil(x.max() / step) + pad)
        first, count = stencil.first[axis], len(targets) + stencil.weights.shape[axis] - 1
        if extension.bounded:
            first, count, basis = 0, len(targets), zero_padded(basis)
        # Further nodes on both sides, so that every function in use has the same shape.
        sources = targets[0] + first + np.arange(-2 * pad, count + 2 * pad)
        if not extension.bounded:
            reach = step * (np.abs(sources).max() + pad)
            basis = extension.basis(axis, basis, float(reach))
        moments = overlaps(_lattice(origin[axis] + step * sources, degree), basis)
        into.append(moments[2 * pad : -2 * pad] / step)
        back.append(point_matrix(_lattice(origin[axis] + step * targets, degree), basis.nodes))
    transfer: _TensorTransfer | _SparseTransfer
    if isinstance(mesh, TensorMesh):
        transfer = _TensorTransfer(into, back, mesh.shape, rows)
    else:
        transfer = _SparseTransfer(into, back, mesh.indices, rows)
    if not extension.bounded:
        return Block(rows, _Convolution(stencil.weights, transfer))
    if periods is None:
        weights = _zero_padded_period(stencil, [matrix.shape[0] for matrix in into])
    else:
        weights = _one_period(stencil, np.round(periods / spacing).astype(np.int64).tolist())
    return Block(rows, _CyclicConvolution(weights, transfer))


def _one_period(stencil: LatticeWeights, shape: Sequence[int]) -> FloatArray:
    """Return the weights by their offsets modulo `shape`."""
    return np.roll(_folded(stencil.weights, shape), stencil.first, tuple(range(len(shape))))


def _zero_padded_period(stencil: LatticeWeights, counts: Sequence[int]) -> FloatArray:
    """Return the weights on a period so long that no offset among `counts` nodes wraps."""
    from scipy import fft

    offsets = [a + np.arange(n) for a, n in zip(stencil.first, stencil.weights.shape, strict=True)]
    kept = [np.abs(e) < count for e, count in zip(offsets, counts, strict=True)]
    offsets = [e[chosen] for e, chosen in zip(offsets, kept, strict=True)]
    shape = [
        fft.next_fast_len(count + int(np.abs(e).max(initial=0)), real=True)
        for e, count in zip(offsets, counts, strict=True)
    ]
    weights = np.zeros(shape)
    weights[np.ix_(*offsets)] = stencil.weights[np.ix_(*kept)]
    return weights


def _folded(table: FloatArray, shape: Sequence[int]) -> FloatArray:
    """Return the sums of the entries whose indices agree modulo `shape`."""
    table = np.pad(
        table, [(0, -have % size) for have, size in zip(table.shape, shape, strict=True)]
    )
    split = [n for have, size in zip(table.shape, shape, strict=True) for n in (have // size, size)]
    return np.asarray(table.reshape(split).sum(axis=tuple(range(0, len(split), 2))))


def _lattice(nodes: FloatArray, degree: int) -> Basis:
    return Basis.lagrange(nodes, *piecewise_lagrange(nodes, degree))


class _TensorTransfer:
    """The maps from a full grid to a lattice, and back."""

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


class _SparseTransfer:
    """The same for a sparse grid. `into` has a column per function, and `back` a row per node."""

    def __init__(
        self, into: Sequence[Any], back: Sequence[Any], indices: IntArray, rows: IntArray
    ) -> None:
        self.spread = Transfer.of(indices, [Skyline.of(matrix.T) for matrix in into]).spread
        self.collect = Transfer.of(indices[rows], [Skyline.of(matrix) for matrix in back]).collect


@dataclass(frozen=True, eq=False)
class _Convolution:
    """The correlation with `weights`, at the nodes of the lattice that have all of them in it."""

    weights: FloatArray
    transfer: _TensorTransfer | _SparseTransfer

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        tables = map(self.transfer.spread, np.ascontiguousarray(coefficients.T))
        return np.column_stack([self.transfer.collect(self._apply(table)) for table in tables])

    def _apply(self, table: FloatArray) -> FloatArray:
        from scipy import fft

        shape = tuple(fft.next_fast_len(size, real=True) for size in table.shape)
        valid = tuple(map(slice, np.subtract(table.shape, self.weights.shape) + 1))
        return self._cyclic(table, shape)[valid]

    def _cyclic(self, table: FloatArray, shape: tuple[int, ...]) -> FloatArray:
        from scipy import fft

        if shape not in self._spectra:
            self._spectra[shape] = fft.rfftn(self.weights, shape).conj()
        waves = fft.rfftn(table, shape, workers=thread_count())
        waves *= self._spectra[shape]
        return np.asarray(fft.irfftn(waves, shape, overwrite_x=True, workers=thread_count()))

    @cached_property
    def _spectra(self) -> dict[tuple[int, ...], Any]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.weights, self.transfer)  # The spectrum is far larger.


class _CyclicConvolution(_Convolution):
    """The same on a periodic lattice, of which `weights` covers one period."""

    def _apply(self, table: FloatArray) -> FloatArray:
        shape = self.weights.shape
        period = self._cyclic(_folded(table, shape), shape)
        period = period[tuple(map(slice, table.shape))]
        return np.pad(period, [(0, n) for n in np.subtract(table.shape, period.shape)], "wrap")


@compiled
def _deposit(
    steps: FloatArray, masses: FloatArray, first: IntArray, degree: int, out: FloatArray
) -> None:
    """Add each mass to the nearest nodes of a table in three dimensions, or two and a dummy."""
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
                weight = masses[i] * shares[0, a] * shares[1, b]
                for c in range(size if dim == 3 else 1):
                    out[corner[0] + a, corner[1] + b, corner[2] + c] += weight * shares[2, c]
