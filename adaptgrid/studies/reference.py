"""What the errors of a study are measured against."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.problem.bsde import BSDE
from adaptgrid.problem.problem import Problem
from adaptgrid.solver.solve import UserGrid
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.grid.rules import MAX_COORDINATES, MAX_LEVEL
from adaptgrid.studies.dispatch import JobResult
from adaptgrid.studies.jobs import Job, Outcome, arguments, degree

# On a line, where it is cheap, the reference has tol = (the tightest threshold) / this.
_LINE_RATIO = 100

# The same in more dimensions, where the cost rises steeply.
_SPACE_RATIO = 10

# A grid of fixed nodes stands for this threshold on a line, and for the second in more dimensions.
_LINE_THRESHOLD = 1e-7
_SPACE_THRESHOLD = 1e-4

# It may go so many levels deeper than the sweep, or a shared limit would hide its error.
_MORE_LEVELS = 2

# It may have this many times the points, for the same reason.
_MORE_POINTS = 4

# With less than this multiple of the sweep's points, it is hardly finer.
_CLEARLY_FINER = 1.2

# A tenth of the threshold leaves about a tenth of the error, or at a jump this share.
_REMAINING_SHARE = 1 / 3


def finer_job(given: Sequence[UserGrid], problem: Problem | BSDE) -> Job:
    """Return a run that is well beyond all the `given` grids, with steps that keep up with it."""
    dim = np.size(problem.x0) if isinstance(problem, BSDE) else np.size(problem.domain) // 2
    grids = [grid for grid in given if isinstance(grid, Adaptive)]
    fixed = Adaptive(_LINE_THRESHOLD if dim == 1 else _SPACE_THRESHOLD)
    grid = min(grids, key=lambda grid: grid.tol, default=fixed)
    if dim == 1 or isinstance(problem, BSDE) or not grids:
        # Error control shares neither grid nor scheme with the sweep, and estimates its own error.
        return Job(None, tol=grid.tol / (_LINE_RATIO if dim == 1 else _SPACE_RATIO))
    # A limit that both runs reach would hide the error that it causes.
    level = grid.max_level and min(grid.max_level + _MORE_LEVELS, MAX_LEVEL)
    points = grid.max_points and min(_MORE_POINTS * grid.max_points, MAX_COORDINATES // dim)
    order = max(grids, key=degree).order
    return Job(
        replace(grid, tol=grid.tol / _SPACE_RATIO, order=order, max_level=level, max_points=points)
    )


@dataclass(frozen=True, eq=False)
class Reference:
    """What takes the place of the true solution.

    Attributes:
        words: What it is, to follow "measured against".
        outcome: None for the exact solution.
        uncertainty: Its own error, as far as that is known.
    """

    words: str = "the exact solution"
    outcome: Outcome | None = None
    uncertainty: float = 0.0

    @classmethod
    def of(
        cls, job: Job, result: JobResult, sweep: Mapping[Job, Outcome], norm: str
    ) -> "Reference":
        """Return the finer run `job`, or the finest of the sweep if that failed."""
        if isinstance(result, Exception):
            finest = max(sweep, key=lambda job: job.fineness)
            words = f"the finest run of the sweep, because a finer run failed ({failure(result)})"
            return cls(words, sweep[finest])
        solution = result.solution
        call = arguments(job.grid, job.scheme, job.tol)
        words = f"a finer run, solve(problem, {call}), for want of an exact solution"
        if solution.error_estimate is not None:
            width = 1.0 if result.start else float(np.prod(np.diff(solution.domain)))
            own = solution.error_estimate * width ** {"max": 0.0, "l2": 0.5, "l1": 1.0}[norm]
            return cls(f"{words}; its own error is estimated at {own:.1e}", result, own)
        most = max(outcome.solution.stats.points for outcome in sweep.values())
        words += f"; it has {solution.stats.points:,} points"
        least = min(outcome.distances(result, norm)[0] for outcome in sweep.values())
        if least and (result.warning or solution.stats.points < _CLEARLY_FINER * most):
            words += ", hardly more than the sweep" if not result.warning else ", its whole budget"
            return cls(f"{words}, so the smallest errors may be understated", result, least)
        return cls(words, result, _REMAINING_SHARE * least)

    def errors(self, outcome: Outcome, norm: str) -> list[float]:
        """Return that of u, or those of Y₀, Z₀ and Γ₀."""
        if self.outcome is None:
            assert outcome.errors is not None
            return outcome.errors
        return [math.nan] if self.outcome is outcome else outcome.distances(self.outcome, norm)


def failure(error: Exception) -> str:
    """Return an exception as one line."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", 320).rstrip(".:")
