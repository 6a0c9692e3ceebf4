"""A tensor-product Legendre series on each layer of each sector."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.polynomial.legendre import legder

from adaptgrid.grids.norms import NEAR_CURVE
from adaptgrid.methods.sectors.geometry import Sectors, weighted_gradients
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray

# The map is singular at an apex, so the gradient there is taken at this t.
_BESIDE_APEX = 1e-7


@dataclass(frozen=True, eq=False)
class SectorInterpolant:
    """An element is the part of a sector between two values of t.

    Attributes:
        sector: That of each element. Elements are in order of their sector, and then of t.
        spans: Shape (elements, 2): the values of t.
        interior: For each element, whether the equation holds there.
        coefficients: Shape (elements, terms in ξ, terms in t, m).
        outside: Shape (m,): the values beyond the sectors.
    """

    sectors: Sectors
    sector: IntArray
    spans: FloatArray
    interior: BoolArray
    coefficients: FloatArray
    outside: FloatArray

    follows_curves: ClassVar[bool] = True

    def __call__(self, x: FloatArray) -> FloatArray:
        elements, along, shares = self._locate(x)
        values = self._series(self.coefficients, elements, along, shares)
        return np.where(elements[:, None] < 0, self.outside, values)

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        elements, along, shares = self._locate(x)
        shares = np.maximum(shares, _BESIDE_APEX)
        rays, slopes = self.sectors.ray(self.sector[elements], along[:, None])
        jacobian, of_along, of_share = weighted_gradients(rays[:, 0], slopes[:, 0], shares)
        by_along, by_layer = (
            self._series(
                np.asarray(legder(self.coefficients, axis=k), float), elements, along, shares
            )
            for k in (1, 2)
        )
        by_share = 2 * by_layer / np.diff(self.spans[elements])
        total = of_along[:, [axis]] * by_along + of_share[:, [axis]] * by_share
        return np.where(
            elements[:, None] < 0, 0.0, total / (self.sectors.scale * jacobian[:, None])
        )

    def rule(self, nodes: FloatArray) -> PointSet:
        """Return a rule for integrals over the region, whose points are not the nodes."""
        rows, sectors = np.flatnonzero(self.interior), self.sectors
        (along, first), (z, second) = (legendre.gauss(n + 1) for n in self.coefficients.shape[1:3])
        shares = self.spans[rows, :1] + np.diff(self.spans[rows]) * (1 + z) / 2
        rays, slopes = sectors.ray(self.sector[rows], along)
        jacobians = weighted_gradients(rays[:, :, None], slopes[:, :, None], shares[:, None])[0]
        weights = jacobians * np.outer(first, second) * np.diff(self.spans[rows])[:, None] / 2
        points = sectors.place(self.sector[rows], along, shares).reshape(-1, 2)
        return PointSet([sectors.from_unit(points)], sectors.scale**2 * weights.ravel())

    def check_points(self, nodes: FloatArray) -> PointSet:
        """Return points all over the elements of the region, but none very near the wall."""
        rows, sectors = np.flatnonzero(self.interior), self.sectors
        along, z = (legendre.lobatto(n + 1) for n in self.coefficients.shape[1:3])
        shares = self.spans[rows, :1] + np.diff(self.spans[rows]) * (1 + z) / 2
        rays, slopes = sectors.ray(self.sector[rows], along)
        heights = weighted_gradients(rays, slopes, np.ones(1))[0] / np.linalg.norm(slopes, axis=2)
        # The wall is at the base or at the apex, so both are left out. The domain is 2 wide.
        depths = heights[:, :, None] * np.minimum(shares, 1 - shares)[:, None]
        points = sectors.place(self.sector[rows], along, shares)
        return PointSet([sectors.from_unit(points[depths > 4 * NEAR_CURVE])])

    def mixed(self, matrix: FloatArray) -> "SectorInterpolant":
        return replace(self, coefficients=self.coefficients @ matrix, outside=self.outside @ matrix)

    def arrays(self) -> Arrays:
        elements = {"sector": self.sector, "spans": self.spans, "interior": self.interior}
        values = {"coefficients": self.coefficients, "outside": self.outside}
        return self.sectors.arrays() | elements | values

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SectorInterpolant":
        sectors, coefficients = Sectors.from_arrays(arrays), arrays["coefficients"]
        sector, spans, interior = arrays["sector"], arrays["spans"], arrays["interior"]
        count, *terms, _ = coefficients.shape
        alike = len(sector) == len(spans) == len(interior) == count
        if not alike or not all(1 < n < legendre.MAX_TERMS for n in terms):
            raise ValueError("the elements do not match the coefficients")
        ordered = (np.diff(sector + spans[:, 0]) > 0).all() and (np.diff(spans) > 0).all()
        if not ordered or not np.array_equal(np.unique(sector), np.arange(len(sectors))):
            raise ValueError("the elements do not match the sectors")
        return cls(sectors, sector, spans, interior, coefficients, arrays["outside"])

    def _locate(self, x: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return each point's element, or −1 if it has none, and its ξ and t."""
        rows, along, shares = self.sectors.locate(self.sectors.to_unit(x))
        starts = 2 * self.sector + self.spans[:, 0]
        return np.searchsorted(starts, 2 * rows + shares, side="right") - 1, along, shares

    def _series(
        self, coefficients: FloatArray, elements: IntArray, along: FloatArray, shares: FloatArray
    ) -> FloatArray:
        low, high = self.spans[elements].T
        z = (2 * (shares - low) / (high - low) - 1).clip(-1, 1)
        return legendre.tensor_series(coefficients, elements, np.column_stack([along, z]))
