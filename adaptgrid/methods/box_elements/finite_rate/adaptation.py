"""The mesh of a diffusion from rough data: it resolves what is left of them at the kept times."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import cast

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.smoothing import Smoothing, heat_surplus
from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.box_elements.axis import DiscontinuousAxis
from adaptgrid.methods.box_elements.finite_rate.jumps import unfactorised_jumps
from adaptgrid.methods.box_elements.finite_rate.projection import Projection, SubcellCorrection
from adaptgrid.methods.box_elements.finite_rate.system import DiscontinuousSystem
from adaptgrid.methods.box_elements.mesh import DiscontinuousBox
from adaptgrid.methods.box_elements.refinement import (
    PROBES,
    BoxAdaptation,
    ByElement,
    Errors,
    straight_breaks,
)
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.method import Inefficient, Unresolved
from adaptgrid.stepping.state import State
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.probes import drift_probes

# In the mean norm, so many elements of an axis may each use up the tolerance.
_SHARING_ELEMENTS = 4

# In that norm the given values beside a wall count as a layer of this share of the domain.
_WALL_SHARE = 0.1

# The data are projected in an element whose surplus is above this share of the tolerance.
_ROUGH_SHARE = 0.1

# A cap of a curved jump that lies between two samples is missed. Their spacing is this many times
# that at which a cube of it would hold the tolerance.
_SEARCH_RATIO = 3.0

# The points at which the forcing is sampled, to find the time at which it varies most.
_SAMPLES = 1024

# A jump of the data within an element leaves the error DATA_RATIO · surplus · (δ / √(Dt))^k, for
# the spacing δ, as measured. k is 2 with the subcell correction, and otherwise 1.
_DATA_RATIO = 5


@dataclass(eq=False, kw_only=True)
class DiffusionAdaptation(BoxAdaptation[DiscontinuousAxis]):
    """A mesh that resolves the data and u, but for what diffusion erases by the next kept time.

    Attributes:
        may_hand_over: Whether to raise `Inefficient` if the nodes run out where nothing diffuses.
    """

    smoothing: Smoothing
    data: SpatialData
    may_hand_over: bool

    def system(self, mesh: DiscontinuousBox) -> DiscontinuousSystem:
        model, typical = self.model, self.smoothing.typical
        if mesh.exhausted and self.may_hand_over and typical.min() <= np.sqrt(EPS) * typical.max():
            raise Inefficient("does not resolve a jump or a kink where nothing diffuses")
        if reason := unfactorised_jumps(
            model, mesh.points[model.is_free(mesh.points, mesh.inside)]
        ):
            raise Unresolved(reason)
        stops, executor = model.given is not None, self.request.executor
        discretisation = Discretisation(model, mesh.region, mesh, stops, None, executor)
        return DiscontinuousSystem(discretisation, self._correction(mesh))

    @property
    def follows_u_alone(self) -> bool:
        return not self.data.exist

    def errors(self, mesh: DiscontinuousBox, values: FloatArray, t: float) -> ByElement:
        errors = []
        for axis in range(self.model.dim):
            surpluses = mesh.surpluses(values, axis)
            if self.smoothing.age(t) < 1:
                sizes = np.abs(mesh.by_element(values, axis)).max(axis=2).clip(self.data.size)
                surpluses *= surpluses > sizes * self._layer_surpluses(mesh, axis, t)
            errors.append(self.in_domain(mesh, axis, surpluses))
        return errors

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        mesh = self._cut_at_breaks(cast(DiscontinuousBox, coarsest), self.model.initial)
        return self._resolved(mesh, self.model.initial, partial(self.errors, t=0.0))

    def initial_values(self, mesh: Mesh) -> FloatArray:
        return self._projected(cast(DiscontinuousBox, mesh), self.model.initial)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        amplification, kept = super().amplification(system_on, state, t), self.smoothing.kept
        # The error of a step that passes a kept time counts in full.
        following = kept[np.searchsorted(kept, state.time, side="right").clip(0, len(kept) - 1)]
        lasting = self.smoothing.age(min(t, float(following))) ** self.smoothing.power
        return amplification.weighted(lasting)

    def axes(self, mesh: Mesh) -> list[FloatArray]:
        return [axis.nodes for axis in cast(DiscontinuousBox, mesh).factors]

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        mesh = cast(DiscontinuousBox, state.mesh)
        if not self.data.exist or (self.model.autonomous and state.time):
            return mesh
        data, kept = self.data.function(state, times[-1:]), self.smoothing.kept
        if state.time in self.data.starts:
            mesh = self._cut_at_breaks(mesh, data)
        t = float(kept[kept > state.time].min(initial=times[-1]))
        return self._resolved(mesh, data, partial(self._data_errors, t=t))

    def _cut_at_breaks(self, mesh: DiscontinuousBox, function: Sampler) -> DiscontinuousBox:
        edges = [axis.edges for axis in mesh.factors]
        breaks = straight_breaks(function, mesh.region, edges, self.refinement.tol)
        return self.refinement.cut(mesh, breaks)

    def _resolved(
        self, mesh: DiscontinuousBox, function: Sampler, errors: Errors[DiscontinuousAxis]
    ) -> DiscontinuousBox:
        region, outer = mesh.region, np.array([axis.edges[[0, -1]] for axis in mesh.factors])
        parts = [scattered(region.box, PROBES), scattered(outer, PROBES // 4), drift_probes(region)]
        if region.features is not None:
            parts.append(region.features.clip(*outer.T))
        x = np.vstack(parts)
        return self.refinement.resolved(
            mesh, lambda own: function(own.points), errors, (x, function(x))
        )

    def _data_errors(self, mesh: DiscontinuousBox, values: FloatArray, t: float) -> ByElement:
        """Return the errors from sources and coefficients, whose detail the diffusion averages."""
        power, errors = 1 if self.data.edges_move or self.data.has_coefficients else 2, []
        for k, (axis, length) in enumerate(zip(mesh.factors, self._lengths(t), strict=True)):
            shares = np.minimum(_DATA_RATIO * (axis.widths / (axis.terms * length)) ** power, 1.0)
            surpluses = shares[:, None] * mesh.surpluses(values, k)
            errors.append(self.in_domain(mesh, k, surpluses, given_weight=1.0))
        return errors

    def in_domain(
        self, mesh: DiscontinuousBox, axis: int, sizes: FloatArray, given_weight: float = 0.0
    ) -> FloatArray:
        """Errors in the values that the exterior gives count by `given_weight`."""
        relevance, volumes = [], []
        for own, weights in zip(mesh.factors, mesh.element_weights, strict=True):
            relevance.append(np.repeat(weights, own.terms) * np.where(own.free, 1.0, given_weight))
            # Of the given values in a margin, those at the wall matter most, however thin it is.
            at_wall = ~own.free & (np.roll(own.free, 1) | np.roll(own.free, -1))
            volumes.append(own.masses / np.ptp(own.ends) + _WALL_SHARE * at_wall)
        nodes = mesh.factors[axis].stencils
        along, shares = relevance.pop(axis)[nodes[:, 0]], volumes.pop(axis)[nodes].sum(axis=1)
        across = reduce(np.minimum.outer, relevance).ravel()
        weighted = sizes.max(axis=0) * np.minimum.outer(along, across)
        if self.request.norm == "max":
            return np.asarray(weighted.max(axis=1))
        masses = reduce(np.multiply.outer, volumes).ravel()
        means = weighted @ masses / (across @ masses)
        return np.asarray(means * np.minimum(_SHARING_ELEMENTS * shares, 1.0))

    def _layer_surpluses(self, mesh: DiscontinuousBox, axis: int, t: float) -> FloatArray:
        """Return the surpluses of a unit jump that has diffused up to time t, and will go on.

        They are 0 on an element that is too wide for that layer even at the next kept time.
        """
        smoothing, own = self.smoothing, mesh.factors[axis]
        diffusivities = smoothing.diffusivities(t, mesh.points)[:, :, axis]
        means = mesh.by_element(diffusivities, axis).mean(axis=2)
        widths = own.widths[:, None] / np.sqrt(means * smoothing.span(t)[1])
        now = heat_surplus(widths / np.sqrt(max(smoothing.age(t), EPS)), own.terms)
        return np.asarray(now * (widths <= smoothing.width(t, self.refinement.tol, own.terms)))

    def _projected(self, mesh: DiscontinuousBox, function: Sampler) -> FloatArray:
        """Return the nodal values of a function, or its projection where it is rough."""
        from scipy.ndimage import binary_dilation

        values, tol = function(mesh.points), self.refinement.tol
        pairs = zip(mesh.element_weights, mesh.factors, strict=True)
        weights = reduce(np.minimum.outer, [own * axis.free[:: axis.terms] for own, axis in pairs])
        rough = weights * mesh.element_surpluses(values) > _ROUGH_SHARE * tol
        spacing = _SEARCH_RATIO * (tol / self.data.size) ** (1 / (self.model.dim + 1))
        projection = Projection(function, mesh, tol, self._lengths(0.0), spacing)
        # A jump may reach into the next element, between its nodes.
        return projection(values, binary_dilation(rough) & (weights > 0))

    def _correction(self, mesh: DiscontinuousBox) -> SubcellCorrection | None:
        """Return the correction for a forcing that jumps within elements, if it has one."""
        if not self.model.forcing or self.model.uniform or self.data.edges_move:
            return None
        projected = self._projected(mesh, self._forcing_sample)[:, 0]
        nodal = self._forcing_sample(mesh.points)[:, 0]
        correction = SubcellCorrection.of(self.model, mesh, nodal, projected)
        return correction if len(correction.nodes) else None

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

    def _lengths(self, t: float) -> FloatArray:
        """Return for each axis the length √(Dt) over which u is averaged, or else a small one."""
        lengths = np.sqrt(self.smoothing.typical.max(axis=0) * self.smoothing.span(t)[1])
        return np.asarray(np.maximum(lengths, np.sqrt(EPS) * np.ptp(self.model.box, axis=1)))
