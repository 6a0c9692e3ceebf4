"""What error control asks of a way to solve: a family of runs that converges."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from adaptgrid.grids.norms import snapshot_distance
from adaptgrid.integrals.inputs.weights import weight_error
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun, RunKey
from adaptgrid.stepping.time_loop import Plan, WorkLimitExceeded

#: Two runs can agree by luck, so the error estimate is their difference times this.
SAFETY = 1.5

#: The part of the settings that the user leaves open gets a tolerance this many times smaller, so
#: that it is not what limits the error.
OPEN_PART_RATIO = 30

# With no points to spare, the finer run need not be the better one.
_EXHAUSTED_SAFETY = 6

# The largest factor from one accuracy to the next: no estimate can be trusted to call for more.
_MOST_REDUCTION = 1000

# The first estimates may rise and fall, so refinement is only judged after so many.
_PATIENCE = 3

# It has stalled if the latest estimate then does not beat the best by this factor.
_PROGRESS = 1.5

# The finest accuracy, as a share of |u|.
_FINEST_SHARE = 10 * EPS

# After a first run that was too costly, the next is this much looser.
_LOOSENING = 30

# After a second one, the next is this much looser than the first, which it then checks.
_LOOSENING_OF_LAST = 4

# A run that is looser than this share of |u| is not worth having.
_LOOSEST_SHARE = 0.01

# Two blow-ups within this share of their time are the solution's, and not set off by errors.
_SAME_BLOW_UP = 0.01

# The round-off of a run, in units of that of u, besides what adds up at random over the jumps.
_ROUND_OFF_UNITS = 20

# A kernel that was fitted worse than this is to blame, rather than round-off.
_ROUGH_KERNEL = 1e4 * EPS


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """A run, its estimated `error`, the tolerance it was held to, and why it may have missed it."""

    run: FinishedRun
    error: float
    tol: float
    reason: str = ""


@dataclass(eq=False)
class History:
    """The runs of one method so far.

    Attributes:
        differences: The distance of each run, but the first, from the one before it.
        estimates: What each of those differences says.
        failures: The errors of the runs that did not reach the end.
    """

    runs: list[FinishedRun] = field(default_factory=list)
    differences: list[float] = field(default_factory=list)
    estimates: list[ErrorEstimate] = field(default_factory=list)
    failures: list[ConvergenceError] = field(default_factory=list)

    @property
    def finer(self) -> FinishedRun:
        """The more accurate of the last two runs."""
        return min(self.runs[-2:], key=lambda run: run.accuracy)

    @property
    def best(self) -> ErrorEstimate:
        """The smallest estimate; of equal ones, the latest."""
        return min(reversed(self.estimates), key=lambda estimate: estimate.error)


class Unresolved(Exception):
    """A method has found that it does not suit the problem, so the next one should take over."""


class Inefficient(Unresolved):
    """The same, but the method would go on as the last resort."""


#: Carries out a plan, or resumes it from a checkpoint.
Runner: TypeAlias = Callable[[Plan, RunKey], FinishedRun]


class Method(ABC):
    """Runs at ever tighter local tolerances, until two of them agree.

    Neighbouring runs should differ in their nodes, their orders and their margins. Their difference
    then holds every one of those errors, as the equation amplified it.

    Attributes:
        last_resort: Whether no other method is left, so that this one is never `Inefficient`.
        repeats: Whether it plans the run of an earlier solve again, for another problem.
    """

    #: As `solve` takes it, and as `Solution.settings` and checkpoints state it.
    name: ClassVar[str]

    #: To be raised when a run can no longer be continued from an earlier version's checkpoint.
    revision: ClassVar[int] = 2

    #: Those of `Model.extras` that it takes.
    extras: ClassVar[frozenset[str]] = frozenset()

    #: The attributes that hold what it has found out or decided beyond the survey. A run for
    #: `like=` takes them over, so none of them may be part of the equation itself.
    decisions: ClassVar[tuple[str, ...]] = ()

    max_runs: ClassVar[int] = 8

    #: Whether its runs converge at t = 0 too. If not, the solver stores the initial values itself.
    resolves_initial_values: ClassVar[bool] = True

    #: The first accuracy, as a multiple of `tol`. That run only checks the second, and local
    #: estimates are pessimistic, so it still mostly comes out within `tol`.
    first_ratio: float = 2.0

    #: The least factor from one accuracy to the next: enough to make the finer run clearly better.
    reduction: float = 15.0

    #: Refinement has not stalled before the accuracy has fallen by this factor: errors may lag.
    tried_range: ClassVar[float] = 1.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        self.request, self.model, self.survey = request, request.model, request.survey
        self.last_resort, self.repeats = last_resort, False

    @staticmethod
    @abstractmethod
    def limitation(request: Request) -> str | None:
        """Return why the method cannot take the request, as a clause after its name, or None."""

    @abstractmethod
    def plan(self, accuracy: float, index: int) -> Plan:
        """Return the plan of the run numbered `index`, for local errors of about `accuracy`."""

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        return runner(self.plan(accuracy, index), RunKey(self.name, self.revision, index, accuracy))

    def decided(self) -> dict[str, Any]:
        """Return the `decisions` so far."""
        return {name: vars(self)[name] for name in self.decisions if name in vars(self)}

    def repeat(self, decisions: Mapping[str, Any]) -> None:
        """Take over what was `decided` for another problem."""
        vars(self).update(decisions, repeats=True)

    def run_given(self, runner: Runner) -> FinishedRun:
        """Return the result of the user's `grid` or `scheme`, with the other part chosen."""
        return self.run(runner, self.request.tol / OPEN_PART_RATIO, 0)

    @property
    def finest_accuracy(self) -> float:
        return _FINEST_SHARE * self.survey.size

    def first_accuracy(self) -> float:
        """Return the accuracy of the first run, which leaves room for two more."""
        return max(self.first_ratio * self.request.tol, self.reduction**2 * self.finest_accuracy)

    def next_accuracy(self, history: History) -> float | None:
        """Return the accuracy of the next run, or None if none can do better."""
        last, reduction, tol = history.runs[-1], self.reduction, self.request.tol
        if history.estimates:
            *earlier, latest = history.estimates
            best = min((estimate.error for estimate in earlier), default=np.inf)
            stalled = len(history.estimates) >= _PATIENCE and _PROGRESS * latest.error > best
            stalled &= history.runs[0].accuracy >= self.tried_range * last.accuracy
            at_the_limit = last.exhausted or last.accuracy <= self.finest_accuracy
            if stalled or at_the_limit or history.finer is not last:
                return None
            tol = latest.tol
            # The estimate is the error of the run before the last. That of the last is less, in
            # proportion to its accuracy, and the next run is to bring it down to tol / 2.
            expected = latest.error * last.accuracy / history.runs[-2].accuracy
            expected = latest.error if earlier else expected  # That has failed once.
            reduction = float(np.clip(2 * expected / tol, reduction, _MOST_REDUCTION))
        return max(min(last.accuracy / reduction, tol / 2), self.finest_accuracy)

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        """Return the accuracy to try after a run at `failed` did not reach the end, or None."""
        *earlier, error = history.failures
        if isinstance(error, WorkLimitExceeded):
            if history.estimates or failed > _LOOSEST_SHARE * self.survey.size:
                return None
            runs = history.runs
            return _LOOSENING_OF_LAST * runs[-1].accuracy if runs else _LOOSENING * failed
        if earlier and np.isclose(error.time or 0.0, earlier[-1].time or 0.0, rtol=_SAME_BLOW_UP):
            return None
        return max(failed / _MOST_REDUCTION, self.finest_accuracy)

    @property
    def checked_box(self) -> FloatArray:
        """Where `tol` bounds the largest error. On a line it may end short of a singular wall."""
        return self.model.box

    def distance(self, one: FinishedRun, other: FinishedRun) -> float:
        """Return the largest distance between two runs at any kept time."""
        box, norm = self.checked_box, self.request.norm
        return max(snapshot_distance(one.kept[t], other.kept[t], box, norm) for t in one.kept)

    def remaining_error(self, history: History) -> float:
        """Return the error of the finer of the last two runs, from the differences so far."""
        safety = _EXHAUSTED_SAFETY if history.finer.exhausted else SAFETY
        # Iterations that stop well within the tolerance can leave both runs the same error.
        return safety * history.differences[-1] + history.finer.accuracy / 2

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        """Return the error that all runs share, and its main cause."""
        jumps = self.model.jump_rate * self.model.t_end
        if jumps == np.inf:
            jumps = 1.0  # The error of such a kernel is a share of its whole effect.
        rounding = EPS * run.size * (_ROUND_OFF_UNITS + np.sqrt(jumps))
        misfit = max(map(self.kernel_error, self.model.kernels), default=0.0)
        kernel = misfit * run.size * min(jumps, np.sqrt(jumps))
        if (of_inputs := weight_error(self.model)) * run.size > kernel:
            misfit, kernel = of_inputs, of_inputs * run.size
        rough = kernel > rounding and misfit > _ROUGH_KERNEL
        cause = "the kernel is not known closely enough" if rough else "round-off sets a floor"
        return float(rounding + kernel), cause

    def kernel_error(self, kernel: Kernel) -> float:
        """Return the relative L¹ error of the form in which the method applies a kernel."""
        return measure_of(kernel).error

    def slow_convergence(self) -> str:
        """Return the likely reason why the runs do not converge."""
        if self.model.forcing:
            return "the problem amplifies errors, as an unstable state does"
        return "u has a cusp or some other detail that is too sharp to resolve"
