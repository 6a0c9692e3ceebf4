"""The nodes of a hierarchical grid and the links between them."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

Links: TypeAlias = NDArray[np.int32]

# The links of a node along one axis. LEFT and RIGHT are the ancestors that end its support, THIRD
# and FOURTH the next nearest ones. CHILD is the lower child and CHILD + 1 the upper.
LEFT, RIGHT, THIRD, FOURTH, PARENT, CHILD = range(6)
LINKS = CHILD + 2

# Links to no node. A child is MISSING if it may be added, TOO_FINE if a level limit or round-off
# forbids it, and VOID if there is no place for it.
MISSING, TOO_FINE, VOID = -1, -2, -3


@dataclass(frozen=True, eq=False)
class Tree:
    """A set of nodes that holds all their parents. Parents come first, so node 0 is the centre.

    A *slot* is a place for a child: an index into the flattened `children`.

    Attributes:
        points: Shape (n, d).
        links: Shape (n, d, LINKS).
        levels: Shape (n, d). Outside the domain a level only counts generations.
        inside: Shape (n,): which nodes lie in the domain.
    """

    points: FloatArray
    links: Links
    levels: Links
    inside: BoolArray

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    @property
    def parents(self) -> Links:
        """Shape (n, d)."""
        return self.links[:, :, PARENT]

    @property
    def children(self) -> Links:
        """Shape (n, d, 2)."""
        return self.links[:, :, CHILD:]

    @cached_property
    def total_levels(self) -> IntArray:
        totals: IntArray = np.einsum("nd->n", self.levels, dtype=np.int64)
        return totals

    def lineage(self) -> tuple[IntArray, IntArray]:
        """Return each node's last axis that is off the centre, and its parent along that axis."""
        axes = self.dim - 1 - (self.levels[:, ::-1] > 0).argmax(axis=1)
        return axes, self.parents[np.arange(len(self)), axes].astype(np.int64)

    def pole(self, axis: int) -> IntArray:
        """Return the nodes on the line through the centre: one for each function of the axis."""
        return np.flatnonzero(self.levels[:, axis] == self.total_levels)

    def supports(self, axis: int, nodes: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the ends, which may be infinite, of the supports of `nodes` along an axis."""
        left, right = self.links[nodes, axis, LEFT], self.links[nodes, axis, RIGHT]
        x = self.points[:, axis]
        return np.where(left < 0, -np.inf, x[left]), np.where(right < 0, np.inf, x[right])

    def with_ancestors(self, chosen: BoolArray) -> BoolArray:
        """Return the chosen nodes and all their ancestors."""
        closed = chosen.copy()
        doubtful = np.flatnonzero(~closed)
        while len(doubtful):
            children = self.children[doubtful]
            needed = (closed[children] & (children >= 0)).any(axis=(1, 2))
            if not needed.any():
                break
            closed[doubtful[needed]] = True
            doubtful = doubtful[~needed]
        return closed

    def subset(self, kept: BoolArray) -> "Tree":
        """Return the tree of the kept nodes, which must include their ancestors."""
        if kept.all():
            return self
        # The negative links index the tail of this table, which maps them to themselves.
        renumbered = np.append(
            np.where(kept, kept.cumsum() - 1, MISSING), [VOID, TOO_FINE, MISSING]
        )
        links = renumbered.astype(np.int32)[self.links[kept]]
        return Tree(self.points[kept], links, self.levels[kept], self.inside[kept])
