"""Sectors: triangles with a curved base, as the images of a square under Duffy's map.

A sector is the set of points apex + t · ray(ξ) for −1 ≤ ξ ≤ 1 and 0 ≤ t ≤ 1. The ray turns
anticlockwise as ξ grows. Lengths are in unit coordinates, which are alike along both axes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legder

from adaptgrid.methods.sectors.wall import cross, turn
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray

# The values of ξ at which a base is sampled, for a bounding box and for a first guess of ξ.
_OUTLINE = np.linspace(-1.0, 1.0, 17)

# From that guess, Newton's method finds ξ to round-off in so many steps.
_NEWTON_STEPS = 3

# A bounding box is widened by this share, which covers the bulge between the samples.
_BULGE = 0.01

# A point this near a sector, in ξ or in t, lies in it.
_SLACK = 1e-12


@dataclass(frozen=True, eq=False)
class Sectors:
    """Sectors that do not overlap.

    Attributes:
        origin: The point whose unit coordinates are 0.
        scale: The length that is 1 in unit coordinates.
        apexes: Shape (k, 2).
        rays: Shape (k, terms, 2): Legendre series in ξ.
    """

    origin: FloatArray
    scale: float
    apexes: FloatArray
    rays: FloatArray

    def __len__(self) -> int:
        return len(self.apexes)

    def __getitem__(self, rows: BoolArray | IntArray) -> "Sectors":
        return Sectors(self.origin, self.scale, self.apexes[rows], self.rays[rows])

    def to_unit(self, x: FloatArray) -> FloatArray:
        return (x - self.origin) / self.scale

    def from_unit(self, points: FloatArray) -> FloatArray:
        return self.origin + self.scale * points

    def ray(self, rows: IntArray, along: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the rays and their derivatives, (k, n, 2), at ξ of shape (n,) or (k, n)."""
        table = legendre.vandermonde(along, self.rays.shape[1])
        return table @ self.rays[rows], table[..., :-1] @ self._slopes[rows]

    def place(self, rows: IntArray, along: FloatArray, shares: FloatArray) -> FloatArray:
        """Return the images, (k, n, m, 2), of the grids of ξ `along` (n,) × t `shares` (k, m)."""
        rays = self.ray(rows, along)[0]
        return np.asarray(
            self.apexes[rows, None, None] + rays[:, :, None] * shares[:, None, :, None]
        )

    @cached_property
    def boxes(self) -> FloatArray:
        """Shape (k, 2, 2): a rectangle around each."""
        rays = self._outlines
        low, high = rays.min(axis=1).clip(max=0), rays.max(axis=1).clip(min=0)
        bulge = _BULGE * (high - low).max(axis=1, keepdims=True)
        return np.asarray(self.apexes[:, :, None] + np.stack([low - bulge, high + bulge], axis=2))

    def locate(self, points: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return each point's sector, or −1 if it has none, and its ξ and t."""
        rows, (along, shares) = np.full(len(points), -1), np.zeros((2, len(points)))
        order = np.argsort(points[:, 0])
        ranges = np.searchsorted(points[order, 0], self.boxes[:, 0])
        for k, ((first, last), (low, high)) in enumerate(
            zip(ranges, self.boxes[:, 1], strict=True)
        ):
            near = order[first:last]
            near = near[(rows[near] < 0) & (points[near, 1] >= low) & (points[near, 1] <= high)]
            offsets, outline = points[near] - self.apexes[k], self._outlines[k]
            slack = _SLACK * np.abs(outline).max() ** 2
            between = (cross(outline[0], offsets) > -slack) & (cross(offsets, outline[-1]) > -slack)
            if between.any():
                near, (z, t) = near[between], self._coordinates(k, offsets[between])
                held = (t >= 0) & (t <= 1 + _SLACK)
                rows[near[held]], along[near[held]], shares[near[held]] = k, z[held], t[held]
        return rows, along, shares.clip(max=1.0)

    def arrays(self) -> Arrays:
        unit = {"origin": self.origin, "scale": np.array(self.scale)}
        return unit | {"apexes": self.apexes, "rays": self.rays}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Sectors":
        apexes, rays, scale = arrays["apexes"], arrays["rays"], float(arrays["scale"])
        if len(apexes) != len(rays) or not 1 < rays.shape[1] <= legendre.MAX_TERMS or not scale > 0:
            raise ValueError("the arrays of the sectors do not match")
        return cls(arrays["origin"], scale, apexes, rays)

    @cached_property
    def _slopes(self) -> FloatArray:
        return np.asarray(legder(self.rays, axis=1))

    @cached_property
    def _outlines(self) -> FloatArray:
        return self.ray(np.arange(len(self)), _OUTLINE)[0]

    def _coordinates(self, row: int, offsets: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ξ and t of points that lie between the sides of a sector."""
        outline, rows = self._outlines[row], np.array([row])
        z = np.interp(turn(outline[0], offsets), turn(outline[0], outline), _OUTLINE)
        for _ in range(_NEWTON_STEPS):
            (ray,), (slope,) = self.ray(rows, z)
            rates = cross(slope, offsets)
            z = (z - cross(ray, offsets) / np.where(rates == 0, 1.0, rates)).clip(-1, 1)
        (ray,), _ = self.ray(rows, z)
        return z, (ray * offsets).sum(axis=1) / (ray**2).sum(axis=1)


def weighted_gradients(
    rays: FloatArray, slopes: FloatArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the Jacobian J of the map, J ∇ξ and J ∇t. Vectors lie along the last axis."""
    clockwise = np.array([1.0, -1.0])
    across = shares[..., None] * slopes[..., ::-1] * clockwise
    return shares * cross(rays, slopes), -rays[..., ::-1] * clockwise, across
