"""Checkpoints of earlier formats, rewritten in memory as the present one.

The names and texts here are those of released files, so they never change.
"""

import numpy as np

from adaptgrid.numerics.types import Arrays
from adaptgrid.storage.entries import Entries, under

# Format 1 knew one integrable kernel for all components, and nothing else.
_IMPLIED_FACTS = {
    "kernel": "integrable",
    "drift": "None",
    "diffusion": "None",
    "jump_size": "None",
    "inputs": "None",
    "region": "None",
}

# The methods of format 2 for a user's grid, whose runs these continue.
_GIVEN_GRID_METHODS = {"given grid": "sparse grid", "fractional on a given grid": "elements"}


def upgrade_checkpoint(arrays: Arrays, number: int) -> Arrays:
    """Return the entries of that format as those of the present one, or raise `ValueError`."""
    if number < 2:
        arrays = _to_format_2(arrays)
    return _to_format_3(arrays) if number < 3 else arrays


def _to_format_3(arrays: Arrays) -> Arrays:
    """Format 2 had no polynomials in time, and other names for the methods."""
    old, new = Entries.of(arrays), dict(arrays)
    for place in map(str, old.take("runs", "i", (None,))):
        key = dict(old.within(place).take("key", "U", (None, 2)).tolist())
        if name := _GIVEN_GRID_METHODS.get(key.get("method", "")):
            new[f"{place}/key"] = np.array([*(key | {"method": name, "revision": "2"}).items()])
        new[f"{place}/polynomial_count"] = np.array(0)
    return new


def _to_format_2(arrays: Arrays) -> Arrays:
    """Return the entries of format 1 as those of format 2, or raise `ValueError`.

    The keys of its runs were digests of the solver's internals, so the runs are left without keys.
    """
    old = Entries.of(arrays)
    new = arrays | under("problem", _samples(old.within("problem")))
    kernel, dim = old.within("kernel"), new["problem/points"].shape[1]
    new["problem/offsets"] = kernel.take("offsets", "f", (None, dim))
    new["problem/rates"] = kernel.take("rate", "f", ())[None]
    new["problem/sums/kernel.0"] = kernel.take("sums", "f", (2, None))[None]

    facts = dict(old.take("facts", "U", (None, 2)).tolist()) | _IMPLIED_FACTS
    facts["norm"] = "max" if dim == 1 else "mean"
    new["facts"] = np.array(list(facts.items()))
    new["runs"] = np.arange(len(old.take("plans", "U", (None,))))
    for place in map(str, new["runs"]):
        run = old.within(place)
        count = run.take("witnesses", "i", ())
        entries = {
            "key": np.empty((0, 2), dtype=str),
            "numbers/dt": run.take("numbers/stride", "f", (), finite=False),
            "sample_count": count,
        }
        for index in map(str, range(int(count))):
            entries |= under(f"samples/{index}", _samples(run.nested("witness").within(index)))
        new |= under(place, entries)
    return new


def _samples(old: Entries) -> Arrays:
    """Format 1 stacked the checksums of the initial values on those of the forcing."""
    points, sums = old.take("points", "f", (None, None)), old.take("sums", "f", (None, 2, None))
    return {
        "points": points,
        "values": old.take("values", "f", (None, None)),
        "times": old.take("times", "f", (None,)),
        "offsets": points[:0],
        "rates": np.empty(0),
        "sums/initial": sums[:1],
        "sums/forcing": sums[1:],
    }
