"""The paper's method, on a user's grid or on adaptive grids that are chosen for `tol`."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.grids.mesh import GivenGrid, Grid, ProductMesh
from adaptgrid.grids.tensor import Tensor, Uniform
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.operator import TimeDependentSum, at_all_times
from adaptgrid.numerics.caching import cached_property
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.inputs import NONLINEAR_JUMPS, Convolution, Gradient, Integral, JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.sparse_grid.adaptive import Adaptive, DiffusiveAdaptive, is_mixed
from adaptgrid.sparse_grid.algorithm import CompoundPoisson
from adaptgrid.sparse_grid.boundary_closure import stable_grid
from adaptgrid.sparse_grid.expectation.hermite import MAX_DIM
from adaptgrid.sparse_grid.expectation.marks import can_be_cut, uncut_error
from adaptgrid.sparse_grid.expectation.system import ForwardStepSystem
from adaptgrid.sparse_grid.forward_adaptation import BroadAdaptation, ForwardStepAdaptation
from adaptgrid.sparse_grid.grid.rules import MAX_LEVEL
from adaptgrid.sparse_grid.levels import MANY_DIMENSIONS, Levels
from adaptgrid.sparse_grid.line import LineAdaptation, LineSmoothing, LineSteps
from adaptgrid.sparse_grid.spectral.method import SpectralMethod
from adaptgrid.sparse_grid.step_doubling import DoubledSteps, SingleSteps
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.error_control import control_error
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.method import History, Method, Runner
from adaptgrid.stepping.product_plan import orders, perturbation, product_plan
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.scheme import step_times
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan

# A grid with no threshold is taken to be good for this share of |u|.
_FIXED_GRID_SHARE = 1e-9

# The probability that a path gets past the margins of a given grid on a line, where they are cheap.
_LINE_ESCAPE = 1e-14

# In more dimensions that probability is this share of the grid's threshold, relative to |u|.
_ESCAPE_SHARE = 0.1

# The threshold that stands in there for a grid of fixed nodes: the best that such grids reach.
_STAND_IN_THRESHOLD = 1e-7

# The largest such probability, since a user's threshold is no bound on the error.
_MAX_ESCAPE = 1e-6

# Interpolation errors enter once per jump, but mostly cancel: about one in this many counts.
_JUMPS_PER_ERROR = 10

# Radau's stages in several dimensions. Order 5 is more than their tolerances need.
_SPACE_STAGES = 3

# The share of the accuracy that truncated series and rules may cost, on a grid chosen for `tol`.
_SLACK_SHARE = 0.1

# The first accuracy on a line, as a share of `tol`. Local errors add up to about twice the
# accuracy, so the first two runs then mostly agree, and a third is not needed.
_LINE_FIRST_RATIO = 1 / 4

# The finest level of the first run on a line: 2⁻³⁶ of the domain is 1/70 of `NEAR_JUMP`.
_LINE_LEVEL = 36

# Each later run may go so many levels deeper, so that the error left at a cusp differs too.
_LEVELS_PER_RUN = 2

# The most nodes on a line, which hold a cubic's error to round-off on a dozen features.
_LINE_POINTS = 30_000

# The most nodes times steps on a line: a minute or two.
_LINE_WORK = 3_000_000

# The same in more dimensions, where a node costs less: a few minutes.
_SPACE_WORK = 30_000_000


@dataclass(frozen=True)
class _Resolution:
    """How finely one run resolves the problem.

    Attributes:
        accuracy: The local error of an automatic step.
        escape: The probability that a path gets past the margins.
        stages: Of Radau's method, if the steps are its.
        gain: The factor on each surplus of a step of jumps alone.
        refinement: Each further one gives more nodes to the rules for sampled jumps.
        budget: The most nodes times automatic steps.
    """

    grid: Grid
    accuracy: float
    escape: float
    stages: int
    gain: float = 1.0
    refinement: int = 0
    budget: float = np.inf


class SparseGridMethod(Method):
    """One run on a user's grid, or runs on ever finer adaptive grids.

    On a line a tighter threshold is cheap, and the runs follow the rule of `Method`. In more
    dimensions they follow `Levels`.
    """

    name = "sparse grid"
    extras = frozenset({NONLINEAR_JUMPS, "`obstacle`"})
    max_runs = 16

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self.first_ratio = _LINE_FIRST_RATIO if self.model.dim == 1 else 1.0

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if model.obstacle and request.steady_times is not None:
            return "finds no steady state above an `obstacle`"
        if model.obstacle and (request.grid is None or request.scheme is None):
            return "takes an `obstacle` only with a `grid` and a `scheme`"
        if is_mixed(request.grid, model.dim):
            extras = ", ".join(model.extras)
            return SpectralMethod.limitation(request) or f"takes {extras} only with a local `order`"
        if request.fallback and request.grid is None:
            return "does not converge with spectral axes, and local ones would take minutes"
        if not _needs_forward_step(model):
            return None
        if not np.isfinite(model.t_end):
            return "finds no steady state with `drift`, `diffusion`, `jump_size`, Gradient or Γ"
        varies = any(isinstance(term, Diffusion) and not term.constant for term in model.terms)
        diffuses = any(isinstance(term, Diffusion) for term in model.terms)
        if model.dim > MAX_DIM and (varies or (diffuses and _has_walls(model))):
            return f"takes only a constant `diffusion` with no walls in over {MAX_DIM} dimensions"
        return None

    def plan(self, accuracy: float, index: int) -> Plan:
        if self.request.grid is not None:
            return self._plan(self._of_given_grid(self.request.grid, accuracy))
        if self._levels is None:
            return self._plan(self._on_line(accuracy, index))
        levels, level = self._levels, self._levels.level(accuracy)
        return self._plan(
            _Resolution(
                levels.grid(level),
                levels.step_error(level),
                levels.escape(level),
                _SPACE_STAGES,
                refinement=max(level, 0),
                budget=_SPACE_WORK,
            )
        )

    def run_given(self, runner: Runner) -> FinishedRun:
        if self.request.grid is None:
            return control_error(self, runner).run
        return super().run_given(runner)

    def next_accuracy(self, history: History) -> float | None:
        return (
            self._levels.next_accuracy(history) if self._levels else super().next_accuracy(history)
        )

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        return None if self._levels else super().retry_accuracy(history, failed)

    def remaining_error(self, history: History) -> float:
        return (
            self._levels.remaining_error(history)
            if self._levels
            else super().remaining_error(history)
        )

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        (error, cause), model, uncut = super().shared_error(run), self.model, 0.0
        if self._levels and isinstance(model.exterior, NoFlux):
            # Such a rule hardly improves from run to run, so their differences miss its error.
            refinement, u = (
                max(self._levels.level(run.accuracy), 0),
                run.kept[max(run.kept)].function,
            )
            for term in model.terms:
                if isinstance(term, Jumps) and term.size and not can_be_cut(term.kernel):
                    for t, v in ((0.0, model.initial), (model.t_end, u)):
                        uncut += model.t_end * uncut_error(term, v, model.box, refinement, t)
        if uncut > error:
            cause = "the rule for `jump_size` is not cut at the walls for this kernel and dimension"
        return error + uncut, cause

    def slow_convergence(self) -> str:
        return self._levels.slow_convergence() if self._levels else super().slow_convergence()

    @cached_property
    def _levels(self) -> Levels | None:
        if self.model.dim == 1:
            return None
        return Levels(self.request, self.first_accuracy(), _needs_forward_step(self.model))

    @cached_property
    def _smoothing(self) -> LineSmoothing:
        return LineSmoothing.of(self.request)

    def _of_given_grid(self, grid: GivenGrid, accuracy: float) -> _Resolution:
        request, model, size = self.request, self.model, self.survey.size
        accuracy = min(accuracy, grid.threshold or _FIXED_GRID_SHARE * size)
        escape, stages = _LINE_ESCAPE, orders(request, accuracy)[1]
        if model.dim > 1:
            threshold = grid.threshold or _STAND_IN_THRESHOLD
            escape, stages = min(_MAX_ESCAPE, _ESCAPE_SHARE * threshold / size), _SPACE_STAGES
        if not isinstance(grid, Uniform | Tensor):
            return _Resolution(grid, accuracy, escape, stages, _jump_gain(model))
        scheme, t_end = request.scheme, model.t_end
        times = None if scheme is None else step_times(scheme.times(t_end), t_end)
        return _Resolution(stable_grid(grid, model, times), accuracy, escape, stages)

    def _on_line(self, accuracy: float, index: int) -> _Resolution:
        # An error that the forcing amplifies has to be that much smaller when it is made.
        local = accuracy / self.survey.initial_gain(accuracy)
        level = min(_LINE_LEVEL + _LEVELS_PER_RUN * index, MAX_LEVEL)
        if length := min(self._smoothing.length(0.0) / float(np.ptp(self.model.box)), 1.0):
            # A jump that is misplaced by δ is an error of δ / length once it has diffused.
            level = min(level, math.ceil(-math.log2(length * min(local / self.survey.size, 1 / 8))))
        return _Resolution(
            Adaptive(local, max_level=level, max_points=_LINE_POINTS),
            accuracy,
            self.survey.escape_probability(accuracy),
            orders(self.request, accuracy)[1],
            _jump_gain(self.model),
            refinement=index,
            budget=_LINE_WORK,
        )

    def _plan(self, resolution: _Resolution) -> Plan:
        """Return the plan of a run: which expectation, which steps, and which refinement."""
        request, model, chosen = self.request, self.model, self.request.grid is None
        grid, accuracy = resolution.grid, resolution.accuracy
        plan = partial(
            product_plan,
            request,
            accuracy=accuracy,
            stages=resolution.stages,
            escape=resolution.escape,
            budget=resolution.budget,
        )
        if not _needs_forward_step(model):
            adaptation = MeshAdaptation(model) if request.scheme else AmplifiedErrors(model)
            if isinstance(grid, Adaptive):
                adaptation = SurplusAdaptation(
                    model, perturbation=perturbation(request, accuracy), gain=resolution.gain
                )
            return plan(grid, adaptation, system=_jump_system)

        steps: Integrator = DoubledSteps(accuracy, request.norm)
        kind = ForwardStepAdaptation
        if chosen and model.dim == 1:
            steps, kind = LineSteps(accuracy, request.norm, self._smoothing), LineAdaptation
        elif chosen and model.dim >= MANY_DIMENSIONS:
            kind = BroadAdaptation
        if chosen and model.homogeneous and not _has_walls(model):
            steps = SingleSteps(first=model.t_end)
        slack = _SLACK_SHARE * accuracy / self.survey.size if chosen else 0.0
        return plan(
            DiffusiveAdaptive.like(grid) if isinstance(grid, Adaptive) else grid,
            kind(model, perturbation=perturbation(request, accuracy)),
            system=partial(ForwardStepSystem, refinement=resolution.refinement, slack=slack),
            steps=steps,
        )


def _needs_forward_step(model: Model) -> bool:
    """Return whether a problem has more than constant jumps and integrals over space."""
    plain = all(isinstance(term, Jumps) and term.constant for term in model.terms)
    return not plain or any(isinstance(entry, Gradient | JumpIntegral) for entry in model.inputs)


def _has_walls(model: Model) -> bool:
    return not isinstance(model.exterior, WholeSpace | Periodic)


def _jump_gain(model: Model) -> float:
    """Return the factor by which the errors of interpolation add up over all the jumps."""
    return max(1.0, model.jump_rate * model.t_end / _JUMPS_PER_ERROR)


def _jump_system(setting: Discretisation[ProductMesh]) -> System:
    """Return the system of the paper's equation, whose only terms are constant jumps."""
    model = setting.model
    summands = [
        (term.component, at_all_times(CompoundPoisson(term.kernel, setting)))
        for term in model.terms
        if isinstance(term, Jumps)
    ]
    inputs = [
        integral_input(entry, integrand, setting)
        for entry, integrand in zip(model.inputs, model.integrands, strict=True)
        if isinstance(entry, Convolution | Integral)
    ]
    return System(setting, TimeDependentSum(summands, model.components), inputs)
