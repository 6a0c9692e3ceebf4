"""In several dimensions: ever finer sparse grids, with the mean error from a geometric series.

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
from adaptgrid.sparse_grid.expectation.feynman_kac import affine_forcing, has_exact_paths
from adaptgrid.sparse_grid.expectation.system import needs_forward_step
from adaptgrid.sparse_grid.forward_plan import MANY_DIMENSIONS, forward_limitation, forward_plan
from adaptgrid.sparse_grid.grid.rules import MAX_COORDINATES, MAX_LEVEL
from adaptgrid.sparse_grid.path_plan import PathSampling
from adaptgrid.stepping.error_control import control_error
from adaptgrid.stepping.method import History, Method, Runner
from adaptgrid.stepping.product_plan import perturbation, product_plan
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.reach import outer_box
from adaptgrid.survey.roughness import has_oblique_kink, is_discontinuous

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

# With sampled paths, the error is this many times the last difference: that of the ratio 2/3.
_PATH_SAFETY = 2

# A kink counts if paths reach it with this chance.
_KINK_CHANCE = 1e-2


class SparseGridMethod(Method):
    """Each halving of the accuracy stands for one more level."""

    name = "sparse grid"
    max_runs = 16

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        # The default tolerance falls with a solution that decays, as the runs find out.
        self._tol = request.tol

    @staticmethod
    def limitation(request: Request) -> str | None:
        return forward_limitation(request.model)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, tol = self.request, self.request.tol
        levels = round(math.log2(tol / accuracy))
        accuracy = max(min(accuracy, tol), self._tol / 2**_TIGHTENED_RUNS)
        if self._paths:
            return self._paths.plan(self._grid(levels))
        if needs_forward_step(self.model):
            step_error = tol / _STEP_TIGHTENING ** max(levels + 1, 1)
            return forward_plan(
                request,
                self._grid(levels),
                max(step_error, self._tol / _STEP_TIGHTENING**_TIGHTENED_RUNS),
                escape=self.survey.escape_probability(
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
            escape=self.survey.escape_probability(accuracy),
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
        if self._paths and (np.diff(history.differences) > 0).any():
            return None  # Finer grids only fit the noise of the sampling.
        if self._misses_a_jump(history) and self._only_the_mean_has_converged(history):
            return None
        below_round_off = self._grid(len(history.differences)).tol < EPS * self.survey.size
        return None if below_round_off else last.accuracy / 2

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        return None

    def remaining_error(self, history: History) -> float:
        differences, tol = history.differences, self.request.tol
        if self._misses_a_jump(history):
            # The same for all runs, so the last is kept.
            return max(self.survey.size, *differences)
        if history.runs[0].exhausted:
            # As at a curved discontinuity.
            ratio = max(_FEWER_POINTS ** (-1 / (self.model.dim - 1)), 1 / 2)
            return float(differences[0] * ratio / (1 - ratio) + tol)
        if self._paths and not history.runs[-1].exhausted:
            # The diffusion has made u smooth, and the steps and margins add no error.
            return _PATH_SAFETY * differences[-1]
        if history.runs[-1].exhausted:
            # A run that was cut short is close to the one before, whatever their error.
            if len(differences) == 1:
                return _series_remainder(differences, _SLOWEST) + tol
            differences = differences[:-1]
        return _series_remainder(differences, _FASTEST[self._order])

    def shared_error(self, run: Run) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        if self._paths:
            cause = cause if error > self._paths.error else "the budget of sampled paths ran out"
            error += self._paths.error
        return error, cause

    def slow_convergence(self) -> str:
        if self._cannot_bound_the_max:
            return 'no grid follows the discontinuities of the data, so ask for norm="mean"'
        return "the differences between ever finer runs do not fall"

    @property
    def _cannot_bound_the_max(self) -> bool:
        """Whether the largest error is asked for, and stays at the height of a discontinuity."""
        return (
            self.request.norm == "max" and not needs_forward_step(self.model) and self._order == 1
        )

    def _misses_a_jump(self, history: History) -> bool:
        differences = history.differences
        return (
            self._cannot_bound_the_max and bool(differences) and differences[-1] > self.request.tol
        )

    def _only_the_mean_has_converged(self, history: History) -> bool:
        differences, box = history.differences, self.model.box
        if len(differences) < 2 or differences[-1] < _SLOWEST * differences[-2]:
            return False
        one, other = (run.kept for run in history.runs[-2:])
        return all(
            snapshot_distance(one[t], other[t], box, "mean") <= self.request.tol for t in one
        )

    def _grid(self, levels: int) -> Adaptive:
        """Return the grid that is `levels` finer than the first; for −1, one with fewer points."""
        dim, size, tol, order = self.model.dim, self.survey.size, self.request.tol, self._order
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
        return 1 if not self._paths and is_discontinuous(self.survey.data, self.model.box) else 3

    @cached_property
    def _paths(self) -> PathSampling | None:
        """The paths that replace the steps, for a linear problem from kinked data."""
        model = self.model
        if (
            model.dim < MANY_DIMENSIONS
            or self.request.scheme is not None
            or not has_exact_paths(model)
        ):
            return None
        reached = outer_box(self.survey.reach.region(_KINK_CHANCE, stops=False))
        if not any(has_oblique_kink(model.initial, box) for box in (model.box, reached)):
            return None
        forcing = affine_forcing(model, self.survey)
        return None if forcing is None else PathSampling(self.request, forcing)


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
