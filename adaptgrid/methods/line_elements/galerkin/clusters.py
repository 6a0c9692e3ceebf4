"""The cluster tree of a hierarchical matrix, and its partition of all pairs of cells."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.line_elements.galerkin.line_kernel import LineKernel
from adaptgrid.methods.line_elements.galerkin.near_field import Pairs
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# Two clusters are far apart from this share of the longer one's length on. It is a little below 1,
# so that halves with an odd number of equal cells still are, with one cluster between them.
_SEPARATION = 0.8


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """Runs of cells, each halved by length until few cells are left. The root comes first.

    Attributes:
        first: Each cluster's first cell.
        stop: The cell after its last.
        child: The lower of its two children, which the upper one follows; 0 for a leaf.
    """

    edges: FloatArray
    first: IntArray
    stop: IntArray
    child: IntArray

    @classmethod
    def of(cls, edges: FloatArray, leaf_cells: int) -> "ClusterTree":
        first, stop, children, count = [np.array([0])], [np.array([len(edges) - 1])], [], 1
        while len(first[-1]):
            split = stop[-1] - first[-1] > leaf_cells
            children.append(np.where(split, count + 2 * (np.cumsum(split) - 1), 0))
            low, high = first[-1][split], stop[-1][split]
            middle = (edges[low] + edges[high]) / 2
            cut = np.searchsorted(edges, middle)
            cut = np.clip(cut - (edges[cut] - middle > middle - edges[cut - 1]), low + 1, high - 1)
            first.append(np.column_stack([low, cut]).ravel())
            stop.append(np.column_stack([cut, high]).ravel())
            count += 2 * len(cut)
        return cls(edges, np.concatenate(first), np.concatenate(stop), np.concatenate(children))

    @property
    def low(self) -> FloatArray:
        return self.edges[self.first]

    @property
    def high(self) -> FloatArray:
        return self.edges[self.stop]

    def partition(
        self, kernel: LineKernel, tested: BoolArray, *, periodic: bool
    ) -> tuple[Pairs, Pairs]:
        """Return the pairs of cells that are near each other, and those of clusters far apart.

        Pairs are left out if no jump joins them, or if they hold no `tested` cell.
        """
        low, high, before = self.low, self.high, np.append(0, np.cumsum(tested))
        lengths, wanted, leaf = high - low, before[self.stop] > before[self.first], self.child == 0
        roots = np.zeros(1 + periodic, dtype=np.int64)
        pairs, near, far = Pairs(roots, roots, np.arange(len(roots)) > 0), [], []
        while len(pairs.lower):
            gaps, lower, upper = pairs.gaps(low, high, self.edges), pairs.lower, pairs.upper
            keep = (gaps < kernel.reach) & (wanted[lower] | wanted[upper])
            keep &= pairs.around | (high[upper] > low[lower])
            pairs, gaps, lower, upper = pairs[keep], gaps[keep], lower[keep], upper[keep]
            apart = gaps >= _SEPARATION * np.maximum(lengths[lower], lengths[upper])
            for half in (kernel.up, kernel.down):
                apart &= half.is_smooth(gaps, gaps + lengths[lower] + lengths[upper])
            leaves = leaf[lower] & leaf[upper]
            far.append(pairs[apart])
            near.append(pairs[~apart & leaves])
            pairs = self._halved(pairs[~apart & ~leaves], lengths)
        return self._cells(Pairs.joined(near)), Pairs.joined(far)

    def _halved(self, pairs: Pairs, lengths: FloatArray) -> Pairs:
        """Split each cluster that is no leaf, unless the other can be split and is far longer."""
        sizes = np.where(self.child > 0, lengths, 0.0)
        below, above = sizes[pairs.lower], sizes[pairs.upper]
        splits = below > _SEPARATION * above, above > _SEPARATION * below
        parts = []
        for one, other in np.ndindex(2, 2):
            lower = np.where(splits[0], self.child[pairs.lower] + one, pairs.lower)
            upper = np.where(splits[1], self.child[pairs.upper] + other, pairs.upper)
            exists = (splits[0] | (one == 0)) & (splits[1] | (other == 0))
            parts.append(Pairs(lower, upper, pairs.around)[exists])
        return Pairs.joined(parts)

    def _cells(self, pairs: Pairs) -> Pairs:
        sizes = self.stop - self.first
        counts = sizes[pairs.lower] * sizes[pairs.upper]
        owner = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        lower, upper = np.divmod(within, sizes[pairs.upper][owner])
        lower += self.first[pairs.lower][owner]
        upper += self.first[pairs.upper][owner]
        cells = Pairs(lower, upper, pairs.around[owner])
        return cells[cells.around | (upper > lower)]
