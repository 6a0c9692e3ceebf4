"""A tensor-product Legendre series on each patch of a partition."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from adaptgrid.grids.norms import NEAR_CURVE
from adaptgrid.methods.cut_cells.patches import Patches
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray
from adaptgrid.survey.curves.arcs import discontinuity_curves
from adaptgrid.survey.curves.partition import Partition
from adaptgrid.survey.curves.tree import Forest

# A point on a face is moved inwards by this share of the side, so that it falls in an inner cell.
_INSET = 1e-15

# A polynomial errs most at the sides of its patch. It is checked this share of the patch from them.
_BESIDE = 1e-4

# Between the two samples beside an arc, a slope shows as a jump below this share of |u|.
_SLOPE_SHARE = 1e-6

# The shares of a patch's base through which its curved sides are drawn.
_SIDE = np.linspace(0.0, 1.0, 9)


@dataclass(frozen=True, eq=False)
class CutCellInterpolant:
    """Off its patches the function is 0.

    Attributes:
        coefficients: Shape (patches, order, order, m).
        limits: The rectangle, in unit coordinates, beyond which the function is constant.
        least_jump: A smaller difference between the two sides of a curve is no discontinuity.
        given: The patches beyond the walls of a region, by number.
    """

    patches: Patches
    coefficients: FloatArray
    limits: FloatArray
    least_jump: float
    given: IntArray = field(default_factory=lambda: np.empty(0, np.int64))

    follows_curves: ClassVar[bool] = True

    def __call__(self, x: FloatArray) -> FloatArray:
        return self.at_reference(*self.locate(x))

    def locate(self, x: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the trapezoids and the reference coordinates of points."""
        partition, (low, high) = self.patches.partition, self.limits.T
        return partition.locate(partition.to_unit(x).clip(low + _INSET, high - _INSET))

    def covers(self, x: FloatArray) -> BoolArray:
        """Return which points lie on a patch. None lies outside a region of `NoFlux`."""
        return self.patches.locate(*self.locate(x))[0] >= 0

    def outlines(self) -> FloatArray:
        """Return a closed line around each patch, in shape (patches, points, 2)."""
        sides = self.patches.partition.from_unit(self.patches.place(_SIDE, np.array([0.0, 1.0])))
        return np.concatenate([sides[:, :, 0], sides[:, ::-1, 1], sides[:, :1, 0]], axis=1)

    def discontinuities(self) -> list[FloatArray]:
        """Return each curve along which the function jumps, as points (k, 2)."""
        least = max(self.least_jump, _SLOPE_SHARE * np.abs(self.coefficients).max())

        def differ(left: FloatArray, right: FloatArray) -> BoolArray:
            jumps = np.abs(self(left) - self(right)).max(axis=1) > least
            return np.asarray(jumps | (self.covers(left) != self.covers(right)))

        return discontinuity_curves(self.patches.partition, differ)

    def at_reference(self, trapezoids: IntArray, reference: FloatArray) -> FloatArray:
        return _series(self.coefficients, *self.patches.locate(trapezoids, reference))

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the derivative along an axis within the patches."""
        patches, (trapezoids, reference) = self.patches, self.locate(x)
        rows, shares = patches.locate(trapezoids, reference)
        rates = patches.partition.gradient(trapezoids, reference, axis)
        rates *= 2 / np.diff(patches.forest.bounds[patches.leaves[rows]])[:, :, 0]
        slopes = (np.polynomial.legendre.legder(self.coefficients, axis=k) for k in (1, 2))
        along, up = (_series(np.asarray(series, float), rows, shares) for series in slopes)
        return rates[:, :1] * along + rates[:, 1:] * up

    def rule(self, nodes: FloatArray) -> PointSet:
        """Return a rule for integrals over the patches, whose points are not the nodes."""
        partition = self.patches.partition
        points, weights = self.patches.gauss(self.coefficients.shape[1] + 1)
        return PointSet([partition.from_unit(points)], weights * partition.widths.prod())

    def region_rule(self) -> PointSet:
        kept = np.delete(np.arange(len(self.patches)), self.given)
        inner = replace(self, patches=self.patches[kept])
        return inner.rule(np.empty((0, 2)))

    def check_points(self, nodes: FloatArray) -> PointSet:
        """Return the points at which a series errs most, but none very near a curve."""
        partition, order = self.patches.partition, self.coefficients.shape[1]
        shares = np.clip((1 + legendre.lobatto(order + 1)) / 2, _BESIDE, 1 - _BESIDE)
        clear = partition.trapezoids.depth(*self.patches.reference(shares)) > NEAR_CURVE
        points = self.patches.place(shares, shares).reshape(-1, 2)
        return PointSet([partition.from_unit(points[clear])])

    def mixed(self, matrix: FloatArray) -> "CutCellInterpolant":
        return replace(self, coefficients=self.coefficients @ matrix)

    def arrays(self) -> Arrays:
        return self.patches.partition.arrays() | {
            "patch_halvings": self.patches.forest.halvings,
            "leaves": self.patches.leaves,
            "coefficients": self.coefficients,
            "limits": self.limits,
            "least_jump": np.array(self.least_jump),
            "given": self.given,
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "CutCellInterpolant":
        partition, leaves = Partition.from_arrays(arrays), arrays["leaves"]
        forest = Forest.checked(len(partition.trapezoids), arrays["patch_halvings"])
        coefficients, least_jump = arrays["coefficients"], float(arrays["least_jump"])
        count, order, other, _ = coefficients.shape
        if not np.array_equal(leaves, np.intersect1d(leaves, forest.leaves)):
            raise ValueError("the patches are not leaves of their tree")
        if count != len(leaves) or not 1 < order == other < legendre.MAX_TERMS:
            raise ValueError("the patches do not match the coefficients")
        given = np.intersect1d(arrays["given"], np.arange(count))
        patches = Patches(partition, forest, leaves)
        return cls(patches, coefficients, arrays["limits"], least_jump, given)


def _series(coefficients: FloatArray, rows: IntArray, shares: FloatArray) -> FloatArray:
    values = legendre.tensor_series(coefficients, rows, 2 * shares - 1)
    values[rows < 0] = 0.0
    return values
