"""A stretched mesh that follows the solution, from data that may be too rough for it."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.methods.box_elements.stretched.resolution import Resolver
from adaptgrid.methods.box_elements.stretched.surroundings import Window
from adaptgrid.methods.box_elements.stretched.system import StretchedSystem
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.missed_data import MissedData, source_of
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The nodes at which the forcing is linearised.
_LINEARISED_NODES = 2048


@dataclass(frozen=True, eq=False)
class NodalData:
    """How the problem's functions become values at the nodes.

    Attributes:
        panels: If the data are rough, the edges along each axis of the rule that projects them.
        window: If they oscillate out to infinity, where they are replaced by their mean.
    """

    model: Model
    panels: list[FloatArray] | None
    window: Window | None

    def __call__(self, mesh: StretchedMesh, function: Sampler) -> FloatArray:
        values = self._project(mesh, function)
        return self.window(mesh, values) if self.window else values

    def system(self, mesh: StretchedMesh) -> StretchedSystem:
        discretisation = Discretisation(self.model, Region.bare(self.model.box), mesh, False)
        source, project = partial(source_of, self.model), partial(self._project, mesh)
        missed = cache(partial(MissedData, self.model, source, mesh.points, project))

        def filtered(t: float, forcing: FloatArray) -> FloatArray:
            if self.panels is not None and not self.model.uniform:
                forcing = forcing + missed()(t)
            return self.window(mesh, forcing) if self.window else forcing

        return StretchedSystem(discretisation, filtered)

    def _project(self, mesh: StretchedMesh, function: Sampler) -> FloatArray:
        return function(mesh.points) if self.panels is None else mesh.project(function, self.panels)


@dataclass(eq=False)
class StretchedAdaptation(MeshAdaptation):
    """A mesh that resolves u from the time `smooth_from` on, when jumps have smoothed its data."""

    model: Model
    resolver: Resolver
    nodal: NodalData
    smooth_from: float

    def resolved(
        self, mesh: StretchedMesh, data: Sampler, probes: FloatArray | None = None
    ) -> StretchedMesh:
        """Return a mesh that resolves the data, as they are at that time, and at any `probes`."""
        samples = None if probes is None else (probes, data(probes))
        while True:
            values = self.nodal(mesh, data)
            if self.smooth_from:
                values = self.nodal.system(mesh).smoothed(values, self.smooth_from)
            finer = self.resolver.refined(mesh, values, samples)
            if finer is mesh or finer.exhausted:
                return finer
            mesh = finer

    def resolved_for_source(self, mesh: StretchedMesh, duration: float) -> StretchedMesh:
        """Return a mesh that resolves what g(t, x, 0) adds to u in that time."""
        source = partial(source_of, self.model, self.model.t_end / np.pi)
        while True:
            values = self.nodal.system(mesh).driven(self.nodal(mesh, source), duration)
            if (finer := self.resolver.refined(mesh, values)) is mesh or finer.exhausted:
                return finer
            mesh = finer

    def initial_values(self, mesh: Mesh) -> FloatArray:
        assert isinstance(mesh, StretchedMesh)
        return self.nodal(mesh, self.model.initial)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        model, remaining = self.model, self.model.t_end - state.time
        if not model.forcing:
            return ErrorAmplification(remaining, np.ones(1))
        rows = (len(state.values) * kronecker(_LINEARISED_NODES, 1)[:, 0]).astype(np.int64)
        inputs = rows_of(system_on(state.mesh).inputs(t, state.values), rows)
        x, u = state.mesh.points[rows], state.values[rows]
        model.checked_forcing(t, x, u, inputs)
        return replace(
            ErrorAmplification.bound(model, x, t, u, remaining, inputs), factors=np.ones(1)
        )

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        assert isinstance(system, StretchedSystem)
        values = system.smoothed(step.values, max(self.smooth_from - times[-1], 0.0))
        finer = self.resolver.refined(system.mesh, values)
        return finer, finer.size > system.mesh.size

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        assert isinstance(old, StretchedMesh)
        assert isinstance(new, StretchedMesh)
        return old.resample(values, new) if t else self.initial_values(new)
