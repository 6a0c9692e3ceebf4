"""In several dimensions: ever finer sparse grids, with the error from a geometric series.

A curved discontinuity converges at first order however the nodes are placed, and each halving of
the error costs two to eight times the points. So there is no room for a far finer run to check
against. Instead each run halves the error at least, and the differences still to come are summed
as a geometric series (Aitken's extrapolation).
"""

import math

import numpy as np

from adaptgrid.grids.norms import snapshot_distance
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import EPS
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.grid.rules import MAX_COORDINATES, MAX_LEVEL, Norm
from adaptgrid.stepping.method import History
from adaptgrid.stepping.request import Request
from adaptgrid.survey.roughness import is_discontinuous

#: From this dimension on, a mesh resolves only broad features, and each step is costly.
MANY_DIMENSIONS = 4

#: By dimension, the most nodes in the domain: about 2 GB. Beyond these it is the last.
MAX_POINTS = {2: 600_000, 3: 300_000, 4: 150_000, 5: 100_000}

# The same from 4 dimensions on with drift or diffusion, whose margins take far fewer nodes.
_FORWARD_POINTS = 300_000

# A first run that uses up its points is compared with one on this many times fewer.
_FEWER_POINTS = 4

# By order, the first threshold as a share of `tol`. The mean error sums more surpluses at order 1.
_THRESHOLD_SHARES = {1: 1 / 16, 3: 1 / 2}

# The least first threshold as a share of |u|, so that the first run is cheap.
_LEAST_THRESHOLD = 1e-5

# The largest, so that the first run sees the shape of the solution.
_LARGEST_THRESHOLD = 1e-3

# A discontinuity's mean error is about this many levels below the finest spacing.
_LEVELS_SAVED = 4

# The steps and margins tighten with the grid for this many runs, and are then far inside `tol`.
_TIGHTENED_RUNS = 4

# From run to run the local error of doubled steps falls by this, as fast as that of the grid.
_STEP_TIGHTENING = 3

# By order, the least ratio of successive differences that is believed.
_FASTEST = {1: 1 / 2, 3: 1 / 3}

# The largest ratio that is still summed as a series.
_SLOWEST = 0.8


