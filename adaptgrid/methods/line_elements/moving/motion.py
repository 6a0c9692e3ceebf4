"""Panels whose edges move through a step. Some follow given paths, and the rest are interpolated.

Where several paths start at one edge, new panels grow between them from no width. Where two paths
meet, the step has to end, and the panels between them are dropped.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler

# Two edges have met at this share of the domain, far less than a jump has to be located to.
_MEETING_SHARE = 5e-11

# Or they have at so many gaps of round-off, which leaves room for the nodes of a few panels.
_MEETING_GAPS = 2**13

# Edges are kept this share of that distance apart, and paths that stay closer are the same.
_APART_SHARE = 1 / 16


def least_width(mesh: PanelMesh) -> float:
    """Return the distance at which two edges have met."""
    gap = max(mesh.region.gap(0), 4 * float(np.spacing(np.abs(mesh.edges).max())))
    return max(_MEETING_SHARE * float(np.ptp(mesh.region.box)), _MEETING_GAPS * gap)


def without_slivers(mesh: PanelMesh, data: Sampler) -> tuple[PanelMesh, BoolArray]:
    """Return the mesh with the edges that have met joined, and which of its panels are left.

    An edge at which the `data` jump keeps its place, so that no node gets to the wrong side.
    """
    edges, kept = mesh.edges, np.diff(mesh.edges) > 2 * least_width(mesh)
    if kept.all():
        return mesh, kept
    groups = np.append(0, np.cumsum(kept))
    joined = np.empty(groups[-1] + 1)
    joined[groups] = edges
    breaks = (mesh.jumps(data(mesh.points)).orders == 0).any(axis=1)
    for pinned in (breaks, np.isin(edges, [*mesh.region.box[0], *mesh.walls, *edges[[0, -1]]])):
        joined[groups[pinned]] = edges[pinned]
    return mesh.with_edges(joined), kept


@dataclass(frozen=True, eq=False)
class Motion:
    """The edges of a mesh at the times of a step.

    Attributes:
        origins: Shape (edges,): the edge of the mesh at which each starts. Some are repeated.
        shifts: Shape (times, edges): how far each has moved. Its place would lose their digits.
        tracked: Which of the edges follow a path.
        pinned: Which of them follow a jump of the data, and have to be exactly on it.
    """

    mesh: PanelMesh
    origins: IntArray
    shifts: FloatArray
    tracked: BoolArray
    pinned: BoolArray

    @classmethod
    def of(
        cls, mesh: PanelMesh, starts: IntArray, shifts: FloatArray, pinned: BoolArray
    ) -> "Motion":
        """Return the motion in which paths from the edges `starts` have these `shifts`."""
        least, edges = _APART_SHARE * least_width(mesh), mesh.edges
        shifts = shifts * (np.ptp(shifts, axis=0) >= least)
        together = np.abs(shifts[:, :, None] - shifts[:, None]).max(axis=0) < least
        distinct = np.flatnonzero(~np.triu(together & (starts[:, None] == starts), 1).any(axis=0))
        order = distinct[np.lexsort((shifts[1, distinct], starts[distinct]))]
        starts, shifts, pinned = starts[order], shifts[:, order], pinned[order]
        others = np.setdiff1d(np.arange(len(edges)), starts)
        above = np.searchsorted(starts, others)
        low, high = edges[starts[[above - 1, above]]]
        shares = (edges[others] - low) / (high - low)
        between = (1 - shares) * shifts[:, above - 1] + shares * shifts[:, above]
        origins = np.append(starts, others)
        order = np.argsort(origins, kind="stable")
        shifts = np.hstack([shifts, between])[:, order]
        pinned = np.pad(pinned, (0, len(others)))[order]
        return cls(mesh, origins[order], shifts, order < len(starts), pinned)

    @property
    def places(self) -> FloatArray:
        """Shape (times, edges)."""
        return np.asarray(self.mesh.edges[self.origins] + self.shifts)

    @property
    def born(self) -> BoolArray:
        """Which panels start with no width."""
        return np.asarray(np.diff(self.origins) == 0)

    def apart(self) -> FloatArray:
        """Return the edges at the stages, each kept from touching any other."""
        places, least = self.places[1:], _APART_SHARE * least_width(self.mesh)
        # A pinned edge is moved only to keep it from another pinned one.
        for moving in map(np.flatnonzero, (~self.pinned, self.shifts.any(axis=0))):
            if (np.diff(places) > least / 2).all():
                break
            for k in moving:
                places[:, k] = np.maximum(places[:, k], places[:, k - 1] + least)
            for k in moving[::-1]:
                places[:, k] = np.minimum(places[:, k], places[:, k + 1] - least)
        return places

    def meeting(self, shares: FloatArray, evaluation: FloatArray) -> float | None:
        """Return the share of the step at which two paths meet, if they cross within it.

        They are then still `least_width` apart, so that neither has to be moved in the step.
        `evaluation` takes the places to those at the `shares`, which increase from above 0 to 1.
        """
        distances = np.diff(self.places[:, self.tracked])
        distances = np.vstack([distances[0], evaluation @ distances])
        crossed = (distances < -least_width(self.mesh)).any(axis=0)
        if not crossed.any():
            return None
        distances, times = distances[:, crossed], np.append(0.0, shares)
        k = int((distances < 0).any(axis=1).argmax())
        before, after = distances[k - 1 : k + 1, distances[k] < 0]
        room = np.maximum(before - least_width(self.mesh), before / 2)
        share = times[k - 1] + (room / (before - after)).min() * (times[k] - times[k - 1])
        # Paths that start together and cross at once are sorted out by a shorter step.
        return float(share or times[1])

    def sources(self, speeds: FloatArray, h: float) -> IntArray:
        """Return for each node and component the node of the mesh whose value it starts with.

        A new panel takes the side from which the component's characteristics come. `speeds` has
        theirs below and above each edge of the mesh, in shape (2, edges, q), and `h` is the time
        to the first stage.
        """
        terms, size, shifts = self.mesh.grid.terms, speeds.shape[2], self.shifts[1]
        nodes = terms * self.origins[:-1, None] + np.arange(terms)
        nodes = np.repeat(nodes[:, :, None], size, axis=2)
        middles = ((shifts[1:] + shifts[:-1]) / (2 * h))[self.born]
        origins = self.origins[1:][self.born]
        from_below = speeds[(middles > 0).astype(int), origins] > middles[:, None]
        nodes[self.born] = (terms * origins[:, None] - from_below)[:, None]
        nodes, count = nodes.reshape(-1, size), len(self.mesh.points)
        return np.asarray(nodes % count if self.mesh.grid.periodic else nodes.clip(0, count - 1))
