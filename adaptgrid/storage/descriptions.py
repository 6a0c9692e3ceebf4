"""Settings and plans as text that is the same in every process, unlike a `repr`."""

import dataclasses
import hashlib
import numbers
from collections.abc import Mapping
from functools import cached_property

import numpy as np

_DEPTH = 8  # A user's object may refer to itself.
_LISTED = 6  # numbers, before a digest stands for them


def describe(thing: object, digits: int, depth: int = _DEPTH) -> str:
    """Return the types and contents of `thing`, with numbers rounded to `digits`.

    The rounding absorbs the last bits, in which processors differ.
    """
    if thing is None or isinstance(thing, str | bytes | bool):
        return repr(thing)
    if isinstance(thing, numbers.Real):
        return str(thing) if isinstance(thing, numbers.Integral) else f"{float(thing):.{digits}g}"
    if isinstance(thing, list | tuple) and all(isinstance(item, float) for item in thing):
        thing = np.array(thing)
    if isinstance(thing, np.ndarray):
        if thing.size > _LISTED and thing.dtype.kind in "fiub":
            return f"<{thing.size:,} numbers, {_digest(thing, digits)}>"
        thing = thing.ravel().tolist()
    name = str(getattr(thing, "__qualname__", type(thing).__qualname__))
    if not depth:
        return name
    if isinstance(thing, list | tuple):
        return f"[{', '.join(describe(item, digits, depth - 1) for item in thing)}]"
    parts = (f"{key}={describe(part, digits, depth - 1)}" for key, part in _parts(thing).items())
    return f"{name}({', '.join(parts)})"


def _parts(thing: object) -> Mapping[object, object]:
    if isinstance(thing, Mapping):
        return thing
    if isinstance(thing, type):
        return {}
    if dataclasses.is_dataclass(thing):
        # Without the defaults, a field that a later version adds leaves the text as it is.
        pairs = ((field, getattr(thing, field.name, None)) for field in dataclasses.fields(thing))
        return {
            field.name: part
            for field, part in pairs
            if not (isinstance(part, numbers.Real | str | None) and _same(part, field.default))
        }
    names = [*getattr(thing, "__dict__", ()), *getattr(type(thing), "__slots__", ())]
    return {
        name: getattr(thing, name, None)
        for name in sorted(names)
        if not isinstance(getattr(type(thing), name, None), cached_property)
    }


def _same(part: object, default: object) -> bool:
    return isinstance(default, numbers.Real | str | None) and part == default


def _digest(array: np.ndarray, digits: int) -> str:
    fractions, powers = np.frexp(array.astype(float))
    scale = 2.0 ** round(digits * np.log2(10))
    rounded = np.ldexp(np.round(fractions * scale) / scale, powers) + 0.0  # −0 is 0.
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()[:16]
