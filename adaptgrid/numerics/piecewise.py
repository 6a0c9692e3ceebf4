"""Piecewise polynomials of one variable."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.legendre import ALPHA, BETA
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import Arrays, FloatArray

# A cell is checked this share of its width from its ends, so that the point lies in it.
_INSET = 1e-9


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial on each cell [edges[c], edges[c + 1]), constant beyond the first and last edge.

    Attributes:
        edges: Shape (cells + 1,), increasing.
        coefficients: Shape (cells, terms, m): Legendre coefficients of m functions on each cell.
    """

    edges: FloatArray
    coefficients: FloatArray

    follows_curves: ClassVar[bool] = False

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the values, of shape (n, m), at points of shape (n,) or (n, 1)."""
        x = np.ascontiguousarray(x).ravel()
        coefficients = np.ascontiguousarray(self.coefficients)
        values = np.empty((len(x), coefficients.shape[2]))
        in_blocks(
            lambda a, b: _evaluate(self.edges, coefficients, x[a:b], values[a:b]), len(x), 16384
        )
        return values

    def derivative(self, x: FloatArray, axis: int = 0) -> FloatArray:
        """Return the derivative within the cells. At an edge it is taken from above."""
        slopes = np.polynomial.legendre.legder(self.coefficients, axis=1)
        return Piecewise(self.edges, 2 * slopes / np.diff(self.edges)[:, None, None])(x)

    def check_points(self, nodes: FloatArray) -> PointSet:
        """Return the ends of each cell, and two points for each of the nodes in a mean cell."""
        cells, terms, _ = self.coefficients.shape
        count = 2 * min(-(-len(nodes) // cells), terms) + 1
        return PointSet([legendre.lobatto_nodes(self.edges, count, _INSET).reshape(-1, 1)])

    def rule(self, nodes: FloatArray) -> PointSet:
        x, weights = legendre.gauss_nodes(self.edges, self.coefficients.shape[1] + 1)
        return PointSet([x.reshape(-1, 1)], weights.ravel())

    def mixed(self, matrix: FloatArray) -> "Piecewise":
        return replace(self, coefficients=self.coefficients @ matrix)

    def arrays(self) -> Arrays:
        return {"edges": self.edges, "coefficients": self.coefficients}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Piecewise":
        edges, coefficients = arrays["edges"], arrays["coefficients"]
        cells, terms, _ = coefficients.shape
        if edges.shape != (cells + 1,) or not cells or not 0 < terms <= len(ALPHA):
            raise ValueError("the edges do not match the coefficients")
        return cls(edges.astype(float), coefficients.astype(float))


@compiled
def locate(edges: FloatArray, x: float) -> int:
    """Return the cell that holds x, or the nearest one."""
    cell, span = 0, len(edges) - 1
    while span > 1:
        half = span >> 1
        cell += half * int(edges[cell + half] <= x)  # No branch, so no misprediction.
        span -= half
    return cell


@compiled
def _evaluate(edges: FloatArray, coefficients: FloatArray, x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        cell = locate(edges, x[i])
        z = 2 * (x[i] - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        z = min(max(z, -1.0), 1.0)
        for column in range(out.shape[1]):
            total, before, current = 0.0, 0.0, 1.0
            for k in range(coefficients.shape[1]):
                total += coefficients[cell, k, column] * current
                before, current = current, ALPHA[k] * z * current - BETA[k] * before
            out[i, column] = total
