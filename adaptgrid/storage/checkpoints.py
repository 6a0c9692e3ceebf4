"""The file of a checkpoint, as arrays and back. docs/file-format.md describes every entry."""

from dataclasses import dataclass, field

import numpy as np

from adaptgrid import __version__
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.files import PathLike, read_arrays, write_arrays
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.storage import snapshots
from adaptgrid.storage.entries import Entries, under
from adaptgrid.storage.migration import upgrade_checkpoint

FORMAT = 3

#: Ends every refusal of a file.
ADVICE = "It was left as it is. Give `checkpoint` another path, or delete the file to start over."


@dataclass(frozen=True, eq=False)
class Samples:
    """Arguments of a problem's functions, and checksums of what they returned.

    Attributes:
        values: The u at `points` that the functions were given.
        offsets: The e that they were given, if any.
        rates: Those of the kernels, if there are offsets.
        sums: By the name of the function, of shape (1, 2, blocks) or (len(times), 2, blocks).
    """

    points: FloatArray
    values: FloatArray
    times: FloatArray
    offsets: FloatArray
    rates: FloatArray
    sums: Arrays


@dataclass(frozen=True, eq=False)
class StoredState:
    """A run in progress.

    Attributes:
        mesh: What rebuilds the mesh, whose nodes are `points`.
        past: The latest times, with the values at the nodes.
        numbers: The counters, and the length of the next step.
    """

    mesh: Arrays
    points: FloatArray
    past: tuple[tuple[float, FloatArray], ...]
    kept: Trajectory
    numbers: dict[str, float]


@dataclass(eq=False)
class StoredRun:
    """One run of a solve.

    Attributes:
        key: Names and values of the facts that tell it from other runs. Format 1 has none.
        samples: At the nodes of its first step, and at those of a recent one.
        warnings: The accuracy warnings of its steps so far, which a resumed run repeats.
    """

    key: dict[str, str]
    state: StoredState
    samples: list[Samples] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class StoredSolve:
    """The contents of a file.

    Attributes:
        facts: Names and descriptions of all that is compared by value.
        runs: By their place among the runs of the solve, from 0.
    """

    facts: dict[str, str]
    samples: Samples
    runs: dict[int, StoredRun]


def write_checkpoint(path: PathLike, solve: StoredSolve) -> None:
    """Write the file. An earlier one stays whole until the new one is."""
    arrays: Arrays = {
        "checkpoint_format": np.array(FORMAT),
        "library_version": np.array(__version__),
        "facts": _table(solve.facts),
        "runs": np.array(list(solve.runs), dtype=np.int64),
    }
    for place, run in solve.runs.items():
        arrays |= under(str(place), _pack_run(run))
    write_arrays(path, arrays | under("problem", _pack_samples(solve.samples)))


def read_checkpoint(path: PathLike) -> StoredSolve:
    """Return the contents of a file of any format so far, or raise `InputError`."""
    arrays = read_arrays(path)
    if "checkpoint_format" not in arrays:
        kind = "a saved run, not a checkpoint" if "run_format" in arrays else "not a checkpoint"
        raise InputError(f"{path} is {kind}. {ADVICE}")
    if "sampling/terms" in arrays:
        raise InputError(f"{path} is a checkpoint of sampling, and this solve has a grid. {ADVICE}")
    entries = Entries.of(arrays)
    try:
        number = int(entries.take("checkpoint_format", "i", ()))
        version = entries.take("library_version", "U", ())
        if number < 1:
            raise ValueError(f"there is no format {number}")
        if number <= FORMAT:
            return _unpack(Entries.of(upgrade_checkpoint(arrays, number)))
    except ValueError as error:
        raise damaged(path, error) from error
    raise InputError(
        f"{path} has the newer format {number}, from adaptgrid {version!s:.30}. This is version "
        f"{__version__}, which reads up to format {FORMAT}; upgrade adaptgrid."
    )


