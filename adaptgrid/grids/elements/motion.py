"""Panels whose edges move through a step. Some follow given paths, and the rest are interpolated.

Where several paths start at one edge, new panels grow between them from no width. Where two paths
meet, the step has to end, and the panels between them are dropped.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import BoolArray, FloatArray, IntArray
from adaptgrid.grids.elements.mesh import ElementMesh

# Two edges have met at this share of the domain, far less than a jump has to be located to, or at
# so many gaps of round-off, which leaves room for the nodes of a few panels between them.
_MEETING_SHARE, _MEETING_GAPS = 5e-11, 2**13

# Edges are kept this share of that distance apart, and paths that stay closer are the same.
_APART_SHARE = 1 / 16


def least_width(mesh: ElementMesh) -> float:
    """Return the distance at which two edges have met."""
    gap = max(mesh.region.gap(0), 4 * float(np.spacing(np.abs(mesh.edges).max())))
    return max(_MEETING_SHARE * float(np.ptp(mesh.region.box)), _MEETING_GAPS * gap)


def without_slivers(mesh: ElementMesh) -> tuple[ElementMesh, BoolArray]:
    """Return the mesh with the edges that have met joined, and which of its panels are left."""
    edges, kept = mesh.edges, np.diff(mesh.edges) > 2 * least_width(mesh)
    if kept.all():
        return mesh, kept
    groups = np.append(0, np.cumsum(kept))
    joined = np.empty(groups[-1] + 1)
    joined[groups] = edges
    firm = np.isin(edges, [*mesh.region.box[0], *mesh.walls, *edges[[0, -1]]])
    joined[groups[firm]] = edges[firm]
    return mesh.with_edges(joined), kept


@dataclass(frozen=True, eq=False)
class Motion:
    """The edges of a mesh at the times of a step.

    Attributes:
        origins: Shape (edges,): the edge of the mesh at which each starts. Some are repeated.
        places: Shape (times, edges).
        tracked: Which of the edges follow a path.
    """

    origins: IntArray
    places: FloatArray
    tracked: BoolArray

    @classmethod
    def of(cls, mesh: ElementMesh, starts: IntArray, paths: FloatArray) -> "Motion":
        """Return the motion along `paths` (times, paths). Of two equal ones the first counts."""
        width, edges = _APART_SHARE * least_width(mesh), mesh.edges
        # A path that moves by round-off alone stays in place.
        paths = np.where(np.ptp(paths, axis=0) < _APART_SHARE * width, paths[0], paths)
        together = np.abs(paths[:, :, None] - paths[:, None]).max(axis=0) < width
        distinct = ~np.triu(together, 1).any(axis=0)
        starts, paths = starts[distinct], paths[:, distinct]
        order = np.lexsort((paths[1], starts))
        starts, paths = starts[order], paths[:, order]
        others = np.setdiff1d(np.arange(len(edges)), starts)
        above = np.searchsorted(starts, others)
        shares = (edges[others] - edges[starts[above - 1]]) / (
            edges[starts[above]] - edges[starts[above - 1]]
        )
        shifts = paths - paths[0]
        between = edges[others] + (1 - shares) * shifts[:, above - 1] + shares * shifts[:, above]
        origins = np.append(starts, others)
        order = np.argsort(origins, kind="stable")
        return cls(origins[order], np.hstack([paths, between])[:, order], order < len(starts))

    @property
    def moves(self) -> bool:
        return bool(np.ptp(self.places, axis=0).any())

    @property
    def born(self) -> BoolArray:
        """Which panels start with no width."""
        return np.diff(self.origins) == 0

    def apart(self, width: float) -> FloatArray:
        """Return the edges at the stages, with those that move kept from touching any other."""
        places, least = self.places[1:].copy(), _APART_SHARE * width
        moving = np.flatnonzero(np.ptp(self.places, axis=0))
        if (np.diff(places) < least).any():
            for k in moving:
                places[:, k] = np.maximum(places[:, k], places[:, k - 1] + least)
            for k in moving[::-1]:
                places[:, k] = np.minimum(places[:, k], places[:, k + 1] - least)
        return places

    def meeting(self, shares: FloatArray, evaluation: FloatArray, width: float) -> float | None:
        """Return the share of the step at which two paths meet, if they cross by over `width`.

        `evaluation` takes the places to those at the `shares`, which increase from above 0 to 1.
        """
        distances = np.diff(self.places[:, self.tracked])
        distances = np.vstack([distances[0], evaluation @ distances])
        crossed = (distances < -width).any(axis=0)
        if not crossed.any():
            return None
        distances, times = distances[:, crossed], np.append(0.0, shares)
        k = int((distances < 0).any(axis=1).argmax())
        before, after = distances[k - 1 : k + 1, distances[k] < 0]
        share = times[k - 1] + (before / (before - after)).min() * (times[k] - times[k - 1])
        # Paths that start together and cross at once are sorted out by a shorter step.
        return float(share or times[1])

    def sources(self, terms: int, speeds: FloatArray, h: float) -> IntArray:
        """Return for each node and component the node of the mesh whose value it starts with.

        A new panel takes the side from which the component's characteristics come. `speeds` has
        theirs below and above each edge of the mesh, in shape (2, edges, q), and `h` is the time
        to the first stage.
        """
        count, size = terms * (speeds.shape[1] - 1), speeds.shape[2]
        nodes = terms * self.origins[:-1, None] + np.arange(terms)
        nodes = np.repeat(nodes[:, :, None], size, axis=2)
        shifts = self.places[1] - self.places[0]
        middles = ((shifts[1:] + shifts[:-1]) / (2 * h))[self.born]
        origins = self.origins[1:][self.born]
        from_below = speeds[(middles > 0).astype(int), origins] > middles[:, None]
        nodes[self.born] = (terms * origins[:, None] - from_below)[:, None]
        return np.asarray(nodes.reshape(-1, size).clip(-1, count))
