"""Symbols of densities without structure, by sums that separate along the axes.

A smooth density is expanded in products of Legendre polynomials, whose Fourier integrals are
known. Any other is given by a cubature rule. In both cases exp(i k·e) is a product of factors
1 + expm1(i k_j e_j), and leaving out the term of all ones avoids cancellation at small k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.kernels import closed_forms
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.densities import Density
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import ComplexArray, FloatArray

# The terms per axis that are tried, by dimension. The last takes a few million values.
_SIZES = {2: (48, 96, 192, 384, 768), 3: (48, 96, 160)}

# An expansion has converged if its last terms are below this share of the density's peak.
_TOLERANCE = 1e-13

# The entries of a temporary array: 32 MB of complex numbers.
_BLOCK = 2**21


@dataclass(frozen=True, eq=False)
class LegendreExpansion:
    """A function on a box (d, 2), by coefficients with one axis for each of its own."""

    box: FloatArray
    coefficients: FloatArray

    @classmethod
    def fit(cls, density: Density, box: FloatArray) -> "LegendreExpansion | None":
        """Return the expansion, or None if the density is not smooth enough for one."""
        dim = len(box)
        for size in _SIZES.get(dim, ()):
            z = (1 + legendre.gauss(size)[0]) / 2
            points = tensor_points([low + (high - low) * z for low, high in box])
            values = density(points).reshape((size,) * dim)
            if not np.isfinite(values).all():
                return None
            coefficients = _contract(values, [legendre.from_gauss(size)] * dim)
            last = max(np.abs(coefficients.take([-2, -1], axis)).max() for axis in range(dim))
            if last < _TOLERANCE * np.abs(values).max():
                return cls(box, coefficients)
        return None

    @property
    def total(self) -> float:
        """The integral of the function."""
        return float(self.coefficients.flat[0] * np.diff(self.box).prod())

    def symbol(self, k: FloatArray) -> ComplexArray:
        """Return ∫ (exp(i k·e) − 1) f(e) de at wave vectors (n, d)."""
        factors = [self._factors(axis, column) for axis, column in enumerate(k.T)]
        pairs = ([matrix[[0, 1 + i]] for matrix in factors] for i in range(len(k)))
        return np.array([_expand(_contract(self.coefficients, rows)).item() for rows in pairs])

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> ComplexArray:
        """Return the same on a tensor grid."""
        factors = [self._factors(axis, k) for axis, k in enumerate(axes)]
        return _expand(_contract(self.coefficients, factors))

    def _factors(self, axis: int, k: FloatArray) -> ComplexArray:
        """Return the integrals of each polynomial against 1, and against each expm1(ike)."""
        from scipy.special import spherical_jn

        (low, high), n = self.box[axis], np.arange(len(self.coefficients))
        z, phase = k * (high - low) / 2, np.expm1(0.5j * (low + high) * k)
        units = np.array([1, 1j, -1, -1j])[n % 4] * np.where(z[:, None] < 0, (-1) ** n, 1)
        rows = (1 + phase[:, None]) * units * spherical_jn(n, np.abs(z)[:, None])
        rows[:, 0] = phase + (1 + phase) * closed_forms.centred_uniform(z)
        return np.asarray((high - low) * np.vstack([n == 0, rows]))


def rule_symbol(rule: CubatureRule, k: FloatArray) -> ComplexArray:
    """Return Σ w (exp(i k·e) − 1) over a rule, at wave vectors (n, d)."""
    offsets, weights = rule
    return np.array([np.expm1(1j * (offsets @ wave)) @ weights for wave in k], dtype=complex)


def rule_symbol_on_grid(rule: CubatureRule, axes: Sequence[FloatArray]) -> ComplexArray:
    """Return the same on a tensor grid."""
    offsets, weights = rule
    sums = np.zeros([1 + len(k) for k in axes], complex)
    step = 1 + _BLOCK // max(*sums.shape, sums[..., 0].size)
    for start in range(0, len(weights), step):
        e, product = offsets[start : start + step], weights[start : start + step]
        factors = [
            np.vstack([np.ones(len(e)), np.expm1(1j * np.outer(k, column))])
            for k, column in zip(axes, e.T, strict=True)
        ]
        for factor in factors[:-1]:
            product = product[..., None, :] * factor
        sums += product @ factors[-1].T
    return _expand(sums)


def _contract(array: NDArray[Any], matrices: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Apply one matrix along each axis."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


def _expand(sums: ComplexArray) -> ComplexArray:
    """Add up the products of factors 1 (index 0) and expm1 (the rest), but for that of all ones."""
    sums.flat[0] = 0.0
    for _ in range(sums.ndim):
        sums = np.moveaxis(sums[1:] + sums[0], 0, -1)
    return sums
