"""Checks that turn a user's arguments into clean numbers and arrays, or say what to change."""

import math
import numbers
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray


def real(value: object, name: str) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    with suppress(OverflowError):  # An integer too large for a float.
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{_named(name)} must be a finite number, not {_shown(value)}.")


def positive(value: object, name: str) -> float:
    """Return `value` as a finite float above zero."""
    number = real(value, name)
    if number <= 0:
        raise InputError(f"{_named(name)} must be greater than 0, not {number:g}.")
    return number


def integer(value: object, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int from `low` to `high`, both included."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float | np.floating) and value.is_integer()
    )
    if whole and not isinstance(value, bool):
        number = int(real(value, name))
        if low <= number and (high is None or number <= high):
            return number
    allowed = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise InputError(f"{_named(name)} must be a whole number {allowed}, not {_shown(value)}.")


def floats(value: object, name: str) -> FloatArray:
    """Return `value` as an array of real numbers, of any shape."""
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            array = np.asarray(array, dtype=float)
            # What lies under a mask is no value, however finite it looks.
            mask = getattr(value, "mask", False) if isinstance(value, np.ndarray) else False
            return array if mask is False else np.where(mask, np.nan, array)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"{_named(name)} must hold real numbers in a regular array, not {_shown(value)}."
    )


def increasing(value: object, name: str) -> FloatArray:
    """Return a copy of `value` as two or more finite, strictly increasing numbers."""
    array = floats(value, name)
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(f"{_named(name)} must be a flat list of at least two finite numbers.")
    if (np.diff(array) <= 0).any():
        raise InputError(f"{_named(name)} must be strictly increasing; sort it and drop repeats.")
    return array.copy()


def box(value: object, name: str, *, finite: bool = True) -> FloatArray:
    """Return `(low, high)`, or a list of such pairs, as an array of shape (d, 2)."""
    array = np.array(floats(value, name), ndmin=2)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise InputError(
            f"{_named(name)} must be (low, high), or a list of one such pair per dimension, "
            f"not {_shown(value)}."
        )
    if np.isnan(array).any() or (finite and not np.isfinite(array).all()):
        raise InputError(f"{_named(name)} must have finite ends, not {_shown(value)}.")
    for low, high in array:
        if not low < high:
            raise InputError(
                f"{_named(name)} is empty or reversed: ({low:g}, {high:g}). Give (low, high) with "
                "low < high."
            )
    return array


def points(value: object, dim: int, name: str) -> tuple[FloatArray, tuple[int, ...]]:
    """Return points as an (n, dim) array, and the shape that one value per point should take."""
    array = floats(value, name)
    if dim > 1 and array.shape[-1:] != (dim,):
        hint = " It looks transposed: pass its `.T`." if array.shape[:1] == (dim,) else ""
        raise InputError(
            f"{_named(name)} has shape {array.shape}, but points in {dim} dimensions have shape "
            f"(n, {dim}).{hint}"
        )
    if np.isnan(array).any():
        raise InputError(f"{_named(name)} contains NaN; pass real coordinates.")
    shape = array.shape if dim == 1 else array.shape[:-1]
    return np.ascontiguousarray(array.reshape(-1, dim)), shape


def within(x: FloatArray, domain: FloatArray, name: str) -> FloatArray:
    """Return the (n, d) points `x`, which must lie in `domain` up to round-off."""
    low, high = domain.T
    if not len(x) or (x.min() >= low.max() and x.max() <= high.min()):
        return x
    slack = 1e-12 * (high - low) + 4 * np.spacing(np.abs(domain).max(axis=1))
    outside = ((x < low - slack) | (x > high + slack)).any(axis=1)
    if outside.any():
        extent = " × ".join(f"[{a:.15g}, {b:.15g}]" for a, b in domain)
        raise InputError(
            f"{_named(name)} = {place(x[outside.argmax()], 15)} lies outside the domain {extent}. "
            "Ask for points inside it, or widen `domain`."
        )
    return np.clip(x, low, high)


def executor(value: object) -> None:
    """Check that `value` is None or an executor."""
    if not isinstance(value, Executor | None):
        hint = " Pass `client.get_executor()`." if hasattr(value, "get_executor") else ""
        raise InputError(
            f"`executor` must be a concurrent.futures.Executor, not {value!r:.60}.{hint}"
        )


def place(point: FloatArray, digits: int = 9) -> str:
    """Return one point as it is written in messages."""
    text = ", ".join(f"{coordinate:.{digits}g}" for coordinate in point)
    return text if len(point) == 1 else f"({text})"


def _named(name: str) -> str:
    """Return an argument's name in backticks, and a phrase as it is."""
    return name if name.startswith("the ") else f"`{name}`"


def _shown(value: object) -> str:
    """Return a value on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
