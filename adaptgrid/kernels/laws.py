"""The laws that a kernel is a sum of."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.piecewise_density import PiecewiseDensity

#: Up to this dimension a law that is no product is applied on a lattice, and beyond it roughly.
LATTICE_DIM = 3


class Law(Hashable, Protocol):
    """The probability law of one jump in d dimensions."""

    @property
    def dim(self) -> int: ...

    @property
    def error(self) -> float:
        """An estimate of the L¹ distance from the true law."""

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets along one axis and their probabilities, which may be slightly negative."""

    def extent(self) -> FloatArray:
        """Return a finite box, of shape (d, 2), that holds all the jumps."""

    def reflected(self) -> "Law":
        """Return the law of minus the jump."""

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        """Return independent jumps, in shape (count, d)."""

    def cloud(self, spacing: FloatArray, reach: float) -> CubatureRule:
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

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        return self.factors[axis].rule()

    def extent(self) -> FloatArray:
        return np.array([factor.edges[[0, -1]] for factor in self.factors])

    def reflected(self) -> "Product":
        return Product(tuple(factor.reflected for factor in self.factors))

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        return np.column_stack([line.quantile(random.random(count)) for line in self.factors])

    def cloud(self, spacing: FloatArray, reach: float) -> CubatureRule:
        rules = []
        for line, step in zip(self.factors, spacing, strict=True):
            low, high = np.clip(line.extent(1e-15), -reach, reach)
            cuts = np.linspace(low, high, 2 + int((high - low) / step))
            offsets, chances = line.split(cuts).rule(10)
            kept = (offsets > low) & (offsets < high) & (chances > 0)
            rules.append(
                cubature.binned(offsets[kept], chances[kept], np.searchsorted(cuts, offsets[kept]))
            )
        return cubature.tensor(rules)
