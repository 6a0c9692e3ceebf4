"""The grid of the Fourier pseudospectral method: evenly spaced nodes on one periodic cell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from adaptgrid.grids.mesh import Interpolant, Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.fourier import spectrum as spectra
from adaptgrid.methods.fourier.cell import Cell
from adaptgrid.methods.fourier.splines import CircleSpline, spline_of
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import EPS, Arrays, BoolArray, ComplexArray, FloatArray, IntArray

#: Values (k, m) from points (k, d), and from the numbers of the nodes that these stand for.
NodalFunction = Callable[[FloatArray, IntArray | slice], FloatArray]

# By dimension, the nodes per axis at which the data are sampled first: about a millisecond's worth.
_FIRST_NODES = {1: 256, 2: 48, 3: 24}

# However smooth u is, so many nodes lie across the domain, for a snapshot to show.
_NODES_IN_DOMAIN = 4

# The round-off of a nodal value, in units of that of the largest. Its effect on a sum over the
# modes grows with the root of their number.
_ROUND_OFF_UNITS = 4

# Round-off in x changes the data by their slope: at most about this share of their size per node.
_SLOPE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class FourierGrid:
    """Meshes on one cell.

    Attributes:
        offset: How far the first node lies from the cell's origin, as a share of the spacing.
        tol: How closely a snapshot follows the trigonometric interpolant.
        density: The fewest nodes per unit of length, along each axis.
    """

    cell: Cell
    offset: float
    tol: float
    density: FloatArray | float = 0.0

    def mesh(self, region: Region) -> "FourierMesh":
        return self.with_nodes(region.box, [_FIRST_NODES[region.dim]] * region.dim)

    def restore(self, region: Region, arrays: Arrays) -> "FourierMesh":
        shape = tuple(arrays["shape"].tolist())
        return FourierMesh(self, region.box, shape, bool(arrays["exhausted"]))

    def with_nodes(self, box: FloatArray, counts: Sequence[float]) -> "FourierMesh":
        """Return the mesh with at least these nodes per axis, for the domain `box`."""
        shape = tuple(map(spectra.fast_size, np.maximum(counts, self.least_nodes(box))))
        return FourierMesh(self, box, shape)

    def least_nodes(self, box: FloatArray) -> list[float]:
        density = np.maximum(_NODES_IN_DOMAIN / (box[:, 1] - box[:, 0]), self.density)
        return list(density * self.cell.lengths)


@dataclass(frozen=True, eq=False)
class FourierMesh:
    """Every combination of the nodes of each axis, in C order. `box` is the domain."""

    grid: FourierGrid
    box: FloatArray
    shape: tuple[int, ...]
    exhausted: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacings(self) -> FloatArray:
        return self.grid.cell.lengths / self.shape

    @cached_property
    def volumes(self) -> float:
        """The volume of the cell, in units of that of the domain."""
        return float((self.grid.cell.lengths / (self.box[:, 1] - self.box[:, 0])).prod())

    @cached_property
    def round_off(self) -> float:
        """The least error that can be asked of an interpolant, as a share of the largest value."""
        from_x = _SLOPE_SHARE * (np.abs(self.grid.cell.box).max(axis=1) / self.spacings).max()
        return float(EPS * (_ROUND_OFF_UNITS + from_x) * math.sqrt(self.size))

    @cached_property
    def axes(self) -> list[FloatArray]:
        return [
            origin + spacing * (np.arange(count) + self.grid.offset)
            for origin, spacing, count in zip(
                self.grid.cell.origin, self.spacings, self.shape, strict=True
            )
        ]

    @cached_property
    def wavenumbers(self) -> list[FloatArray]:
        """For each axis, the k of the modes of a spectrum."""
        lengths = self.grid.cell.lengths
        return [2 * np.pi / lengths[k] * spectra.modes(self.shape, k) for k in range(len(lengths))]

    @cached_property
    def points(self) -> FloatArray:
        return _combinations([self.grid.cell.fold(x, k) for k, x in enumerate(self.axes)])

    @cached_property
    def inside(self) -> BoolArray:
        return Region.bare(self.box).contains(self.points)

    def transform(self, values: FloatArray) -> ComplexArray:
        return spectra.transform(values, self.shape)

    def inverse(self, spectrum: ComplexArray) -> FloatArray:
        return spectra.inverse(spectrum, self.shape)

    def blend(self, function: NodalFunction) -> FloatArray:
        """Return a function of x at the nodes, made periodic where the cell's ends overlap."""
        values = function(self.points, slice(None))
        if not self.grid.cell.overlaps.any():
            return values
        points, nodes, shares = self._images
        changes = shares[:, None] * (function(points, nodes) - values[nodes])
        return values + np.column_stack([np.bincount(nodes, c, self.size) for c in changes.T])

    def resample(self, values: FloatArray, other: "FourierMesh") -> FloatArray:
        """Return the trigonometric interpolant at the nodes of another mesh of the same grid."""
        spectrum = self.transform(values)
        for axis, shift in enumerate(self.grid.offset * (other.spacings - self.spacings)):
            phases = np.exp(1j * shift * self.wavenumbers[axis])
            spectrum *= spectra.along(phases, axis, len(self.shape))
        return other.inverse(spectra.resized(spectrum, self.shape, other.shape))

    def spline(self, spectrum: ComplexArray, tol: float) -> Interpolant:
        """Return the trigonometric interpolant on the cell, to within `tol`."""
        cell, offset = self.grid.cell, self.grid.offset
        if len(self.shape) == 1:
            return CircleSpline.of(spectrum, self.shape, cell, offset, tol)
        return spline_of(spectrum, self.shape, cell, offset, cell.box, tol)

    def interpolant(self, values: FloatArray) -> Interpolant:
        return self.spline(self.transform(values), self.grid.tol)

    def snapshot(self, values: FloatArray) -> Snapshot:
        grid, spectrum = self.grid, self.transform(values)
        function = spline_of(spectrum, self.shape, grid.cell, grid.offset, self.box, grid.tol)
        axes = [
            np.concatenate([[low], x[(x > low) & (x < high)], [high]])
            for x, (low, high) in zip(self.axes, self.box, strict=True)
        ]
        points = _combinations(axes)
        level = round(math.log2((np.diff(self.box)[:, 0] / self.spacings).max()))
        nodal = function(points) if isinstance(function, Piecewise) else function.on_axes(axes)
        return Snapshot(function, points, nodal, np.full(len(points), level))

    def arrays(self) -> Arrays:
        return {"shape": np.array(self.shape), "exhausted": np.array(self.exhausted)}

    @cached_property
    def _images(self) -> tuple[FloatArray, IntArray, FloatArray]:
        """The nodes of the overlaps moved on by a period, with their numbers and their shares."""
        cell, axes, numbers, shares, moved = self.grid.cell, [], [], [], []
        for axis, x in enumerate(self.axes):
            near = x[x < cell.origin[axis] + cell.overlaps[axis]]
            own = cell.window(near, axis) if len(near) else near
            axes.append(np.append(x, near + cell.lengths[axis]))
            numbers.append(np.arange(len(axes[-1])) % len(x) * math.prod(self.shape[axis + 1 :]))
            shares.append(np.concatenate([own, np.ones(len(x) - len(near)), 1 - own]))
            moved.append(np.arange(len(axes[-1])) >= len(x))
        images = reduce(np.logical_or.outer, moved).ravel()
        return (
            _combinations(axes)[images],
            reduce(np.add.outer, numbers).ravel()[images],
            reduce(np.multiply.outer, shares).ravel()[images],
        )


class Field:
    """The `values` at the nodes. They are transformed when `spectrum` is first read, if ever."""

    def __init__(
        self, mesh: FourierMesh, values: FloatArray, spectrum: ComplexArray | None = None
    ) -> None:
        self._mesh, self.values, self._spectrum = mesh, values, spectrum

    @property
    def spectrum(self) -> ComplexArray:
        if self._spectrum is None:
            self._spectrum = self._mesh.transform(self.values)
        return self._spectrum


def _combinations(axes: Sequence[FloatArray]) -> FloatArray:
    points = np.empty((*map(len, axes), len(axes)))
    for axis, x in enumerate(axes):
        points[..., axis] = x.reshape(-1, *[1] * (len(axes) - 1 - axis))
    return points.reshape(-1, len(axes))
