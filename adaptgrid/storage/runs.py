"""Saved runs: a versioned .npz of plain arrays. docs/file-format.md describes every entry."""

from dataclasses import asdict

import numpy as np

from adaptgrid import __version__
from adaptgrid.core import checks
from adaptgrid.core.errors import InputError
from adaptgrid.core.types import Arrays
from adaptgrid.solver.solution import Solution, Stats
from adaptgrid.storage.entries import Entries, under
from adaptgrid.storage.files import PathLike, read_arrays, write_arrays
from adaptgrid.storage.snapshots import pack, unpack

FORMAT = 1


def save(solution: Solution, path: PathLike) -> None:
    """Write a solution to exactly `path`. An earlier file stays whole until the new one is."""
    estimate = solution.error_estimate
    arrays: Arrays = {
        "run_format": np.array(FORMAT),
        "library_version": np.array(__version__),
        "box": solution._box,
        "shape": np.array(solution._shape, dtype=np.int64),
        "times": np.array(list(solution._snapshots), dtype=float),
        "settings": np.array(list(solution.settings.items()), dtype=str).reshape(-1, 2),
        "error_estimate": np.array([] if estimate is None else [estimate], dtype=float),
    }
    arrays |= {f"stats/{name}": np.array(value) for name, value in asdict(solution.stats).items()}
    for index, snapshot in enumerate(solution._snapshots.values()):
        arrays |= under(str(index), pack(snapshot))
    write_arrays(path, arrays)


def load(path: PathLike) -> Solution:
    """Return the solution that `Solution.save` wrote. It evaluates to the same bits.

    The file holds no code, so `error` needs its `exact` argument.

    Raises:
        InputError: If the file is missing, damaged, of another kind or of a newer format.
    """
    arrays = read_arrays(path)
    if "checkpoint_format" in arrays:
        raise InputError(
            f"{path} is a checkpoint, not a saved run. To finish its run, solve the same problem "
            "again with it as `checkpoint`; then save the solution."
        )
    if "run_format" not in arrays:
        raise InputError(
            f"{path} is not a saved run: it has no entry run_format. Give a file that "
            "Solution.save or `adaptgrid solve` wrote."
        )
    entries = Entries.of(arrays)
    try:
        number = int(entries.take("run_format", "i", ()))
        if number <= FORMAT:
            checks.integer(number, "run_format", 1)
            return _solution(entries)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged: {str(error).rstrip('.')}. Use another copy of it."
        ) from error
    raise InputError(
        f"{path} has the newer format {number}, from adaptgrid "
        f"{arrays.get('library_version', 'of an unknown version')!s:.30}. This is version "
        f"{__version__}, which reads up to format {FORMAT}; upgrade adaptgrid."
    )


def _solution(entries: Entries) -> Solution:
    entries.take("library_version", "U", ())
    box = checks.box(entries.take("box", "f", (None, 2)), "box")
    shape = tuple(entries.take("shape", "i", (None,)).tolist())
    if len(shape) > 1 or min(shape, default=1) < 1:
        raise ValueError(f"a value cannot have the shape {shape}")
    times = entries.take("times", "f", (None,))
    if not len(times) or (np.diff(times) <= 0).any():
        raise ValueError("the times do not increase")
    snapshots = {
        time: unpack(entries.within(str(index)), len(box), max(shape, default=1))
        for index, time in enumerate(times.tolist())
    }
    counts = {
        name: int(entries.within("stats").take(name, "i", ()))
        for name in ("points", "peak_points", "steps", "rejected")
    }
    stats = Stats(**counts, seconds=float(entries.within("stats").take("seconds", "f", ())))
    settings = dict(entries.take("settings", "U", (None, 2)).tolist())
    # An estimate is infinite where the solver could not bound the error at all.
    estimates = entries.take("error_estimate", "f", (None,), finite=False).tolist()
    if len(estimates) > 1:
        raise ValueError("there is more than one error estimate")
    return Solution(snapshots, box, shape, stats, settings, estimates[0] if estimates else None)
