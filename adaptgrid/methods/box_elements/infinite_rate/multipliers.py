"""Fourier multipliers on continuous elements, by fast diagonalisation.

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
from adaptgrid.methods.box_elements.mesh import ContinuousBox
from adaptgrid.methods.box_elements.operators import AxisProducts, FastDiagonalisation
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import kronecker, tensor_points
from adaptgrid.numerics.types import ComplexArray, FloatArray

# A symbol is even along an axis if it is so to this share, which is well above its round-off.
_EVEN_SHARE = 1e-10

# The wave vectors at which that is tested, over two decades.
_WAVES = 16

# Their lengths follow the spread of the offsets, cut at this quantile so that no tail sets it.
_SPREAD_QUANTILE = 0.9


def modes_of(mesh: ContinuousBox) -> FastDiagonalisation:
    return FastDiagonalisation([axis.modes for axis in mesh.factors])


class Multiplier(Operator):
    """The operator that multiplies each mode by its `symbol`, of shape (n, 1)."""

    def __init__(self, mesh: ContinuousBox, symbol: ComplexArray | FloatArray) -> None:
        self._modes, self.symbol = modes_of(mesh), np.ascontiguousarray(symbol.real).reshape(-1, 1)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._modes.multiply(self.symbol, values)

    @cached_property
    def norm(self) -> float:
        return float(np.abs(self.symbol).max())


class OddMultiplier(Operator):
    """The operator of a `symbol` that is odd along the `axes`, and even along the others."""

    def __init__(self, mesh: ContinuousBox, symbol: ComplexArray, axes: tuple[int, ...]) -> None:
        factors = (1j * tensor_points(modes_of(mesh).wavenumbers)[:, axes]).prod(axis=1)
        # A mode of wave number 0 has no derivative, so its factor does not matter.
        self._even = Multiplier(mesh, symbol.ravel() / np.where(factors == 0, np.inf, factors))
        self._derivatives = AxisProducts(mesh, [(1.0, {k: mesh.factors[k].first for k in axes})])
        self._norm = float(np.abs(symbol).max())

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._derivatives(self._even(values))

    @property
    def norm(self) -> float:
        return self._norm


class DomainTotal(Operator):
    """The integral over the domain, by Lobatto's rule."""

    def __init__(self, mesh: ContinuousBox) -> None:
        self._inside = mesh.inside
        self._weights = tensor_points([a.in_domain().masses for a in mesh.factors]).prod(axis=1)

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.tile(self._weights @ values[self._inside], (len(values), 1))

    @property
    def norm(self) -> float:
        return float(self._weights.sum())


def by_parity(
    mesh: ContinuousBox, symbol: Callable[[Sequence[FloatArray]], ComplexArray], parts: Parts
) -> tuple[Multiplier, list[OddMultiplier]]:
    """Split a symbol on tensor grids into its even part and the rest, which the `parts` cause."""
    lopsided = np.any([[False] * len(mesh.factors), *(_lopsided(law) for _, law in parts)], axis=0)
    mirrors = np.array(list(product(*((1, -1) if own else (1,) for own in lopsided))))
    symbols = np.array(
        [
            symbol([sign * k for sign, k in zip(m, modes_of(mesh).wavenumbers, strict=True)])
            for m in mirrors
        ]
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
