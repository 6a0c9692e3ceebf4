"""Compilation of hot loops. They release the GIL, so that plain threads can run them."""

import hashlib
import numbers
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk if any folder can be written."""
    # Reordered sums vectorise. The other fast-math flags would break NaN and infinity.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)  # noqa: SLF001 - Numba has no public way
    return cast(Function, dispatcher)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, with three changes.

    A file that cannot be read or written costs a compilation, where Numba would raise the error.
    And the key covers the constants and the compiled helpers that are built into the machine code,
    where Numba notices only changes to the function's own file. And the data have a checksum.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None

    def save_overload(self, signature: object, result: object) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            self._forget()  # The index is written first, and may now name an outdated file.

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()

    def _index_key(self, signature: object, codegen: object) -> tuple[object, ...]:
        parts = repr(list(_ingredients(self._function, set())))
        return *super()._index_key(signature, codegen), hashlib.sha256(parts.encode()).digest()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Data files with a checksum. Damaged machine code would be loaded, and crash the process."""

    def save(self, key: object, data: object) -> None:
        payload = dumps((key, data))
        super().save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: object) -> object:
        if (stored := super().load(key)) is None:
            return None
        checksum, payload = stored
        if hashlib.sha256(payload).digest() != checksum:
            return None
        own_key, data = pickle.loads(payload)
        return data if own_key == key else None


def _ingredients(function: Any, seen: set[object]) -> Iterator[object]:
    """Yield the code of a function, and all constants and compiled functions that it names."""
    seen.add(function)
    names: list[str] = []
    for code in _nested(function.__code__):
        names += code.co_names
        yield code.co_code, code.co_names, *map(_constant, code.co_consts)
    yield _constant(function.__defaults__)
    values = [function.__globals__.get(name) for name in names]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module).get(name) for name in names]
    for value in values:
        if not numba.extending.is_jitted(value):
            yield _constant(value)
        elif value.py_func not in seen:
            yield from _ingredients(value.py_func, seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _constant(value: object) -> object:
    """Return what Numba freezes of a value, in a form whose `repr` is exact, or else None."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, tuple):
        return tuple(map(_constant, value))
    return value if isinstance(value, numbers.Number | np.generic | str) else None
