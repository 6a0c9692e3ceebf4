"""The result of a BSDE, and the checkpoint of its sampling. See docs/file-format.md."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptgrid import __version__
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.files import PathLike, read_arrays, write_arrays
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.storage import checkpoints, runs
from adaptgrid.storage.entries import Entries, under
from adaptgrid.storage.snapshots import pack, unpack


@dataclass(frozen=True, eq=False)
class StartValues:
    """What a solve found at (0, x0).

    Attributes:
        y: Y₀, in the user's shape. So is `z`.
        errors: The estimates for Y₀ and Z₀, or none.
        counts: One for each of `runs.COUNTS`.
    """

    x0: FloatArray
    y: FloatArray
    z: FloatArray
    errors: FloatArray
    counts: Mapping[str, int]
    seconds: float
    settings: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class SavedBSDE:
    """The contents of a file.

    Attributes:
        run: u(T − t, x) wherever paths plausibly go, if that is known.
        volatility: A function of (s, x) with the entries of σ, which has the `volatility_shape`.
    """

    start: StartValues
    run: runs.SavedRun | None = None
    volatility: Snapshot | None = None
    volatility_shape: tuple[int, ...] = ()


def is_bsde(arrays: Arrays) -> bool:
    return "bsde/y0" in arrays


def write_bsde(path: PathLike, saved: SavedBSDE) -> None:
    start = saved.start
    own = {"x0": start.x0, "y0": start.y, "z0": start.z, "errors": start.errors}
    own |= {name: np.array(start.counts[name]) for name in runs.COUNTS}
    own |= {"seconds": np.array(start.seconds), "settings": _table(start.settings)}
    arrays = under("bsde", own) | {"run_format": np.array(runs.FORMAT)} | _version()
    if saved.volatility:
        shape = np.array(saved.volatility_shape, dtype=np.int64)
        arrays |= under("volatility", pack(saved.volatility)) | {"bsde/volatility_shape": shape}
    write_arrays(path, arrays | (runs.run_arrays(saved.run) if saved.run else {}))


def read_bsde(path: PathLike, arrays: Arrays) -> SavedBSDE:
    """Return what `write_bsde` wrote to `path`, from its `arrays`."""
    run = runs.read_run(path, arrays) if "box" in arrays else None
    own = Entries.of(arrays).within("bsde")
    try:
        x0 = own.take("x0", "f", (None,))
        y, z = (
            own.take(name, "f", (None,) * np.ndim(arrays.get(f"bsde/{name}", 0)))
            for name in ("y0", "z0")
        )
        errors = own.take("errors", "f", (None,), finite=False)
        if len(errors) not in (0, 2) or z.shape[: y.ndim] != y.shape:
            raise ValueError("the values at the start do not fit together")
        counts = {name: int(own.take(name, "i", ())) for name in runs.COUNTS}
        seconds = float(own.take("seconds", "f", ()))
        settings = dict(own.take("settings", "U", (None, 2)).tolist())
        start = StartValues(x0, y, z, errors, counts, seconds, settings)
        if "volatility_shape" not in own.names:
            return SavedBSDE(start, run)
        shape = tuple(own.take("volatility_shape", "i", (None,)).tolist())
        volatility = unpack(own.within("volatility"), 1 + len(x0), int(np.prod(shape)))
        return SavedBSDE(start, run, volatility, shape)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Use another copy of it.") from error


def write_sampling(
    path: PathLike, facts: Mapping[str, str], first: FloatArray, terms: FloatArray
) -> None:
    """Write the terms of the `first` round, which identify the BSDE, and those of the latest."""
    arrays = {"checkpoint_format": np.array(checkpoints.FORMAT), "facts": _table(facts)}
    write_arrays(path, arrays | _version() | under("sampling", {"first": first, "terms": terms}))


def read_sampling(path: PathLike) -> tuple[dict[str, str], FloatArray, FloatArray] | None:
    """Return what `write_sampling` wrote, or None for any other kind of file."""
    arrays = read_arrays(path)
    if "sampling/terms" not in arrays:
        return None
    entries = Entries.of(arrays)
    try:
        first = entries.within("sampling").take("first", "f", (None, None))
        terms = entries.within("sampling").take("terms", "f", (None, first.shape[1]))
        return dict(entries.take("facts", "U", (None, 2)).tolist()), first, terms
    except ValueError as error:
        raise checkpoints.damaged(path, error) from error


def _table(pairs: Mapping[str, str]) -> np.ndarray:
    return np.array(list(pairs.items()), dtype=str).reshape(-1, 2)


def _version() -> Arrays:
    return {"library_version": np.array(__version__)}
