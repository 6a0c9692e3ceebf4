"""Delaunay refinement (Ruppert's algorithm) of a region whose wall is curved.

A triangle of the region touches the wall in one vertex, in one edge, or not at all. The mesh can
then be graded towards the wall triangle by triangle, and still conforms.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.methods.sectors.wall import Wall, cross, turn
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# A piece of the wall turns by at most this many radians, which makes a disc six triangles.
_MOST_TURN = 1.06

# The least sine of an angle of a triangle, 17°, which Delaunay refinement can reach.
_LEAST_SINE = 0.3

# At a sharper corner of the wall, this share of the corner's own sine is asked for.
_CORNER_SHARE = 0.25

# A new vertex that sees a piece of the wall under a larger angle halves that piece instead.
_ENCROACHING_ANGLE = np.radians(125)

# The vertices that one round adds are this share of their circumradii apart.
_SEPARATION = 0.8

# The rounds of refinement after which it is taken not to end, as at a cusp.
_MAX_ROUNDS = 100

# More vertices than this would not fit any budget of nodes.
_MAX_VERTICES = 1500

# The shares of a piece of the wall at which it is checked against its triangle.
_SHARES = np.linspace(0.001, 0.999, 9)


class TooIntricate(Exception):
    """The region has a cusp, a very thin part, or too much detail to be triangulated."""


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The vertices are those on the wall, then the corners of a square frame, then the rest.

    Attributes:
        cuts: The parameters of the vertices on the wall, in order.
        frame: Half the side of the frame, whose centre is the origin.
        surrounded: Whether the triangles between the wall and the frame are wanted too.
    """

    wall: Wall
    cuts: FloatArray
    steiner_points: FloatArray
    frame: float
    surrounded: bool

    @classmethod
    def of(cls, wall: Wall, frame: float, *, surrounded: bool) -> "Triangulation":
        return cls(wall, wall.divided(_MOST_TURN), np.empty((0, 2)), frame, surrounded).improved()

    @cached_property
    def vertices(self) -> FloatArray:
        corners = self.frame * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        return np.vstack([self.wall.curve(self.cuts), corners, self.steiner_points])

    @cached_property
    def triangles(self) -> IntArray:
        """Shape (k, 3), anticlockwise from the apex.

        The apex is opposite a piece of the wall; or else on the wall; or else the sharpest angle.
        """
        every = self._delaunay
        every = every[self.surrounded | self.encloses(self.vertices[every].mean(axis=1))]
        opposite = np.roll(every, -1, axis=1), np.roll(every, -2, axis=1)
        lengths = np.linalg.norm(self.vertices[opposite[0]] - self.vertices[opposite[1]], axis=2)
        rank = 4 * (self._piece(*opposite) >= 0) + 2 * (every < len(self.cuts)) + 1 / (1 + lengths)
        order = (rank.argmax(axis=1)[:, None] + np.arange(3)) % 3
        return np.take_along_axis(every, order, axis=1)

    @cached_property
    def inside(self) -> BoolArray:
        return self.encloses(self.vertices[self.triangles].mean(axis=1))

    @cached_property
    def bases(self) -> IntArray:
        """For each triangle, the piece of the wall that is its base, or −1."""
        return self._piece(self.triangles[:, 1], self.triangles[:, 2])

    def encloses(self, points: FloatArray) -> BoolArray:
        """Return which points lie in the polygon of the wall's vertices."""
        return np.asarray(self._angles_of_pieces(points).sum(axis=1) > np.pi)

    def refined(self, marked: IntArray) -> "Triangulation":
        """Return the triangulation with a new vertex in or near each of the `marked` triangles."""
        return self._inserted(*_circumcircles(self._corners[marked]), marked).improved()

    @cached_property
    def _delaunay(self) -> IntArray:
        from scipy.spatial import Delaunay  # Slow to import.

        every = Delaunay(self.vertices).simplices.astype(np.int64)
        a, b, c = self.vertices[every].swapaxes(0, 1)
        return np.asarray(np.where(cross(b - a, c - a)[:, None] > 0, every, every[:, ::-1]))

    @property
    def _corners(self) -> FloatArray:
        return self.vertices[self.triangles]

    @cached_property
    def _pieces(self) -> tuple[FloatArray, IntArray]:
        return self.wall.pieces(self.cuts)

    def _piece(self, first: IntArray, second: IntArray) -> IntArray:
        """Return the piece of the wall between each two vertices, or −1."""
        following = np.append(self._pieces[1], np.full(len(self.vertices) - len(self.cuts), -1))
        backwards = np.where(following[second] == first, second, -1)
        return np.where(following[first] == second, first, backwards)

    def _angles_of_pieces(self, points: FloatArray) -> FloatArray:
        offsets = self.vertices[: len(self.cuts)] - points[:, None]
        return turn(offsets, offsets[:, self._pieces[1]])

    def halved(self, pieces: IntArray) -> "Triangulation":
        """Return the triangulation with a new vertex in the middle of these pieces of the wall."""
        middles = (self.cuts + self._pieces[0])[pieces] / 2
        return replace(self, cuts=np.union1d(self.cuts, middles))

    def improved(self) -> "Triangulation":
        """Return the triangulation refined until it follows the wall and has no thin triangle."""
        current = self
        for _ in range(_MAX_ROUNDS):
            if (better := current.mended()) is current:
                return current
            if len((current := better).vertices) > _MAX_VERTICES:
                break
        raise TooIntricate

    def mended(self) -> "Triangulation":
        """Return the triangulation after one round against its worst kind of fault, or itself."""
        edges = self._piece(self._delaunay, np.roll(self._delaunay, 1, axis=1))
        if len(missing := np.setdiff1d(np.arange(len(self.cuts)), edges)):
            return self.halved(missing)
        triangles, corners = self.triangles, self._corners
        on_wall = triangles < len(self.cuts)
        walls = (self._piece(triangles, np.roll(triangles, 1, axis=1)) >= 0).sum(axis=1)
        spanning = (walls > 1) | (self.inside & on_wall.all(axis=1))
        skinny = _least_sines(corners) < self._sines_wanted
        if len(marked := np.flatnonzero(spanning | skinny)):
            return self._inserted(*_circumcircles(corners[marked]), marked)
        if (chords := self.inside & (on_wall.sum(axis=1) == 2) & (walls == 0)).any():
            ends = np.unique(np.sort(triangles[chords], axis=1)[:, :2], axis=0)
            middles = self.vertices[ends].mean(axis=1)
            return replace(self, steiner_points=np.vstack([self.steiner_points, middles]))
        curved = np.flatnonzero(self.bases >= 0)
        oblique = self._least_sines_on_wall(curved) < self._sines_wanted[curved]
        return self.halved(self.bases[curved[oblique]]) if oblique.any() else self

    @cached_property
    def _sines_wanted(self) -> FloatArray:
        wall, wanted = self.wall, np.full(len(self.vertices), _LEAST_SINE)
        acute = np.minimum(wall.angles, 2 * np.pi - wall.angles).clip(max=np.pi / 2)
        wanted[np.searchsorted(self.cuts, wall.corners)] = _CORNER_SHARE * np.sin(acute)
        return np.asarray(wanted[self.triangles].min(axis=1))

    def _least_sines_on_wall(self, rows: IntArray) -> FloatArray:
        """Return the least sine between the curved bases of triangles and rays from the apex."""
        pieces = self.bases[rows]
        places = self.cuts[pieces, None] + np.outer((self._pieces[0] - self.cuts)[pieces], _SHARES)
        rays = self.wall.curve(places).reshape(*places.shape, 2) - self._corners[rows, :1]
        sines = np.sin(turn(rays, self.wall.curve.derivative(places).reshape(rays.shape)))
        return np.asarray(np.where(self.inside[rows, None], sines, -sines).min(axis=1))

    def _inserted(
        self, centres: FloatArray, radii: FloatArray, marked: IntArray
    ) -> "Triangulation":
        """Insert circumcentres, or halve the longest edges of those that lie across the wall."""
        beyond = np.abs(centres).max(axis=1) > self.frame * (1 - _LEAST_SINE)
        astray = beyond | (self.encloses(centres) != self.inside[marked])
        corners = self._corners[marked[astray]]
        sides = np.roll(corners, -1, axis=1) - corners
        longest = np.arange(len(corners)), np.linalg.norm(sides, axis=2).argmax(axis=1)
        centres[astray] = (corners + sides / 2)[longest]
        radii[astray] = np.linalg.norm(sides[longest], axis=1) / 2
        angles = np.abs(self._angles_of_pieces(centres))
        encroaching, chosen = angles.max(axis=1) > _ENCROACHING_ANGLE, list[int]()
        for k in np.argsort(-radii, kind="stable").tolist():
            if (
                np.linalg.norm(centres[chosen] - centres[k], axis=1) > _SEPARATION * radii[k]
            ).all():
                chosen.append(k)
        added, halved = centres[chosen][~encroaching[chosen]], angles[chosen][encroaching[chosen]]
        more = replace(self, steiner_points=np.vstack([self.steiner_points, added]))
        return more.halved(halved.argmax(axis=1))


def _least_sines(corners: FloatArray) -> FloatArray:
    sides = np.roll(corners, -1, axis=1) - corners
    return np.asarray(np.sin(turn(sides, np.roll(sides, -1, axis=1))).min(axis=1))


def _circumcircles(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the centres and the radii."""
    sides = corners[:, 1:] - corners[:, :1]
    offsets = np.linalg.solve(2 * sides, (sides**2).sum(axis=2, keepdims=True))[:, :, 0]
    return corners[:, 0] + offsets, np.linalg.norm(offsets, axis=1)
