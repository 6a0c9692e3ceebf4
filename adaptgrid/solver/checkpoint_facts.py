"""What a checkpoint compares by value, as text that is the same in every process and version.

The text holds only public names: those of the arguments of `Problem` and `solve`, and of the
classes that users pass to them. A change to the text of a released setting needs a new format.
"""

import dataclasses
import hashlib
import inspect
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, get_args

import numpy as np

from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics.caching import locking_cached_property
from adaptgrid.problem.exteriors import Exterior, Sides
from adaptgrid.problem.inputs import Input
from adaptgrid.problem.raster import raster_digest
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import RunKey

# The digits that are kept of a user's numbers: all but the last bits, in which processors differ.
_GIVEN_DIGITS = 14

# Numbers that the solver derives from samples differ in more bits.
_DERIVED_DIGITS = 9

# How far objects within objects are followed. A user's object may refer to itself.
_DEPTH = 8

# The most numbers of an array that are spelt out. A digest stands for more.
_LISTED = 6


def solve_facts(request: Request) -> dict[str, str]:
    """Return the facts of the problem and the settings. A `Fingerprint` covers the functions."""
    model, times = request.model, request.save_times[:-1]
    events = ["events", model.events] if len(model.events) else []
    further = [*events, *map(raster_digest, model.rasters)]
    values = {
        "domain": model.box,
        "t_end": model.t_end,
        "save_at": [times, "dense_output"] if request.dense else times,
        "features": [model.features, *further] if further else model.features,
        "components": model.shape,
        "tol": request.wanted,
        "grid": request.grid,
        "scheme": [request.scheme, f"seed={request.seed}"] if request.seed else request.scheme,
    }
    jumps = [term for term in model.terms if isinstance(term, Jumps)]
    sides = model.exterior.sides if isinstance(model.exterior, Sides) else [model.exterior]
    form = ' under form="forward"' if model.conservative else ""
    return {name: describe(value) for name, value in values.items()} | {
        "exterior": _listed(_public_name(side, Exterior) for side in sides) + form,
        "region": "given" if model.indicator else "None",
        "norm": request.norm,
        "kernel": _listed(_on(term, _kernel(term.kernel)) for term in jumps),
        "jump_size": "given" if any(term.size for term in jumps) else "None",
        "drift": _coefficients(model.terms, Drift),
        "diffusion": _coefficients(model.terms, Diffusion),
        "inputs": _listed(map(_input, model.inputs))
        + (", and an obstacle" if model.obstacle else ""),
    }


def run_facts(key: RunKey, end: float) -> dict[str, str]:
    """Return the facts that a stored run must share with the one that is to be continued."""
    return {
        "method": key.method,
        "revision": str(key.revision),
        "index": str(key.index),
        "accuracy": describe(float(key.accuracy), _DERIVED_DIGITS),
        "end": describe(float(end), _DERIVED_DIGITS),
    }


def _listed(texts: Iterable[str]) -> str:
    return "; ".join(texts) or "None"


def _public_name(thing: object, union: Any) -> str:
    return str(next(kind for kind in get_args(union) if isinstance(thing, kind)).__name__)


def _on(term: Term, text: str) -> str:
    return text if term.component is None else f"{text} for component {term.component}"


def _kernel(kernel: Kernel) -> str:
    text = "integrable" if kernel.rate < np.inf else f"non-integrable on {describe(kernel.support)}"
    measure = measure_of(kernel)
    if measure.compensated:
        return f"compensated, {text}"
    sides = measure.singular.sides if measure.singular else ()
    partly = measure.compensated_parts or any(side.compensated for side in sides)
    return f"partly compensated, {text}" if partly else text


def _coefficients(terms: Iterable[Term], kind: type) -> str:
    chosen = (term for term in terms if isinstance(term, kind))
    return _listed(_on(term, "constant" if term.constant else "a function") for term in chosen)


def _input(entry: Input) -> str:
    """Return the kind of an input, and which of its arguments are given."""
    given = []
    if (weight := getattr(entry, "weight", None)) is not None:
        given.append(f"{_kernel(weight)} kernel" if isinstance(weight, Kernel) else "weight")
    if (support := getattr(entry, "support", None)) is not None:
        given.append(f"support={describe(np.array(support, dtype=float))}")
    given += [name for name in ("limits", "of") if getattr(entry, name, None) is not None]
    return f"{_public_name(entry, Input)}({', '.join(given)})"


def describe(thing: object, digits: int = _GIVEN_DIGITS, depth: int = _DEPTH) -> str:
    """Return the types and contents of `thing`, with numbers rounded to `digits`."""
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


def _parts(thing: object) -> Mapping[Any, object]:
    """Return the contents of an object. Defaults are left out, so that arguments can be added."""
    if isinstance(thing, Mapping):
        return thing
    if isinstance(thing, type):
        return {}
    defaults: dict[str, object]
    if type(thing).__module__.startswith("adaptgrid."):
        # The arguments of the constructor are public, unlike whatever else the object holds.
        arguments = inspect.signature(type(thing)).parameters.values()
        defaults = {argument.name: argument.default for argument in arguments}
    elif dataclasses.is_dataclass(thing):
        defaults = {field.name: field.default for field in dataclasses.fields(thing)}
    else:
        names = [*getattr(thing, "__dict__", ()), *getattr(type(thing), "__slots__", ())]
        return {
            name: getattr(thing, name, None)
            for name in sorted(names)
            if not isinstance(getattr(type(thing), name, None), locking_cached_property)
        }
    parts = {name: getattr(thing, name, None) for name in defaults}
    return {name: part for name, part in parts.items() if not _same(part, defaults[name])}


def _same(part: object, default: object) -> bool:
    plain = numbers.Real | str | None
    return isinstance(part, plain) and isinstance(default, plain) and part == default


def _digest(array: np.ndarray, digits: int) -> str:
    fractions, powers = np.frexp(array.astype(float))
    scale = 2.0 ** round(digits * np.log2(10))
    rounded = np.ldexp(np.round(fractions * scale) / scale, powers) + 0.0  # −0 is 0.
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()[:16]
