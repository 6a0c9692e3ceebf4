"""In several dimensions: ever finer sparse grids, with the mean error from a geometric series.

A curved discontinuity converges at first order however the nodes are placed, and each halving of
the error costs two to eight times the points. So there is no room for a far finer run to check
against. Instead each run halves the error at least, and the differences still to come are summed
as a geometric series (Aitken's extrapolation).
"""

import math
from functools import cached_property

import numpy as np

from adaptgrid.core.sampling import scattered
from adaptgrid.core.types import EPS, FloatArray, Sampler
from adaptgrid.grids.sparse.adaptive import Adaptive
from adaptgrid.grids.sparse.rules import MAX_COORDINATES, MAX_LEVEL
from adaptgrid.operators.forward_step.system import needs_forward_step
from adaptgrid.solver.error_control import control_error
from adaptgrid.solver.error_estimate import History
from adaptgrid.solver.method import Method
from adaptgrid.solver.methods.forward_plan import forward_limitation, forward_plan
from adaptgrid.solver.methods.product_plan import perturbation, product_plan
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.request import Request
from adaptgrid.solver.runner import Runner
from adaptgrid.solver.state import Run
from adaptgrid.solver.surplus_adaptation import SurplusAdaptation

#: By dimension, the most nodes in the domain: about 2 GB. Beyond these it is the last.
MAX_POINTS = {2: 600_000, 3: 300_000, 4: 150_000, 5: 100_000}

# The same from 4 dimensions on with drift or diffusion, whose margins take far fewer nodes.
_FORWARD_POINTS = 300_000

# The most nodes times steps: a few minutes of work.
_MAX_WORK = 30_000_000

# A first run that uses up its points is compared with one on this many times fewer.
_FEWER_POINTS = 4

# The first threshold is a share of `tol`, by order, within bounds that are shares of |u|: a first
# run has to see the solution's shape, and should be cheap.
_THRESHOLD_SHARES, _THRESHOLD_BOUNDS = {1: 1 / 16, 3: 1 / 2}, (1e-5, 1e-3)

# A discontinuity's mean error is about this many levels below the finest spacing.
_LEVELS_SAVED = 4

# The steps and margins tighten with the grid for this many runs, and are then far inside `tol`.
_TIGHTENED_RUNS = 4

# From run to run the local error of doubled steps falls by this, as fast as that of the grid.
_STEP_TIGHTENING = 3

# The ratios of successive differences: the fastest that is believed, by order, and the slowest
# that is still summed as a series.
_FASTEST, _SLOWEST = {1: 1 / 2, 3: 1 / 3}, 0.8

# The search for a discontinuity: segments, bisections of each, and the share of the data's
# variation that has to be left at the end.
_SEGMENTS, _BISECTIONS, _JUMP_SHARE = 512, 12, 0.2


class SparseGridMethod(Method):
    """Each halving of the accuracy stands for one more level."""

    name = "sparse grid"
    max_runs = 16

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        # The default tolerance falls with a solution that decays, as the runs find out.
        self._tol = request.tol

    @staticmethod
    def limitation(request: Request) -> str | None:
        return forward_limitation(request.model)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, tol = self.request, self.request.tol
        levels = round(math.log2(tol / accuracy))
        accuracy = max(min(accuracy, tol), self._tol / 2**_TIGHTENED_RUNS)
        if needs_forward_step(self.model):
            step_error = tol / _STEP_TIGHTENING ** max(levels + 1, 1)
            return forward_plan(
                request,
                self._grid(levels),
                max(step_error, self._tol / _STEP_TIGHTENING**_TIGHTENED_RUNS),
                escape=self.scales.escape_probability(
                    self._tol / 2 ** min(levels, _TIGHTENED_RUNS)
                ),
                refinement=max(levels, 0),
                budget=_MAX_WORK,
            )
        return product_plan(
            request,
            self._grid(levels),
            SurplusAdaptation(self.model, perturbation=perturbation(request, accuracy)),
            accuracy,
            stages=3,
            escape=self.scales.escape_probability(accuracy),
            budget=_MAX_WORK,
        )

    def run_given(self, runner: Runner) -> Run:
        return control_error(self, runner).run

    def first_accuracy(self) -> float:
        return self.request.tol

    def next_accuracy(self, history: History) -> float | None:
        last = history.runs[-1]
        self._tol = min(self.request.tolerance_for(last.size), self.request.tol)
        if any(run.exhausted for run in history.runs):
            return None if history.estimates else 2 * last.accuracy
        below_round_off = self._grid(len(history.differences)).tol < EPS * self.scales.size
        return None if below_round_off else last.accuracy / 2

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        return None

    def remaining_error(self, history: History) -> float:
        differences, tol = history.differences, self.request.tol
        if history.runs[0].exhausted:
            # As at a curved discontinuity.
            ratio = max(_FEWER_POINTS ** (-1 / (self.model.dim - 1)), 1 / 2)
            return float(differences[0] * ratio / (1 - ratio) + tol)
        if history.runs[-1].exhausted:
            # A run that was cut short is close to the one before, whatever their error.
            if len(differences) == 1:
                return _series_remainder(differences, _SLOWEST) + tol
            differences = differences[:-1]
        return _series_remainder(differences, _FASTEST[self._order])

    def slow_convergence(self) -> str:
        return "the differences between ever finer runs do not fall"

    def _grid(self, levels: int) -> Adaptive:
        """Return the grid that is `levels` finer than the first; for −1, one with fewer points."""
        dim, size, tol, order = self.model.dim, self.scales.size, self.request.tol, self._order
        points = MAX_POINTS[min(dim, max(MAX_POINTS))]
        if needs_forward_step(self.model):
            points = min(max(points, _FORWARD_POINTS), MAX_COORDINATES // dim)
        points //= _FEWER_POINTS if levels < 0 else 1
        levels = max(levels, 0)
        # One more level along a curved discontinuity asks for surpluses this much smaller.
        fall = 2.0 ** (min(dim, 3) if order == 1 else 3)
        threshold = np.clip(_THRESHOLD_SHARES[order] * tol, *np.multiply(_THRESHOLD_BOUNDS, size))
        level = max(round(math.log2(size / tol)) - _LEVELS_SAVED, _LEVELS_SAVED) + levels
        threshold, level = float(threshold) / fall**levels, min(level, MAX_LEVEL)
        return Adaptive(threshold, order, None, level, points, norm="l1")

    @cached_property
    def _order(self) -> int:
        """Along a discontinuity, higher orders only cost more points."""
        return 1 if _is_discontinuous(self.scales.data, self.model.box) else 3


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


def _is_discontinuous(data: Sampler, box: FloatArray) -> bool:
    """Return whether much of the data's variation is in a discontinuity.

    Along a segment, bisection towards the larger difference ends at a jump if there is one.
    """
    ends = scattered(np.vstack([box, box]), _SEGMENTS).reshape(-1, 2, len(box))
    ends = ends.swapaxes(0, 1).copy()
    values = np.array([data(x) for x in ends])
    variation = np.abs(values[1] - values[0]).max()
    for _ in range(_BISECTIONS):
        middle = ends.mean(axis=0)
        between = data(middle)
        nearer = np.abs(values - between).max(axis=2).argmin(axis=0), np.arange(len(middle))
        ends[nearer], values[nearer] = middle, between
    return bool(np.abs(values[1] - values[0]).max() > _JUMP_SHARE * variation)
