"""∫ v(x + e) w(e) de on cut cells: v is spread on a lattice, multiplied by FFT, and collected.

A kernel with a fat tail is split by wave number, as in multilevel summation. Each band reaches
only a few dozen of its wavelengths, so the longer waves take coarser lattices over wider ground.
All lengths are shares of the domain's sides.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from adaptgrid.methods.cut_cells.bandwidth import Bandwidth, smooth_order
from adaptgrid.methods.cut_cells.mesh import CutCellMesh
from adaptgrid.methods.cut_cells.spline_transfer import Lattice, SplineTransfer
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, ComplexArray, FloatArray, Sampler
from adaptgrid.survey.curves.partition import UNIT_SQUARE
from adaptgrid.survey.curves.tree import Cells

# Each band reaches this many times as far as the one before.
_BAND_RATIO = 3.0

# The first band reaches BULK_MULTIPLE * r, where P(|e| > r) = BULK_TAIL: 5σ for a Gaussian.
_BULK_MULTIPLE = 3.0
_BULK_TAIL = 0.05

# It reaches at least this share of the domain, below which a further band would not pay.
_LEAST_NEAR = 0.5

# Bands are parted by the filter exp(−(k / cutoff)^FILTER_POWER), which is compact in k and in x.
_FILTER_POWER = 6

# With cutoff = CUTOFF / r, what it takes from a smooth tail is CUTOFF_ERROR at the distance r.
_CUTOFF = 50.0
_CUTOFF_ERROR = 1e-9

# A band's lattice holds the waves up to this multiple of its cutoff, where the filter is e⁻⁶⁴.
_CUTOFF_ROOM = 2.0

# The share of a jump in the waves at the cutoff. Their aliases may call for a finer lattice.
_SHARE_AT_CUTOFF = 0.15

# Its splines are of a higher order, by so much, than those for a smooth kernel.
_EXTRA_ORDER = 2

# A rough kernel's waves above this share of the highest do not get far, so they may take a band.
_SHORTEST_WAVES = 1 / 12

# That band pays if it shortens each side of their lattice by this factor.
_LEAST_SAVING = 1.25

# Such waves come from an edge of the kernel, which is looked for up to this many sides away.
_FARTHEST_EDGE = 8.0

# The share of the allowed error that is spent on jumps that wrap around the lattice.
_WRAP_SHARE = 0.03

# The eighth difference, scaled to keep the shortest wave. It keeps 1/16 of one twice as long.
_HIGH_PASS = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 256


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
                table = np.sum(np.split(np.pad(table, padding), -(-length // period), axis), axis=0)
        spectrum = fft.fft(fft.rfft(table, self.period[1]), self.period[0], 0, overwrite_x=True)
        spectrum *= self._multiplier
        lines = _repeated(fft.ifft(spectrum, axis=0, overwrite_x=True), self.lattice.shape[0], 0)
        return _repeated(fft.irfft(lines, self.period[1]), self.lattice.shape[1], 1)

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
            else np.outer(*(_low_pass(waves[k] / cutoff[k]) for k in range(2)))
            for cutoff, default in zip(self.cutoffs, (1.0, 0.0), strict=True)
        ]
        return np.asarray(transform * ((passed[0] - passed[1]) / np.outer(*splines)))


@dataclass(frozen=True, eq=False)
class LatticeConvolution:
    """The lattices for one measure, which serve all the meshes of a run.

    Attributes:
        bands: The finest comes first.
        error: What the lattices were chosen for, at a unit jump.
    """

    bands: tuple[_Band, ...]
    error: float

    @classmethod
    def periodic(cls, bandwidth: Bandwidth, error: float) -> "LatticeConvolution":
        """Return the convolution on one period, to within `error` at a unit jump."""
        counts = np.maximum(1 / bandwidth.spacing(error), len(_HIGH_PASS))
        first, second = (fft.next_fast_len(int(count) + 1) for count in counts)
        order = bandwidth.order(error)
        lattice = Lattice(
            np.zeros(2), 1 / np.array([first, second]), (first + order, second + order), order
        )
        return cls((_Band(bandwidth, UNIT_SQUARE, lattice, (first, second), (None, None)),), error)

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
        cutoff = _CUTOFF * (np.log(_WRAP_SHARE * error) / np.log(_CUTOFF_ERROR)) ** (
            1 - 1 / _FILTER_POWER
        )

        def add(ground: FloatArray, padding: FloatArray, lower: FloatArray | None) -> None:
            nonlocal spacing, order, upper
            counts = np.maximum(np.diff(ground)[:, 0] / spacing, len(_HIGH_PASS))
            shape = counts.astype(np.int64) + order
            first, second = (
                fft.next_fast_len(int(count) + 1, real=True) for count in shape + padding / spacing
            )
            lattice = Lattice(ground[:, 0], spacing, (int(shape[0]), int(shape[1])), order)
            bands.append(_Band(bandwidth, ground, lattice, (first, second), (upper, lower)))
            if lower is not None:
                order, upper = smooth_order(error) + _EXTRA_ORDER, lower
                room = max((1 + (2 * _SHARE_AT_CUTOFF / error) ** (1 / order)) / 2, _CUTOFF_ROOM)
                spacing = np.maximum(spacing, np.pi / (room * lower))

        near = np.maximum(_BULK_MULTIPLE * bandwidth.reach(_BULK_TAIL), bulk).clip(_LEAST_NEAR)
        if bandwidth.rough:
            lower = _SHORTEST_WAVES * np.pi / spacing
            ground = _cells_within(roots, distance := _reach_above(bandwidth, lower, reach, error))
            sides = np.diff(ground)[:, 0] + distance, np.diff(roots.cover)[:, 0] + reach
            if (_LEAST_SAVING * sides[0] < sides[1]).all() and (lower > cutoff / near).all():
                add(ground, distance, lower)
        while (reach > _BAND_RATIO * near).any():
            add(_cells_within(roots, near), near, cutoff / near)
            near = _BAND_RATIO * near
        add(roots.cover, reach, None)
        return cls(tuple(bands), error)

    @property
    def rough(self) -> bool:
        return self.bands[0].bandwidth.rough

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
        self._mesh, self._weights, cells = mesh, mesh.weights, mesh.patches.cells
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

    def defects(self, column: FloatArray) -> FloatArray:
        """Return two errors of the convolution, at `mesh.probes`, in shape (2, patches, probes).

        The first is that of the patches' polynomials against the finest lattice. The second is the
        part in that lattice's shortest waves, which is about as large as the part that it misses.
        """
        (band, transfer), mesh = self._stages[0], self._mesh
        table = band.convolve(transfer.spread(self._weights * column))
        held = band.holds(mesh.patches.cells)
        defects = np.stack([at(table) for at in self._at_probes]).reshape(3, len(held), -1)
        defects = np.stack([defects[0], defects[1] + defects[2]])
        defects[0] -= mesh.at_probes(transfer.collect(table))
        return defects * held[:, None]

    @cached_property
    def _at_probes(self) -> list[Sampler]:
        """The maps from a spline to its values, and to those of its shortest waves by axis."""
        lattice, same = self._stages[0][0].lattice, np.ones(1)
        pairs = (same, same), (_HIGH_PASS, same), (same, _HIGH_PASS)
        return [lattice.evaluator(self._mesh.probes, stencils) for stencils in pairs]


def _low_pass(ratios: FloatArray) -> FloatArray:
    return np.exp(-(ratios**_FILTER_POWER))


def _reach_above(
    bandwidth: Bandwidth, cutoffs: FloatArray, reach: FloatArray, error: float
) -> FloatArray:
    """Return how far the waves just above the cutoffs carry more than `error` of a unit jump."""
    distances = np.empty(2)
    for axis, cutoff in enumerate(cutoffs):
        period = 2 * min(reach[axis], _FARTHEST_EDGE) + 2 * _CUTOFF / cutoff
        count = fft.next_fast_len(int(_CUTOFF_ROOM**2 * cutoff * period / np.pi) + 1)
        waves = 2 * np.pi * fft.fftfreq(count, period / count)
        axes = [waves / bandwidth.widths[axis], np.zeros(1)][:: 1 - 2 * axis]
        transform = bandwidth.measure.transform_on_grid(axes).ravel() / bandwidth.measure.norm
        passed = _low_pass(waves / (_CUTOFF_ROOM * cutoff)) - _low_pass(waves / cutoff)
        response = np.abs(fft.ifft(transform * passed / np.maximum(np.abs(waves), waves[1])))
        response *= count / period
        offsets = np.abs(fft.fftfreq(count, 1 / period))
        distances[axis] = offsets[response > error].max(initial=0.0)
    return distances


def _repeated(table: FloatArray, length: int, axis: int) -> FloatArray:
    """Return the first `length` entries along an axis of a periodic table."""
    if length > table.shape[axis]:
        return table.take(np.arange(length), axis, mode="wrap")
    return np.ascontiguousarray(table[:length] if axis == 0 else table[:, :length])


def _cells_within(roots: Cells, distances: FloatArray) -> FloatArray:
    """Return the box of all the cells that come within `distances` of the domain."""
    ground = np.empty((2, 2))
    for axis, (edges, distance) in enumerate(zip(roots.edges, distances, strict=True)):
        ends = np.searchsorted(edges, [-distance, 1 + distance]) - [1, 0]
        ground[axis] = edges[ends.clip(0, len(edges) - 1)]
    return ground
