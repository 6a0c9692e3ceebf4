"""Checkpoint and restart: the latest state of each run of one solve.

A solve is a fixed sequence of runs, each of which depends on the problem and its plan alone. So a
solve resumes by starting over, and taking up each run at the state that is stored for it. A run
that failed, or whose method handed over, repeats its last step and ends in the same way.
"""

import os
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from adaptgrid.numerics.errors import InputError, logged_warnings, warn_at_caller, warn_inaccurate
from adaptgrid.numerics.files import PathLike, as_path, check_writable
from adaptgrid.solver.checkpoint_facts import run_facts, solve_facts
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import RunKey, State
from adaptgrid.stepping.time_loop import Plan, TimeLoop
from adaptgrid.storage.checkpoints import (
    ADVICE,
    StoredRun,
    StoredSolve,
    StoredState,
    damaged,
    read_checkpoint,
    write_checkpoint,
)
from adaptgrid.storage.fingerprint import Fingerprint

#: The seconds between writes grow from the first to the second as a solve goes on.
PAUSES = (0.2, 5.0)

# Writes take at most this share of the time.
_WRITING_SHARE = 0.1

# A kill loses at most this share of it.
_LOST_SHARE = 0.1

# The functions of time are sampled at every step, but at no more than this many in a run.
_SAMPLED_STEPS = 1000

# Nodes that differ by this share of their size and the domain's are the same but for round-off.
_SAME_NODE = 1e-13

# In the margins that includes the round-off of the kernel's fit, from which their widths follow.
_SAME_MARGIN_NODE = 1e-9

#: The numbers of a `State`: the name of each in the file, and its attribute.
NUMBERS = {
    "dt": "dt",
    "steps": "steps",
    "rejected": "rejected",
    "peak_points": "peak_points",
    "work": "work",
}


class Checkpoint:
    """The file of one solve. Opening it changes nothing, and refuses any file but its own."""

    def __init__(self, path: PathLike, request: Request) -> None:
        # Absolute, since a callback may change the working folder.
        self._name, self._path = path, as_path(path, "checkpoint").absolute()
        check_writable(path)
        self._request, self._model, self._facts = request, request.model, solve_facts(request)
        self._runs: dict[int, StoredRun] = {}
        self._fingerprint: Fingerprint | None = None
        self._place, self._began, self._due = -1, time.monotonic(), -np.inf
        self._failing = self._told = False
        # An empty file is what `mkstemp` and `touch` leave.
        if os.path.exists(self._path) and os.path.getsize(self._path):
            stored = read_checkpoint(path)
            self._check(stored)
            self._runs, self._fingerprint = stored.runs, Fingerprint(stored.samples)

    def follow(
        self, loop: TimeLoop, plan: Plan, key: RunKey, end: float
    ) -> Generator[State, None, None]:
        """Yield the state from which the next run goes on, and then that after each step.

        However the iteration ends, the file then holds the latest state. `end` is the run's last
        time, which is finite even in the search for a steady state.
        """
        self._place += 1
        model, facts = self._model, run_facts(key, end)
        self._fingerprint = self._fingerprint or Fingerprint.of(model, plan.region)
        run, written = self._resume(plan, facts) or _fresh(loop, facts)
        state, before = written, written.time
        try:
            for message in run.warnings:
                warn_inaccurate(message)
            yield state
            for state in _logged(loop.states(written), run.warnings):
                if _is_sampled(before, state.time, end):
                    times = plan.integrator.sample_times(before, state.time)
                    self._fingerprint = self._fingerprint.with_times(model, times)
                began, before = time.monotonic(), state.time
                due = began >= self._due or state.time >= end
                if due or not run.samples:
                    nodes = self._fingerprint.at_nodes(model, state.mesh.points, state.values)
                    run.samples[1:] = [nodes.samples]
                if due:
                    self._write(run, state, began)
                    written = state
                yield state
        finally:
            if state is not written:  # No new samples here: a callback may be what failed.
                self._write(run, state, time.monotonic())

    def _resume(self, plan: Plan, facts: dict[str, str]) -> tuple[StoredRun, State] | None:
        """Return the stored run and its state, or None if there is none that can be continued."""
        run = self._runs.pop(self._place, None)
        if run is None:
            return None
        # Format 1 has no keys, but the first run on a user's grid can only be that very run.
        on_given_grid = self._place == 0 and self._request.grid is not None
        same = run.key == facts if run.key else on_given_grid
        if same and (state := _revive(run.state, plan)):
            run.key, self._runs[self._place] = facts, run
            return run, state
        if not self._told:
            self._told = True
            warn_at_caller(
                f"run {self._place + 1} in the checkpoint {self._name} cannot be continued, "
                "because this version of adaptgrid plans it differently. It starts over, and so "
                "may later runs; the result is not affected."
            )
        return None

    def _write(self, run: StoredRun, state: State, began: float) -> None:
        assert self._fingerprint is not None
        run.state, self._runs[self._place] = _stored(state), run
        try:
            write_checkpoint(
                self._path, StoredSolve(self._facts, self._fingerprint.samples, self._runs)
            )
            self._failing = False
        except (OSError, InputError) as error:
            # A full disk is no reason to give up the solve that the file was meant to protect.
            if not self._failing:
                self._failing = True
                message = f"the checkpoint {self._name} is out of date, and the solve goes on"
                warn_at_caller(f"{message}: {error}")
        now = time.monotonic()
        pause = float(np.clip(_LOST_SHARE * (now - self._began), *PAUSES))
        self._due = now + max((now - began) / _WRITING_SHARE, pause)

    def _check(self, stored: StoredSolve) -> None:
        """Raise `InputError` unless the file is of this problem and these settings."""
        for name, fact in self._facts.items():
            if name not in stored.facts:
                raise damaged(self._name, f"it does not state its {name}")
            if (there := stored.facts[name]) != fact:
                raise self._foreign(f"`{name}` is {there:.200} there and {fact:.200} here")
        shape = stored.samples.points.shape[1], stored.samples.values.shape[1]
        if shape != (self._model.dim, self._model.components):
            raise damaged(self._name, "its samples do not have the problem's shape")
        for samples in [stored.samples, *(s for run in stored.runs.values() for s in run.samples)]:
            try:
                difference = Fingerprint(samples).mismatch(self._model)
            except InputError:
                raise
            except ValueError as error:
                raise damaged(self._name, error) from error
            if difference:
                raise self._foreign(f"it has {difference}")

    def _foreign(self, difference: str) -> InputError:
        return InputError(
            f"{self._name} is the checkpoint of another problem: {difference}. {ADVICE}"
        )


