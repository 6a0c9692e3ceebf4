"""The plan of a run by the paper's method: expectations over forward steps, on a product mesh."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from adaptgrid.core.types import FloatArray, Sampler
from adaptgrid.grids.mesh import Grid, Mesh, ProductMesh
from adaptgrid.grids.sparse.adaptive import Adaptive, DiffusiveAdaptive
from adaptgrid.grids.sparse.mesh import SparseMesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.forward_step.hermite import MAX_DIM
from adaptgrid.operators.forward_step.local_terms import LocalTerms
from adaptgrid.operators.forward_step.paths import flow
from adaptgrid.operators.forward_step.system import ForwardStepSystem, is_gaussian
from adaptgrid.operators.system import System
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.problem.reach import cover
from adaptgrid.problem.terms import Diffusion
from adaptgrid.solver.adaptation import SystemOn
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.methods.product_plan import perturbation
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.request import Request, UserGrid
from adaptgrid.solver.state import State
from adaptgrid.solver.step_control import GivenSteps, Step, StepController
from adaptgrid.solver.step_doubling import DoubledSteps, SingleSteps
from adaptgrid.solver.surplus_adaptation import SurplusAdaptation

# The bounds on the probability of getting past the margins, beyond which nothing is gained.
_ESCAPE_BOUNDS = 1e-40, 1e-4

# A drift that covers this many deviations of the diffusion in a step can carry a feature away from
# its nodes. The moved feature is resolved at this share of its height, which is enough to find it.
_DRIFT_DEVIATIONS, _MOVED_SHARE = 1.0, 1 / 16

# A sampled diffusion leaves small copies of each kink where the true one leaves none. Cells are
# therefore no finer than this share of those whose error equals that of the weak step.
_FINEST_SHARE = 1 / 4

# A weak step of order 2 is wrong by this power of its deviation.
_WEAK_POWER = 6


def forward_limitation(model: Model) -> str | None:
    """Return what a problem has that the forward step does not cover, as a clause."""
    if model.indicator:
        return "takes no `region`"
    if not all(measure_of(kernel).integrable for kernel in model.kernels):
        return "takes no kernel of infinite rate"
    if not np.isfinite(model.t_end):
        return "finds no steady state with `drift`, `diffusion`, `jump_size`, Gradient or Γ"
    diffusions = [term for term in model.terms if isinstance(term, Diffusion)]
    free = isinstance(model.exterior, WholeSpace | Periodic)
    if model.dim > MAX_DIM and not all(free and term.constant for term in diffusions):
        return f"takes only a constant `diffusion` with no walls in over {MAX_DIM} dimensions"
    return None


def forward_plan(
    request: Request,
    grid: UserGrid,
    accuracy: float,
    *,
    escape: float,
    refinement: int = 0,
    budget: float = np.inf,
) -> Plan:
    """Return the plan with the user's scheme, or else with steps that suit `accuracy`.

    Args:
        escape: How likely a path may be to get past the margins.
        refinement: That of `ForwardStepSystem`.
        budget: The most work of automatic steps.
    """
    model, scheme = request.model, request.scheme
    given, span = None if scheme is None else GivenSteps(scheme, model.t_end), model.t_end
    if given and model.given:
        span = min(span, given.memory * given.longest)
    region = cover(model, float(np.clip(escape, *_ESCAPE_BOUNDS)), span, stops=model.stops)

    controller: StepController
    free = isinstance(model.exterior, WholeSpace | Periodic)
    if given:
        controller, budget = given, np.inf
    elif model.homogeneous and free and request.grid is None:
        controller = SingleSteps(request.save_times)
    else:
        events = request.scales.events(region, accuracy)
        stops = np.union1d(events.times, request.save_times)
        controller = DoubledSteps(stops, accuracy, request.norm, events.longest_step)

    def discretise(mesh: ProductMesh) -> System:
        rule = getattr(scheme, "quadrature", None)
        setting = Discretisation(model, region, mesh, model.stops, rule, request.executor)
        return ForwardStepSystem(setting, refinement)

    recipe: Grid = DiffusiveAdaptive.like(grid) if isinstance(grid, Adaptive) else grid
    adaptation = ForwardStepAdaptation(model, perturbation=perturbation(request, accuracy))
    return Plan(recipe, region, discretise, controller, adaptation, budget)


@dataclass(eq=False)
class ForwardStepAdaptation(SurplusAdaptation):
    """Refinement by surplus that also follows the drift and the stages of a split step."""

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
        start, h, x = state.time, times[-1] - state.time, state.mesh.points
        for terms in cast(ForwardStepSystem, system_on(state.mesh)).local_terms:
            if not terms.drifts:
                continue
            ways = h * terms.drift(start, x)
            variances = 2 * h * np.einsum("nkk->nk", terms.diffusion(start, x))
            if (far := (ways**2 > _DRIFT_DEVIATIONS**2 * variances).any(axis=1)).any():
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
