"""Refinement and coarsening by hierarchical surplus, for panels and sparse grids.

A node that is added late inherits the error of the interpolant that it replaces. So the mesh also
resolves what is about to enter u, times the span over which that will accumulate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.thin_layers import hidden_layers
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.refinement.sources import ShiftedFeatures, Sources
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-14

#: The excess of an obstacle over u is resolved at this share of its height. That finds a peak
#: between the nodes, and leaves the errors of interpolation to the surpluses of u.
EXCESS_SHARE = 1 / 16


@dataclass(eq=False)
class SurplusAdaptation(AmplifiedErrors):
    """A mesh that resolves u, the forcing and the exterior.

    Attributes:
        perturbation: By how much to move u in order to see how the forcing depends on it.
        gain: The factor on every surplus.
        initial_gain: The factor on the initial values, whose smallest features may grow the most.
    """

    perturbation: float = 0.0
    gain: float = 1.0
    initial_gain: float = 1.0

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        mesh = cast(ProductMesh, coarsest)
        return mesh.resolve(lambda x: self.initial_gain * self.model.initial(x))

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        model, values = self.model, state.values
        if model.homogeneous:
            return state.mesh
        if not self.perturbation:
            samples = [(t, values) for t in times]
        else:
            # The middle of the step is sampled afterwards, and its start was with the step before.
            # A forcing that does not depend on x has no features but those of u.
            plain = model.uniform and (model.autonomous or model.given is None)
            samples = [] if (model.autonomous or plain) and state.time else [(times[0], values)]
            if not plain:
                samples.append((times[-1], values + self.perturbation))
        if not samples:
            return state.mesh
        system = system_on(state.mesh)
        amplification = self.amplification(system_on, state, times[-1])
        return self.resolve_sources(system, samples, amplification)

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        model, mesh, end = self.model, cast(ProductMesh, state.mesh), times[-1]
        amplification = amplification.after(step.values - state.values)
        columns = step.columns
        if model.forcing:
            columns.append(Sources(system, end, step.values, amplification.forcing_time).at_nodes())
        watched, gains = np.hstack(columns), self.gain * self.node_gains(amplification)

        finer = mesh
        if step.midpoint is not None and self.perturbation:
            # In a long step u takes values at which the forcing has not been sampled yet.
            samples = [(times[1], step.midpoint), (end, step.values)]
            samples += self.layer_samples(system, state, step, times)
            finer = self.resolve_sources(system, samples, amplification)
        lasting = gains * self.lasting_shares(system, end, amplification)
        if len(finer.points) == len(mesh.points):
            finer = finer.refine(watched, lasting)
        else:
            finer = self.refine_for_repeat(mesh, finer, watched, lasting)
        if len(finer.points) == len(mesh.points):
            finer = self.refine_for_shifted_features(finer, state, watched)
        if len(finer.points) == len(mesh.points):
            finer = self.refine_for_obstacle(finer, end, step.values)
        if len(finer.points) != len(mesh.points):
            return finer, True
        if end >= (1 - _SAME_TIME) * model.t_end:
            return finer, False
        return self.next_mesh(finer, watched, gains, state.values), False

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh = cast(ProductMesh, step.mesh or system.mesh)
        gains = self.gain * self.node_gains(amplification)
        gains = gains * self.lasting_shares(system, t, amplification)
        if step.mesh:  # Its nodes are no longer those of the gains.
            gains = np.full(len(step.values), gains.min())
        return len(mesh.refine(step.values / slack, gains).points) == len(mesh.points)

    def refine_for_repeat(
        self, mesh: ProductMesh, finer: ProductMesh, watched: FloatArray, gains: FloatArray
    ) -> ProductMesh:
        """Return the mesh on which to repeat a step, whose sources called for the `finer` one."""
        return finer

    def next_mesh(
        self, mesh: ProductMesh, watched: FloatArray, gains: FloatArray, before: FloatArray
    ) -> ProductMesh:
        """Return the mesh for the next step, after one that took u from `before` to `watched`."""
        return mesh.coarsen(watched, gains)

    def layer_samples(
        self, system: System, state: State, step: Step, times: list[float]
    ) -> list[tuple[float, FloatArray]]:
        """Return values within a step at which the forcing has a layer that no node has met."""
        if self.model.uniform:
            return []
        shares = hidden_layers(system, state.time, times[-1], state.values, step.values)
        return [(times[1], state.values + s * (step.values - state.values)) for s in shares]

    def refine_for_shifted_features(
        self, mesh: ProductMesh, state: State, watched: FloatArray
    ) -> ProductMesh:
        """Return the mesh refined for the first kernel whose shifts of the values it misses."""
        values, remaining = np.hstack([state.values, watched]), self.model.t_end - state.time
        for shifted in self._shifted_features:
            mesh = shifted.refine(mesh, values, remaining)
            if len(mesh.points) != len(values):
                break
        return mesh

    def refine_for_obstacle(self, mesh: ProductMesh, t: float, values: FloatArray) -> ProductMesh:
        """Return the mesh refined where the obstacle rises above u between the nodes."""
        if not self.model.obstacle:
            return mesh
        u, h = mesh.interpolant(values), self.model.lower_bound
        return mesh.resolve(lambda x: EXCESS_SHARE * np.maximum(h(t, x) - u(x), 0.0))

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        """Return the factor on each node's surplus. A user's threshold is taken as it is."""
        return np.ones(len(amplification.factors))

    def lasting_shares(
        self, system: System, t: float, amplification: ErrorAmplification
    ) -> FloatArray | float:
        """Return the share of an error at time t that the generator will not smooth away."""
        return 1.0

    def resolve_sources(
        self,
        system: System,
        samples: Sequence[tuple[float, FloatArray]],
        amplification: ErrorAmplification,
        *,
        initial: bool = False,
    ) -> ProductMesh:
        """Return the mesh refined until it resolves the sources at the times and values given.

        If those are the `initial` values, they are taken from the problem between the nodes.
        """
        mesh = cast(ProductMesh, system.mesh)
        parts = [Sources(system, t, u, amplification.forcing_time) for t, u in samples]
        together = mesh.interpolant(np.hstack([part.arguments for part in parts]))

        def sources(x: FloatArray) -> FloatArray:
            pairs = list(zip(parts, np.hsplit(together(x), len(parts)), strict=True))
            for _, arguments in pairs if initial else ():
                arguments[:, : self.model.components] = self.model.initial(x)
            return np.hstack([part(x, arguments) for part, arguments in pairs])

        return mesh.resolve(sources, gain=self.node_gains(amplification))

    @cached_property
    def _shifted_features(self) -> list[ShiftedFeatures]:
        measures = [*map(SignedMeasure.of, self.model.kernels), *self.model.convolution_measures]
        return [ShiftedFeatures(measure, extension_of(self.model)) for measure in measures]
