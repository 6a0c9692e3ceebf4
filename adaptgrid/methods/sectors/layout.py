"""A geometric boundary-layer mesh: sectors, the layers into which they are cut, and their nodes."""

from dataclasses import dataclass, fields

import numpy as np

from adaptgrid.methods.sectors.geometry import Sectors
from adaptgrid.methods.sectors.triangulation import Triangulation
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray

#: The Legendre terms of a curved base. They follow a sixth of a circle to round-off.
CURVE_TERMS = 14

#: Where a sector touches the wall, if it is graded towards it.
UNGRADED, AT_BASE, AT_APEX = range(3)

# Smaller terms of a base, in unit coordinates, are the errors with which the wall was located.
_STRAIGHT = 1e-10


@dataclass(frozen=True, eq=False)
class WallLayers:
    """The layers from the wall inwards.

    Attributes:
        depths: Their ends, from 0 to 1, as shares of a sector's height.
        degrees: Of the polynomials across each.
    """

    depths: FloatArray
    degrees: IntArray


@dataclass(frozen=True, eq=False)
class Element:
    """The part of a sector between two values of t.

    Attributes:
        nodes: Their numbers, by ξ and by t. At an apex, all of the first column are the same.
        depth: The share of the sector's height at which it ends, seen from the wall.
    """

    sector: int
    low: float
    high: float
    nodes: IntArray
    depth: float


@dataclass(frozen=True, eq=False)
class Outline:
    """How sectors meet.

    Attributes:
        corners: Shape (k, 3): the numbers of each one's apex and of the two ends of its base.
        grading: For each, `UNGRADED`, `AT_BASE` or `AT_APEX`.
        interior: For each, whether the equation holds there.
        triangle: For each, the triangle that it is part of.
        piece: For each, the piece of the wall that is its base, or −1.
    """

    corners: IntArray
    grading: IntArray
    interior: BoolArray
    triangle: IntArray
    piece: IntArray


