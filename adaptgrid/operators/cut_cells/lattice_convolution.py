"""∫ v(x + e) w(e) de on cut cells: v is spread on a lattice, multiplied by FFT, and collected.

A kernel with a fat tail is split by wave number, as in multilevel summation. Each band reaches
only a few dozen of its wavelengths, so the longer waves take coarser lattices over wider ground.
All lengths are shares of the domain's sides.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from adaptgrid.core.types import BoolArray, ComplexArray, FloatArray
from adaptgrid.grids.cut_cells.mesh import CutCellMesh
from adaptgrid.grids.cut_cells.partition import UNIT_SQUARE
from adaptgrid.grids.cut_cells.tree import Cells
from adaptgrid.operators.cut_cells.bandwidth import Bandwidth
from adaptgrid.operators.cut_cells.spline_transfer import Lattice, SplineTransfer

# Each band reaches this many times as far as the one before.
_BAND_RATIO = 3.0

# The first band reaches this multiple of the distance that all but this share of the jumps keep to.
_BULK_MULTIPLE, _BULK_TAIL = 3.0, 0.05

# The bands are parted by the filter exp(−(k / cutoff)^power). With a cutoff of this number over a
# distance, what it takes out of a smooth tail has fallen to 1e-9 at that distance.
_FILTER_POWER, _CUTOFF = 6, 50.0

# A filtered band's lattice holds the waves up to this multiple of its cutoff.
_CUTOFF_ROOM = 2.5

# The share of the allowed error that is spent on jumps that wrap around the lattice.
_WRAP_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class _Band:
    """The waves between two cutoffs, on the cells within `ground`.

    Attributes:
        period: The shape of the FFT, which is at least the lattice's unless the domain is periodic.
        cutoffs: The upper and the lower one along each axis, or None.
    """

    bandwidth: Bandwidth
    ground: FloatArray
    lattice: Lattice
    period: tuple[int, int]
    cutoffs: tuple[FloatArray | None, FloatArray | None]

    def holds(self, boxes: FloatArray) -> BoolArray:
        centres = boxes.mean(axis=2)
        return np.asarray(((centres > self.ground[:, 0]) & (centres < self.ground[:, 1])).all(1))

    def convolve(self, table: FloatArray) -> FloatArray:
        """Return the coefficients of the result's spline, from the integrals against splines."""
        for axis, period in enumerate(self.period):
            if (length := table.shape[axis]) > period:
                padding = [(0, -length % period if k == axis else 0) for k in range(2)]
                table = sum(np.split(np.pad(table, padding), -(-length // period), axis))
        spectrum = fft.fft(fft.rfft(table, self.period[1]), self.period[0], 0, overwrite_x=True)
        spectrum *= self._multiplier
        rows, columns = (np.arange(length) for length in self.lattice.shape)
        lines = fft.ifft(spectrum, axis=0, overwrite_x=True).take(rows, 0, mode="wrap")
        return np.asarray(fft.irfft(lines, self.period[1]).take(columns, 1, mode="wrap"))

    @cached_property
    def _multiplier(self) -> ComplexArray:
        """The measure's transform over that of the splines, which act twice."""
        spacing, widths = self.lattice.spacing, self.bandwidth.widths
        cycles = fft.fftfreq(self.period[0]), fft.rfftfreq(self.period[1])
        waves = [2 * np.pi * cycles[k] / spacing[k] for k in range(2)]
        transform = self.bandwidth.measure.transform_on_grid([waves[k] / widths[k] for k in (0, 1)])
        splines = [np.sinc(cycles[k]) ** (2 * self.lattice.order) * spacing[k] for k in range(2)]
        passed = [
            default
            if cutoff is None
            else np.outer(*(np.exp(-((waves[k] / cutoff[k]) ** _FILTER_POWER)) for k in range(2)))
            for cutoff, default in zip(self.cutoffs, (1.0, 0.0), strict=True)
        ]
        return np.asarray(transform * ((passed[0] - passed[1]) / np.outer(*splines)))


@dataclass(frozen=True, eq=False)
class LatticeConvolution:
    """The lattices for one measure, which serve all the meshes of a run."""

    bands: tuple[_Band, ...]

    @classmethod
    def periodic(cls, bandwidth: Bandwidth, error: float) -> "LatticeConvolution":
        """Return the convolution on one period, to within `error` at a unit jump."""
        first, second = (fft.next_fast_len(int(1 / h) + 1) for h in bandwidth.spacing(error))
        order = bandwidth.order(error)
        lattice = Lattice(
            np.zeros(2), 1 / np.array([first, second]), (first + order, second + order), order
        )
        return cls((_Band(bandwidth, UNIT_SQUARE, lattice, (first, second), (None, None)),))

    @classmethod
    def isolated(
        cls, bandwidth: Bandwidth, error: float, roots: Cells, bulk: FloatArray
    ) -> "LatticeConvolution":
        """Return the convolution of functions that are 0 off the cells.

        Args:
            bulk: For each axis, the distance from the domain that most paths keep to.
        """
        spacing, order = bandwidth.spacing(error), bandwidth.order(error)
        reach, upper, bands = bandwidth.reach(_WRAP_SHARE * error), None, []
        near = np.maximum(np.maximum(_BULK_MULTIPLE * bandwidth.reach(_BULK_TAIL), bulk), 0.5)
        while True:
            last = (reach <= _BAND_RATIO * near).all()
            ground = roots.cover if last else _cells_within(roots, near)
            extent = np.diff(ground)[:, 0]
            shape = (extent / spacing).astype(np.int64) + order
            padding = np.ceil((reach if last else near) / spacing).astype(np.int64)
            first, second = (fft.next_fast_len(int(count), real=True) for count in shape + padding)
            lattice = Lattice(ground[:, 0], spacing, (int(shape[0]), int(shape[1])), order)
            lower = None if last else _CUTOFF / near
            bands.append(_Band(bandwidth, ground, lattice, (first, second), (upper, lower)))
            if lower is None:
                return cls(tuple(bands))
            spacing = np.maximum(spacing, np.pi / (_CUTOFF_ROOM * lower))
            upper, near = lower, _BAND_RATIO * near

    @property
    def points(self) -> int:
        """The size of the largest FFT."""
        return max(band.period[0] * band.period[1] for band in self.bands)

    def spacing_at(self, boxes: FloatArray) -> FloatArray:
        """Return the finest spacing of any lattice that holds each box."""
        spacings = [np.where(b.holds(boxes), b.lattice.spacing.min(), np.inf) for b in self.bands]
        return np.asarray(np.min(spacings, axis=0))


class MeshConvolution:
    """A `LatticeConvolution` on one mesh. It leaves out what lies off the mesh."""

    def __init__(self, convolution: LatticeConvolution, mesh: CutCellMesh) -> None:
        self._weights, cells = mesh.weights, mesh.patches.cells
        self._stages = [
            (band, SplineTransfer(mesh, band.holds(cells), band.lattice))
            for band in convolution.bands
        ]

    def __call__(self, values: FloatArray) -> FloatArray:
        result = np.zeros(values.shape)
        for column, total in zip(values.T, result.T, strict=True):
            for band, transfer in self._stages:
                total += transfer.collect(band.convolve(transfer.spread(self._weights * column)))
        return result


def _cells_within(roots: Cells, distances: FloatArray) -> FloatArray:
    """Return the box of all the cells that come within `distances` of the domain."""
    ground = np.empty((2, 2))
    for axis, (edges, distance) in enumerate(zip(roots.edges, distances, strict=True)):
        ends = np.searchsorted(edges, [-distance, 1 + distance]) - [1, 0]
        ground[axis] = edges[ends.clip(0, len(edges) - 1)]
    return ground
