"""Carrying out plans: with a progress bar, and from where a checkpoint left off."""

import time
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from adaptgrid.core.errors import ConvergenceError
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.problem.model import Model
from adaptgrid.solver.plans import Plan
from adaptgrid.solver.solution import Solution, Stats
from adaptgrid.solver.time_loop import March, State
from adaptgrid.storage.files import PathLike

if TYPE_CHECKING:
    from tqdm import tqdm

    from adaptgrid.storage.checkpoints import Checkpoint


@dataclass(frozen=True, eq=False)
class Run:
    """What is left of a run that has ended."""

    kept: dict[float, Snapshot]
    steps: int
    rejected: int
    peak_points: int
    exhausted: bool
    tol: float

    @classmethod
    def of(cls, state: State, plan: Plan) -> "Run":
        kept = state.kept
        if state.time not in kept:
            kept = kept | {state.time: state.mesh.snapshot(state.values)}
        tol = getattr(plan.grid, "tol", 0.0)
        return cls(kept, state.steps, state.rejected, state.peak_points, state.mesh.exhausted, tol)

    @property
    def size(self) -> float:
        """The largest |u| at the kept times."""
        return max(float(np.abs(snapshot.values).max()) for snapshot in self.kept.values())


class Runner:
    """Runs the plans of one solve, one after another.

    `choices` are the arguments of the solve that a checkpoint has to share with it.
    """

    def __init__(
        self,
        model: Model,
        marks: FloatArray,
        settings: dict[str, str],
        executor: Executor | None,
        progress: bool,
        checkpoint: PathLike | None = None,
        choices: Mapping[str, object] | None = None,
    ) -> None:
        self._model, self._marks, self._settings = model, marks, settings
        self._executor, self._progress = executor, progress
        self._count, self._peak_points, self._began = 0, 0, time.perf_counter()
        self._checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            from adaptgrid.storage import checkpoints

            self._checkpoint = checkpoints.Checkpoint(checkpoint, model, marks, choices or {})

    def __call__(self, plan: Plan) -> Run:
        self._count += 1
        march = March(self._model, plan, self._marks, self._executor)
        states = self._checkpoint.follow(march, plan) if self._checkpoint else _afresh(march)
        state = next(states)
        try:
            with closing(states), self._bar(state.time) as bar:
                for state in states:
                    if bar is not None:
                        bar.set_postfix_str(f"{len(state.mesh.points):,} points", refresh=False)
                        bar.update(state.time - bar.n)
        except ConvergenceError as error:
            error.solution = self.solution(Run.of(state, plan))
            raise
        self._peak_points = max(self._peak_points, state.peak_points)
        return Run.of(state, plan)

    def solution(self, run: Run, estimate: float | None = None) -> Solution:
        points, seconds = len(run.kept[max(run.kept)].points), time.perf_counter() - self._began
        peak = max(self._peak_points, run.peak_points)
        stats = Stats(points, peak, run.steps, run.rejected, seconds)
        model = self._model
        return Solution(run.kept, model.box, model.shape, stats, self._settings, estimate)

    @contextmanager
    def _bar(self, start: float) -> Iterator["tqdm[NoReturn] | None"]:
        if not self._progress:
            yield None
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| t = {n:.3g} of {total:.3g} [{elapsed}<{remaining}{postfix}]"
        title, end = f"run {self._count}", self._model.t_end
        with tqdm(total=end, initial=start, desc=title, bar_format=layout, leave=False) as bar:
            yield bar


def _afresh(march: March) -> Generator[State, None, None]:
    """Yield the first state of a run, and then that after each step."""
    yield (state := march.start())
    yield from march.onward(state)
