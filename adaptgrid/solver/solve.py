"""The one entry to the solver."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.tensor import Tensor, Uniform
from adaptgrid.numerics import checks
from adaptgrid.numerics.clock import TimeIsUp, running_clock
from adaptgrid.numerics.errors import ConvergenceError, InputError, warn_inaccurate
from adaptgrid.numerics.progress import ProgressBar, progress_bar
from adaptgrid.numerics.types import SAME_TIME, FloatArray
from adaptgrid.problem.bsde import BSDE, BSDEModel
from adaptgrid.problem.model import Model
from adaptgrid.problem.problem import Problem
from adaptgrid.solver.bsde_result import BSDEResult
from adaptgrid.solver.bsde_solve import BSDESolve
from adaptgrid.solver.initial_snapshot import with_initial_snapshot
from adaptgrid.solver.like import inherited, precedent_of, solve_like
from adaptgrid.solver.runner import SolveRunner
from adaptgrid.solver.solution import Solution
from adaptgrid.solver.steady.horizons import until_settled
from adaptgrid.solver.table import check_method, in_words, with_first_method
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.stepping.error_control import control_error, run_distance
from adaptgrid.stepping.method import ErrorEstimate, Method
from adaptgrid.stepping.request import DENSE_FROM, ErrorNorm, Request
from adaptgrid.stepping.scheme import Scheme
from adaptgrid.stepping.state import FinishedRun

UserGrid: TypeAlias = Adaptive | Uniform | Tensor

#: The largest λT on a line, where a long step costs O(log λT).
LINE_JUMPS = 1e8

#: The same in more dimensions, where it costs up to O(λT).
SPACE_JUMPS = 1e5

#: The most times in `save_at`.
MAX_KEPT = 100_000

# The reference for a user's settings gets this share of `tol`, which leaves most of it to them.
_REFERENCE_SHARE = 1 / 4


@overload
def solve(problem: Problem, **settings: Any) -> Solution: ...
@overload
def solve(problem: BSDE, **settings: Any) -> BSDEResult: ...
def solve(  # type: ignore[misc]
    problem: Problem | BSDE,
    *,
    tol: float | None = None,
    grid: UserGrid | None = None,
    scheme: Scheme | None = None,
    save_at: ArrayLike | None = None,
    progress: bool = False,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    norm: ErrorNorm | None = None,
    method: str | None = None,
    dense_output: bool = False,
    time_limit: float | None = None,
    like: Solution | None = None,
    seed: int = 0,
) -> Solution | BSDEResult:
    """Solve a problem to a tolerance, or with the grid and the scheme of your choice.

    A `Problem` gives a `Solution`, and a `BSDE` a result with `y0` and `z0`.

    Args:
        problem: What to solve.
        tol: The absolute error allowed. The default is 1e-6 of the solution's order of magnitude
            in one dimension, 1e-3 in two and 1e-2 in more. Together with `grid` or `scheme`, the
            result of those is checked against `tol`. For a BSDE it bounds the error of `y0`.
        grid: The grid. The default is chosen for `tol`.
        scheme: The time steps. The default is chosen for `tol`.
        save_at: Times to keep besides `t_end`.
        progress: Whether to show a progress bar, which names the stage of the solve.
        executor: Workers that share the points of each step.
        checkpoint: A file in which to record progress, and from which to resume.
        norm: What `tol` bounds: the "max" or the "mean" of the error over the domain. The default
            is "max" in one dimension and "mean" in more.
        method: "sparse grid", "Fourier", "elements", "cut cells", "sectors" or "sampling". The
            default is the quickest that suits the problem.
        dense_output: Whether to keep every step's polynomial in time, so that the solution takes
            any t. Under `tol` it meets that from `t_end / 100` on.
        time_limit: Seconds on the wall clock. When they run out, the best finished run is returned
            with a warning. If there is none, a `ConvergenceError` holds the solution so far.
        like: The solution of a similar problem, from this process. One run is made with its
            settings, meshes, margins and steps, so that the result is a smooth function of the
            problem's parameters. `error_estimate` is then None.
        seed: Of the random numbers, if the method is sampling.

    Raises:
        InputError: An argument or a callback's result is wrong.
        ConvergenceError: The solution blows up, a step fails, there is no steady state, or the
            time runs out before any run has ended.

    Warns:
        AccuracyWarning: `tol` was not met, the grid's budget of points ran out, or `like` plainly
            does not fit the problem.
    """
    _check(problem, grid, scheme, executor)
    check_method(method)
    tol = None if tol is None else checks.positive(tol, "tol")
    seconds = np.inf if time_limit is None else _seconds(time_limit)
    seed = checks.integer(seed, "seed", 0)
    if isinstance(problem, BSDE):
        _check_for_bsde(save_at, norm, like)
        model = BSDEModel(problem)
        return BSDESolve(
            _run, model, tol, grid, scheme, method, seed, progress, executor, checkpoint, seconds
        ).result()
    return _run(
        problem,
        tol=tol,
        grid=grid,
        scheme=scheme,
        method=method,
        seed=seed,
        progress=progress,
        executor=executor,
        save_at=save_at,
        checkpoint=checkpoint,
        norm=norm,
        dense_output=dense_output,
        seconds=seconds,
        like=like,
    )[0]


def _run(
    problem: Problem,
    *,
    tol: float | None,
    grid: UserGrid | None,
    scheme: Scheme | None,
    method: str | None,
    seed: int,
    progress: bool,
    executor: Executor | None,
    save_at: ArrayLike | None = None,
    checkpoint: str | PathLike[str] | None = None,
    norm: ErrorNorm | None = None,
    dense_output: bool = False,
    seconds: float = np.inf,
    like: Solution | None = None,
    fallback: bool = False,
) -> tuple[Solution, list[Snapshot]]:
    """Return the solution, and u at the end of the last two runs."""
    runner, precedent = None, None if like is None else precedent_of(like)
    if precedent and checkpoint is not None:
        raise InputError(
            "`like` makes one run, which takes no `checkpoint`. Leave out one of them."
        )
    if precedent and norm is None:
        norm = precedent.request.norm
    try:
        with _watched(seconds, progress) as bar:
            model = Model(problem)
            _check_jumps(model)
            times, norm = _save_times(save_at, problem.t_end), _norm(norm, model.dim)
            request = Request(
                model, times, tol, norm, grid, scheme, executor, method, bool(dense_output)
            )
            request = replace(request, seed=seed, fallback=fallback)
            if like and precedent:
                request = inherited(request, precedent.request, like.times)
                times = request.save_times
            if request.dense:
                request = _dense(request)
            runner = SolveRunner(
                request, times, _settings(problem, request), problem.exact, bar, checkpoint
            )
            if precedent and (solution := solve_like(precedent, request, runner)):
                return solution, []
            if model.t_end == np.inf:
                solution = until_settled(
                    request, partial(_solve, runner=runner), partial(_try_out, runner=runner)
                )
            else:
                solution = _solve(request, runner)
    except TimeIsUp as stop:
        solution = _out_of_time(seconds, runner, stop.run)
    return solution, list(runner.latest if runner else ())


@contextmanager
def _watched(seconds: float, progress: bool) -> Iterator[ProgressBar | None]:
    """Run the clock and show the bar. NumPy gets its default handling of floating-point errors."""
    with (
        progress_bar("probing") if progress else nullcontext() as bar,
        running_clock(seconds, bar.refresh if bar else None),
        np.errstate(all="warn", under="ignore"),
    ):
        yield bar


def _out_of_time(
    seconds: float, runner: SolveRunner | None, unfinished: FinishedRun | None
) -> Solution:
    """Return the best finished run with a warning, or raise with what there is."""
    ran_out = f"`time_limit` = {seconds:g} s ran out"
    if runner and (best := runner.best):
        # A result within `tol` would have been returned, had all its checks ended.
        error = best.error if best.error > best.tol else np.inf
        known = f"the estimated error, {error:.2g}, is above" if error < np.inf else None
        warn_inaccurate(
            f"{known or 'the result has not been checked against'} tol = {best.tol:g}: {ran_out}."
        )
        return runner.solution(best.run, error)
    advice = "Raise it, or loosen `tol`."
    if runner is None or unfinished is None:
        raise ConvergenceError(f"{ran_out} before the first step. {advice}", 0.0) from None
    reached = max(unfinished.kept)
    failure = ConvergenceError(f"{ran_out} at t = {reached:.6g}. {advice}", reached)
    failure.solution = runner.solution(unfinished)
    raise failure from None


def _seconds(time_limit: float) -> float:
    infinite = isinstance(time_limit, float | np.floating) and time_limit == np.inf
    return np.inf if infinite else checks.positive(time_limit, "time_limit")


def _dense(request: Request) -> Request:
    t_end = request.model.t_end
    if t_end == np.inf:
        raise InputError(
            "`dense_output` needs a finite `t_end`. Give one, or list the times of the transient "
            "in `save_at`."
        )
    times, checked = request.save_times, t_end * DENSE_FROM * np.arange(1, round(1 / DENSE_FROM))
    following = times[np.searchsorted(times, checked - SAME_TIME * t_end)]
    checked = checked[following > checked + SAME_TIME * t_end]
    return replace(request, save_times=np.union1d(times, checked), dense=True)


def _solve(request: Request, runner: SolveRunner) -> Solution:
    runner.request, runner.best = request, None
    if request.grid is None and request.scheme is None:
        estimate, passed = with_first_method(request, lambda method: _controlled(method, runner))
    else:
        run, passed = with_first_method(request, lambda method: method.run_given(runner.of(method)))
        if run.exhausted:
            warn_inaccurate(
                "the grid's budget of points ran out before its surpluses fell to the tolerance. "
                "Raise `max_points` or the grid's `tol`, or lower `max_level`. A spectral axis "
                "along which u is not smooth needs a local `order`."
            )
        if request.wanted is None:
            return runner.solution(run, None, in_words(passed))
        runner.report(ErrorEstimate(run, np.inf, request.tol))
        estimate = _against_reference(run, request, runner)
    if estimate.error > estimate.tol:
        warn_inaccurate(
            f"the estimated error, {estimate.error:.2g}, is above tol = {estimate.tol:g}: "
            f"{estimate.reason}."
        )
    return runner.solution(estimate.run, estimate.error, in_words(passed))


def _try_out(request: Request, runner: SolveRunner) -> None:
    """Make the first run of error control alone."""
    runner.request = request
    with_first_method(request, lambda method: method.run(runner, method.first_accuracy(), 0))


def _controlled(method: Method, runner: SolveRunner) -> ErrorEstimate:
    estimate = control_error(method, runner.of(method), runner.report)
    if method.resolves_initial_values:
        return estimate
    return with_initial_snapshot(estimate, method.request)


def _against_reference(run: FinishedRun, request: Request, runner: SolveRunner) -> ErrorEstimate:
    """Return the error of the user's settings, from a solve with automatic ones."""

    def compare(method: Method) -> ErrorEstimate:
        reference = control_error(method, runner)
        error = run_distance(method, run, reference.run) + reference.error
        reason = reference.reason or "the given `grid` or `scheme` is too coarse"
        return ErrorEstimate(run, error, request.tol, reason)

    tol = _REFERENCE_SHARE * request.tol
    automatic = replace(request, wanted=tol, grid=None, scheme=None, method=None)
    return with_first_method(automatic, compare)[0]


