"""Carrying out plans: with a progress bar, and from where a checkpoint left off."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

from adaptgrid.core.errors import ConvergenceError
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.request import Request
from adaptgrid.solver.solution import Solution, Stats
from adaptgrid.solver.state import Run, RunKey, State
from adaptgrid.solver.time_loop import TimeLoop
from adaptgrid.storage.files import PathLike

if TYPE_CHECKING:
    from tqdm import tqdm

    from adaptgrid.storage.checkpoints import Checkpoint


class Runner:
    """Runs the plans of one solve, one after another.

    Args:
        settings: The arguments of the solve in words, for its solution.
        exact: The problem's, which is only handed on to the solution.
    """

    def __init__(
        self,
        request: Request,
        settings: dict[str, str],
        exact: Callable[..., Any] | None,
        progress: bool,
        checkpoint: PathLike | None,
    ) -> None:
        self._request, self._settings, self._exact = request, settings, exact
        self._progress, self._count, self._peak_points = progress, 0, 0
        self._began = time.perf_counter()
        self._checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            from adaptgrid.storage import checkpoints

            choices = {"tol": request.wanted, "grid": request.grid, "scheme": request.scheme}
            self._checkpoint = checkpoints.Checkpoint(
                checkpoint, request.model, request.save_times, choices
            )

    def __call__(self, plan: Plan, key: RunKey) -> Run:
        self._count += 1
        loop = TimeLoop(self._request, plan)
        states = self._checkpoint.follow(loop, plan, key) if self._checkpoint else _afresh(loop)
        state = next(states)
        try:
            with closing(states), self._bar(state.time) as bar:
                for state in states:
                    if bar is not None:
                        bar.set_postfix_str(f"{len(state.mesh.points):,} points", refresh=False)
                        bar.update(state.time - bar.n)
        except ConvergenceError as error:
            error.solution = self.solution(Run.of(state, key))
            raise
        self._peak_points = max(self._peak_points, state.peak_points)
        return Run.of(state, key)

    def solution(self, run: Run, estimate: float | None = None) -> Solution:
        points, seconds = len(run.kept[max(run.kept)].points), time.perf_counter() - self._began
        peak = max(self._peak_points, run.peak_points)
        stats = Stats(points, peak, run.steps, run.rejected, seconds)
        model, settings = self._request.model, self._settings | {"method": run.key.method}
        return Solution(run.kept, model.box, model.shape, stats, settings, estimate, self._exact)

    @contextmanager
    def _bar(self, start: float) -> Iterator["tqdm[NoReturn] | None"]:
        if not self._progress:
            yield None
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| t = {n:.3g} of {total:.3g} [{elapsed}<{remaining}{postfix}]"
        title, end = f"run {self._count}", self._request.model.t_end
        with tqdm(total=end, initial=start, desc=title, bar_format=layout, leave=False) as bar:
            yield bar


def _afresh(loop: TimeLoop) -> Generator[State, None, None]:
    """Yield the first state of a run, and then that after each step."""
    yield (state := loop.start())
    yield from loop.states(state)
