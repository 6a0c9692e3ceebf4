"""A stretched mesh that follows the solution, from data that may be too rough for it."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from adaptgrid.core.sampling import kronecker
from adaptgrid.core.types import FloatArray, Sampler
from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.grids.stretched.mesh import StretchedMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.stretched.system import StretchedSystem
from adaptgrid.operators.system import System
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.solver.adaptation import MeshAdaptation, SystemOn
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.methods.stretched.resolution import Resolver
from adaptgrid.solver.methods.stretched.surroundings import Window
from adaptgrid.solver.state import State
from adaptgrid.solver.step_control import Step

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
        values = (
            function(mesh.points) if self.panels is None else mesh.project(function, self.panels)
        )
        return self.window(mesh, values) if self.window else values

    def system(self, mesh: StretchedMesh) -> StretchedSystem:
        discretisation = Discretisation(self.model, Region.bare(self.model.box), mesh, False)
        missed = cache(partial(self._missed_source, mesh))

        def filtered(t: float, forcing: FloatArray) -> FloatArray:
            forcing = forcing + missed()
            return self.window(mesh, forcing) if self.window else forcing

        return StretchedSystem(discretisation, filtered)

    def _missed_source(self, mesh: StretchedMesh) -> FloatArray | float:
        """Return what the nodes miss of a constant source that jumps between them."""
        model = self.model
        if self.panels is None or model.uniform or not model.autonomous:
            return 0.0

        def source(x: FloatArray) -> FloatArray:
            return model.sources(0.0, x, np.zeros((len(x), model.components)), 1.0)

        return mesh.project(source, self.panels) - source(mesh.points)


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
        while True:
            values = self.nodal(mesh, data)
            if self.smooth_from:
                values = self.nodal.system(mesh).smoothed(values, self.smooth_from)
            finer = self.resolver.refined(mesh, values)
            if finer is mesh and probes is not None:
                finer = self.resolver.probed(mesh, values, data, probes)
            if finer is mesh or finer.exhausted:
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
