"""Error control in several dimensions: ever finer sparse grids, until the rest is small.

A curved discontinuity converges at first order however the nodes are placed, and each halving of
the error costs two to eight times the points. So there is no room for a far finer run to check
against. Instead each rung of a ladder halves the error at least, and the differences between the
rungs are summed as a geometric series.
"""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.core.sampling import scattered
from adaptgrid.core.types import EPS, FloatArray, Sampler
from adaptgrid.grids.sparse.adaptive import Adaptive
from adaptgrid.grids.sparse.rules import MAX_LEVEL
from adaptgrid.problem.model import Model
from adaptgrid.schemes.scheme import Scheme
from adaptgrid.solver.error_estimate import Verdict, separation, shared_error
from adaptgrid.solver.plans import Planner
from adaptgrid.solver.runner import Runner
from adaptgrid.solver.time_loop import WorkLimitExceeded

#: The most nodes in the domain, by dimension. Beyond these it is the last.
POINTS = {2: 600_000, 3: 300_000, 4: 150_000, 5: 100_000}

_OUT_OF_POINTS = "the budget of points ran out"
_MOST_RUNGS = 16
_SLOWEST = 0.8  # ratio of successive differences that is still summed as a series


def climb(
    model: Model, planner: Planner, runner: Runner, wanted: float | None, scheme: Scheme | None
) -> Verdict:
    """Return the first run whose mean error is estimated within `wanted`, or else the best.

    With a `scheme`, all runs share its error, and the estimate leaves that out.
    """
    dim, size = model.dim, planner.size
    tol = wanted or planner.default_tol(size)
    # Along a discontinuity, higher orders only cost more points.
    order = 1 if _jumps(planner.data, model.box) else 3
    # One more level along a curved discontinuity asks for surpluses this much smaller.
    fall = 2.0 ** min(dim, 3) if order == 1 else 8.0
    threshold = float(np.clip(tol / (16 if order == 1 else 2), 1e-5 * size, 1e-3 * size))
    level = max(round(math.log2(size / tol)) - 4, 4)
    grid = Adaptive(threshold, order, None, min(level, MAX_LEVEL), POINTS[min(dim, 5)], norm="l1")
    run = runner(planner.in_space(tol, grid, scheme))
    if run.exhausted:
        coarse = replace(grid, max_points=POINTS[min(dim, 5)] // 4)
        gap = separation(model, runner(planner.in_space(tol, coarse, scheme)), run)
        ratio = max(4 ** (-1 / (dim - 1)), 1 / 2)  # as at a curved discontinuity
        return Verdict(run, gap * ratio / (1 - ratio) + tol, tol, _OUT_OF_POINTS)
    gaps: list[float] = []
    estimate = math.inf
    for rung in range(1, _MOST_RUNGS):
        grid = replace(grid, tol=grid.tol / fall, max_level=min(level + rung, MAX_LEVEL))
        try:
            before, run = run, runner(planner.in_space(tol / 2 ** min(rung, 4), grid, scheme))
        except WorkLimitExceeded:
            return Verdict(run, estimate, tol, "the budget of work ran out")
        tol = wanted or planner.default_tol(max(run.size, size / 1000))
        gaps.append(separation(model, before, run))
        floor, cause = shared_error(model, run)
        if run.exhausted:
            # A rung that was cut short is close to the one before, whatever their error.
            estimate = estimate if rung > 1 else _remainder(gaps, _SLOWEST) + tol
            return Verdict(run, estimate, tol, _OUT_OF_POINTS)
        estimate = _remainder(gaps, 1 / 2 if order == 1 else 1 / 3) + floor
        if estimate <= tol:
            return Verdict(run, estimate, tol)
        if floor > max(tol, estimate / 4) or grid.tol < EPS * size:
            return Verdict(run, estimate, tol, cause)
    return Verdict(run, estimate, tol, "the differences between ever finer runs do not fall")


def _remainder(gaps: list[float], fastest: float) -> float:
    """Return the sum of all the differences that further rungs would show.

    They are taken to fall as the last two did, but at best by the factor `fastest`.
    """
    if len(gaps) == 1 or gaps[-1] >= _SLOWEST * gaps[-2]:
        return gaps[-1] * _SLOWEST / (1 - _SLOWEST)
    ratio = max(gaps[-1] / gaps[-2], fastest)
    # A difference that is far below the one before may be so by chance.
    return max(gaps[-1], gaps[-2] * fastest**2) * ratio / (1 - ratio)


def _jumps(data: Sampler, box: FloatArray) -> bool:
    """Return whether much of the data's variation is in a discontinuity.

    Along a segment, bisection towards the larger difference ends at a jump if there is one.
    """
    ends = scattered(np.vstack([box, box]), 512).reshape(-1, 2, len(box)).swapaxes(0, 1).copy()
    values = np.array([data(x) for x in ends])
    variation = np.abs(values[1] - values[0]).max()
    for _ in range(12):
        middle = ends.mean(axis=0)
        between = data(middle)
        nearer = np.abs(values - between).max(axis=2).argmin(axis=0), np.arange(len(middle))
        ends[nearer], values[nearer] = middle, between
    return bool(np.abs(values[1] - values[0]).max() > 0.2 * variation)
