"""Composite Newton–Cotes rules."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.numerics import checks, legendre
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.assembly import by_axis, over_parts, span
from adaptgrid.quadrature.rule import MAX_NODES

# From degree 8 on, the classical rules have negative weights.
_MAX_DEGREE = 7


@dataclass(frozen=True)
class NewtonCotes:
    """`n` evenly spaced nodes per axis, ends included: the trapezoidal rule, Simpson's, and so on.

    The weights are the exact integrals of the kernel against piecewise polynomials of `degree`.
    For a constant kernel they are the classical ones, and a singular kernel does no harm.
    """

    n: int
    degree: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.integer(self.degree, "degree", 1, _MAX_DEGREE))
        object.__setattr__(self, "n", checks.integer(self.n, "n", self.degree + 1, MAX_NODES))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel."""
        return over_parts(kernel, lambda law: by_axis(law, self._along, self.n))

    def _along(self, line: PiecewiseDensity) -> CubatureRule:
        count, degree = self.n, self.degree
        if line.heavy_tailed:  # Even steps in the offset would pass over the bulk.
            nodes, weights = self._along(PiecewiseDensity.uniform(0.5 / count, 1 - 0.5 / count))
            weights *= 1 - 1 / count
            weights[[0, -1]] += 0.5 / count
            return line.quantile(nodes), weights
        nodes, step = np.linspace(
            *span(line, int(6 * np.log10(count)) * degree), count, retstep=True
        )
        offsets, probabilities = line.split(nodes).rule((TERMS + degree + 1) // 2)
        steps = np.clip((offsets - nodes[0]) / step, 0, count - 1)
        # If the degree does not divide the intervals, the last panel borrows nodes.
        first = np.minimum(steps // degree * degree, count - 1 - degree).astype(np.int64)
        cardinals = legendre.vandermonde(2 * (steps - first) / degree - 1, degree + 1)
        cardinals = cardinals @ legendre.from_values(np.linspace(-1, 1, degree + 1))
        columns = first[:, None] + np.arange(degree + 1)
        sums = np.bincount(columns.ravel(), (probabilities[:, None] * cardinals).ravel(), count)
        return nodes, sums.astype(float)
