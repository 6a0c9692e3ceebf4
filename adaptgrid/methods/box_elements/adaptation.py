"""Refinement of product elements: the panels of each axis are halved where a surplus is large."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import cast

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.galerkin import Line
from adaptgrid.elements.smoothing import Smoothing, heat_surplus
from adaptgrid.grids.mesh import Mesh
from adaptgrid.methods.box_elements.features import aligned_breaks, hidden_features
from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.methods.box_elements.moments import Projection
from adaptgrid.methods.box_elements.subcell import SubcellCorrection
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# In the mean norm, so many panels of an axis may each use up the tolerance.
_SHARING_PANELS = 4

# In that norm the given values beside a wall count as a layer of this share of the domain.
_WALL_SHARE = 0.1

# Round-off in a surplus, in units of that of the values.
_NOISE_UNITS = 1000

# The data are projected in an element whose surplus is above this share of the tolerance.
_ROUGH_SHARE = 0.1

# A cap of a curved jump that lies between two samples is missed. Their spacing is this many times
# that at which a cube of it would hold the tolerance.
_SEARCH_RATIO = 3.0

# The points at which the forcing is sampled, to find the time at which it varies most.
_SAMPLES = 1024

# A jump of the data within elements leaves an error of this many times their surplus, times a power
# of the spacing over the length of the diffusion, as measured.
_DATA_RATIO = 5


@dataclass(eq=False, kw_only=True)
class ProductAdaptation(AmplifiedErrors):
    """A mesh that resolves u, except for what the diffusion will erase by the next kept time."""

    tol: float
    norm: ErrorNorm
    smoothing: Smoothing
    data: SpatialData

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        mesh, initial = cast(ProductElementMesh, coarsest), self.model.initial
        mesh = mesh.cut_at(aligned_breaks(mesh, initial, self.tol))
        return self._resolved(mesh, initial, 0.0, of_data=False)

    def initial_values(self, mesh: Mesh) -> FloatArray:
        return self._projected(cast(ProductElementMesh, mesh), self.model.initial)

    def correction(self, mesh: ProductElementMesh) -> SubcellCorrection | None:
        """Return the correction for a forcing that jumps within elements, if it has one."""
        if not self.model.forcing or self.model.uniform or self.data.edges_move:
            return None
        projected = self._projected(mesh, self._forcing_sample)[:, 0]
        nodal = self._forcing_sample(mesh.points)[:, 0]
        correction = SubcellCorrection.of(self.model, mesh, nodal, projected)
        return correction if len(correction.nodes) else None

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        amplification = super().amplification(system_on, state, t)
        lasting = self.smoothing.age(t) ** self.smoothing.power
        return replace(amplification, factors=lasting * amplification.factors)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        mesh = cast(ProductElementMesh, state.mesh)
        if not self.data.exist or (self.model.autonomous and state.time):
            return mesh
        data = self.data.function(state, times[-1:])
        if state.time in self.data.starts:
            mesh = mesh.cut_at(aligned_breaks(mesh, data, self.tol))
        return self._resolved(mesh, data, times[-1], of_data=True)

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh = cast(ProductElementMesh, state.mesh)
        finer = self._refined(mesh, step.values, times[-1], of_data=False)
        return finer, len(finer.points) > len(mesh.points)

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        if not t:
            return self.initial_values(new)
        values = cast(ProductElementMesh, old).values_on(cast(ProductElementMesh, new), values)
        if self.model.given:
            values[~new.inside] = self.model.given(new.points[~new.inside], t)
        return values

    def _projected(self, mesh: ProductElementMesh, function: Sampler) -> FloatArray:
        """Return the nodal values of a function, or its projection where it is rough."""
        from scipy.ndimage import binary_dilation

        values, pairs = function(mesh.points), zip(mesh.panel_weights, mesh.within, strict=True)
        known = [
            own * (within[:: mesh.grid.terms] | (not self.model.given)) for own, within in pairs
        ]
        weights = reduce(np.minimum.outer, known)
        rough = weights * mesh.element_surpluses(values) > _ROUGH_SHARE * self.tol
        spacing = _SEARCH_RATIO * (self.tol / self.data.size) ** (1 / (self.model.dim + 1))
        projection = Projection(function, mesh, self.tol, self._lengths(0.0), spacing)
        # A jump may reach into the next element, between its nodes.
        return projection(values, binary_dilation(rough) & (weights > 0))

    @cached_property
    def _forcing_sample(self) -> Sampler:
        """One column of the forcing, at a fixed u and at the time at which it varies most."""
        model, x = self.model, scattered(self.model.box, _SAMPLES)
        level = model.initial(x).mean(axis=0) + self.data.size / np.pi
        mixture = np.sqrt(1 + np.arange(model.components))[:, None]

        def sample(t: float, x: FloatArray) -> FloatArray:
            u = np.broadcast_to(level, (len(x), len(level)))
            return model.sources(t, x, u, self.data.duration) @ mixture

        stops = np.union1d(self.data.starts, model.t_end)
        times = stops[:-1] + np.diff(stops) / np.pi
        return partial(sample, max(times.tolist(), key=lambda t: np.ptp(sample(t, x))))

    def _resolved(
        self, mesh: ProductElementMesh, function: Sampler, t: float, *, of_data: bool
    ) -> ProductElementMesh:
        while True:
            values = function(mesh.points)
            finer = self._refined(mesh, values, t, of_data=of_data)
            if finer is mesh:
                finer = mesh.cut_at(hidden_features(mesh, function, values, self.tol))
            if finer is mesh:
                return mesh
            mesh = finer

    def _refined(
        self, mesh: ProductElementMesh, values: FloatArray, t: float, *, of_data: bool
    ) -> ProductElementMesh:
        """Return the mesh with each panel halved that does not resolve u, or else the data."""
        table, cuts = mesh.table(values), []
        for axis, edges in enumerate(mesh.edges):
            widths = np.diff(edges)
            sizes = np.abs(mesh.by_panel(table, axis)).max(axis=2)
            surpluses = np.maximum(mesh.surpluses(table, axis) - _NOISE_UNITS * EPS * sizes, 0.0)
            if of_data:
                # The diffusion averages what the nodes miss of a source or a coefficient.
                shares = widths / (mesh.grid.terms * self._lengths(t)[axis])
                corrected = not (self.data.edges_move or self.data.has_coefficients)
                shares = _DATA_RATIO * shares ** (2 if corrected else 1)
                surpluses *= np.minimum(shares, 1.0)[:, None]
            elif self.smoothing.age(t) < 1:
                sizes = np.maximum(sizes, self.data.size)
                surpluses *= surpluses > sizes * self._excused(mesh, axis, t)
            errors = self._errors(mesh, axis, surpluses.max(axis=0), of_data=of_data)
            cuts.append((edges[:-1] + widths / 2)[errors > self.tol])
        return mesh.cut_at(cuts)

    def _errors(
        self, mesh: ProductElementMesh, axis: int, surpluses: FloatArray, *, of_data: bool
    ) -> FloatArray:
        """Return the error of each panel of an axis, from its surpluses at the other nodes."""
        terms, sides, relevance, volumes = mesh.grid.terms, np.ptp(self.model.box, axis=1), [], []
        for k, (edges, within) in enumerate(zip(mesh.edges, mesh.within, strict=True)):
            given = ~within & (self.model.given is not None)
            # Of the given values in a margin, those at the wall matter most, however thin it is.
            relevance.append(np.repeat(mesh.panel_weights[k], terms) * (of_data | ~given))
            volumes.append(Line(edges, terms).weights / sides[k])
            volumes[-1][given & (np.roll(within, 1) | np.roll(within, -1))] += _WALL_SHARE
        own, shares = relevance.pop(axis)[::terms], volumes.pop(axis).reshape(-1, terms).sum(axis=1)
        across = reduce(np.minimum.outer, relevance).ravel()
        weighted = surpluses * np.minimum.outer(own, across)
        if self.norm == "max":
            return np.asarray(weighted.max(axis=1))
        weights = reduce(np.multiply.outer, volumes).ravel()
        means = weighted @ weights / (across @ weights)
        return np.asarray(means * np.minimum(_SHARING_PANELS * shares, 1.0))

    def _excused(self, mesh: ProductElementMesh, axis: int, t: float) -> FloatArray:
        """Return the share of |u| that a young layer may leave in each of the `surpluses`.

        It is 0 on a panel that is too wide for the layer even when that has matured.
        """
        smoothing, terms = self.smoothing, mesh.grid.terms
        diffusivities = smoothing.diffusivities(t, mesh.points)[:, :, axis]
        means = mesh.by_panel(mesh.table(diffusivities), axis).mean(axis=2)
        widths = np.diff(mesh.edges[axis])[:, None] / np.sqrt(means * smoothing.span(t)[1])
        young = heat_surplus(widths / np.sqrt(max(smoothing.age(t), EPS)), terms)
        return np.asarray(young * (widths <= smoothing.width(t, self.tol, terms)))

    def _lengths(self, t: float) -> FloatArray:
        """Return for each axis a length over which u is averaged, or else a small one."""
        lengths = np.sqrt(self.smoothing.typical.max(axis=0) * self.smoothing.span(t)[1])
        return np.asarray(np.maximum(lengths, np.sqrt(EPS) * np.ptp(self.model.box, axis=1)))
