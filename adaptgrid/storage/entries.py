"""Arrays from a file, handed out only once their type and shape have been checked."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.types import Arrays

#: Floats, integers, booleans or text.
Kind = Literal["f", "i", "b", "U"]

#: The length of each axis, or None where any will do.
Shape = tuple[int | None, ...]

_TYPES = {"f": np.float64, "i": np.int64, "b": np.bool_, "U": np.str_}


def under(folder: str, arrays: Arrays) -> Arrays:
    """Return the arrays with their names moved into a folder."""
    return {f"{folder}/{name}": array for name, array in arrays.items()}


@dataclass(frozen=True)
class Entries:
    """The arrays of an archive, by the folder before their first slash and the rest of the name."""

    folders: dict[str, Arrays]
    folder: str = ""

    @classmethod
    def of(cls, arrays: Arrays) -> "Entries":
        folders: dict[str, Arrays] = defaultdict(dict)
        for key, array in arrays.items():
            folder, name = key.split("/", 1) if "/" in key else ("", key)
            folders[folder][name] = array
        return cls(folders)

    @property
    def names(self) -> list[str]:
        return list(self.folders[self.folder])

    def within(self, folder: str) -> "Entries":
        return Entries(self.folders, folder)

    def all(self, folder: str) -> Arrays:
        """Return the arrays in a folder within this one, unchecked but in this byte order."""
        return {
            name.removeprefix(f"{folder}/"): array.astype(array.dtype.newbyteorder("="), copy=False)
            for name, array in self.folders[self.folder].items()
            if name.startswith(f"{folder}/")
        }

    def nested(self, folder: str) -> "Entries":
        """Return a folder within this one, as an archive of its own."""
        return Entries.of(self.all(folder))

    def take(self, name: str, kind: Kind, shape: Shape, *, finite: bool = True) -> NDArray[Any]:
        """Return an array in this machine's byte order, or raise `ValueError`."""
        key = f"{self.folder}/{name}".lstrip("/")
        array = self.folders[self.folder].get(name)
        if array is None:
            raise ValueError(f"the entry {key} is missing")
        if array.dtype.kind != kind:
            raise ValueError(f"the entry {key} has the wrong type, {array.dtype}")
        if array.ndim != len(shape) or any(
            wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        ):
            raise ValueError(f"the entry {key} has the wrong shape, {array.shape}")
        if kind == "f" and finite and not np.isfinite(array).all():
            raise ValueError(f"the entry {key} is not finite")
        return array.astype(_TYPES[kind], copy=False)

    def times(self, name: str, least: int = 1) -> list[float]:
        """Return at least `least` increasing times. The last is infinite for a steady state."""
        times = self.take(name, "f", (None,), finite=False)
        if len(times) < least or not ((times >= 0).all() and (times[1:] > times[:-1]).all()):
            raise ValueError(f"the {name} do not increase")
        return list(times.tolist())