class Levels:
    """The runs of one request. That of level l has the accuracy `first` / 2^l.

    Level −1 is level 0 with fewer points.

    Args:
        forward: Whether the problem has more than constant jumps, and so takes forward steps.
    """

    def __init__(self, request: Request, first: float, forward: bool) -> None:
        self._request, self._model, self._survey = request, request.model, request.survey
        self._first, self._forward = first, forward
        # The default tolerance falls with a solution that decays, as the runs find out.
        self._tol = request.tol

    def level(self, accuracy: float) -> int:
        return round(math.log2(self._first / accuracy))

    def grid(self, level: int) -> Adaptive:
        dim, size, tol, order = self._model.dim, self._survey.size, self._request.tol, self._order
        points = MAX_POINTS[min(dim, max(MAX_POINTS))]
        if self._forward:
            points = min(max(points, _FORWARD_POINTS), MAX_COORDINATES // dim)
        points //= _FEWER_POINTS if level < 0 else 1
        level = max(level, 0)
        # One more level along a curved discontinuity asks for surpluses this much smaller.
        fall = 2.0 ** (min(dim, 3) if order == 1 else 3)
        first = np.clip(
            _THRESHOLD_SHARES[order] * tol, _LEAST_THRESHOLD * size, _LARGEST_THRESHOLD * size
        )
        finest = max(round(math.log2(size / tol)) - _LEVELS_SAVED, _LEVELS_SAVED) + level
        threshold = float(first) / fall**level
        # Weighted by its volume, a large surplus at a kink would pass in every run alike.
        norm: Norm = "max" if self._request.norm == "max" and order > 1 else "l1"
        return Adaptive(threshold, order, None, min(finest, MAX_LEVEL), points, norm=norm)

    def step_error(self, level: int) -> float:
        """Return the local error of an automatic step."""
        if not self._forward:
            return self._tightened(2, max(level, 0))
        return self._tightened(_STEP_TIGHTENING, max(level, 0) + 1)

    def escape(self, level: int) -> float:
        """Return the probability that a path gets past the margins."""
        error = self._tol / 2 ** min(level, _TIGHTENED_RUNS)
        return self._survey.escape_probability(error if self._forward else self.step_error(level))

    def next_accuracy(self, history: History) -> float | None:
        last = history.runs[-1]
        self._tol = min(self._request.tolerance_for(last.size), self._request.tol)
        if any(run.exhausted for run in history.runs):
            return None if history.estimates else 2 * last.accuracy
        if self._misses_a_jump(history) and self._only_the_mean_has_converged(history):
            return None
        below_round_off = self.grid(len(history.differences)).tol < EPS * self._survey.size
        return None if below_round_off else last.accuracy / 2

    def remaining_error(self, history: History) -> float:
        # Two runs may have the same nodes, and neither sees a surplus below its threshold.
        threshold = self.grid(self.level(history.finer.accuracy)).tol
        return max(self._further_differences(history), threshold)

    def _further_differences(self, history: History) -> float:
        differences, tol = history.differences, self._request.tol
        if self._misses_a_jump(history):
            # The same for all runs, so the last is kept.
            return max(self._survey.size, *differences)
        if history.runs[0].exhausted:
            # As at a curved discontinuity.
            ratio = max(_FEWER_POINTS ** (-1 / (self._model.dim - 1)), 1 / 2)
            return float(differences[0] * ratio / (1 - ratio) + tol)
        if history.runs[-1].exhausted:
            # A run that was cut short is close to the one before, whatever their error.
            if len(differences) == 1:
                return _series_remainder(differences, _SLOWEST) + tol
            differences = differences[:-1]
        return _series_remainder(differences, _FASTEST[self._order])

    def slow_convergence(self) -> str:
        if self._cannot_bound_the_max:
            return 'no grid follows the discontinuities of the data, so ask for norm="mean"'
        return "the differences between ever finer runs do not fall"

    def _tightened(self, ratio: int, times: int) -> float:
        """Return `tol` / ratio^times, down to a floor that is far inside the tolerance."""
        return float(max(self._request.tol / ratio**times, self._tol / ratio**_TIGHTENED_RUNS))

    @cached_property
    def _order(self) -> int:
        """Along a discontinuity, higher orders only cost more points."""
        return 1 if is_discontinuous(self._survey.data, self._model.box) else 3

    @property
    def _cannot_bound_the_max(self) -> bool:
        """Whether the largest error is asked for, and stays at the height of a discontinuity."""
        return self._request.norm == "max" and not self._forward and self._order == 1

    def _misses_a_jump(self, history: History) -> bool:
        differences, tol = history.differences, self._request.tol
        return self._cannot_bound_the_max and bool(differences) and differences[-1] > tol

    def _only_the_mean_has_converged(self, history: History) -> bool:
        differences, box, tol = history.differences, self._model.box, self._request.tol
        if len(differences) < 2 or differences[-1] < _SLOWEST * differences[-2]:
            return False
        one, other = (run.kept for run in history.runs[-2:])
        return all(snapshot_distance(one[t], other[t], box, "mean") <= tol for t in one)


def _series_remainder(differences: list[float], fastest: float) -> float:
    """Return the sum of all the differences that further runs would show.

    They are taken to fall as the last two did, but at best by the factor `fastest`.
    """
    last = differences[-1]
    if len(differences) == 1 or last >= _SLOWEST * differences[-2]:
        return last * _SLOWEST / (1 - _SLOWEST)
    ratio = max(last / differences[-2], fastest)
    # A difference that is far below the one before may be so by chance.
    return max(last, differences[-2] * fastest**2) * ratio / (1 - ratio)
