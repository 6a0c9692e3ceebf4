"""The Lévy measure of a kernel: the form in which the rest of the library reads it."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity


@dataclass(frozen=True, eq=False)
class LevyMeasure:
    """γ(e) de.

    Attributes:
        density: γ at offsets (n, d), as (n,).
        support: The box outside which γ is zero, of shape (d, 2).
        parts: γ as a sum of probability laws, each with its rate. On a line there is only one.
    """

    density: Density
    support: FloatArray
    parts: tuple[tuple[float, Law], ...]

    @property
    def rate(self) -> float:
        return sum(rate for rate, _ in self.parts)

    @property
    def error(self) -> float:
        """An estimate of the L¹ distance of the laws from the true ones."""
        return max(law.error for _, law in self.parts)

    @property
    def line(self) -> PiecewiseDensity:
        """The law of a jump in one dimension."""
        ((_, law),) = self.parts
        assert isinstance(law, Product)
        return law.factors[0]

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets along one axis, and their probabilities."""
        parts = [(rate / self.rate, *law.marginal(axis)) for rate, law in self.parts]
        offsets = np.concatenate([offsets for _, offsets, _ in parts])
        return offsets, np.concatenate([share * chances for share, _, chances in parts])
