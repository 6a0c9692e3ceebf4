"""The coefficients b and D: constants, or users' functions of (t, x)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray

# The call that finds a function's shape gets this many points: a count that is no dimension.
_SHAPE_POINTS = 37

# A matrix that was built as σσᵀ misses symmetry and zero eigenvalues by round-off of this share.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A number, a vector or a matrix at each point.

    Attributes:
        source: The constant, or the function.
        shape: Of one value, as the user gave it.
        steady: Whether it is certain not to depend on t.
        derived: Whether it is the compensator of jumps, which is as smooth as they are, and costly.
        sign: The factor on the values of a function.
    """

    source: FloatArray | Callback
    shape: tuple[int, ...]
    steady: bool = True
    derived: bool = False
    sign: float = 1.0

    @classmethod
    def of(
        cls, given: Any, name: str, box: FloatArray, shapes: set[tuple[int, ...]]
    ) -> "Coefficient":
        """Return the coefficient that the user gave as `name`. It must have one of `shapes`."""
        if not callable(given):
            sample = checks.floats(given, name)
            if not np.isfinite(sample).all():
                raise InputError(f"`{name}` must be finite, not {given!r:.60}.")
            shape = sample.shape
        else:
            shape = Callback(given, name).value_shape(scattered(box, _SHAPE_POINTS), 0.0)
        if shape not in shapes:
            allowed = " or ".join(str(shape) for shape in sorted(shapes, key=len))
            raise InputError(
                f"`{name}` has shape {shape} at a point, but in {len(box)} dimension(s) it must "
                f"have shape {allowed}. {_shape_advice(given, shape, len(box))}"
            )
        if callable(given):
            return cls(Callback(given, name, shape), shape, is_unread(given, 0))
        return cls(sample.copy(), shape)

    @property
    def constant(self) -> bool:
        return not isinstance(self.source, Callback)

    @property
    def uniform(self) -> bool:
        """Whether it is certain not to depend on x."""
        return not isinstance(self.source, Callback) or is_unread(self.source.function, 1)

    def negated(self) -> "Coefficient":
        if isinstance(self.source, Callback):
            return replace(self, sign=-self.sign)
        return replace(self, source=np.asarray(-self.source))

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return the values at points (n, d), in shape (n, *shape)."""
        if isinstance(self.source, Callback):
            return self.sign * self.source(x, t).reshape(len(x), *self.shape)
        return np.broadcast_to(self.source, (len(x), *self.shape))

    def at_times(self, times: FloatArray, x: FloatArray) -> FloatArray:
        """Return the values at each of the `times` in turn, in shape (times · n, *shape)."""
        if isinstance(self.source, Callback) and len(times) > 1:
            values = self.source.at_times(x, times)
            if np.isfinite(values).all():
                return self.sign * values.reshape(-1, *self.shape)
        return np.concatenate([self(t, x) for t in times.tolist()])


def _shape_advice(given: Any, shape: tuple[int, ...], dim: int) -> str:
    if callable(given) and (not shape or shape[-1] == _SHAPE_POINTS):
        return "Return a row for each point and a column for each axis, as np.column_stack does."
    if not shape:
        return f"Give a vector, with an entry for each of the {dim} axes."
    return "For one value per component of a system, use PerComponent."


def diffusion_matrices(values: FloatArray, t: float, x: FloatArray) -> FloatArray:
    """Return numbers, diagonals or matrices at the points x as checked matrices (n, d, d)."""
    count, dim = x.shape
    if values.ndim < 3:
        diagonals = values[:, None] if values.ndim == 1 else values
        matrices = diagonals[:, :, None] * np.eye(dim)
        if not (values < 0).any():
            return matrices
        least = diagonals.min(axis=1)
    else:
        matrices, least = values, np.linalg.eigvalsh(values)[:, 0]
    slack = _ROUND_OFF * np.abs(matrices).max(axis=(1, 2))
    asymmetric = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2)) > slack
    if count and (wrong := asymmetric | (least < -slack)).any():
        row = wrong.argmax()
        fault = (
            "is not symmetric"
            if asymmetric[row]
            else f"has the negative eigenvalue {least[row]:.3g}"
        )
        raise InputError(
            f"`diffusion` {fault} at t = {t:g}, x = {checks.place(x[row])}. It is D = ½σσᵀ, which "
            "is symmetric and has no negative eigenvalue."
        )
    return matrices