def _fresh(loop: TimeLoop, facts: dict[str, str]) -> tuple[StoredRun, State]:
    state = loop.start()
    return StoredRun(facts, _stored(state)), state


def _stored(state: State) -> StoredState:
    numbers = {name: getattr(state, attribute) for name, attribute in NUMBERS.items()}
    return StoredState(state.mesh.arrays(), state.mesh.points, state.past, state.kept, numbers)


def _revive(stored: StoredState, plan: Plan) -> State | None:
    """Return the state, or None if this version of the library would lay out other nodes."""
    try:
        mesh = plan.grid.restore(plan.region, stored.mesh)
        points = mesh.points
        numbers: dict[str, Any] = {field: stored.numbers[name] for name, field in NUMBERS.items()}
    except (ValueError, KeyError, IndexError, TypeError):
        return None
    share = np.where(mesh.inside, _SAME_NODE, _SAME_MARGIN_NODE)[:, None]
    slack = share * (np.abs(points) + np.diff(plan.region.box).T)
    if points.shape == stored.points.shape and (np.abs(points - stored.points) <= slack).all():
        return State(mesh=mesh, past=stored.past, kept=stored.kept, **numbers)
    # The margins may have gained nodes at their far ends, where the stored function is constant.
    from scipy.spatial import KDTree  # Slow to import, and rarely needed.

    clipped = points.clip(stored.points.min(axis=0), stored.points.max(axis=0))
    rows = KDTree(stored.points).query(clipped)[1]
    if (
        len(np.unique(rows)) < len(stored.points)
        or (np.abs(clipped - stored.points[rows]) > slack).any()
        or (np.abs(clipped - points) > slack)[mesh.inside].any()
    ):
        return None
    past = tuple((t, values[rows]) for t, values in stored.past)
    return State(mesh=mesh, past=past, kept=stored.kept, **numbers)


def _is_sampled(start: float, end: float, t_end: float) -> bool:
    """Whether a step enters another of `_SAMPLED_STEPS` equal parts of the time span."""
    return _SAMPLED_STEPS * end // t_end > _SAMPLED_STEPS * start // t_end


def _logged(states: Iterator[State], log: list[str]) -> Iterator[State]:
    """Yield the states, and add the warnings of their steps to `log`."""
    while True:
        with logged_warnings(log):
            state = next(states, None)
        if state is None:
            return
        yield state
