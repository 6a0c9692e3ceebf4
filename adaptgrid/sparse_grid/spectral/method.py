"""The sparse grid with a basis for each axis: one run on a user's grid, or runs for `tol`."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.radial import Radial
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, BoolArray
from adaptgrid.problem.inputs import Gradient, JumpIntegral
from adaptgrid.problem.terms import Jumps
from adaptgrid.sparse_grid.adaptive import Adaptive, AxisOrder, axis_orders, is_mixed
from adaptgrid.sparse_grid.grid.rules import SPECTRAL, Norm
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh
from adaptgrid.sparse_grid.spectral import choice
from adaptgrid.sparse_grid.spectral.adaptation import (
    ExpectationSteps,
    ExplicitSteps,
    FrameAdaptation,
    FramedGrid,
    ImplicitSteps,
    Stalled,
)
from adaptgrid.sparse_grid.spectral.continuation import Continuation
from adaptgrid.sparse_grid.spectral.frame import Frame
from adaptgrid.sparse_grid.spectral.system import (
    SpectralSystem,
    constant_coefficients,
)
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.integrators.given import GivenSteps
from adaptgrid.stepping.method import OPEN_PART_RATIO, SAFETY, History, Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.events import NO_EVENTS
from adaptgrid.survey.roughness import is_discontinuous

# An axis is local if polynomials miss the data on lines along it by this share of `tol`.
_ROUGH_SHARE = 1 / 4

# If too many would be, those missed by less than this share of |u| stay spectral: local axes alone
# do not get so far within their budget.
_SMOOTH_SHARE = 1e-5

# With more local axes than these, the spectral ones save little, and all are made local.
_MOST_LOCAL_AXES = 3

# The most coordinates, nodes times dimensions: about 1 GB.
_MOST_COORDINATES = 3_000_000

# The most nodes in any dimension, at which a step takes a second or two.
_MOST_NODES = 400_000

# The same with a `jump_size`, where each node queries the whole interpolant dozens of times.
_MOST_SAMPLED_NODES = 5000

# The most nodes of the first run, for each dimension.
_FIRST_NODES_PER_AXIS = 400

# A later run may have this many times the nodes of the one before.
_NODE_LIMIT = 4

# The most nodes times steps in a run: about half a minute.
_MOST_WORK = 6_000_000

# Where another method stands by, the nodes and the work are divided by this: a few seconds in all.
_FALLBACK_RATIO = 8

# The largest first threshold as a share of |u|, so that the first run sees the solution's shape.
_LARGEST_THRESHOLD = 1e-2

# The least threshold as a share of |u|, which is above the round-off in the surpluses.
_LEAST_THRESHOLD = 100 * EPS

# Each run is planned to have this many times the nodes of the one before.
_NODE_RATIO = 2

# A run checks a later one if (ratio of nodes)^_NODE_POWER · (ratio of thresholds) is at least this.
# With the same nodes, so low a threshold shows that no surpluses lie just below it.
_CHECKING_RATIO = 300

# With half as many nodes again, any lower threshold will do.
_NODE_POWER = 12

# The least factor from one threshold to the next.
_LEAST_REDUCTION = 2

# The largest, which keeps a run after a gap in the surpluses from being far too fine.
_MOST_REDUCTION = 20

# The least ratio of successive differences that is believed: below it, they agree by chance.
_FASTEST = 1 / 10

# The largest ratio that is summed as a series.
_SLOWEST = 0.8

# Explicit steps serve up to this product of the end time and the rates of the forcing and jumps.
_STIFF = 200

# The most dimensions in which local axes alone still reach a few digits within their budget.
_LOCAL_DIMS = 6

# The points at which two runs with spectral axes alone are compared. Their difference is smooth.
_COMPARED = 1024


class SpectralMethod(Method):
    """Runs at ever lower thresholds, each with its nodes mirrored from those of the one before.

    The axes along which the data are rough are local from the start. One along which the surpluses
    of u do not decay becomes local in the course of the runs.
    """

    name = "sparse grid"
    decisions = ("_frame", "_local", "_nodes", "_may_stall", "_continuation", "_discontinuous")
    max_runs = 24
    first_ratio = 30.0
    reduction = 8.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        #: The most nodes of the next run. It grows from run to run, so that there are several.
        self._nodes = min(_FIRST_NODES_PER_AXIS * self.model.dim, self._most_nodes)
        self._may_stall = request.grid is not None
        self._continuation: Continuation = "linear"

    @staticmethod
    def limitation(request: Request) -> str | None:
        model, grid = request.model, request.grid
        if grid is None:
            if request.scheme is not None or len(model.features):
                return "chooses spectral axes only with no `scheme` and no `features`"
            reason = choice.limitation(model, np.zeros(model.dim, bool))
        elif not (isinstance(grid, Adaptive) and is_mixed(grid, model.dim)):
            return "has no spectral axis"
        elif getattr(request.scheme, "quadrature", None) is not None:
            reason = "only with no `quadrature`"
        else:
            reason = choice.limitation(
                model, np.array(axis_orders(grid.order, model.dim)) != SPECTRAL
            )
        return reason and f'takes "spectral" or a list as `order` {reason}; give `order` 1, 2 or 3'

    def plan(self, accuracy: float, index: int) -> Plan:
        request, model, survey, frame = self.request, self.model, self.survey, self._frame
        grid, sign = request.grid or self._grid(accuracy), (-1.0) ** index
        assert isinstance(grid, Adaptive)
        accuracy = min(accuracy, grid.tol) if request.grid else max(accuracy, request.tol / 100)
        local = np.array(axis_orders(grid.order, model.dim)) != SPECTRAL
        region = replace(Region.bare(model.box), features=model.features)
        if local.any() or not model.autonomous:
            region = survey.reach.region(survey.escape_probability(accuracy), stops=False)
        steps, events, budget = self._steps(accuracy, local), NO_EVENTS, np.inf
        if request.scheme is None:
            events = NO_EVENTS if model.autonomous else survey.events(region, accuracy)
            budget = np.inf if request.grid else _MOST_WORK / self._thrift
        first = steps.next_time(0.0, steps.first_dt(model), model.t_end)

        def discretise(mesh: MixedMesh) -> SpectralSystem:
            setting = Discretisation(model, region, mesh, False, None, request.executor)
            return SpectralSystem(setting, survey.size, index, self._continuation)

        laws = frame.laws(0.0, steps.sample_times(0.0, first)[-1], sign)
        adaptation = FrameAdaptation(model, survey, frame, sign, may_stall=self._may_stall)
        return Plan(FramedGrid(grid, laws), region, discretise, steps, adaptation, budget, events)

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        try:
            return super().run(runner, accuracy, index)
        except InputError as error:
            if self.request.grid is not None:
                raise
            # The far nodes lie beyond any margin. An error that is the user's will come again.
            raise Unresolved(f"cannot evaluate the data at its far nodes: {error}") from error

    def run_given(self, runner: Runner) -> FinishedRun:
        accuracy = self.request.tol / OPEN_PART_RATIO
        try:
            return self.run(runner, accuracy, 0)
        except ConvergenceError:
            if not self.model.inputs:
                raise
        self._continuation = "constant"
        return self.run(runner, accuracy, 0)

    def first_accuracy(self) -> float:
        size = self.survey.size
        return float(
            np.clip(
                self.first_ratio * self.request.tol,
                self.finest_accuracy * 1e3,
                _LARGEST_THRESHOLD * size,
            )
        )

    @property
    def finest_accuracy(self) -> float:
        return _LEAST_THRESHOLD * self.survey.size

    def next_accuracy(self, history: History) -> float | None:
        *earlier, last = history.runs
        if last.accuracy <= self.finest_accuracy:
            self._hand_over("")
            return None
        spent = self._nodes == self._most_nodes or (self._may_stall and len(earlier) > 1)
        if (last.exhausted and spent) or self._is_hopeless(history):
            self._hand_over(self.slow_convergence())
            return None
        self._nodes = min(max(self._nodes, _NODE_LIMIT * last.peak_points), self._most_nodes)
        reduction = self.reduction
        if last.exhausted:
            reduction = _LEAST_REDUCTION
        elif earlier:
            growth = math.log(max(last.peak_points / earlier[-1].peak_points, 1.01))
            power = math.log(earlier[-1].accuracy / last.accuracy) * math.log(_NODE_RATIO) / growth
            reduction = max(math.exp(min(power, math.log(_MOST_REDUCTION))), _LEAST_REDUCTION)
        return max(last.accuracy / reduction, self.finest_accuracy)

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        error = history.failures[-1]
        if isinstance(error, Stalled) and self._can_be_local(local := self._with(error.axes)):
            self._local[:] = local
        elif isinstance(error, Stalled):
            self._hand_over(str(error))
            self._may_stall = True
        elif self.model.forcing and self._continuation == "linear" and not history.estimates:
            self._continuation = "constant"
        else:
            self._hand_over(f"fails with spectral axes: {error}")
            return None
        return failed

    def distance(self, one: FinishedRun, other: FinishedRun) -> float:
        if self._local.any() or self.request.norm == "max" or one.key.method != self.name:
            return super().distance(one, other)
        x = scattered(self.model.box, _COMPARED)
        gaps = (np.abs(one.kept[t].function(x) - other.kept[t].function(x)) for t in one.kept)
        return max(float(gap.max(axis=1).mean()) for gap in gaps)

    def remaining_error(self, history: History) -> float:
        """Return the sum of the differences to come, from the last two of `_spans`."""
        spans = _spans(history)
        if len(spans) < 2:
            return max(self.survey.size, 2 * self.request.tol, *history.differences)
        last, before = spans[:2]
        ratio = min(last / (before + 1e-300), _SLOWEST)
        series = max(SAFETY, ratio / (1 - ratio)) * max(last, _FASTEST * before)
        return series + history.runs[-1].accuracy

    def kernel_error(self, kernel: Kernel) -> float:
        # The moments of a radial law come from its lengths, and not from its sum of Gaussians.
        laws = (law for _, law in measure_of(kernel).parts)
        return max((law.length if isinstance(law, Radial) else law).error for law in laws)

    def slow_convergence(self) -> str:
        return "polynomials converge too slowly, since paths spread over more than u is smooth on"

    @cached_property
    def _frame(self) -> Frame:
        return Frame.of(self.model, self.request.save_times)

    @cached_property
    def _local(self) -> BoolArray:
        """Which axes are local. Raises `Unresolved` if too many are."""
        model, survey, tol = self.model, self.survey, self.request.tol
        if self.request.grid is not None:
            return np.ones(model.dim, bool)
        data = model.initial if model.uniform else survey.data
        errors = choice.line_errors(data, self._frame.laws(0.0, 0.0))
        allowed = max(_ROUGH_SHARE * tol, 100 * self.finest_accuracy)
        for bound in (allowed, max(allowed, _SMOOTH_SHARE * survey.size)):
            if self._can_be_local(local := ~(errors <= bound)):
                return local
        raise Unresolved("finds the data too rough for spectral axes")

    @cached_property
    def _thrift(self) -> float:
        """The divisor of the budgets: the cost of a node, beside that under constant terms."""
        model = self.model
        slopes = any(isinstance(entry, Gradient | JumpIntegral) for entry in model.inputs)
        derivatives = slopes or not all(term.constant for term in model.terms)
        return (_FALLBACK_RATIO if self.request.fallback else 1) * (model.dim if derivatives else 1)

    @cached_property
    def _most_nodes(self) -> int:
        model = self.model
        most = min(_MOST_NODES / self._thrift, _MOST_COORDINATES / model.dim)
        if any(isinstance(term, Jumps) and not term.constant for term in model.terms):
            most = min(most, _MOST_SAMPLED_NODES)
        return max(int(most), _FIRST_NODES_PER_AXIS * model.dim)

    def _is_hopeless(self, history: History) -> bool:
        """Return whether the differences, as a power of the nodes, call for far too many."""
        nodes, spans = history.runs[-1].peak_points, _spans(history)
        if len(spans) < 3 or _NODE_LIMIT**2 * nodes < self._most_nodes:
            return False
        # Each span at least doubled the nodes, or nearly, so this is a hopeful rate per doubling.
        rate = min(math.sqrt(spans[0] / (spans[2] + 1e-300)), 1.0)
        doublings = math.log2(_NODE_LIMIT * self._most_nodes / nodes)
        return bool(spans[0] * rate**doublings > history.estimates[-1].tol)

    def _with(self, axes: tuple[int, ...]) -> BoolArray:
        return self._local | np.isin(np.arange(self.model.dim), axes)

    def _can_be_local(self, local: BoolArray) -> bool:
        if local.sum() > _MOST_LOCAL_AXES or choice.limitation(self.model, local):
            return False
        # No grid bounds the largest error at a jump that stays one.
        return not (local.any() and self.request.norm == "max" and self._discontinuous)

    @cached_property
    def _discontinuous(self) -> bool:
        return is_discontinuous(self.survey.data, self.model.box)

    def _grid(self, accuracy: float) -> Adaptive:
        # Along a curved discontinuity, higher orders only cost more points.
        degree = 1 if self._local.sum() > 1 and self._discontinuous else 3
        orders: list[AxisOrder] = [degree if local else "spectral" for local in self._local]
        threshold = accuracy / self.survey.initial_gain(accuracy)
        norm: Norm = "max" if self._local.any() and self.request.norm == "max" else "l1"
        return Adaptive(threshold, orders, max_points=self._nodes, norm=norm)

    def _steps(self, accuracy: float, local: BoolArray) -> Integrator:
        request, model = self.request, self.model
        if request.scheme is not None:
            return GivenSteps.of(request.scheme, model.t_end)
        if model.homogeneous:
            return ExpectationSteps(self._frame)
        coefficients = (constant_coefficients([term], model) for term in model.terms)
        moves = any(drift[local].any() or matrix[local].any() for drift, matrix in coefficients)
        rate = model.jump_rate + 1 / self.survey.forcing_time
        if moves or rate * model.t_end > _STIFF:
            return ImplicitSteps(accuracy, request.norm, self._frame)
        return ExplicitSteps(accuracy, self._frame)

    def _hand_over(self, reason: str) -> None:
        """Raise `Unresolved` if another method stands by, or local axes alone may do better.

        They cannot if paths leave the domain far behind, so that margins would take all the nodes.
        """
        laws, widths = self._frame.laws(0.0, 0.0), np.diff(self.model.box)[:, 0]
        near = all(law.step_deviation < width / 2 for law, width in zip(laws, widths, strict=True))
        if self.request.fallback or (reason and near and self.model.dim <= _LOCAL_DIMS):
            raise Unresolved(reason or "has come down to round-off")


def _spans(history: History) -> list[float]:
    """Return the differences between runs, the latest first.

    Runs with nearly the same nodes agree whatever their error. So a difference is added to the one
    before until together they span a real refinement.
    """
    spans, total, finer = list[float](), 0.0, history.runs[-1]
    for run, difference in zip(history.runs[-2::-1], history.differences[::-1], strict=True):
        total += difference
        nodes = finer.peak_points / run.peak_points
        if nodes**_NODE_POWER * run.accuracy / finer.accuracy >= _CHECKING_RATIO:
            spans, total, finer = [*spans, total], 0.0, run
    return spans
