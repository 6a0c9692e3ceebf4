"""Densities made from other densities. Unlike closures, they pickle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray

#: From offsets (n, d) to values (n,). A density of one variable, as fitted, takes shape (n,).
Density: TypeAlias = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Clipped:
    """A user's density, called only within its support."""

    function: Callback
    support: FloatArray

    def __call__(self, e: FloatArray) -> FloatArray:
        within = np.ones(len(e), bool)
        for column, (low, high) in zip(e.T, self.support, strict=True):
            within &= (column >= low) & (column <= high)
        if within.all():
            return self.function.unchecked(e)[:, 0]
        values = np.zeros(len(e))
        values[within] = self.function.unchecked(e[within])[:, 0]
        return values


@dataclass(frozen=True, eq=False)
class Sum:
    """The sum of factor · density(sign · e) over its terms."""

    terms: tuple[tuple[float, float, Density], ...]

    def __call__(self, e: FloatArray) -> FloatArray:
        values = np.zeros(len(e))
        for factor, sign, density in self.terms:
            values += factor * density(sign * e)
        return values


@dataclass(frozen=True, eq=False)
class OfLength:
    """profile(|e|)."""

    profile: Density

    def __call__(self, e: FloatArray) -> FloatArray:
        return self.profile(np.hypot.reduce(np.abs(e), axis=1)[:, None])


@dataclass(frozen=True, eq=False)
class Separated:
    """A multiple of the product of one density per axis."""

    scale: float
    factors: tuple[Density, ...]

    def __call__(self, e: FloatArray) -> FloatArray:
        values = np.array([factor(e[:, [k]]) for k, factor in enumerate(self.factors)])
        values[:, (values == 0).any(axis=0)] = 0.0  # even where another factor is infinite
        return np.asarray(self.scale * values.prod(axis=0))


@dataclass(frozen=True, eq=False)
class Along:
    """t ↦ density(t · direction), for numbers t of shape (n,)."""

    density: Density
    direction: FloatArray

    def __call__(self, t: FloatArray) -> FloatArray:
        return self.density(t[:, None] * self.direction)


@dataclass(frozen=True, eq=False)
class Outside:
    """`density` outside a ball about 0, and `inner` or else zero within it."""

    density: Density
    radius: float
    inner: Density | None

    def __call__(self, e: FloatArray) -> FloatArray:
        outside, values = np.linalg.norm(e, axis=1) > self.radius, np.zeros(len(e))
        values[outside] = self.density(e[outside])
        if self.inner:
            values[~outside] = self.inner(e[~outside])
        return values


@dataclass(frozen=True, eq=False)
class PositivePart:
    """max(sign · density, 0)."""

    density: Density
    sign: float

    def __call__(self, e: FloatArray) -> FloatArray:
        return np.maximum(self.sign * self.density(e), 0.0)


@dataclass(frozen=True, eq=False)
class Weighted:
    """density · weight. The weight is called only where the density is not zero."""

    density: Density
    weight: Density

    def __call__(self, e: FloatArray) -> FloatArray:
        values = self.density(e)
        with np.errstate(invalid="ignore", over="ignore"):
            values[values != 0] *= self.weight(e[values != 0])
        return values
