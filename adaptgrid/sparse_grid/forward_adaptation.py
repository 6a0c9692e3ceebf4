"""Refinement by hierarchical surplus, for steps of a forward process with drift and diffusion."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import rows_of
from adaptgrid.sparse_grid.adaptive import SparseMesh
from adaptgrid.sparse_grid.algorithm import indicators
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms, is_gaussian
from adaptgrid.sparse_grid.expectation.paths import flow
from adaptgrid.sparse_grid.expectation.system import ForwardStepSystem
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.refinement.sources import Sources
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# A drift that covers this many standard deviations of the diffusion in a step can carry a feature
# away from its nodes.
_DRIFT_DEVIATIONS = 1.0

# The moved feature is resolved at this share of its height, which is enough to find it.
_MOVED_SHARE = 1 / 16

# A sampled diffusion leaves small copies of each kink where the true one leaves none. Cells are
# therefore no finer than this share of those whose error equals that of the weak step.
_FINEST_SHARE = 1 / 4

# A weak step of order 2 is wrong by this power of its deviation.
_WEAK_POWER = 6

# In many dimensions, a step is repeated only if its result asks for this share of further nodes.
_REPEAT_SHARE = 0.1

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-14


@dataclass(eq=False)
class ForwardStepAdaptation(SurplusAdaptation):
    """Refinement by surplus that also follows the drift and the stages of a split step."""

    #: The half-width of the narrowest feature that probes can find, as a share of the domain.
    narrowest: ClassVar[float] = 0.0

    #: The shares of a step after which the mesh resolves the values that a drift has moved.
    step_shares: ClassVar[tuple[float, ...]] = (1.0,)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        """Return the forcing's time scales. The `factors` are those of `node_gains`."""
        system = cast(ForwardStepSystem, system_on(state.mesh))
        remaining, gains = self.model.t_end - state.time, _worth_refining(system, t, t - state.time)
        if not self.model.forcing:
            return ErrorAmplification(remaining, gains)
        x, u = state.mesh.points[system.free], state.values[system.free]
        inputs = rows_of(system.inputs(t, state.values), system.free)
        bound = ErrorAmplification.bound(self.model, x, t, u, remaining, inputs)
        return ErrorAmplification(bound.forcing_time, gains, bound.growth_rate)

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        return amplification.factors

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        if not isinstance(state.mesh, SparseMesh):
            return state.mesh
        mesh = cast(SparseMesh, super().before_step(system_on, state, times))
        start, x = state.time, state.mesh.points
        groups = cast(ForwardStepSystem, system_on(state.mesh)).local_terms
        for terms, share in itertools.product(groups, self.step_shares):
            if not terms.drifts:
                continue
            h = share * (times[-1] - start)
            shifts = h * terms.drift(start, x)
            variances = 2 * h * np.einsum("nkk->nk", terms.diffusion(start, x))
            widths = np.maximum(state.mesh.spacings, self.narrowest * state.mesh.rules.widths)
            reach = np.maximum(_DRIFT_DEVIATIONS**2 * variances, widths**2)
            tall = indicators(state.mesh, _MOVED_SHARE * state.values[:, terms.columns]) > 1
            if (far := tall & (shifts**2 > reach).any(axis=1)).any():
                present = state.mesh.interpolant(_MOVED_SHARE * state.values[:, terms.columns])
                probes = terms.extension.points(flow(terms, x[far], start + h, -h))
                mesh = mesh.resolve(partial(_transported, present, terms, start, h), probes)
        return mesh

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        if not isinstance(state.mesh, SparseMesh):
            return state.mesh, False
        stages = cast(ForwardStepSystem, system).stages
        step = replace(step, indicators=(*step.indicators, *stages))
        return super().after_step(system, state, step, times, amplification)


class BroadAdaptation(ForwardStepAdaptation):
    """The same for many dimensions, where nearly every step asks for a few more nodes.

    These serve the next step, and the comparison of runs shows what they would have changed.
    """

    narrowest = 1 / 4

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh, end = cast(SparseMesh, state.mesh), times[-1]
        columns = step.columns
        if self.model.forcing:
            columns.append(Sources(system, end, step.values, amplification.forcing_time).at_nodes())
        watched, gains = np.hstack(columns), self.node_gains(amplification)
        finer = mesh.refine(watched, gains)
        new = finer.points[len(watched) :]
        if len(new) > _REPEAT_SHARE * len(watched):
            return finer, True
        if np.isclose(end, self.model.t_end, rtol=_SAME_TIME, atol=0.0):
            return replace(mesh, exhausted=finer.exhausted), False
        watched = np.vstack([watched, mesh.interpolant(watched)(new)])
        return finer.coarsen(watched, np.append(gains, np.ones(len(new)))), False


def _transported(
    function: Sampler, terms: LocalTerms, start: float, duration: float, x: FloatArray
) -> FloatArray:
    return function(terms.extension.points(flow(terms, x, start, duration)))


def _worth_refining(system: ForwardStepSystem, t: float, duration: float) -> FloatArray:
    """Return 0 for the nodes that are finer than a sampled diffusion can use, and otherwise 1."""
    mesh, model, groups = system.mesh, system.model, system.local_terms
    every = [terms.columns for terms in groups] == [slice(None)] or len(groups) == model.components
    if not (isinstance(mesh, SparseMesh) and every) or any(is_gaussian(g, model) for g in groups):
        return np.ones(len(mesh.points))
    least = np.min([np.einsum("nkk->nk", g.diffusion(t, mesh.points)) for g in groups], axis=0)
    widths = mesh.rules.widths
    shares = np.minimum(np.sqrt(2 * duration * least.clip(0.0)) / widths, 1.0)
    finest = _FINEST_SHARE * widths * shares ** (_WEAK_POWER / (mesh.rules.order + 1))
    return np.where((mesh.spacings >= finest).all(axis=1), 1.0, 0.0)
