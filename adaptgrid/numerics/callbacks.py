"""Calls to a user's functions: vectorised where they allow it, and checked.

Sampling can only suggest that a forcing does not depend on t. `is_unread` proves it from the
bytecode, and so saves the search for brief events.
"""

import dis
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

#: What a function that was written for single numbers raises on arrays.
_MISUSE = (TypeError, ValueError, IndexError, AttributeError)

# The points at which a result is compared with a call on that point alone. Each costs a call.
_SPOTS = 6

# The same for a result that is one number: that is more suspect, and a constant is cheap to call.
_CONSTANT_SPOTS = 512

_NONLOCAL_ADVICE = (
    " If it is meant to depend on u elsewhere, as np.convolve(u, w) or u.mean() does, list that "
    "integral in the problem's `inputs` as a Convolution or an Integral, and the forcing gets it "
    "as a further argument."
)

_COAGULATION = " The convolution of u with itself, as in coagulation, is not supported."

# By the name of a function that is called without u, what to say if it wants a further argument.
_NO_U_AT_SIDES = "Boundary values that depend on u are not supported, but for the linear Robin()."
_WITHOUT_U = {
    "drift": "For a drift b(u), list Gradient() in `inputs`, and add b(u)·∇u to the forcing.",
    "diffusion": "A diffusion that depends on u is not supported.",
    "jump_size": "Jumps that depend on u are not supported.",
    "exterior": _NO_U_AT_SIDES,
    "Robin": _NO_U_AT_SIDES,
}

# Through these a function can read its variables by name. `evaluate` is that of numexpr.
_REFLECTION = {"locals", "vars", "eval", "exec", "evaluate", "_getframe", "currentframe"}


