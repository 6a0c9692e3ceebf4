"""Refinement and coarsening by hierarchical surplus, for panels and sparse grids.

A node that is added late inherits the error of the interpolant that it replaces. So the mesh also
resolves what is about to enter u, times the span over which that will accumulate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.operators.system import System
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.solver.adaptation import MeshAdaptation, SystemOn
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.shifted_features import ShiftedFeatures
from adaptgrid.solver.state import State
from adaptgrid.solver.step_control import Step

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-14


@dataclass(eq=False)
class AmplifiedErrors(MeshAdaptation):
    """A fixed mesh, with steps that allow for the growth of their errors.

    Attributes:
        least_factor: The growth of errors to be assumed, even where the forcing shows none yet.
    """

    model: Model
    least_factor: float = 1.0

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        neutral = super().amplification(system_on, state, t)
        if not self.model.forcing:
            return neutral
        system, factors = system_on(state.mesh), neutral.factors
        free, remaining = system.free, neutral.forcing_time
        x, u = state.mesh.points[free], state.values[free]
        inputs = rows_of(system.inputs(t, state.values), free)
        bound = ErrorAmplification.bound(self.model, x, t, u, remaining, inputs)
        factors[free] = bound.factors
        # A factor below 1 marks a blow-up, which has outgrown every faint detail.
        factors = np.where(factors < 1, factors, factors.clip(self.least_factor))
        return replace(bound, factors=factors)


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
        if self.model.homogeneous:
            return state.mesh
        samples = [(t, state.values) for t in times]
        if self.perturbation:
            # The middle of the step is sampled afterwards.
            samples = [samples[0], (times[-1], state.values + self.perturbation)]
        amplification = self.amplification(system_on, state, times[-1])
        return self._resolve_sources(system_on(state.mesh), samples, amplification)

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        model, mesh, end = self.model, cast(ProductMesh, state.mesh), times[-1]
        columns = [step.values, *step.indicators]
        if model.forcing:
            duration, inputs = amplification.forcing_time, system.inputs(end, step.values)
            columns.append(model.sources(end, mesh.points, step.values, duration, inputs))
        watched, gains = np.hstack(columns), self.gain * self.node_gains(amplification)

        finer = mesh
        if step.midpoint is not None and self.perturbation:
            # In a long step u takes values at which the forcing has not been sampled yet.
            samples = [(times[1], step.midpoint), (end, step.values)]
            finer = self._resolve_sources(system, samples, amplification)
        if len(finer.points) == len(mesh.points):
            finer = finer.refine(watched, gains)
        for shifted in self._shifted_features:
            if len(finer.points) == len(mesh.points):
                remaining = model.t_end - state.time
                finer = shifted.refine(finer, np.hstack([state.values, watched]), remaining)
        if len(finer.points) != len(mesh.points):
            return finer, True
        last = np.isclose(end, model.t_end, rtol=_SAME_TIME, atol=0)
        return (finer if last else finer.coarsen(watched, gains)), False

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        """Return the factor on each node's surplus. A user's threshold is taken as it is."""
        return np.ones(len(amplification.factors))

    def _resolve_sources(
        self,
        system: System,
        samples: Sequence[tuple[float, FloatArray]],
        amplification: ErrorAmplification,
    ) -> ProductMesh:
        """Return the mesh refined until it resolves the sources at the times and values given."""
        model, mesh = self.model, cast(ProductMesh, system.mesh)
        arguments = [a for t, u in samples for a in (u, system.inputs(t, u)) if a is not None]
        together, size = mesh.interpolant(np.hstack(arguments)), model.components

        def sources(x: FloatArray) -> FloatArray:
            pairs = zip(samples, np.hsplit(together(x), len(samples)), strict=True)
            duration = amplification.forcing_time
            return np.hstack(
                [model.sources(t, x, a[:, :size], duration, a[:, size:]) for (t, _), a in pairs]
            )

        return mesh.resolve(sources, gain=self.node_gains(amplification))

    @cached_property
    def _shifted_features(self) -> list[ShiftedFeatures]:
        return [ShiftedFeatures(kernel) for kernel in self.model.kernels]


class WeightedSurplusAdaptation(SurplusAdaptation):
    """The same, with thresholds that tighten where the forcing amplifies errors."""

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        return amplification.factors
