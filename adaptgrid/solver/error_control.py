"""Error control on a line: runs at ever tighter tolerances, until two of them agree.

Two runs differ in their nodes, their orders in space and time, and how far outside the domain they
reach. Their difference therefore holds every one of those errors, as the equation amplified it.
"""

import numpy as np

from adaptgrid.core.errors import ConvergenceError
from adaptgrid.core.types import EPS
from adaptgrid.problem.model import Model
from adaptgrid.solver.error_estimate import Verdict, separation, shared_error
from adaptgrid.solver.plans import Planner
from adaptgrid.solver.runner import Run, Runner
from adaptgrid.solver.time_loop import WorkLimitExceeded

_MOST_RUNS = 8


def control(model: Model, planner: Planner, runner: Runner, wanted: float | None) -> Verdict:
    """Return the best result that can be had for the tolerance `wanted`, or for the default."""
    tol = wanted or planner.default_tol(planner.size)
    finest = 10 * EPS * planner.size
    working = max(tol / 2, 100 * finest)
    least_gain = max(working / planner.detail, 1.0)
    first = planner.rank(working / least_gain)
    before: Run | None = None
    best: Verdict | None = None
    error: ConvergenceError | None = None
    obstacle = "u has a cusp or some other detail that is too sharp to resolve"
    if model.forcing:
        obstacle = "the problem amplifies errors, as an unstable state does"
    for count in range(_MOST_RUNS):
        try:
            run = runner(planner.on_line(working, first + count, least_gain=least_gain))
        except WorkLimitExceeded as overworked:
            error, obstacle = overworked, "the budget of work ran out"
            if best or working > 0.01 * planner.size:
                break
            working = 4 * before.tol if before else 30 * working
            continue
        except ConvergenceError as failed:
            # Errors alone can set off a blow-up, but then its time depends on the tolerance.
            if error and np.isclose(failed.time or 0.0, error.time or 0.0, rtol=0.01):
                error = failed
                break
            error, working = failed, max(working / 1000, finest)
            continue
        tol = wanted or planner.default_tol(max(run.size, planner.size / 1000))
        shrink = 1 / 15
        if before:
            fine = run if run.tol < before.tol else before
            floor, cause = shared_error(model, fine)
            # Iterations that stop well within the tolerance can leave both runs the same error.
            unfinished = fine.tol / 2
            # With no points to spare, the finer run need not be the better one.
            safety = 6 if fine.exhausted else 1.5
            estimate = safety * separation(model, before, run) + unfinished + floor
            stalled = best is not None and estimate > best.estimate / 1.5 and count > 2
            if best is None or estimate < best.estimate:
                best = Verdict(fine, estimate, tol)
            if estimate <= tol:
                return best
            if floor > estimate / 4:
                obstacle = cause
            elif run.exhausted:
                obstacle = "the budget of points ran out"
            if floor > max(tol, estimate / 4) or run.exhausted or stalled or fine is before:
                break
            if working <= finest:
                break
            shrink = float(np.clip(tol / estimate, 1e-3, shrink))
        before, working = run, max(min(working * shrink, tol / 2), finest)
    if best:
        return Verdict(best.run, best.estimate, tol, obstacle)
    if before and (not error or isinstance(error, WorkLimitExceeded) or before.tol < working):
        return Verdict(before, np.inf, tol, obstacle)
    assert error
    raise error
