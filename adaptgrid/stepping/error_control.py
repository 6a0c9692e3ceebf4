"""Global error control: repeat a run ever more accurately, until its error estimate meets `tol`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.stepping.method import ErrorEstimate, History, Method, Runner
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.time_loop import WorkLimitExceeded

# An error that all runs share is what limits the result from this share of the estimate on.
_LIMITING_SHARE = 1 / 4

# A run's error is unexplained if it is this many times what its accuracy and the later runs imply.
_UNEXPLAINED_RATIO = 300

_UNEXPLAINED = "an earlier run disagrees with the later ones"


def control_error(
    method: Method, runner: Runner, report: Callable[[ErrorEstimate], None] = lambda _: None
) -> ErrorEstimate:
    """Return the first result that meets the tolerance, or else the best that can be had.

    `report` gets each result on the way, in case the time runs out.
    """
    history, failed = History(), False
    accuracy: float | None = method.first_accuracy()
    for index in range(method.max_runs):
        if accuracy is None:
            break
        try:
            history.runs.append(method.run(runner, accuracy, index))
        except ConvergenceError as error:
            history.failures.append(error)
            failed, accuracy = True, method.retry_accuracy(history, accuracy)
            continue
        failed = False
        report(ErrorEstimate(history.runs[-1], np.inf, method.request.tol))
        if len(history.runs) > 1:
            history.differences.append(run_distance(method, *history.runs[-2:]))
            estimate, attainable = _estimate(method, history)
            if estimate.error <= estimate.tol and _unexplained(method, history):
                # The later runs may share too thin a margin, so a far wider one has to agree too.
                doubted = replace(estimate, error=history.differences[-2], reason=_UNEXPLAINED)
                history.estimates = [doubted]
                report(doubted)
                method.survey.reach.widening = 2 * method.survey.reach.widening + 1
                accuracy = history.finer.accuracy / 2
                continue
            history.estimates.append(estimate)
            report(estimate)
            if estimate.error <= estimate.tol:
                return replace(estimate, reason="")
            if not attainable:
                break
        accuracy = method.next_accuracy(history)
    return _best_effort(method, history, history.failures[-1] if failed else None)


def run_distance(method: Method, one: FinishedRun, other: FinishedRun) -> float:
    """Return the largest distance between two runs, at one kept time in each step of the second."""
    times = [t for t in other.kept.sample_times() if t or method.resolves_initial_values]
    return method.distance(one.at(times), other.at(times))


def _estimate(method: Method, history: History) -> tuple[ErrorEstimate, bool]:
    """Return the estimate from the latest runs, and whether further runs can meet `tol`."""
    run = history.finer
    tol, (shared, cause) = method.request.tolerance_for(run.size), method.shared_error(run)
    error = method.remaining_error(history) + shared
    if shared <= _LIMITING_SHARE * error:
        cause = "the budget of points ran out" if run.exhausted else method.slow_convergence()
    return ErrorEstimate(run, error, tol, cause), shared <= max(tol, _LIMITING_SHARE * error)


def _unexplained(method: Method, history: History) -> bool:
    """Return whether the third run from the end is far more off than its accuracy accounts for."""
    if len(history.runs) < 3 or not method.model.boundary.open.all():
        return False
    first, second, _ = history.runs[-3:]
    earlier, later = history.differences[-2:]
    expected = first.accuracy * max(method.survey.growth, later / second.accuracy)
    return earlier > _UNEXPLAINED_RATIO * expected


def _best_effort(
    method: Method, history: History, failure: ConvergenceError | None
) -> ErrorEstimate:
    """Return the best result of runs that missed `tol`. `failure` is that of the last, if any."""
    too_costly = any(isinstance(error, WorkLimitExceeded) for error in history.failures)
    reason = "the budget of work ran out" if too_costly else ""
    if history.estimates:
        return replace(history.best, reason=reason or history.estimates[-1].reason)
    if failure and not (history.runs and isinstance(failure, WorkLimitExceeded)):
        raise failure
    reason = reason or method.slow_convergence()
    return ErrorEstimate(history.runs[-1], np.inf, method.request.tol, reason)