def _settings(problem: Problem, request: Request) -> dict[str, str]:
    return {
        "kernel": repr(problem.kernel),
        "exterior": type(problem.exterior).__name__,
        "tol": "default" if request.wanted is None else repr(request.wanted),
        "norm": request.norm,
        "grid": "automatic" if request.grid is None else repr(request.grid),
        "scheme": "automatic" if request.scheme is None else f"{request.scheme!r:.400}",
    }


def _norm(norm: Any, dim: int) -> ErrorNorm:
    if norm is None:
        return "max" if dim == 1 else "mean"
    if not isinstance(norm, str) or norm not in ("max", "mean"):
        raise InputError(f'`norm` must be "max" or "mean", not {norm!r:.60}.')
    return "max" if norm == "max" else "mean"


def _check(problem: object, grid: object, scheme: object, executor: object) -> None:
    if not isinstance(problem, Problem | BSDE):
        hint = " Call it to get the problem." if callable(problem) else ""
        raise InputError(f"`problem` must be a Problem or a BSDE, not {problem!r:.60}.{hint}")
    if not isinstance(grid, UserGrid | None):
        raise InputError(
            f"`grid` must be Adaptive(tol), Uniform(points) or Tensor(axes), not {grid!r:.60}."
        )
    if not isinstance(scheme, Scheme | None) or isinstance(scheme, type):
        raise InputError(
            "`scheme` must be Theta(steps), Multistep(steps, order) or an object with the methods "
            f"`times` and `step`, not {scheme!r:.60}."
        )
    checks.executor(executor)


