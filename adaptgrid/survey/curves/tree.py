"""A forest of k-d trees: unit squares that are halved again and again along either axis."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Forest:
    """The first `roots` nodes are the squares. Each halving appends its two halves.

    Attributes:
        halvings: Shape (k, 2): the node that was halved, and the axis.
    """

    roots: int
    halvings: IntArray

    @classmethod
    def of(cls, roots: int) -> "Forest":
        return cls(roots, np.empty((0, 2), np.int64))

    @classmethod
    def checked(cls, roots: int, halvings: IntArray) -> "Forest":
        """Return the forest, or raise `ValueError` if the `halvings` make none."""
        nodes, axes = halvings.T
        earlier = (nodes >= 0) & (nodes < roots + 2 * np.arange(len(nodes)))
        if not (earlier & np.isin(axes, (0, 1))).all() or len(np.unique(nodes)) < len(nodes):
            raise ValueError("the cells do not form a tree")
        return cls(roots, halvings.astype(np.int64))

    def __len__(self) -> int:
        return self.roots + 2 * len(self.halvings)

    @cached_property
    def leaves(self) -> IntArray:
        return np.flatnonzero(self._halving < 0)

    @property
    def root(self) -> IntArray:
        """For each node, the square that it is part of."""
        return self._layout[0]

    @property
    def bounds(self) -> FloatArray:
        """Shape (nodes, 2, 2): each node's interval of [0, 1] along each axis."""
        return self._layout[1]

    def split(self, nodes: IntArray, axes: BoolArray) -> "Forest":
        """Return the forest with leaves halved along the `axes`, of shape (k, 2), that are true."""
        first = nodes[axes[:, 0]]
        halves = len(self) + np.arange(2 * len(first)).reshape(-1, 2)
        second = np.append(halves[axes[axes[:, 0], 1]], nodes[axes[:, 1] & ~axes[:, 0]])
        along = np.repeat([0, 1], [len(first), len(second)])
        added = np.column_stack([np.append(first, second), along])
        return Forest(self.roots, np.vstack([self.halvings, added]))

    def locate(self, roots: IntArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the leaves that hold points of the squares, and the points' shares of those."""
        nodes, points = roots.copy(), points.copy()
        moving = np.flatnonzero(self._halving[nodes] >= 0)
        while len(moving):
            halving = self._halving[nodes[moving]]
            axis = self.halvings[halving, 1]
            doubled = 2 * points[moving, axis]
            points[moving, axis] = doubled - (doubled >= 1)
            nodes[moving] = self.roots + 2 * halving + (doubled >= 1)
            moving = moving[self._halving[nodes[moving]] >= 0]
        return nodes, points

    @cached_property
    def _halving(self) -> IntArray:
        """For each node, its row of `halvings`, or −1 for a leaf."""
        rows = np.full(len(self), -1)
        rows[self.halvings[:, 0]] = np.arange(len(self.halvings))
        return rows

    @cached_property
    def _layout(self) -> tuple[IntArray, FloatArray]:
        root, bounds = np.arange(len(self)), np.tile([0.0, 1.0], (len(self), 2, 1))
        nodes = np.arange(self.roots)
        while len(nodes := nodes[self._halving[nodes] >= 0]):
            axis = self.halvings[self._halving[nodes], 1]
            lower = self.roots + 2 * self._halving[nodes]
            for half, end in ((lower, 1), (lower + 1, 0)):
                root[half], bounds[half] = root[nodes], bounds[nodes]
                bounds[half, axis, end] = bounds[nodes, axis].mean(axis=1)
            nodes = np.append(lower, lower + 1)
        return root, bounds


@dataclass(frozen=True, eq=False)
class Cells:
    """A tensor grid of rectangles, each of which is the root of a tree."""

    edges: tuple[FloatArray, FloatArray]
    forest: Forest

    @classmethod
    def of(cls, edges: tuple[FloatArray, FloatArray]) -> "Cells":
        return cls(edges, Forest.of((len(edges[0]) - 1) * (len(edges[1]) - 1)))

    @property
    def cover(self) -> FloatArray:
        """The rectangle that all the cells fill, of shape (2, 2)."""
        return np.array([edges[[0, -1]] for edges in self.edges])

    def boxes(self, nodes: IntArray) -> FloatArray:
        """Return the rectangles of some nodes, in shape (k, 2, 2)."""
        places = np.divmod(self.forest.root[nodes], len(self.edges[1]) - 1)
        shares = self.forest.bounds[nodes].swapaxes(0, 1)
        sides = [
            edges[at, None] * (1 - share) + edges[at + 1, None] * share
            for edges, at, share in zip(self.edges, places, shares, strict=True)
        ]
        return np.stack(sides, axis=1)

    def locate(self, points: FloatArray) -> IntArray:
        """Return the leaf that holds each point, or the nearest."""
        roots, shares = np.zeros(len(points), np.int64), np.empty(points.shape)
        for axis, edges in enumerate(self.edges):
            at = np.searchsorted(edges[1:-1], points[:, axis], side="right")
            shares[:, axis] = (points[:, axis] - edges[at]) / (edges[at + 1] - edges[at])
            roots = roots * (len(edges) - 1) + at
        return self.forest.locate(roots, shares)[0]

    def quartered(self, nodes: IntArray) -> "Cells":
        return Cells(self.edges, self.forest.split(nodes, np.ones((len(nodes), 2), bool)))


def ragged_range(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return the pairs (i, j) with j < counts[i], in order, as two arrays."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
