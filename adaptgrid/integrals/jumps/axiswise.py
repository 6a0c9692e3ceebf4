"""Products of one linear map per axis, applied on a full grid by sum factorisation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.jumps.multipole import MultipoleSum
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.integrals.jumps.weights import jump_matrix
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.executors import worthwhile
from adaptgrid.numerics.types import FloatArray, IntArray

#: A linear map along an axis, from shape (functions, m) to (points, m).
AxisMap: TypeAlias = Callable[[FloatArray], FloatArray]

# The rows of a banded matrix that share their range of columns: enough for BLAS to be at speed.
_STRIP = 96

# Past so many nodes on an axis, the multipole method beats even a banded matrix.
_LONG = 2_500

# An entry below this is lost in the round-off of its row's sum.
_NEGLIGIBLE = 1e-18

# A multiplication in a product of full matrices is this many times cheaper than one in a loop.
_BLAS_GAIN = 8


class Banded:
    """A dense matrix, less the columns in which a strip of its rows is below round-off."""

    def __init__(self, matrix: FloatArray) -> None:
        self._height, self._strips = len(matrix), []
        for top in range(0, len(matrix), _STRIP):
            strip = matrix[top : top + _STRIP]
            used = np.flatnonzero(np.abs(strip).max(axis=0) > _NEGLIGIBLE)
            columns = slice(used[0], used[-1] + 1) if len(used) else slice(0)
            self._strips.append((slice(top, top + _STRIP), columns, strip[:, columns].copy()))

    def __call__(self, values: FloatArray) -> FloatArray:
        out = np.empty((self._height, values.shape[1]))
        for rows, columns, strip in self._strips:
            np.matmul(strip, values[columns], out=out[rows])
        return out


def jump_map(line: PiecewiseDensity, basis: Basis, x: FloatArray) -> AxisMap:
    """Return the exact expectation along one axis, at the increasing points `x`."""
    if len(basis.nodes) > _LONG:
        return MultipoleSum(line, basis, x)
    return Banded(jump_matrix(line, basis, x))


def along_axes(maps: Sequence[AxisMap], table: FloatArray) -> FloatArray:
    """Apply one map to each of the leading axes of `table`, which has one axis more."""
    shape, done = table.shape, []
    for size, apply in zip(shape, maps, strict=False):
        # Each axis comes to the front in turn, and leaves at the back.
        table = apply(table.reshape(size, -1)).T
        done.append(table.shape[1])
    return np.moveaxis(table.reshape(shape[-1], *done), 0, -1)


def tensor_blocks(
    terms: Sequence[tuple[float, Callable[[int, FloatArray], AxisMap]]],
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
) -> list[Block]:
    """Return blocks for a weighted sum of products, in slabs across the first axis of a full grid.

    Each term has a function that returns its map for an axis and the points on it.
    """
    shape = tuple(len(basis.nodes) for basis in mesh.bases)
    wanted = np.zeros(shape, bool)
    wanted.ravel()[rows] = True
    axes = range(len(shape))
    used = [np.flatnonzero(wanted.any(axis=tuple(j for j in axes if j != k))) for k in axes]
    others = [[build(k, mesh.bases[k].nodes[used[k]]) for k in axes[1:]] for _, build in terms]
    shares = worthwhile(shares, len(terms) * math.prod(shape) * sum(shape) / _BLAS_GAIN)
    blocks = []
    for slab in np.array_split(used[0], min(shares, len(used[0]))):
        products = tuple(
            (weight, (build(0, mesh.bases[0].nodes[slab]), *maps))
            for (weight, build), maps in zip(terms, others, strict=True)
        )
        box = np.ravel_multi_index(np.ix_(slab, *used[1:]), shape).ravel()
        kept = wanted.ravel()[box]
        apply = _Products(shape, products, slice(None) if kept.all() else np.flatnonzero(kept))
        blocks.append(Block(box[kept], apply))
    return blocks


@dataclass(frozen=True, eq=False)
class _Products:
    shape: tuple[int, ...]
    products: tuple[tuple[float, tuple[AxisMap, ...]], ...]
    kept: slice | IntArray

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        table = coefficients.reshape(*self.shape, -1)
        total = sum(weight * along_axes(maps, table) for weight, maps in self.products)
        return np.reshape(total, (-1, table.shape[-1]))[self.kept]