@dataclass(frozen=True, eq=False)
class Layout:
    """Continuous piecewise polynomials on Lobatto nodes.

    Attributes:
        degree: That along each base, and along both axes of a sector that is not graded.
    """

    sectors: Sectors
    outline: Outline
    layers: WallLayers
    degree: int

    @cached_property
    def elements(self) -> list[Element]:
        """In order of sector and of t. The nodes at which u is unknown are numbered first."""
        numbering, grids = _Numbering(), []
        for corners, grading in zip(self.outline.corners, self.outline.grading, strict=True):
            grids.append(numbering.grid(corners, self.degree, self._radial[grading][1].sum()))
        free = np.zeros(numbering.count, bool)
        for grid, interior in zip(grids, self.outline.interior, strict=True):
            free[grid] |= interior
        for grid, grading in zip(grids, self.outline.grading, strict=True):
            if grading != UNGRADED:
                free[grid[:, -1 if grading == AT_BASE else 0]] = False
        numbers, elements = np.argsort(np.argsort(~free, kind="stable")), []
        for k, (grid, grading) in enumerate(zip(grids, self.outline.grading, strict=True)):
            edges, degrees = self._radial[grading]
            for low, high, stop, q in zip(
                edges, edges[1:], degrees.cumsum(), degrees, strict=False
            ):
                nodes = numbers[grid[:, stop - q : stop + 1]]
                elements.append(
                    Element(k, low, high, nodes, 1 - low if grading == AT_BASE else high)
                )
        return elements

    @cached_property
    def unknowns(self) -> int:
        """The number of nodes in the region, off its wall. Euler's formula saves listing them."""
        outline, inner = self.outline, self.outline.interior
        across = np.array([degrees.sum() - 1 for _, degrees in self._radial])[
            outline.grading[inner]
        ]
        bases = np.count_nonzero(outline.grading[inner] != AT_BASE)
        on_wall = np.append(
            outline.corners[outline.grading == AT_BASE, 1],
            outline.corners[outline.grading == AT_APEX, 0],
        )
        vertices = len(np.setdiff1d(outline.corners[inner], on_wall))
        # Each side and each base off the wall belongs to two sectors.
        return int(self.degree * across.sum() + (self.degree - 1) * bases // 2 + vertices)

    def arrays(self) -> Arrays:
        parts = {f.name: getattr(p, f.name) for p in (self.outline, self.layers) for f in fields(p)}
        return self.sectors.arrays() | parts | {"degree": np.array(self.degree)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Layout":
        outline = Outline(*(arrays[field.name] for field in fields(Outline)))
        layers = WallLayers(arrays["depths"], arrays["degrees"])
        return cls(Sectors.from_arrays(arrays), outline, layers, int(arrays["degree"]))

    @cached_property
    def _radial(self) -> list[tuple[FloatArray, IntArray]]:
        """By grading, the values of t between the elements of a sector, and their degrees."""
        depths, degrees = self.layers.depths, self.layers.degrees
        whole = np.array([0.0, 1.0]), np.array([self.degree])
        return [whole, (1 - depths[::-1], degrees[::-1]), (depths, degrees)]


def fanned(
    triangulation: Triangulation, cuts: FloatArray, origin: FloatArray, scale: float
) -> tuple[Sectors, Outline]:
    """Return the triangles as sectors, those on the wall split into fans at further `cuts`."""
    wall, coarse = triangulation.wall, triangulation.cuts
    curves, following = wall.fit(cuts, CURVE_TERMS)[0], wall.pieces(cuts)[1]
    curves[np.abs(curves[:, 2:]).max(axis=(1, 2)) < _STRAIGHT, 2:] = 0.0
    firsts = np.append(np.searchsorted(cuts, coarse), len(cuts))
    others = len(cuts) + np.arange(len(triangulation.vertices) - len(coarse))
    numbers, rows, rays, apexes = np.append(firsts[:-1], others), [], [], []
    for k, (corners, base) in enumerate(
        zip(triangulation.triangles, triangulation.bases, strict=True)
    ):
        (apex, start, end), inside = triangulation.vertices[corners], triangulation.inside[k]
        top = numbers[corners[0]]
        if base < 0:
            grading = AT_APEX if inside and top < len(cuts) else UNGRADED
            rows.append([*numbers[corners], grading, inside, k, -1])
            rays.append(
                np.pad([(start + end) / 2, (end - start) / 2], ((0, CURVE_TERMS - 2), (0, 0)))
            )
            apexes.append(apex)
            continue
        # Seen from outside the region, the wall runs the other way.
        sign = 1 if inside else -1
        for piece in range(firsts[base], firsts[base + 1]):
            ends = [piece, following[piece]][::sign]
            rows.append([top, *ends, AT_BASE if inside else UNGRADED, inside, k, piece])
            rays.append(curves[piece] * sign ** np.arange(CURVE_TERMS)[:, None])
            apexes.append(apex)
    table, series = np.array(rows, dtype=np.int64), np.array(rays)
    series[:, 0] -= apexes
    outline = Outline(table[:, :3], table[:, 3], table[:, 4] > 0, table[:, 5], table[:, 6])
    return Sectors(origin, scale, np.array(apexes), series), outline


class _Numbering:
    """Gives each node one number, however many sectors share it."""

    def __init__(self) -> None:
        self.count, self._shared = 0, dict[tuple[int, int], IntArray]()

    def grid(self, corners: IntArray, along: int, across: int) -> IntArray:
        """Return the numbers of a sector's nodes, in shape (along + 1, across + 1)."""
        (apex, start, end), grid = corners, np.empty((along + 1, across + 1), np.int64)
        grid[1:-1, 1:-1] = self._new((along - 1) * (across - 1)).reshape(along - 1, across - 1)
        grid[:, 0] = self._between(apex, apex, 1)
        grid[1:-1, -1] = self._between(start, end, along - 1)
        for row, vertex in ((0, start), (-1, end)):
            grid[row, 1:] = (
                *self._between(apex, vertex, across - 1),
                *self._between(vertex, vertex, 1),
            )
        return grid

    def _new(self, count: int) -> IntArray:
        self.count += count
        return np.arange(self.count - count, self.count)

    def _between(self, first: int, second: int, count: int) -> IntArray:
        key = min(first, second), max(first, second)
        if key not in self._shared:
            self._shared[key] = self._new(count)
        return self._shared[key][:: 1 if first < second else -1]
