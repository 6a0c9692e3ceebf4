"""The one entry to the solver."""

from concurrent.futures import Executor
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.core import checks
from adaptgrid.core.errors import ConvergenceError, InputError, warn_inaccurate
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.sparse.adaptive import Adaptive
from adaptgrid.grids.tensor.mesh import Tensor, Uniform
from adaptgrid.problem.model import Model
from adaptgrid.problem.problem import Problem
from adaptgrid.schemes.scheme import Scheme
from adaptgrid.solver.error_control import control
from adaptgrid.solver.error_estimate import Verdict, separation
from adaptgrid.solver.ladder import climb
from adaptgrid.solver.plans import Planner
from adaptgrid.solver.runner import Runner
from adaptgrid.solver.solution import Solution

#: The largest λT, on a line and in more dimensions.
LINE_JUMPS, SPACE_JUMPS = 1e8, 1e5

MAX_KEPT = 100_000


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    grid: Adaptive | Uniform | Tensor | None = None,
    scheme: Scheme | None = None,
    save_at: ArrayLike | None = None,
    progress: bool = False,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Solution:
    """Solve a problem to a tolerance, or with the grid and the scheme of your choice.

    Args:
        problem: What to solve.
        tol: The absolute error allowed: the largest over the domain in one dimension, the mean
            in more. The default is 1e-6 of the solution's order of magnitude in one dimension,
            1e-3 in two and 1e-2 in more. Together with `grid` or `scheme`, the result of those
            is checked against `tol`.
        grid: The grid. The default is chosen for `tol`.
        scheme: The time steps. The default is chosen for `tol`.
        save_at: Times to keep besides `t_end`.
        progress: Whether to show a progress bar.
        executor: Workers that share the points of each step.
        checkpoint: A file in which to record progress, and from which to resume.

    Raises:
        InputError: An argument or a callback's result is wrong.
        ConvergenceError: The solution blows up, or a step fails. It holds the solution so far.

    Warns:
        AccuracyWarning: `tol` was not met, or the grid's budget of points ran out.
    """
    _check(problem, grid, scheme, executor)
    tol = None if tol is None else checks.positive(tol, "tol")
    model, marks = Model(problem), _marks(save_at, problem.t_end)
    settings = {
        "kernel": repr(problem.kernel),
        "exterior": type(problem.exterior).__name__,
        "tol": "default" if tol is None else repr(tol),
        "grid": "automatic" if grid is None else repr(grid),
        "scheme": "automatic" if scheme is None else f"{scheme!r:.400}",
    }
    planner = Planner(model, marks)
    choices = {"tol": tol, "grid": grid, "scheme": scheme}
    runner = Runner(model, marks, settings, executor, progress, checkpoint, choices)
    try:
        if grid is None and scheme is None:
            solution = _judged(runner, _automatic(model, planner, runner, tol))
        else:
            solution = _as_told(model, planner, runner, tol, grid, scheme)
    except ConvergenceError as error:
        if error.solution is not None:
            error.solution._exact = problem.exact
        raise
    solution._exact = problem.exact
    return solution


def _automatic(model: Model, planner: Planner, runner: Runner, tol: float | None) -> Verdict:
    if model.dim == 1:
        return control(model, planner, runner, tol)
    return climb(model, planner, runner, tol, None)


def _as_told(
    model: Model,
    planner: Planner,
    runner: Runner,
    tol: float | None,
    grid: Adaptive | Uniform | Tensor | None,
    scheme: Scheme | None,
) -> Solution:
    line = model.dim == 1
    # The part that is left open should not be what limits the error.
    working = (tol or planner.default_tol(planner.size)) / 30
    if grid is not None:
        working = min(working, getattr(grid, "tol", 1e-9 * planner.size))
        run = runner(planner.as_told(working, grid, scheme))
    elif line:
        run = runner(planner.on_line(working, planner.rank(working), scheme))
    else:
        run = climb(model, planner, runner, tol, scheme).run
    if run.exhausted:
        warn_inaccurate(
            "the grid's budget of points ran out before its surpluses fell to the tolerance. "
            "Raise `max_points` or the grid's `tol`, or lower `max_level`."
        )
    if tol is None:
        return runner.solution(run)
    reference = _automatic(model, planner, runner, tol / 4)
    estimate = separation(model, run, reference.run) + reference.estimate
    obstacle = reference.obstacle or "the given `grid` or `scheme` is too coarse"
    return _judged(runner, Verdict(run, estimate, tol, obstacle))


def _judged(runner: Runner, verdict: Verdict) -> Solution:
    if verdict.estimate > verdict.tol:
        warn_inaccurate(
            f"the estimated error, {verdict.estimate:.2g}, is above tol = {verdict.tol:g}: "
            f"{verdict.obstacle}."
        )
    return runner.solution(verdict.run, verdict.estimate)


def _check(problem: object, grid: object, scheme: object, executor: object) -> None:
    if not isinstance(problem, Problem):
        hint = " Call it to get the problem." if callable(problem) else ""
        raise InputError(f"`problem` must be a Problem, not {problem!r:.60}.{hint}")
    if not isinstance(grid, Adaptive | Uniform | Tensor | None):
        raise InputError(
            f"`grid` must be Adaptive(tol), Uniform(points) or Tensor(axes), not {grid!r:.60}."
        )
    if not isinstance(scheme, Scheme | None) or isinstance(scheme, type):
        raise InputError(
            "`scheme` must be Theta(steps), Multistep(steps, order) or an object with the methods "
            f"`times` and `step`, not {scheme!r:.60}."
        )
    checks.executor(executor)
    jumps = problem.kernel.rate * problem.t_end
    if jumps > (limit := LINE_JUMPS if problem.kernel.dim == 1 else SPACE_JUMPS):
        raise InputError(
            f"the kernel's rate times `t_end` is {jumps:.3g}, and the limit in "
            f"{problem.kernel.dim} dimension(s) is {limit:.0e}. A wider kernel at a lower rate, "
            "with the same rate × variance, gives nearly the same solution."
        )


def _marks(save_at: ArrayLike | None, t_end: float) -> FloatArray:
    """Return the times to keep, in order."""
    times = checks.floats(() if save_at is None else save_at, "save_at").ravel()
    if len(times) > MAX_KEPT:
        raise InputError(f"`save_at` has {len(times):,} times, and the limit is {MAX_KEPT:,}.")
    wrong = ~((times >= 0) & (times <= t_end * (1 + 1e-12)))
    if wrong.any():
        raise InputError(
            f"`save_at` holds {times[wrong][0]:g}, which is not in [0, t_end = {t_end:g}]."
        )
    return np.union1d(times[times < t_end * (1 - 1e-12)], [t_end])
