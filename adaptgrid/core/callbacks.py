"""Calls to a user's functions: vectorised where they allow it, and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adaptgrid.core import checks
from adaptgrid.core.errors import InputError
from adaptgrid.core.types import FloatArray


class Callback:
    """A user's function of (x), (t, x) or (t, x, u), seen through the library's array shapes.

    Inside the library points are always (n, d) and values (n, q). The user's function sees (n,)
    for points in one dimension and for the values of a single equation.

    Attributes:
        shape: The shape of one value: () for a single equation, (q,) for a system. If it is not
            given, the first call sets it.
    """

    def __init__(
        self, function: Callable[..., Any], name: str, shape: tuple[int, ...] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"`{name}` must be a function, not {function!r:.60}.")
        self.function = function
        self.name = name
        self.shape = shape
        self._scalar_only = False

    def __call__(
        self, x: FloatArray, t: float | None = None, u: FloatArray | None = None
    ) -> FloatArray:
        """Return the function's values, which must be finite, as an (n, q) array."""
        values = self.unchecked(x, t, u)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            when = "" if t is None else f"t = {t:g}, "
            raise InputError(
                f"`{self.name}` returned {values[row, column]} at {when}"
                f"x = {checks.place(x[row])}. It must be finite wherever it is sampled, which "
                "can be outside `domain`."
            )
        return values

    def unchecked(
        self, x: FloatArray, t: float | None = None, u: FloatArray | None = None
    ) -> FloatArray:
        """Return the function's values as an (n, q) array that may hold NaN or infinity."""
        if not len(x):
            return np.empty((0, *(self.shape or (1,))))
        # Copies, because a function may write into its arguments.
        arrays = [x[:, 0].copy() if x.shape[1] == 1 else x.copy()]
        if u is not None:
            arrays.append(u.copy() if self.shape else u[:, 0].copy())
        with np.errstate(all="ignore"):
            result = self._evaluate(() if t is None else (float(t),), arrays)
        return self._shaped(result, len(x))

    def _evaluate(self, time: tuple[float, ...], arrays: list[FloatArray]) -> Any:
        if self._scalar_only:
            return self._one_by_one(time, arrays)
        try:
            return self.function(*time, *arrays)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            try:
                result = self._one_by_one(time, arrays)
            except (TypeError, ValueError, IndexError):
                shapes = " and ".join(str(array.shape) for array in arrays)
                signature = ", ".join([*("t" for _ in time), *"xu"[: len(arrays)]])
                raise InputError(
                    f"`{self.name}` failed on arrays of shape {shapes}: {error}. It is called as "
                    f"{self.name}({signature}) with whole arrays; vectorise it with NumPy "
                    "functions and np.where."
                ) from error
            self._scalar_only = True
            return result

    def _one_by_one(self, time: tuple[float, ...], arrays: list[FloatArray]) -> list[Any]:
        results = []
        for point in zip(*arrays, strict=True):
            try:
                results.append(self.function(*time, *point))
            except OverflowError:  # `math` raises where NumPy returns infinity.
                results.append(np.full(self.shape or (), np.nan))
        return results

    def _shaped(self, result: Any, count: int) -> FloatArray:
        values = checks.floats(result, f"the result of {self.name}")
        if self.shape is None:
            self.shape = values.shape[1:] if values.ndim == 2 else ()
        expected = (count, *self.shape)
        if values.shape not in (expected, (), self.shape) or 0 in self.shape:
            wanted = f"({count},), or ({count}, q) for a system"
            if values.shape[:1] == (count,) or (self.shape and self.shape != (count,)):
                wanted = str(expected)
            raise InputError(
                f"`{self.name}` returned shape {values.shape} for {count} points. Return one "
                f"value per point, in shape {wanted}."
            )
        shaped = np.empty(expected)
        shaped[...] = values
        return shaped.reshape(count, -1)