class Callback:
    """A user's function of (x), (t, x) or (t, x, u), seen through the library's array shapes.

    Inside the library points are always (n, d) and values (n, q). The user's function sees (n,)
    for points in one dimension and for the values of a single equation.

    Attributes:
        shape: The shape of one value: () for a single equation, (q,) for a system. If it is not
            given, the first call sets it.
        arguments: The names of the arguments after x, with the shape of each at one point. A call
            passes them side by side, as the columns of `u`.
        spare: At how many more points checks may call the function, or None for no limit.
    """

    #: How messages name the time, and where the function has to be defined.
    time_name = "t"
    sampled = "wherever it is sampled, which can be outside `domain`"

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        shape: tuple[int, ...] | None = None,
        arguments: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"`{name}` must be a function, not {function!r:.60}.")
        self.function = function
        self.name = name
        self.shape = shape
        self.arguments = {"u": shape or ()} if arguments is None else arguments
        self.spare: int | None = None
        self._scalar_only, self._calls, self._raised = False, 0, ""

    def value_shape(
        self, x: FloatArray, t: float | None = None, u: FloatArray | None = None
    ) -> tuple[int, ...]:
        """Return the shape of the function's value at one point, of any number of axes."""
        result = self._evaluate(() if t is None else (float(t),), self._arguments(x, u))
        shape = self._floats(result).shape
        return shape[1:] if shape[:1] == (len(x),) else shape

    def __call__(
        self, x: FloatArray, t: float | None = None, u: FloatArray | None = None
    ) -> FloatArray:
        """Return the function's values, which must be finite, as an (n, q) array."""
        values = self.unchecked(x, t, u)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            when = "" if t is None else f"{self.time_name} = {t:g}, "
            cause = f" ({self._raised})" if self._raised else ""
            raise InputError(
                f"`{self.name}` returned {values[row, column]} at {when}"
                f"x = {checks.place(x[row])}{cause}. It must be finite {self.sampled}."
            )
        return values

    def unchecked(
        self, x: FloatArray, t: float | None = None, u: FloatArray | None = None
    ) -> FloatArray:
        """Return the function's values as an (n, q) array that may hold NaN or infinity."""
        if not len(x):
            return np.empty((0, math.prod(self.shape or ())))
        time = () if t is None else (float(t),)
        result = self._evaluate(time, self._arguments(x, u))
        values = self._shaped(result, len(x))
        if len(x) > 2 * _SPOTS and not self._scalar_only:
            # Ever more rarely, so that it costs nothing, but more than once, as u may start flat.
            self._calls += 1
            if self._calls.bit_count() == 1:
                constant = np.shape(result)[:1] != (len(x),)
                self._check_pointwise(time, x, u, values, _CONSTANT_SPOTS if constant else _SPOTS)
        return values

    def at_times(self, x: FloatArray, times: FloatArray, u: FloatArray | None = None) -> FloatArray:
        """Return `unchecked` at each of the `times`, in shape (times, n, q), with less overhead."""
        check_clock()
        values, arrays = np.empty((len(times), len(x), *(self.shape or ()))), self._arguments(x, u)
        function, copy = self.function, np.ndarray.copy
        try:
            with np.errstate(all="ignore"):
                for row, t in enumerate(times.tolist()):
                    values[row] = function(t, *map(copy, arrays))
        except (*_MISUSE, ArithmeticError):
            return np.array([self.unchecked(x, t, u) for t in times.tolist()])
        return values.reshape(len(times), len(x), -1)

    def _arguments(self, x: FloatArray, u: FloatArray | None) -> list[FloatArray]:
        # Copies, because a function may write into its arguments.
        arrays = [x[:, 0].copy() if x.shape[1] == 1 else x.copy()]
        if u is not None:
            start = 0
            for shape in self.arguments.values():
                stop = start + math.prod(shape)
                columns = u[:, start:stop].reshape(len(u), *shape) if shape else u[:, start]
                arrays.append(columns.copy())
                start = stop
        return arrays

    @np.errstate(all="ignore")
    def _evaluate(self, time: tuple[float, ...], arrays: list[FloatArray]) -> Any:
        check_clock()
        self._raised = ""
        if self._scalar_only:
            return self._one_by_one(time, arrays)[0]
        try:
            return self.function(*time, *arrays)
        except InputError:
            raise
        except _MISUSE as error:
            try:
                results, failures = self._one_by_one(time, arrays)
            except _MISUSE:
                raise self._refusal(time, arrays, error) from error
            # A function that has worked before is merely undefined here, as a table may be.
            if failures == len(results) and not self._calls:
                raise self._refusal(time, arrays, error) from error
            self._scalar_only = not failures
            return results

    def _one_by_one(
        self, time: tuple[float, ...], arrays: list[FloatArray]
    ) -> tuple[list[Any], int]:
        """Return the values point by point, and at how many points a ValueError stood for NaN."""
        results, failures = [], 0
        for point in zip(*arrays, strict=True):
            check_clock()
            try:
                results.append(self.function(*time, *point))
            except InputError:
                raise
            except (ArithmeticError, ValueError) as error:
                # `math` raises where NumPy returns infinity or NaN.
                self._raised = self._raised or f"{type(error).__name__}: {error}"
                failures += isinstance(error, ValueError)
                results.append(np.full(self.shape or (), np.nan))
        return results, failures

    def _refusal(
        self, time: tuple[float, ...], arrays: list[FloatArray], error: Exception
    ) -> InputError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        names = [*(self.time_name for _ in time), *["x", *self.arguments][: len(arrays)]]
        call = f"{self.name}({', '.join(names)})"
        advice = "with whole arrays; vectorise it with NumPy functions and np.where."
        if isinstance(error, TypeError) and "positional argument" in str(error):
            advice = "and must take exactly these arguments."
            if "missing" in str(error):
                advice = f"{advice} {_WITHOUT_U.get(self.name.partition('.')[0], '')}".rstrip()
        elif isinstance(error, ValueError):
            advice += f" It must be defined {self.sampled}."
        return InputError(
            f"`{self.name}` failed on arrays of shape {shapes}: {str(error).rstrip('.')}. It is "
            f"called as {call} {advice}"
        )

    def _check_pointwise(
        self,
        time: tuple[float, ...],
        x: FloatArray,
        u: FloatArray | None,
        values: FloatArray,
        spots: int,
    ) -> None:
        """Refuse a function that mixes points, as a norm or a sum without `axis=1` does.

        Its result has a valid shape, so nothing else would show that it is wrong.
        """
        if not np.isfinite(values).all():
            return
        # The golden ratio spreads the rows, in step with no pattern of a grid.
        shares = np.arange(1, min(spots, 2 * len(x)) + 1) * 0.6180339887 % 1
        rows = np.unique((shares * len(x)).astype(np.int64))
        if self.spare is not None:
            # Each row is called for four times at most, if the second look keeps to these rows.
            rows = rows[: min(_SPOTS, self.spare // 4)]
            if len(rows) < 2:
                return
            self.spare -= 4 * len(rows)
            x, u, values = x[rows], None if u is None else u[rows], values[rows]
            rows = np.arange(len(rows))
        rows = rows[_differ(self._alone(time, self._arguments(x, u), rows), values, rows)]
        if not len(rows):
            return
        # Round-off can move a node across a jump, so look again between the nodes.
        arrays = [_nudged(array) for array in self._arguments(x, u)]
        alone = self._alone(time, arrays, rows)
        noisy = not np.array_equal(alone, self._alone(time, arrays, rows), equal_nan=True)
        with np.errstate(all="ignore"):
            try:
                together = self._shaped(self.function(*time, *arrays), len(x))
            except (*_MISUSE, ArithmeticError):
                return
        if not noisy and (mixed := _differ(alone, together, rows)).any():
            raise InputError(
                f"`{self.name}` gives a value at x = {checks.place(x[rows[mixed.argmax()]])} that "
                "depends on the other points in the array. It must treat each row on its own: "
                "give sums and norms `axis=1`, write x[:, 0] for x[0] and np.maximum for np.max."
                + self._nonlocal_advice
            )

    @property
    def _nonlocal_advice(self) -> str:
        return {"forcing": _NONLOCAL_ADVICE + _COAGULATION, "of": _COAGULATION}.get(self.name, "")

    def _alone(
        self, time: tuple[float, ...], arrays: list[FloatArray], rows: IntArray
    ) -> FloatArray:
        """Return the values at `rows`, each from an array of one point, or NaN if that fails."""
        check_clock()
        singles = zip(*(array[rows, None] for array in arrays), strict=True)
        with np.errstate(all="ignore"):
            try:
                # Copies, because a function may return the same buffer every time.
                results = [np.array(self.function(*time, *single)) for single in singles]
                return checks.floats(results, self.name).reshape(len(rows), -1)
            except (*_MISUSE, ArithmeticError):
                return np.full((len(rows), 1), np.nan)

    def _floats(self, result: Any) -> FloatArray:
        try:
            return checks.floats(result, f"the result of `{self.name}`")
        except InputError as error:
            if not isinstance(result, tuple | list):
                raise
            raise InputError(f"{error} Join arrays of equal length with np.column_stack.") from None

    def _shaped(self, result: Any, count: int) -> FloatArray:
        # The usual result needs only a copy, since a function may reuse its buffer.
        usual = type(result) is np.ndarray and result.dtype == np.float64
        if (
            usual
            and self.shape is not None
            and result.shape == (count, *self.shape)
            and result.size
        ):
            return np.array(result.reshape(count, -1), order="C")
        values = self._floats(result)
        if self.shape is None:
            self.shape = values.shape[1:] if values.ndim == 2 else ()
        expected = (count, *self.shape)
        if values.shape not in (expected, (), self.shape) or 0 in self.shape:
            wanted, hint = f"({count},), or ({count}, q) for a system", ""
            if values.shape[:1] == (count,) or (self.shape and self.shape != (count,)):
                wanted = str(expected)
            if values.shape[1:] == (count,):
                hint = " Join the components with np.column_stack."
            elif values.shape == (2 * count - 1,):
                hint = self._nonlocal_advice
            elif values.shape[:1] != (count,):
                hint = " Points are rows: coordinate k is x[:, k], and component k is u[:, k]."
            raise InputError(
                f"`{self.name}` returned shape {values.shape} for {count} points. Return one "
                f"value per point, in shape {wanted}.{hint}"
            )
        shaped = np.empty(expected)
        shaped[...] = values
        return shaped.reshape(count, -1)


def _differ(alone: FloatArray, together: FloatArray, rows: IntArray) -> BoolArray:
    """Return for each of `rows` whether its two values differ by far more than round-off."""
    if alone.shape[1] not in (1, together.shape[1]):
        return np.ones(len(rows), dtype=bool)
    with np.errstate(all="ignore"):
        gaps = np.abs(alone - together[rows]).max(axis=1)
    return np.asarray(gaps > 1e-3 * np.abs(together).max() + 1e-12)


def _nudged(array: FloatArray) -> FloatArray:
    """Return `array` with each entry moved a little towards the mean of its column."""
    shares = 1e-3 * np.random.default_rng(0).random(array.shape)
    with np.errstate(all="ignore"):
        return np.asarray(array + shares * (array.mean(axis=0) - array))


@dataclass(frozen=True, eq=False)
class Adapted:
    """A `function` that is built around users' ones, and the positions that those ignore."""

    function: Callable[..., Any]
    unread: frozenset[int]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def is_unread(function: Callable[..., Any], position: int) -> bool:
    """Return True if `function` certainly ignores its positional argument number `position`."""
    if isinstance(function, Adapted):
        return position in function.unread
    if type(function) is partial:
        return is_unread(function.func, position + len(function.args))
    if isinstance(function, MethodType):
        return is_unread(function.__func__, position + 1)
    return isinstance(function, FunctionType) and position in _unread(function.__code__)


@lru_cache(maxsize=256)
def _unread(code: CodeType) -> frozenset[int]:
    if _REFLECTION & set(code.co_names):
        return frozenset()
    read = set(code.co_cellvars)
    for instruction in dis.get_instructions(code):
        if "FAST" in instruction.opname:
            names = instruction.argval
            read.update(names if isinstance(names, tuple) else [names])
    parameters = code.co_varnames[: code.co_argcount]
    return frozenset(position for position, name in enumerate(parameters) if name not in read)
