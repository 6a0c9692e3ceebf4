"""The product of stretched axes, with transforms to the eigenvectors of its Laplacian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.box_elements.stretched.axis import Axis
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, Sampler

# The points at which a function is sampled at a time.
_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class StretchedMesh:
    """Every combination of the nodes of the axes, in C order. It is its own grid."""

    axes: tuple[Axis, ...]
    exhausted: bool = False

    def mesh(self, region: Region) -> "StretchedMesh":
        return self

    def restore(self, region: Region, arrays: Arrays) -> "StretchedMesh":
        axes = (
            replace(axis, edges=arrays[f"edges{k}"], degrees=arrays[f"degrees{k}"])
            for k, axis in enumerate(self.axes)
        )
        return StretchedMesh(tuple(axes), bool(arrays["exhausted"]))

    def arrays(self) -> Arrays:
        arrays = {"exhausted": np.array(self.exhausted)}
        for k, axis in enumerate(self.axes):
            arrays |= {f"edges{k}": axis.edges, f"degrees{k}": axis.degrees}
        return arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(axis.firsts[-1]) + 1 for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> FloatArray:
        return tensor_points([axis.nodes for axis in self.axes])

    @cached_property
    def inside(self) -> BoolArray:
        return Region.bare(np.array([axis.ends for axis in self.axes])).contains(self.points)

    @property
    def wavenumbers(self) -> list[FloatArray]:
        return [axis.modes[0] for axis in self.axes]

    def transform(self, values: FloatArray) -> FloatArray:
        """Return the coefficients of the modes, in the shape of the values."""
        return along_axes([axis.modes[1] for axis in self.axes], values)

    def inverse(self, spectrum: FloatArray) -> FloatArray:
        return along_axes([axis.modes[2] for axis in self.axes], spectrum)

    def along(self, axis: int, matrix: FloatArray, values: FloatArray) -> FloatArray:
        """Return a matrix applied along one axis, in shape (*shape, m) but for that axis."""
        lines = values.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)
        product = lines[:, :, 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
        return product.reshape(*self.shape[:axis], len(matrix), *self.shape[axis + 1 :], -1)

    def resample(self, values: FloatArray, other: "StretchedMesh") -> FloatArray:
        pairs = zip(self.axes, other.axes, strict=True)
        return along_axes([own.interpolation(new.nodes) for own, new in pairs], values)

    def project(self, function: Sampler, panels: Sequence[FloatArray]) -> FloatArray:
        """Return a function's lumped L² projection, by Gauss's rule on further `panels`."""
        places, tests = [], []
        for axis, own in zip(self.axes, panels, strict=True):
            edges = np.union1d(axis.edges, own.clip(*axis.edges[[0, -1]]))
            x, weights = map(
                np.ravel, legendre.gauss_nodes(edges, int(axis.degrees.max()) // 2 + 2)
            )
            places.append(x)
            tests.append(axis.interpolation(x).T * weights / axis.masses[:, None])
        slabs = np.array_split(places[0], 1 + math.prod(map(len, places)) // _BATCH)
        parts = []
        for x in slabs:
            values = function(tensor_points([x, *places[1:]]))
            columns = values.shape[1]
            values = values.T.reshape(columns, len(x), *map(len, places[1:]))
            for test in tests[:0:-1]:  # The axis that is done moves to the front of those to do.
                values = np.moveaxis(np.tensordot(values, test, (-1, 1)), -1, 2)
            parts.append(values)
        values = np.tensordot(tests[0], np.concatenate(parts, axis=1), (1, 1))
        return np.moveaxis(values, 1, -1).reshape(self.size, -1)

    def interpolant(self, values: FloatArray) -> TensorInterpolant:
        stencils, shapes = [], []
        for axis in self.axes:
            count = axis.series.shape[1]
            firsts = np.minimum(axis.firsts[:-1], len(axis.nodes) - count)
            stencils.append(firsts[:, None] + np.arange(count))
            shapes.append(np.take_along_axis(axis.series, stencils[-1][:, None], axis=2))
        edges = [axis.edges for axis in self.axes]
        return TensorInterpolant(values.reshape(*self.shape, -1), edges, stencils, shapes)

    def snapshot(self, values: FloatArray) -> Snapshot:
        axes, ranges = [], []
        for axis in self.axes:
            first, last = np.searchsorted(axis.edges, axis.ends)
            axes.append(Axis(axis.edges[first : last + 1], axis.degrees[first:last], axis.ends))
            ranges.append(slice(axis.firsts[first], axis.firsts[last] + 1))
        inner = StretchedMesh(tuple(axes))
        values = values.reshape(*self.shape, -1)[tuple(ranges)].reshape(inner.size, -1).copy()
        shares = tensor_points([axis.masses / np.ptp(axis.ends) for axis in axes]).min(axis=1)
        levels = np.round(-np.log2(shares)).astype(np.int64)
        return Snapshot(inner.interpolant(values), inner.points, values, levels)


def along_axes(matrices: Sequence[FloatArray], values: FloatArray) -> FloatArray:
    """Return the Kronecker product of the matrices times `values`, of shape (n, m)."""
    columns = values.shape[1]
    for matrix in matrices:
        # The axis that is done goes last, so the columns end up first.
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return np.ascontiguousarray(values.reshape(columns, -1).T)
