"""Refinement for the copies of a narrow feature that a narrow peak of the kernel shifts elsewhere.

Such a copy can fall between the nodes of a coarse cell, where no surplus sees it. Its place is
known, though: that of the feature, less that of the peak.
"""

from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.weights import jump_matrix, line_basis
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.methods.line_elements.panel_mesh import PanelMesh
from adaptgrid.numerics.types import BoolArray, FloatArray

# With more peaks or probes than these, the probing would cost more than the step.
_MOST_PEAKS, _MOST_PROBES = 16, 2_000

# A peak of less probability shifts nothing above round-off.
_LEAST_MASS = 1e-14

# A peak shifts a feature clear of itself from this many of its widths, or deviations, off 0.
_WIDTHS_APART, _DEVIATIONS_APART = 2, 3

# In several dimensions a copy is not smoothed by the kernel, so it is only resolved far enough to
# be found: at this share of its height.
_UNSMOOTHED_SHARE = 1 / 16


class ShiftedFeatures:
    """The shifts that one kernel, or the weight of one convolution, makes."""

    def __init__(self, measure: SignedMeasure, extension: Extension) -> None:
        self._measure, self._extension = measure, extension
        if len(measure.support) == 1:
            self._offsets, self._widths, self._distinct = _peaks(self._measure.line)
            self._refine = self._by_exact_jump
        else:
            self._offsets, self._refine = _mean_jumps(self._measure), self._by_translation

    def refine(self, mesh: ProductMesh, values: FloatArray, duration: float) -> ProductMesh:
        """Return the mesh refined to hold the copies of `values` that arise within `duration`."""
        if not len(self._offsets):
            return mesh
        return self._refine(mesh, min(1.0, self._measure.norm * duration) * values)

    def _by_translation(self, mesh: ProductMesh, values: FloatArray) -> ProductMesh:
        function, place = mesh.interpolant(_UNSMOOTHED_SHARE * values), self._extension.points
        return mesh.resolve(lambda x: np.hstack([function(place(x + e)) for e in self._offsets]))

    def _by_exact_jump(self, mesh: ProductMesh, values: FloatArray) -> ProductMesh:
        basis = line_basis(mesh)
        edges, widths = basis.edges, np.diff(basis.edges)
        x = self._extension.points((edges[:-1] + widths / 2)[:, None] - self._offsets.T)
        cell = np.clip(np.searchsorted(edges, x) - 1, 0, len(widths) - 1)
        # A cell sees a copy that is as wide as about four of its nodes' spacings.
        hidden = widths[cell] > (1 + basis.terms / 4) * np.maximum(widths[:, None], self._widths)
        if isinstance(mesh, PanelMesh):
            hidden &= self._distinct
        probes = np.unique(x[hidden & (x > edges[0]) & (x < edges[-1])])
        if not len(probes):
            return mesh
        coefficients = mesh.coefficients(values)
        line, basis = self._extension.along(0, self._measure.line, basis)
        probes = probes[:: 1 + len(probes) // _MOST_PROBES, None]
        return mesh.resolve(lambda x: jump_matrix(line, basis, x[:, 0]) @ coefficients, probes)


@lru_cache(maxsize=8)
def _peaks(line: PiecewiseDensity) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the peaks of a density that stand apart from 0, their widths, and which are distinct.

    The others are among the many ripples of a noisy table, whose copies no panel can miss.
    """
    widths = np.diff(line.edges)
    heights = np.concatenate([[0.0], line.masses / widths, [0.0]])
    tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    tops = tops[line.masses[tops] > _LEAST_MASS]
    if not len(tops):
        return np.empty((0, 1)), np.empty(0), np.empty(0, bool)
    offsets = line.edges[tops] + widths[tops] / 2
    # Panels shrink towards a kink or a pole, so a peak is as wide as its upper half is.
    nearest = np.searchsorted(tops[:-1] + np.diff(tops) / 2, np.arange(len(widths)))
    upper = heights[1:-1] >= heights[1 + tops][nearest] / 2
    spans = np.bincount(nearest, widths * upper, len(tops)).astype(float)
    apart = np.flatnonzero(np.abs(offsets) > _WIDTHS_APART * spans)
    apart = apart[np.argsort(-heights[1 + tops[apart]], kind="stable")[:_MOST_PEAKS]]
    distinct = (np.bincount(nearest, ~upper, len(tops)) > 0) | (len(tops) <= _MOST_PEAKS)
    return offsets[apart, None], spans[apart], distinct[apart]


def _mean_jumps(measure: SignedMeasure) -> FloatArray:
    """Return the mean jumps of those of a kernel's parts that stand apart from 0."""
    dim, shifts = len(measure.support), []
    for _, law in measure.parts:
        marginals = [law.marginal(axis) for axis in range(dim)]
        mean = np.array([offsets @ weights for offsets, weights in marginals])
        squares = np.array([offsets**2 @ weights for offsets, weights in marginals])
        deviation = np.sqrt(np.maximum(squares - mean**2, 0.0))
        if (np.abs(mean) > _DEVIATIONS_APART * deviation).any():
            shifts.append(mean)
    return np.reshape(shifts, (-1, dim))