def _check_for_bsde(save_at: object, norm: object, like: object) -> None:
    if like is not None:
        raise InputError("a BSDE takes no `like`. Give it with `bsde.problem(domain)`.")
    if save_at is not None:
        raise InputError("a BSDE takes no `save_at`: its result has Y and Z at all times.")
    if norm is not None:
        raise InputError("a BSDE takes no `norm`: `tol` bounds the error of `y0`.")


def _check_jumps(model: Model) -> None:
    jumps = model.jump_rate * model.t_end
    if np.inf > jumps > (limit := LINE_JUMPS if model.dim == 1 else SPACE_JUMPS):
        raise InputError(
            f"the kernel's rate times `t_end` is {jumps:.3g}, and the limit in {model.dim} "
            f"dimension(s) is {limit:.0e}. A wider kernel at a lower rate, with the same "
            "rate × variance, gives nearly the same solution."
        )


def _save_times(save_at: ArrayLike | None, t_end: float) -> FloatArray:
    """Return the times to keep, in order."""
    times = checks.floats(() if save_at is None else save_at, "save_at").ravel()
    if len(times) > MAX_KEPT:
        raise InputError(f"`save_at` has {len(times):,} times, and the limit is {MAX_KEPT:,}.")
    wrong = ~((times >= 0) & (times <= t_end * (1 + SAME_TIME)))
    if wrong.any():
        raise InputError(
            f"`save_at` holds {times[wrong][0]:g}, which is not in [0, t_end = {t_end:g}]."
        )
    return np.union1d(times[times < t_end * (1 - SAME_TIME)], [t_end])
