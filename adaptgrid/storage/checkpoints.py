"""Checkpoints: the latest state of each run of one solve. docs/file-format.md lists the entries.

A solve is a fixed sequence of runs, each of which depends on the problem and its plan alone. So a
solve resumes by starting over, and taking up each run at the state that is stored for its plan.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from adaptgrid import __version__
from adaptgrid.core.errors import InputError, logged_warnings, warn_inaccurate
from adaptgrid.core.types import Arrays, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.state import RunKey, State
from adaptgrid.solver.time_loop import TimeLoop
from adaptgrid.storage.descriptions import describe
from adaptgrid.storage.entries import Entries, under
from adaptgrid.storage.files import PathLike, as_path, check_writable, read_arrays, write_arrays
from adaptgrid.storage.states import StoredState
from adaptgrid.storage.witnesses import KernelWitness, Witness

FORMAT = 1

#: The seconds between writes grow from the first to the second as a solve goes on.
PAUSES = (0.2, 5.0)

#: The forcing is witnessed at every step, but at no more than this many in a run.
_WATCHED = 1000

_ADVICE = "It was left as it is. Give `checkpoint` another path, or delete the file to start over."


@dataclass(eq=False)
class _Record:
    """One run.

    Attributes:
        witnesses: At the nodes of its first step, and at those of a recent one.
        warnings: The accuracy warnings of its steps so far, which a resumed run repeats.
    """

    state: StoredState
    witnesses: list[Witness] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Checkpoint:
    """The file of one solve. Opening it changes nothing, and refuses any file but its own."""

    def __init__(
        self, path: PathLike, model: Model, marks: FloatArray, choices: Mapping[str, object]
    ) -> None:
        # Absolute, since a callback may change the working folder.
        self._name, self._path = path, as_path(path, "checkpoint").absolute()
        check_writable(path)
        outside = "VolumeConstraint" if model.stops else "KnownSolution"
        facts: dict[str, object] = {
            "domain": model.box,
            "t_end": model.t_end,
            "save_at": marks[:-1],
            "features": model.features,
            "components": model.shape,
            **choices,
        }
        self._facts = {name: describe(fact, 14) for name, fact in facts.items()}
        self._facts["exterior"] = outside if model.given else "WholeSpace"
        self._model, self._records, self._count = model, dict[str, _Record](), 0
        self._witnesses: tuple[KernelWitness, Witness] | None = None
        self._began, self._due, self._failing = time.monotonic(), -np.inf, False
        # An empty file is what `mkstemp` and `touch` leave.
        if os.path.exists(self._path) and os.path.getsize(self._path):
            self._open(read_arrays(path))

    def follow(self, loop: TimeLoop, plan: Plan, run: RunKey) -> Generator[State, None, None]:
        """Yield the state from which a run goes on, and then that after each step.

        However the iteration ends, the file then holds the latest state.
        """
        model, self._count = self._model, self._count + 1
        key = hashlib.sha256(describe((self._count, run), 9).encode()).hexdigest()[:32]
        if self._witnesses is None:
            self._witnesses = KernelWitness.of(model.kernels[0]), Witness.across(model, plan.region)
        record = self._records.get(key)
        written = record.state.revive(plan) if record else None
        if record is None or written is None:
            written = loop.start()
            record = _Record(StoredState.of(written))
        state, before = written, written.time
        try:
            for message in record.warnings:
                warn_inaccurate(message)
            yield state
            for state in _logged(loop.states(written), record.warnings):
                if _WATCHED * state.time // model.t_end > _WATCHED * before // model.t_end:
                    kernel, problem = self._witnesses
                    times = plan.controller.sample_times(before, state.time)
                    self._witnesses = kernel, problem.also_at(model, times)
                began, before = time.monotonic(), state.time
                due = began >= self._due or state.time >= model.t_end
                if due or not record.witnesses:
                    problem = self._witnesses[1]
                    record.witnesses[1:] = [problem.moved(model, state.mesh.points, state.values)]
                if due:
                    self._write(key, record, state, began)
                    written = state
                yield state
        finally:
            if state is not written:  # No new witness here: a callback may be what failed.
                self._write(key, record, state, time.monotonic())

    def _write(self, key: str, record: _Record, state: State, began: float) -> None:
        record.state, self._records[key] = StoredState.of(state), record
        try:
            write_arrays(self._path, self._arrays())
            self._failing = False
        except (OSError, InputError) as error:
            # A full disk is no reason to give up the solve that the file was meant to protect.
            if not self._failing:
                self._failing = True
                message = f"the checkpoint {self._name} is out of date, and the solve goes on"
                warnings.warn(f"{message}: {error}", stacklevel=1)
        now = time.monotonic()
        self._due = now + max(10 * (now - began), float(np.clip((now - self._began) / 10, *PAUSES)))

    def _arrays(self) -> Arrays:
        assert self._witnesses is not None
        arrays: Arrays = {
            "checkpoint_format": np.array(FORMAT),
            "library_version": np.array(__version__),
            "facts": np.array(list(self._facts.items())),
            "plans": np.array(list(self._records)),
        }
        kernel, problem = self._witnesses
        arrays |= under("kernel", vars(kernel)) | under("problem", vars(problem))
        for index, record in enumerate(self._records.values()):
            run = record.state.pack() | {"warnings": np.array(record.warnings, dtype=str)}
            run["witnesses"] = np.array(len(record.witnesses))
            for number, witness in enumerate(record.witnesses):
                run |= under(f"witness/{number}", vars(witness))
            arrays |= under(str(index), run)
        return arrays

    def _open(self, arrays: Arrays) -> None:
        if "checkpoint_format" not in arrays:
            kind = "a saved run, not a checkpoint" if "run_format" in arrays else "not a checkpoint"
            raise InputError(f"{self._name} is {kind}. {_ADVICE}")
        entries = Entries.of(arrays)
        try:
            self._check_format(entries)
            self._check_facts(dict(entries.take("facts", "U", (None, 2)).tolist()))
            called = self._read(entries)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self._name} is damaged: {error}. {_ADVICE}") from error
        for witness in called:
            if objection := witness.objection(self._model):
                raise self._foreign(f"it has {objection}")

    def _check_format(self, entries: Entries) -> None:
        number = int(entries.take("checkpoint_format", "i", ()))
        version = entries.take("library_version", "U", ())
        if number < 1:
            raise ValueError(f"there is no format {number}")
        if number > FORMAT:
            raise InputError(
                f"{self._name} has the newer format {number}, from adaptgrid {version!s:.30}. This "
                f"is version {__version__}, which reads up to format {FORMAT}; upgrade adaptgrid."
            )

    def _check_facts(self, stored: dict[str, str]) -> None:
        for name, fact in self._facts.items():
            if name not in stored:
                raise ValueError(f"it does not state its {name}")
            if stored[name] != fact:
                raise self._foreign(f"`{name}` is {stored[name]:.200} there and {fact:.200} here")

    def _read(self, entries: Entries) -> list[KernelWitness | Witness]:
        """Take in the runs, and return all the witnesses."""
        dim, columns = len(self._model.box), max(self._model.shape, default=1)
        self._witnesses = (
            KernelWitness.unpack(entries.within("kernel"), dim),
            Witness.unpack(entries.within("problem"), dim, columns),
        )
        called: list[KernelWitness | Witness] = [*self._witnesses]
        for index, key in enumerate(entries.take("plans", "U", (None,)).tolist()):
            run = entries.within(str(index))
            seen = [
                Witness.unpack(run.nested("witness").within(str(number)), dim, columns)
                for number in range(int(run.take("witnesses", "i", ())))
            ]
            noted = run.take("warnings", "U", (None,)).tolist()
            self._records[key] = _Record(StoredState.unpack(run, dim, columns), seen, noted)
            called += seen
        return called

    def _foreign(self, difference: str) -> InputError:
        return InputError(
            f"{self._name} is the checkpoint of another problem: {difference}. {_ADVICE}"
        )


def _logged(states: Iterator[State], log: list[str]) -> Iterator[State]:
    """Yield the states, and add the warnings of their steps to `log`."""
    while True:
        with logged_warnings(log):
            state = next(states, None)
        if state is None:
            return
        yield state
