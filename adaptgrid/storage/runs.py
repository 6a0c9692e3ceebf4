"""Saved runs: a versioned .npz of plain arrays. docs/file-format.md describes every entry."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptgrid import __version__
from adaptgrid.grids.free_boundary import FreeBoundary
from adaptgrid.grids.region import CellRegion
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.files import PathLike, write_arrays
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.storage.entries import Entries, under
from adaptgrid.storage.snapshots import pack, pack_polynomials, unpack, unpack_polynomials

FORMAT = 2

#: The whole numbers in the folder stats/.
COUNTS = ("points", "peak_points", "steps", "rejected")


@dataclass(frozen=True, eq=False)
class SavedRun:
    """The contents of a file.

    Attributes:
        snapshots: By time, in increasing order. That of a steady state is infinite.
        shape: Of one value: () or (q,).
        counts: One for each of `COUNTS`.
        dense: Whether the polynomials of `snapshots` cover the run. Only then are they stored.
        region: Where the equation holds, if that is not the domain and the snapshots do not tell.
    """

    snapshots: Trajectory
    box: FloatArray
    shape: tuple[int, ...]
    counts: Mapping[str, int]
    seconds: float
    settings: Mapping[str, str]
    error_estimate: float | None
    dense: bool
    region: CellRegion | None = None
    free_boundary: FreeBoundary | None = None


def write_run(path: PathLike, run: SavedRun) -> None:
    """Write a run to exactly `path`. An earlier file stays whole until the new one is."""
    write_arrays(path, run_arrays(run))


def run_arrays(run: SavedRun) -> Arrays:
    estimate = run.error_estimate
    arrays: Arrays = {
        "run_format": np.array(FORMAT),
        "library_version": np.array(__version__),
        "box": run.box,
        "shape": np.array(run.shape, dtype=np.int64),
        "times": np.array(list(run.snapshots), dtype=float),
        "settings": np.array(list(run.settings.items()), dtype=str).reshape(-1, 2),
        "error_estimate": np.array([] if estimate is None else [estimate], dtype=float),
        "stats/seconds": np.array(run.seconds),
    }
    arrays |= {f"stats/{name}": np.array(run.counts[name]) for name in COUNTS}
    if run.free_boundary:
        arrays |= under("free_boundary", vars(run.free_boundary))
    if run.region:
        edges = {f"edges{k}": own for k, own in enumerate(run.region.edges)}
        arrays |= under("region", edges | {"covered": run.region.covered})
    for index, snapshot in enumerate(run.snapshots.values()):
        arrays |= under(str(index), pack(snapshot))
    return arrays | pack_polynomials(run.snapshots.polynomials if run.dense else ())


def read_run(path: PathLike, arrays: Arrays) -> SavedRun:
    """Return what `write_run` wrote to `path`, from its `arrays`, or raise an `InputError`."""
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
            return _unpack(entries, number)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged: {str(error).rstrip('.')}. Use another copy of it."
        ) from error
    raise InputError(
        f"{path} has the newer format {number}, from adaptgrid "
        f"{arrays.get('library_version', 'of an unknown version')!s:.30}. This is version "
        f"{__version__}, which reads up to format {FORMAT}; upgrade adaptgrid."
    )


def _unpack(entries: Entries, number: int) -> SavedRun:
    entries.take("library_version", "U", ())
    box = checks.box(entries.take("box", "f", (None, 2)), "box")
    shape = tuple(entries.take("shape", "i", (None,)).tolist())
    if len(shape) > 1 or min(shape, default=1) < 1:
        raise ValueError(f"a value cannot have the shape {shape}")
    times = entries.times("times")
    snapshots = {
        time: unpack(entries.within(str(index)), len(box), max(shape, default=1))
        for index, time in enumerate(times)
    }
    count = int(entries.take("polynomial_count", "i", ())) if number > 1 else 0
    folders = Entries.of(entries.folders["polynomials"])
    polynomials = unpack_polynomials(count, folders, len(box), max(shape, default=1))
    spans = np.array([polynomial.times[[0, -1]] for polynomial in polynomials]).ravel()
    if count and (spans[0] or (spans[1:-1:2] != spans[2::2]).any() or spans[-1] < times[-1]):
        raise ValueError("the polynomials do not cover the run")
    counts = {name: int(entries.within("stats").take(name, "i", ())) for name in COUNTS}
    seconds = float(entries.within("stats").take("seconds", "f", ()))
    settings = dict(entries.take("settings", "U", (None, 2)).tolist())
    # An estimate is infinite where the solver could not bound the error at all.
    estimates = entries.take("error_estimate", "f", (None,), finite=False).tolist()
    if len(estimates) > 1:
        raise ValueError("there is more than one error estimate")
    estimate = estimates[0] if estimates else None
    kept = Trajectory(snapshots, polynomials)
    region = _region(entries.within("region"), len(box))
    contact = _free_boundary(entries.within("free_boundary"))
    return SavedRun(
        kept, box, shape, counts, seconds, settings, estimate, count > 0, region, contact
    )


def _free_boundary(entries: Entries) -> FreeBoundary | None:
    if not entries.names:
        return None
    times = np.array(entries.times("times"))
    counts = entries.take("counts", "i", (len(times),))
    if (counts < 0).any():
        raise ValueError("the free boundary has a negative number of places")
    return FreeBoundary(times, counts, entries.take("places", "f", (int(counts.sum()),)))


def _region(entries: Entries, dim: int) -> CellRegion | None:
    if not entries.names:
        return None
    covered = entries.take("covered", "b", (None,) * dim)
    if not covered.any():
        raise ValueError("the region is empty")
    edges = [entries.take(f"edges{k}", "f", (n + 1,)) for k, n in enumerate(covered.shape)]
    return CellRegion(edges, covered)
