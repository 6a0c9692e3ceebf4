"""Operators on a stretched mesh: multipliers of its modes, derivatives, and their products.

A symbol that is even along each axis is a function of the second derivatives, so it multiplies the
products of their eigenvectors. One that is odd along some axes is such a symbol times the first
derivatives along those.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from adaptgrid.integrals.operator import Operator
from adaptgrid.kernels.laws import Law
from adaptgrid.kernels.measure import Parts
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import kronecker, tensor_points
from adaptgrid.numerics.types import ComplexArray, FloatArray

# A symbol is even along an axis if it is so to this share, at so many wave vectors.
_EVEN_SHARE, _WAVES = 1e-10, 16

# Their lengths follow the spread of the offsets, cut at this quantile so that no tail sets it.
_SPREAD_QUANTILE = 0.9


class Multiplier(Operator):
    """The operator that multiplies each mode by its `symbol`, of shape (n, 1)."""

    def __init__(self, mesh: StretchedMesh, symbol: ComplexArray) -> None:
        self._mesh, self.symbol = mesh, np.ascontiguousarray(symbol.real).reshape(-1, 1)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._mesh.inverse(self.symbol * self._mesh.transform(values))

    @cached_property
    def norm(self) -> float:
        return float(np.abs(self.symbol).max())


class Derivatives(Operator):
    """A sum of derivatives, each along some axes and times a coefficient at the nodes."""

    def __init__(
        self, mesh: StretchedMesh, coefficients: dict[tuple[int, ...], FloatArray]
    ) -> None:
        self._mesh, self._coefficients = (
            mesh,
            {k: c[:, None] for k, c in coefficients.items() if c.any()},
        )

    def __call__(self, values: FloatArray) -> FloatArray:
        total = np.zeros(values.shape)
        for axes, coefficient in self._coefficients.items():
            part = values
            for axis, matrix in self._factors(axes):
                part = self._mesh.along(axis, matrix, part)
            total += coefficient * part.reshape(values.shape)
        return total

    @cached_property
    def norm(self) -> float:
        total = np.zeros(self._mesh.size)
        for axes, coefficient in self._coefficients.items():
            sums = [np.ones(count) for count in self._mesh.shape]
            for axis, matrix in self._factors(axes):
                sums[axis] = np.abs(matrix).sum(axis=1)
            total += np.abs(coefficient[:, 0]) * tensor_points(sums).prod(axis=1)
        return float(total.max())

    def _factors(self, axes: tuple[int, ...]) -> list[tuple[int, FloatArray]]:
        if len(set(axes)) < len(axes):
            return [(axes[0], self._mesh.axes[axes[0]].second_derivative)]
        return [(axis, self._mesh.axes[axis].first_derivative) for axis in axes]


class OddMultiplier(Operator):
    """The operator of a `symbol` that is odd along the `axes`, and even along the others."""

    def __init__(self, mesh: StretchedMesh, symbol: ComplexArray, axes: tuple[int, ...]) -> None:
        factors = (1j * tensor_points(mesh.wavenumbers)[:, axes]).prod(axis=1)
        # A mode of wave number 0 has no derivative, so its factor does not matter.
        self._even = Multiplier(mesh, symbol.ravel() / np.where(factors == 0, np.inf, factors))
        self._derivatives = Derivatives(mesh, {axes: np.ones(1)})
        self._norm = float(np.abs(symbol).max())

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._derivatives(self._even(values))

    @property
    def norm(self) -> float:
        return self._norm


class DomainTotal(Operator):
    """The integral over the domain, by Lobatto's rule."""

    def __init__(self, mesh: StretchedMesh) -> None:
        masses = [(np.diff(axis.edges) * axis.within) @ axis.series[:, 0] for axis in mesh.axes]
        self._weights = tensor_points(masses).prod(axis=1)

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.tile(self._weights @ values, (len(values), 1))

    @property
    def norm(self) -> float:
        return float(self._weights.sum())


def by_parity(
    mesh: StretchedMesh, symbol: Callable[[Sequence[FloatArray]], ComplexArray], parts: Parts
) -> tuple[Multiplier, list[OddMultiplier]]:
    """Split a symbol on tensor grids into its even part and the rest, which the `parts` cause."""
    lopsided = np.any([[False] * len(mesh.axes), *(_lopsided(law) for _, law in parts)], axis=0)
    mirrors = np.array(list(product(*((1, -1) if own else (1,) for own in lopsided))))
    symbols = np.array(
        [symbol([sign * k for sign, k in zip(m, mesh.wavenumbers, strict=True)]) for m in mirrors]
    )
    odd = []
    for mirror in mirrors[1:]:
        axes = tuple(np.flatnonzero(mirror < 0).tolist())
        part = np.tensordot(mirrors[:, axes].prod(axis=1) / len(mirrors), symbols, 1)
        odd.append(OddMultiplier(mesh, part, axes))
    return Multiplier(mesh, symbols.mean(axis=0)), odd


def _lopsided(law: Law) -> list[bool]:
    """Return for each axis whether a law differs from its mirror image along it."""
    spread = [
        np.sqrt(np.abs(w) @ np.minimum(x**2, np.quantile(x**2, _SPREAD_QUANTILE)))
        for x, w in map(law.marginal, range(law.dim))
    ]
    k = kronecker(_WAVES, law.dim) * np.geomspace(0.1, 10, _WAVES)[:, None] / spread
    symbol, mirrors = law.symbol(k), 1 - 2 * np.eye(law.dim)
    return [np.abs(law.symbol(k * mirror) - symbol).max() > _EVEN_SHARE for mirror in mirrors]
