"""The sweep over thresholds, orders and steps."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.grids.norms import NORMS
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.progress import progress_bar
from adaptgrid.problem.bsde import BSDE
from adaptgrid.problem.model import Model
from adaptgrid.problem.problem import Problem
from adaptgrid.solver.solve import UserGrid
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.schemes import Theta
from adaptgrid.stepping.scheme import Scheme
from adaptgrid.stepping.time_loop import STEP_COST
from adaptgrid.studies.dispatch import JobResult, dispatch
from adaptgrid.studies.jobs import Job, Outcome
from adaptgrid.studies.reference import Reference, failure, finer_job
from adaptgrid.studies.run import PREFIXES, Run, series_of
from adaptgrid.studies.study import Study

#: A longer sweep is more likely a mistake than a wish.
MAX_RUNS = 1_000


def tune(
    problem: Problem | BSDE,
    tols: ArrayLike | None = None,
    *,
    orders: ArrayLike = 3,
    steps: ArrayLike | None = None,
    target: float | None = None,
    norm: str = "l2",
    grid: Any = Adaptive,
    scheme: Callable[[int], Scheme] = Theta,
    executor: Executor | None = None,
    progress: bool = False,
) -> Study:
    """Solve with every combination of threshold, order and steps, and compare error with cost.

    Errors are measured against the problem's `exact`, or else against one finer run. A run that
    fails or warns is marked in the study; only if all runs fail is the first exception raised.

    Args:
        problem: What to solve. For a BSDE the errors are those of Y₀, Z₀ and Γ₀.
        tols: Surplus thresholds of `Adaptive`.
        orders: Degrees of its basis, or "spectral".
        steps: Numbers of steps. By default the solver chooses the steps of each run.
        target: The error that the recommended run has to meet.
        norm: That of `Solution.error`: "l2", "l1" or "max".
        grid: From a threshold and an order to the grid, as in `partial(Adaptive, max_level=9)`.
            Or, in place of `tols` and `orders`, any grid or a list of them from coarse to fine.
        scheme: From a number of steps to the scheme, as in `partial(Multistep, order=3)`.
        executor: Workers that share the runs.
        progress: Whether to show a progress bar.
    """
    if not isinstance(problem, Problem | BSDE):
        hint = " Call it to get the problem." if callable(problem) else ""
        raise InputError(f"`problem` must be a Problem or a BSDE, not {problem!r:.60}.{hint}")
    if not isinstance(norm, str) or norm not in NORMS:
        raise InputError(f'`norm` must be "l2", "l1" or "max", not {norm!r}.')
    checks.executor(executor)
    target = None if target is None else checks.positive(target, "target")
    sweep = _sweep(_grids(tols, orders, grid), steps, scheme)
    exact_in_time = not isinstance(problem, BSDE) and Model(problem).homogeneous
    pairs = {} if exact_in_time else _step_pairs(sweep)
    finer = finer_job([job.grid for job in sweep if job.grid], problem)

    # The long runs go first, so that the short ones fill the gaps at the end.
    jobs = sorted({*sweep, *pairs.values()}, key=lambda job: job.fineness, reverse=True)
    jobs = jobs if problem.exact else list(dict.fromkeys([finer, *jobs]))
    ended = dict(_shown(dispatch(jobs, problem, norm, executor), len(jobs), progress))

    done = {job: result for job in sweep if isinstance(result := ended[job], Outcome)}
    if not done:
        raise next(result for job in sweep if isinstance(result := ended[job], Exception))
    reference = Reference() if problem.exact else Reference.of(finer, ended[finer], done, norm)
    time_errors = _time_errors(pairs, ended, reference, norm)
    runs = [
        _run(job, ended[job], reference, time_errors.get(job.steps, 0.0), norm) for job in sweep
    ]
    return Study(tuple(_with_rates(runs)), target, norm, reference.words, reference.uncertainty)


def _sweep(
    grids: list[tuple[UserGrid, float]], steps: ArrayLike | None, family: Callable[[int], Scheme]
) -> list[Job]:
    """Return the runs in the order of the table, for these grids with their ranks."""
    counts: Sequence[int | None] = [None]
    if steps is not None:
        counts = [checks.integer(count, "steps", 1) for count in _listed(steps, "steps")]
        _check_family(family, counts[-1] or 1)
    elif family is not Theta:
        raise InputError("`scheme` makes a scheme from a number of steps. Give `steps` too.")
    if (total := len(grids) * len(counts)) > MAX_RUNS:
        raise InputError(
            f"`tols`, `orders` and `steps` make {total:,} runs, and the limit is {MAX_RUNS:,}."
        )
    jobs = (Job(grid, count, None, rank, family) for count, (grid, rank) in product(counts, grids))
    # A function that ignores an argument would give the same run twice.
    return sorted(dict.fromkeys(jobs), key=lambda job: job.fineness[2])


def _check_family(family: Callable[[int], Scheme], steps: int) -> None:
    with suppress(TypeError):
        if isinstance(family(steps), Scheme):
            return
    raise InputError(
        "`scheme` must be a function from a number of steps to a scheme, such as "
        f"functools.partial(Theta, theta=1), not {family!r:.60}."
    )


def _grids(tols: ArrayLike | None, orders: Any, grid: Any) -> list[tuple[UserGrid, float]]:
    """Return each grid with its rank, which is higher for a finer one."""
    listed = list(grid) if isinstance(grid, list | tuple) else [grid]
    if tols is None:
        if not listed or not all(isinstance(own, UserGrid) for own in listed):
            raise InputError("give `tols`, or as `grid` a list of grids from coarse to fine.")
        return [(own, rank) for rank, own in enumerate(listed)]
    thresholds = [checks.positive(tol, "tols") for tol in _listed(tols, "tols")][::-1]
    named = list(orders) if np.iterable(orders) and not isinstance(orders, str) else [orders]
    numbers = [order for order in named if not (isinstance(order, str) and order == "spectral")]
    degrees: list[Any] = ["spectral"] if len(numbers) < len(named) else []
    if numbers or not degrees:
        degrees[:0] = [checks.integer(own, "orders", 1, 3) for own in _listed(numbers, "orders")]
    return [(_grid(grid, tol, order), -tol) for order, tol in product(degrees, thresholds)]


def _grid(make: Any, tol: float, order: int | str) -> UserGrid:
    wrong = InputError(
        "`grid` must be a function from (tol, order) to an Adaptive, such as "
        f"functools.partial(Adaptive, max_level=9), not {make!r:.60}. To try other grids, give a "
        "list of them and leave out `tols`."
    )
    if isinstance(make, type) and not issubclass(make, Adaptive):
        raise wrong
    try:
        grid = make(tol, order)
    except TypeError as error:
        raise wrong from error
    if not isinstance(grid, UserGrid):
        raise wrong
    return grid


def _listed(values: object, name: str) -> list[float]:
    """Return the distinct values, in increasing order."""
    if isinstance(values, Iterable) and not isinstance(values, np.ndarray | str):
        values = list(values)
    array = checks.floats(values, name)
    if array.ndim > 1 or not array.size:
        raise InputError(f"`{name}` must be a number or a flat list of at least one number.")
    return list(np.unique(array).tolist())


def _step_pairs(sweep: Sequence[Job]) -> dict[Job, Job]:
    """Return for each number of steps its finest run, and one that differs only in its steps."""
    finest = max(sweep, key=lambda job: job.fineness)
    counts = sorted({job.steps for job in sweep if job.steps})
    pairs = {}
    for count in counts:
        apart = [other for other in counts if not count / 2 < other < 2 * count]
        more = [other for other in apart if other > count]
        other = min(more) if more else max(apart, default=count // 2 if count >= 8 else 2 * count)
        pairs[replace(finest, steps=count)] = replace(finest, steps=other)
    return pairs


def _time_errors(
    pairs: Mapping[Job, Job], ended: Mapping[Job, JobResult], reference: Reference, norm: str
) -> dict[int | None, float]:
    """Return the error that each number of steps causes, by Richardson's rule for order 2."""
    errors: dict[int | None, float] = {}
    for job, partner in pairs.items():
        one, other = ended[job], ended[partner]
        errors[job.steps] = math.nan
        if isinstance(one, Outcome) and isinstance(other, Outcome) and job.steps and partner.steps:
            gap = one.distances(other, norm)[0]
            # Other steps also lead to other nodes. That difference is no gain from more steps.
            gain = reference.errors(one, norm)[0] - reference.errors(other, norm)[0]
            gap = float(np.fmin(gap, 2 * gain * np.sign(partner.steps - job.steps)))
            errors[job.steps] = gap / abs(1 - (job.steps / partner.steps) ** 2)
    return errors