def damaged(path: PathLike, cause: object) -> InputError:
    """Return the refusal of a file whose entries do not fit together."""
    return InputError(f"{path} is damaged: {cause}. {ADVICE}")


def _table(pairs: dict[str, str]) -> np.ndarray:
    return np.array(list(pairs.items()), dtype=str).reshape(-1, 2)


def _pack_samples(samples: Samples) -> Arrays:
    return under("sums", samples.sums) | {
        "points": samples.points,
        "values": samples.values,
        "times": samples.times,
        "offsets": samples.offsets,
        "rates": samples.rates,
    }


def _pack_run(run: StoredRun) -> Arrays:
    state, times = run.state, sorted(run.state.kept.snapshots)
    arrays = {
        "key": _table(run.key),
        "points": state.points,
        "past_times": np.array([t for t, _ in state.past], dtype=float),
        "kept_times": np.array(times, dtype=float),
        "warnings": np.array(run.warnings, dtype=str),
        "sample_count": np.array(len(run.samples)),
    }
    # One entry each keeps the order in memory, on which the last bit of a product can depend.
    arrays |= {f"past/{index}": values for index, (_, values) in enumerate(state.past)}
    arrays |= {f"numbers/{name}": np.array(number) for name, number in state.numbers.items()}
    for index, t in enumerate(times):
        arrays |= under(f"kept/{index}", snapshots.pack(state.kept[t]))
    for index, samples in enumerate(run.samples):
        arrays |= under(f"samples/{index}", _pack_samples(samples))
    return arrays | snapshots.pack_polynomials(state.kept.polynomials) | under("mesh", state.mesh)


def _unpack(entries: Entries) -> StoredSolve:
    samples = _unpack_samples(entries.within("problem"), None, None)
    dim, columns = samples.points.shape[1], samples.values.shape[1]
    runs = {
        place: _unpack_run(entries.within(str(place)), dim, columns)
        for place in entries.take("runs", "i", (None,)).tolist()
    }
    return StoredSolve(dict(entries.take("facts", "U", (None, 2)).tolist()), samples, runs)


def _unpack_samples(entries: Entries, dim: int | None, columns: int | None) -> Samples:
    points, times = entries.take("points", "f", (None, dim)), entries.take("times", "f", (None,))
    if not points.size or not len(times):
        raise ValueError("a set of samples is empty")
    return Samples(
        points,
        entries.take("values", "f", (len(points), columns)),
        times,
        entries.take("offsets", "f", (None, points.shape[1])),
        entries.take("rates", "f", (None,), finite=False),
        {name: entries.take(f"sums/{name}", "f", (None, 2, None)) for name in entries.all("sums")},
    )


def _unpack_run(entries: Entries, dim: int, columns: int) -> StoredRun:
    points = entries.take("points", "f", (None, dim))
    past = tuple(
        (t, entries.take(f"past/{index}", "f", (len(points), columns)))
        for index, t in enumerate(entries.times("past_times"))
    )
    folders = entries.nested("kept")
    kept = {
        t: snapshots.unpack(folders.within(str(index)), dim, columns)
        for index, t in enumerate(entries.times("kept_times", least=0))
    }
    count = int(entries.take("polynomial_count", "i", ()))
    polynomials = snapshots.unpack_polynomials(count, entries.nested("polynomials"), dim, columns)
    arrays = entries.all("numbers")
    if any(a.ndim or a.dtype.kind not in "fib" or np.isnan(a) for a in arrays.values()):
        raise ValueError("a counter of a run is not a number")
    numbers = {name: array.item() for name, array in arrays.items()}
    samples = [
        _unpack_samples(entries.nested("samples").within(str(index)), dim, columns)
        for index in range(int(entries.take("sample_count", "i", ())))
    ]
    return StoredRun(
        dict(entries.take("key", "U", (None, 2)).tolist()),
        StoredState(entries.all("mesh"), points, past, Trajectory(kept, polynomials), numbers),
        samples,
        entries.take("warnings", "U", (None,)).tolist(),
    )
