"""The choice of a mesh: layers and corners from the known singularities, the rest from u itself."""

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.norms import NEAR_CURVE
from adaptgrid.methods.sectors.layout import AT_BASE, CURVE_TERMS, Layout, WallLayers, fanned
from adaptgrid.methods.sectors.triangulation import Triangulation
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.stepping.request import ErrorNorm

# The geometric grading σ: each layer's depth over that of the one before it.
_GRADING = 0.25

# On such a layer the error in distance^s falls by (1 + √σ) / (1 − √σ) with each degree.
_CONVERGENCE = 3.0

# The error of a constant on the outermost layer, in units of |u|, as measured on the disc.
_LAYER_ERROR = 0.1

# Likewise the mean error per depth of an innermost layer of degree 2, at s = 0.
_WALL_ERROR = 0.25

# The same for a piece of the wall that ends at a corner, per power of its length.
_CORNER_ERROR = 0.3

# A thinner layer would be mostly the error in the position of the wall.
_THINNEST = 2e-9

# The same for a shorter piece of the wall.
_SHORTEST = 1e-5

# The wall is followed to this share of the error, so that it adds nothing to it.
_WALL_SHARE = 0.03

# It is known no more closely than this at a corner.
_WALL_KNOWN = 3e-8

_MAX_DEGREE = 16


@dataclass(frozen=True)
class Target:
    """What a mesh is to achieve.

    Attributes:
        error: As a share of |u|, in the `norm`.
        degree: That along the wall, and away from it.
        power: u behaves like this power of the distance from the wall.
        steep: Whether a drift may make u jump at the wall, which the thinnest layers must resolve.
    """

    error: float
    norm: ErrorNorm
    degree: int
    power: float
    steep: bool

    def layers(self) -> WallLayers:
        s, error = self.power, self.error
        # The innermost layer errs as if the wall were moved by a share of its depth.
        thinnest = error / (_WALL_ERROR * (1.1 - s) ** 2)
        if self.norm == "max":
            thinnest = max(thinnest * (4 * NEAR_CURVE) ** (1 - s), error ** (1 / max(s, 0.1)))
        count = max(math.ceil(math.log(max(thinnest, _THINNEST)) / math.log(_GRADING)), 1)
        depths = np.geomspace(min(max(thinnest, _THINNEST), _GRADING), 1.0, count + 1)
        # A layer's error counts where it is, and by its square it also moves the wall.
        local = _LAYER_ERROR * depths ** (s + (self.norm == "mean")) / error
        needed = np.maximum(local, np.sqrt(depths / depths[0]))
        degrees = np.ceil(np.log(needed) / math.log(_CONVERGENCE)).clip(1, _MAX_DEGREE)
        degrees[0], degrees[-1] = 2, max(degrees[-1], self.degree)
        if self.steep:
            degrees = np.maximum(degrees, self.degree)
        return WallLayers(np.append(0.0, depths), degrees.astype(np.int64))

    def corner_lengths(self, angles: FloatArray) -> FloatArray:
        """Return how long the pieces of the wall may be that end at corners."""
        # At a corner, u behaves like about this power of the distance from it.
        powers = max(self.power, 0.1) * np.pi / angles
        if self.norm == "mean":
            powers = np.minimum(2 + powers, 2 * (1 + powers - self.power))
        lengths = self.degree**2 * (self.error / _CORNER_ERROR) ** (1 / powers)
        return np.asarray(np.maximum(lengths, _SHORTEST))


@dataclass(frozen=True, eq=False)
class Design:
    """A triangulation, and further `cuts` of the wall that split its triangles into fans."""

    triangulation: Triangulation
    cuts: FloatArray
    origin: FloatArray
    scale: float

    def layout(self, target: Target) -> Layout:
        parts = fanned(self.triangulation, self._cuts_for(target), self.origin, self.scale)
        return Layout(*parts, target.layers(), target.degree)

    def refined(self, target: Target, layout: Layout, excess: FloatArray) -> "Design":
        """Return the design refined where `excess`, along and across each sector, is above 1.

        `layout` is its own for `target`.
        """
        outline, wall, cuts = layout.outline, self.triangulation.wall, self._cuts_for(target)
        fans = (outline.grading == AT_BASE) & (excess[:, 0] > 1)
        pieces, (stops, following) = outline.piece[fans], wall.pieces(cuts)
        at_corner = np.isin(cuts, wall.corners).astype(int)
        shares = 0.5 + (0.5 - _GRADING) * (at_corner[following] - at_corner)
        added = (cuts + shares * (stops - cuts))[pieces[(stops - cuts)[pieces] > _SHORTEST]]
        others = (excess[:, 1] > 1) | ((excess[:, 0] > 1) & ~fans)
        triangulation, marked = self.triangulation, np.unique(outline.triangle[others])
        if len(marked):
            triangulation = triangulation.refined(marked)
        return replace(self, triangulation=triangulation, cuts=np.union1d(self.cuts, added))

    def _cuts_for(self, target: Target) -> FloatArray:
        """Return all cuts: with those that follow the wall's curves, and grade towards corners."""
        wall, cuts = self.triangulation.wall, self._own_cuts
        allowed = max(_WALL_SHARE * target.error * (target.norm == "mean"), _WALL_KNOWN)
        while True:
            (stops, following), longest = wall.pieces(cuts), np.full(len(cuts), np.inf)
            longest[np.searchsorted(cuts, wall.corners)] = target.corner_lengths(wall.angles)
            lengths = stops - cuts
            first, last = lengths > longest, lengths > longest[following]
            rough = (wall.fit(cuts, CURVE_TERMS)[1] > allowed) & (lengths > _SHORTEST)
            if not (split := first | last | rough).any():
                return cuts
            shares = 0.5 + (0.5 - _GRADING) * (last.astype(int) - first)
            cuts = np.union1d(cuts, (cuts + shares * lengths)[split])

    @property
    def _own_cuts(self) -> FloatArray:
        """The triangulation's, and those of `cuts` that it has not since come to match."""
        coarse: FloatArray = self.triangulation.cuts
        apart = np.abs(self.cuts[:, None] - coarse).min(axis=1) > _SHORTEST / 8
        return np.union1d(coarse, self.cuts[apart])


def tails(layout: Layout, series: FloatArray) -> FloatArray:
    """Return about the size of the first term left out, along and across each element."""
    sizes = np.abs(series).max(axis=3)
    degrees: IntArray = np.array([element.nodes.shape[1] - 1 for element in layout.elements])
    rows, along, across = np.arange(len(sizes)), sizes.max(axis=2), sizes.max(axis=1)
    last = np.column_stack([along[:, layout.degree], across[rows, degrees]])
    before = np.column_stack([along[:, layout.degree - 1], across[rows, degrees - 1]])
    # The last term alone may vanish by symmetry.
    return np.asarray(np.maximum(last, before / _CONVERGENCE**2) / _CONVERGENCE)
