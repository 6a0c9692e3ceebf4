"""Carrying out plans: with a progress bar, and from where a checkpoint left off."""

import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from adaptgrid.grids.free_boundary import FreeBoundary
from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import CellRegion
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics.clock import TimeIsUp
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.files import PathLike
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.progress import ProgressBar
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.solver.checkpoint import Checkpoint
from adaptgrid.solver.precedent import PRECEDENTS, Precedent
from adaptgrid.solver.solution import Solution, Stats
from adaptgrid.solver.steady.settling import Settling
from adaptgrid.stepping.method import ErrorEstimate, Method, Runner
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.schedule import USUAL_BYTES
from adaptgrid.stepping.state import FinishedRun, RunKey, State
from adaptgrid.stepping.time_loop import Plan, TimeLoop


class SolveRunner:
    """Runs the plans of one solve, one after another.

    Args:
        times: The user's times to keep.
        settings: The arguments of the solve in words, for its solution.
        exact: The problem's, which is only handed on to the solution.

    Attributes:
        request: That of the runs to come. The search for a steady state changes its end time.
        best: The best result so far, for when the time runs out.
        latest: u at the end of the last two runs.
    """

    def __init__(
        self,
        request: Request,
        times: FloatArray,
        settings: dict[str, str],
        exact: Callable[..., Any] | None,
        bar: ProgressBar | None,
        checkpoint: PathLike | None,
    ) -> None:
        self.request, self._settings, self._exact = request, settings, exact
        self._bar, self._count, self._peak_points = bar, 0, 0
        self.latest: deque[Snapshot] = deque(maxlen=2)
        self.best: ErrorEstimate | None = None
        self._times, self._began = times, time.perf_counter()
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, request)

    def __call__(self, plan: Plan, key: RunKey) -> FinishedRun:
        return self.carry_out(TimeLoop(self.request, plan, key.accuracy), plan, key)

    def of(self, method: Method, room: float = USUAL_BYTES) -> Runner:
        """Return a runner whose runs can be repeated. Their meshes may take `room` bytes."""

        def run(plan: Plan, key: RunKey) -> FinishedRun:
            request, loop = self.request, TimeLoop(self.request, plan, key.accuracy)
            decided, loop.schedule.room = method.decided(), room
            precedent = Precedent(request, type(method), decided, key, plan.region, loop.schedule)
            return replace(self.carry_out(loop, plan, key), precedent=precedent)

        return run

    def carry_out(self, loop: TimeLoop, plan: Plan, key: RunKey) -> FinishedRun:
        self._count += 1
        checkpoint, bar, t_end = self._checkpoint, self._bar, self.request.model.t_end
        title = f"run {self._count} ({key.method})"
        if bar:
            bar.begin(f"{title}, first mesh")
        states = checkpoint.follow(loop, plan, key, t_end) if checkpoint else _afresh(loop)
        state = next(states)
        try:
            with closing(states):
                if bar:
                    bar.begin(title, t_end, state.time)
                for state in states:
                    if bar:
                        bar(state.time, f"t = {state.time:.3g}, {len(state.values):,} points")
            if (wanted := self.request.steady_times) is not None:
                state = Settling(self.request, plan, loop, key.accuracy)(state)
                state = replace(state, kept=state.kept.keeping(np.append(wanted, np.inf)))
        except ConvergenceError as error:
            error.solution = self.solution(FinishedRun.of(state, key))
            raise
        except TimeIsUp as stop:
            stop.run = FinishedRun.of(state, key)
            raise
        finally:
            if bar:
                bar.begin(f"probing after run {self._count}")
        self._peak_points = max(self._peak_points, state.peak_points)
        run = FinishedRun.of(state, key)
        self.latest.append(run.kept[max(run.kept)])
        return run

    def report(self, estimate: ErrorEstimate) -> None:
        """Keep a result, if it is the best so far."""
        if self.best is None or estimate.error <= self.best.error:
            self.best = estimate

    def solution(
        self, run: FinishedRun, estimate: float | None = None, passed: str = ""
    ) -> Solution:
        """Return the solution of a run. `passed` says why earlier methods did not solve it."""
        points, seconds = len(run.kept[max(run.kept)].points), time.perf_counter() - self._began
        peak = max(self._peak_points, run.peak_points)
        stats = Stats(points, peak, run.steps, run.rejected, seconds)
        model, settings = self.request.model, self._settings | {"method": run.key.method}
        if passed:
            settings["passed"] = passed
        kept, dense = run.kept, self.request.dense
        if dense:
            kept = kept.keeping(np.append(self._times[self._times < max(kept)], max(kept)))
        contact = _free_boundary(model, kept, 0.0 if self.request.grid else run.accuracy)
        exact, region = self._exact, _region(model, kept[max(kept)])
        solution = Solution(
            kept, model.box, model.shape, stats, settings, estimate, exact, dense, region, contact
        )
        if run.precedent:
            PRECEDENTS[solution] = run.precedent
        return solution


def _region(model: Model, snapshot: Snapshot) -> CellRegion | None:
    """Return the exterior's `region`, if the interpolant has cells on both sides of its walls."""
    function = snapshot.function
    if model.indicator and isinstance(function, Piecewise):
        return CellRegion.on_line(model.contains, model.box, snapshot.points[:, 0])
    if model.indicator and isinstance(function, TensorInterpolant):
        return CellRegion.of_cells(model.contains, function.edges)
    return None


def _free_boundary(model: Model, kept: Trajectory, error: float) -> FreeBoundary | None:
    if not model.obstacle or model.dim > 1:
        return None
    # A steady state is that of the data at the end of the last run.
    return FreeBoundary.of(kept, lambda t, x: model.lower_bound(min(t, model.t_end), x), error)


def _afresh(loop: TimeLoop) -> Generator[State, None, None]:
    """Yield the first state of a run, and then that after each step."""
    yield (state := loop.start())
    yield from loop.states(state)
