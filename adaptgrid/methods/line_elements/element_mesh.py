"""Panels whose edges lie on kinks too, and whose narrow details a diffusion may excuse."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from adaptgrid.elements.smoothness import Discontinuities
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.line_elements.panel_mesh import PanelMesh, Panels
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.fitting import Allowance, Fitter
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray
from adaptgrid.survey.kinks import KinkFitter

# Panels merge at this share of the tolerance: far enough below it not to be split again.
_MERGING_SHARE = 0.1

# A snapshot merges panels at this share of the usual threshold, to spare the derivative.
_SNAPSHOT_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Elements(Panels):
    """The grid of an `ElementMesh`.

    Attributes:
        contains: Which points of the domain count as inside, if not all of them do.
        smoothing: A length over which errors are averaged. A narrower panel is allowed more.
    """

    periodic: bool = False
    contains: Callable[[FloatArray], BoolArray] | None = None
    smoothing: float = 0.0

    def mesh(self, region: Region) -> "ElementMesh":
        return _converted(super().mesh(region))

    def restore(self, region: Region, arrays: Arrays) -> "ElementMesh":
        return _converted(super().restore(region, arrays))


@dataclass(frozen=True, eq=False)
class ElementMesh(PanelMesh):
    """Panels on which values are continuous only to within the error, as Galerkin's are."""

    grid: Elements

    @cached_property
    def inside(self) -> BoolArray:
        return (self.grid.contains or self.region.contains)(self.points)

    @property
    def walls(self) -> FloatArray:
        """The edges between the unknown values and the given ones, or else both ends."""
        if not self.region.broken:
            return self.edges[[0, -1]]
        inside = np.pad(self.inside[:: self.grid.terms], 1)
        return np.asarray(self.edges[inside[1:] != inside[:-1]])

    def with_edges(self, edges: FloatArray, *, exhausted: bool = False) -> "ElementMesh":
        mesh = super().with_edges(edges, exhausted=exhausted)
        return self if mesh is self else _converted(mesh)

    def with_grid(self, **changes: Any) -> "ElementMesh":
        """Return the same panels, to be adapted by other rules."""
        mesh = replace(self, grid=replace(self.grid, **changes))
        vars(mesh).update(points=self.points, bases=self.bases)
        return mesh

    def jumps(self, values: FloatArray) -> Discontinuities:
        """Return the jumps of the values and of their derivatives at the edges."""
        least = self.grid.tol / self.region.weight(0, self.edges[:-1], self.edges[1:])
        least = np.minimum(least, self.grid.largest_error)
        return Discontinuities.of(self.interpolant(values), least, periodic=self.grid.periodic)

    def discontinuities(self, by_panel: FloatArray) -> FloatArray:
        orders = self.jumps(by_panel.reshape(len(self.points), -1)).orders
        return np.asarray(self.edges[1:-1][orders[1:-1].min(axis=1) == 0])

    def needed_edges(self, values: FloatArray, gain: FloatArray | None = None) -> FloatArray:
        """Return the edges without which the values would not be resolved."""
        fitter = self._fitter(gain, _MERGING_SHARE)
        return fitter.merge(self.interpolant(values), self.region.box[0])

    def snapshot(self, values: FloatArray) -> Snapshot:
        mesh = self.with_grid(tol=_SNAPSHOT_SHARE * self.grid.tol, contains=None, periodic=False)
        low, high = self.region.box[0]
        jumps = self.discontinuities(values)
        snapshot = PanelMesh.snapshot(mesh, values)
        return replace(snapshot, discontinuities=jumps[(jumps > low) & (jumps < high)])

    def _fitter(self, gain: FloatArray | None = None, share: float = 1.0) -> Fitter:
        return KinkFitter(**vars(super()._fitter(gain, share)))

    def _allowance(self, gain: FloatArray | None, share: float) -> Allowance:
        strict, length = super()._allowance(gain, share), self.grid.smoothing
        return lambda low, high, u: strict(low, high, u) * np.maximum(length / (high - low), 1.0)


def _converted(mesh: PanelMesh) -> ElementMesh:
    grid = cast(Elements, mesh.grid)
    return ElementMesh(grid, mesh.region, mesh.edges, mesh.probes, mesh.exhausted)