def _shown(
    results: Iterable[tuple[Job, JobResult]], total: int, progress: bool
) -> Iterable[tuple[Job, JobResult]]:
    if not progress:
        yield from results
        return
    with progress_bar("runs", total) as report:
        for count, result in enumerate(results, 1):
            report(count, f"{count} of {total}")
            yield result


def _run(job: Job, result: JobResult, reference: Reference, time_error: float, norm: str) -> Run:
    assert job.grid is not None
    if isinstance(result, Exception):
        return Run(job.grid, job.scheme, job.steps or 0, failure=failure(result))
    stats, (error, *further) = result.solution.stats, reference.errors(result, norm)
    z_error, gamma_error, *_ = *further, math.nan, math.nan
    limit = "time" if time_error > error / 2 else "space"
    return Run(
        job.grid,
        job.scheme,
        stats.steps,
        stats.points,
        result.seconds,
        (stats.steps + stats.rejected) * (stats.peak_points + STEP_COST),
        error,
        limit="" if math.isnan(time_error + error) else limit,
        warning=result.warning,
        z_error=z_error,
        gamma_error=gamma_error,
    )


def _with_rates(runs: Sequence[Run]) -> Iterable[Run]:
    looser: dict[tuple[Any, int], Run] = {}
    longer: dict[UserGrid, Run] = {}
    for run in runs:
        if run.error > 0:
            a, b = looser.get(series_of(run), run), longer.get(run.grid, run)
            looser[series_of(run)] = longer[run.grid] = run
            rates: dict[str, Any] = {}
            for own in PREFIXES:
                error, of_a, of_b = (getattr(each, f"{own}error") for each in (run, a, b))
                rates[f"{own}rate"] = _rate(of_a, error, run.points / a.points)
                rates[f"{own}step_rate"] = _rate(of_b, error, run.steps / b.steps)
            run = replace(run, **rates)
        yield run


def _rate(before: float, error: float, growth: float) -> float:
    measured = growth > 1 and before > 0 and error > 0
    return math.log(before / error) / math.log(growth) if measured else math.nan
