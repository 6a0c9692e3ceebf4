"""The laws that a kernel is a sum of."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.piecewise_density import NEGLIGIBLE_TAIL, PiecewiseDensity
from adaptgrid.numerics.types import ComplexArray, FloatArray

#: Up to this dimension a law that is no product is applied by FFT; beyond it, approximately.
LATTICE_DIM = 3

# The Gauss nodes per cell, before they are merged into two: exact for a cubic times the law.
_CELL_NODES = 10


class Law(Hashable, Protocol):
    """The probability law of one jump in d dimensions."""

    @property
    def dim(self) -> int: ...

    @property
    def error(self) -> float:
        """An estimate of the L¹ distance from the true law."""

    @property
    def total(self) -> float:
        """The mass: 1, unless the law stands for a function of either sign."""

    def density(self, e: FloatArray, /) -> FloatArray:
        """Return the density at offsets (n, d)."""

    def symbol(self, k: FloatArray) -> ComplexArray:
        """Return E[exp(i k·e) − 1] at wave vectors (n, d)."""

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> FloatArray | ComplexArray:
        """Return the symbol on a tensor grid of wave numbers."""

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets along one axis and their probabilities, which may be slightly negative."""

    def extent(self) -> FloatArray:
        """Return a finite box, of shape (d, 2), that holds all the jumps."""

    def reflected(self) -> "Law":
        """Return the law of minus the jump."""

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        """Return independent jumps, in shape (count, d)."""

    def rule(self, spacing: FloatArray, reach: float) -> CubatureRule:
        """Return a rule about as fine as `spacing`. It may leave out jumps longer than `reach`."""


@dataclass(frozen=True, eq=False)
class Product:
    """A jump whose coordinates are independent. Every law in one dimension is of this kind."""

    factors: tuple[PiecewiseDensity, ...]

    @property
    def dim(self) -> int:
        return len(self.factors)

    @property
    def error(self) -> float:
        return sum(factor.error for factor in self.factors)

    @property
    def total(self) -> float:
        return math.prod(factor.total for factor in self.factors)

    def density(self, e: FloatArray, /) -> FloatArray:
        values = [line(column) for line, column in zip(self.factors, e.T, strict=True)]
        return np.asarray(np.prod(values, axis=0))

    def symbol(self, k: FloatArray) -> ComplexArray:
        return self._combined(list(k.T), np.multiply)

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> ComplexArray:
        return self._combined(axes, np.multiply.outer)

    def _combined(self, axes: Sequence[FloatArray], times: Callable[..., Any]) -> ComplexArray:
        """Return Π (total + symbol) − Π total over the factors, without cancellation."""
        symbol, total = self.factors[0].symbol(axes[0]), self.factors[0].total
        for line, k in zip(self.factors[1:], axes[1:], strict=True):
            factor = line.symbol(k)
            symbol = times(symbol, line.total + factor)
            symbol += total * factor
            total *= line.total
        return symbol

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        return self.factors[axis].magnitude.rule()

    def extent(self) -> FloatArray:
        return np.array([factor.edges[[0, -1]] for factor in self.factors])

    def reflected(self) -> "Product":
        return Product(tuple(line if line.is_atom else line.reflected for line in self.factors))

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        return np.column_stack([line.quantile(random.random(count)) for line in self.factors])

    def rule(self, spacing: FloatArray, reach: float) -> CubatureRule:
        rules = []
        for line, step in zip(self.factors, spacing, strict=True):
            low, high = np.clip(line.extent(NEGLIGIBLE_TAIL), -reach, reach)
            cuts = np.linspace(low, high, 2 + int((high - low) / step))
            offsets, probabilities = line.split(cuts).rule(_CELL_NODES)
            inside, cells, halves = (
                (offsets > low) & (offsets < high),
                np.searchsorted(cuts, offsets),
                [],
            )
            for sign in (1, -1) if line.signed else (1,):
                kept = inside & (sign * probabilities > 0)
                nodes, weights = cubature.binned(
                    offsets[kept], sign * probabilities[kept], cells[kept]
                )
                halves.append((nodes, sign * weights))
            rules.append(cubature.joined(halves))
        return cubature.tensor(rules)
