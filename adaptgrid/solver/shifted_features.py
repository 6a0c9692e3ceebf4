"""Copies of a narrow feature that a narrow peak of the kernel throws some way off.

Such an echo can fall between the nodes of a coarse cell, where no surplus sees it. Its place is
known, though: that of the feature, less that of the peak.
"""

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import Mesh
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.operators.jumps.line import line_basis
from adaptgrid.operators.jumps.weights import jump_matrix

_MOST_PEAKS = 16
_MOST_PROBES = 2_000


class Echoes:
    """Where echoes fall: `offsets` of shape (peaks, d), and on a line their `widths`."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        if kernel.dim == 1:
            self.offsets, self.widths = _peaks(measure_of(kernel).line)
        else:
            self.offsets = _shifts(kernel)

    def heard(self, mesh: Mesh, values: FloatArray, share: float) -> Mesh:
        """Return the mesh refined to hold the echoes of `values`, at `share` of their height."""
        if not len(self.offsets):
            return mesh
        if self._kernel.dim == 1:
            return self._on_line(mesh, share * values)
        # An unsmoothed copy is only there to be found, so it need not be resolved in full.
        present = mesh.interpolant(share / 16 * values)
        return mesh.resolve(lambda x: np.hstack([present(x + shift) for shift in self.offsets]))

    def _on_line(self, mesh: Mesh, values: FloatArray) -> Mesh:
        basis = line_basis(mesh)
        edges, widths = basis.edges, np.diff(basis.edges)
        x = (edges[:-1] + widths / 2)[:, None] - self.offsets.T
        cell = np.clip(np.searchsorted(edges, x) - 1, 0, len(widths) - 1)
        hidden = widths[cell] > (1 + basis.terms / 4) * np.maximum(widths[:, None], self.widths)
        probes = np.unique(x[hidden & (x > edges[0]) & (x < edges[-1])])
        if not len(probes):
            return mesh
        coefficients, line = mesh.coefficients(values), measure_of(self._kernel).line
        probes = probes[:: 1 + len(probes) // _MOST_PROBES, None]
        return mesh.resolve(lambda x: jump_matrix(line, basis, x[:, 0]) @ coefficients, probes)


def _peaks(line: PiecewiseDensity) -> tuple[FloatArray, FloatArray]:
    """Return the peaks of a density that stand apart from 0, and their widths."""
    widths = np.diff(line.edges)
    heights = np.pad(line.masses / widths, 1)
    tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    tops = tops[line.masses[tops] > 1e-14]
    if not len(tops):
        return np.empty((0, 1)), np.empty(0)
    offsets = line.edges[tops] + widths[tops] / 2
    # Panels shrink towards a kink or a pole, so a peak is as wide as its upper half is.
    slopes = np.searchsorted(tops[:-1] + np.diff(tops) / 2, np.arange(len(widths)))
    upper = heights[1:-1] >= heights[1 + tops][slopes] / 2
    spans = np.bincount(slopes, widths * upper, len(tops)).astype(float)
    apart = np.flatnonzero(np.abs(offsets) > 2 * spans)
    apart = apart[np.argsort(-heights[1 + tops[apart]], kind="stable")[:_MOST_PEAKS]]
    return offsets[apart, None], spans[apart]


def _shifts(kernel: Kernel) -> FloatArray:
    """Return the mean jumps of the kernel's parts that stand apart from 0."""
    shifts = []
    for _, law in measure_of(kernel).parts:
        marginals = [law.marginal(axis) for axis in range(kernel.dim)]
        mean = np.array([offsets @ chances for offsets, chances in marginals])
        squares = np.array([offsets**2 @ chances for offsets, chances in marginals])
        deviation = np.sqrt(np.maximum(squares - mean**2, 0.0))
        if (np.abs(mean) > 3 * deviation).any():
            shifts.append(mean)
    return np.reshape(shifts, (-1, kernel.dim))
