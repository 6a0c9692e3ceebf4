"""The one-jump expectation on a large mesh of one dimension, in linear time and memory.

This is the fast multipole method by polynomial interpolation. Cells and points are gathered into
trees of clusters. Where the kernel is one smooth piece between two clusters, each is replaced by a
few proxy points. The near field, along the kernel's breaks, is integrated cell by cell.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.integrals.jumps.weights import cell_weights, joined_ranges, mass_beyond
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.piecewise import locate
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

#: The most weights of the near field: 2.4 GB with their indices.
MAX_WEIGHTS = 200_000_000

# The small matrices at a time, so that their temporaries stay in the cache.
_BATCH = 2048

# The coefficients in a leaf of cells: up to twice its proxies, so near and far field cost alike.
_LEAF_COEFFICIENTS = 32

# The points in a leaf of points: about as many as its proxies, for the same reason.
_LEAF_POINTS = 12

# The widest leaf of cells, as a share of the kernel's bulk. A wider one would be near to every
# point, and all its cells would be integrated for each.
_LEAF_SHARE = 1 / 4

# A probability of leaving the mesh that is below round-off.
_NEGLIGIBLE = 1e-17


class MultipoleSum:
    """The map from a basis's coefficients to E[v(x + e)] at the increasing points `x`."""

    def __init__(self, line: PiecewiseDensity, basis: Basis, x: FloatArray) -> None:
        edges, terms = basis.edges, basis.terms
        leaf = max(1, _LEAF_COEFFICIENTS // terms)
        cells = _Tree.over(edges[:-1], edges[1:], leaf, _LEAF_SHARE * line.spread)
        points = _Tree.over(x, x, _LEAF_POINTS, np.inf)
        pairs = _interaction_lists(
            points.ends, points.children, cells.ends, cells.children, line.edges, line.rough
        )
        far, near = pairs[pairs[:, 2] == 1], pairs[pairs[:, 2] == 0]
        self._expansion, self._terms = basis.expansion, terms
        self._near = _near_matrix(line, basis, x, points.items[near[:, 0]], cells.items[near[:, 1]])

        self._sizes = len(cells.ends), len(points.ends), len(x)
        self._passes = (
            _Pass(_moments(cells, edges, terms), np.arange(len(edges) - 1), cells.leaves),
            cells.transfers().transposed(),
            _Pass(
                _couplings(line, points.ends[far[:, 0]], cells.ends[far[:, 1]]),
                far[:, 1].copy(),
                far[:, 0].copy(),
            ),
            points.transfers(),
            _Pass(
                points.cardinals(points.leaves, x, np.zeros((len(x), 1))),
                points.leaves,
                np.arange(len(x)),
            ),
        )

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        expanded = self._expansion @ coefficients
        total: FloatArray = self._near @ expanded
        cells_to_leaves, upward, translation, downward, leaves_to_points = self._passes
        for column in range(total.shape[1]):
            moments, field = (np.zeros((size, TERMS)) for size in self._sizes[:2])
            values = np.zeros((self._sizes[2], 1))
            by_cell = np.ascontiguousarray(expanded[:, column]).reshape(-1, self._terms)
            cells_to_leaves(by_cell, moments)
            upward(moments, moments)
            translation(moments, field)
            downward(field, field)
            leaves_to_points(field, values)
            total[:, column] += values[:, 0]
        return total


@dataclass(frozen=True, eq=False)
class _Pass:
    """Small matrix products, done in order: row `to[b]` gains `matrices[b]` times row `of[b]`."""

    matrices: FloatArray
    of: IntArray
    to: IntArray

    def __call__(self, source: FloatArray, target: FloatArray) -> None:
        _accumulate(self.matrices, self.of, self.to, source, target)

    def transposed(self) -> "_Pass":
        matrices = self.matrices.swapaxes(1, 2)[::-1].copy()
        return _Pass(matrices, self.to[::-1].copy(), self.of[::-1].copy())


@dataclass(frozen=True, eq=False)
class _Tree:
    """Clusters of consecutive intervals. A parent comes before its two children.

    Attributes:
        items: Shape (clusters, 2): the range of intervals in each.
        children: The first child of each, or −1.
        ends: Shape (clusters, 2).
        leaves: For each interval, the smallest cluster that holds it.
    """

    items: IntArray
    children: IntArray
    ends: FloatArray
    leaves: IntArray

    @classmethod
    def over(cls, low: FloatArray, high: FloatArray, leaf: int, widest: float) -> "_Tree":
        table = _split(low, high, leaf, widest)
        items, children = table[:, :2], table[:, 2].copy()
        leaves = np.flatnonzero(children < 0)
        leaves = leaves[np.argsort(items[leaves, 0])]
        ends = np.column_stack([low[items[:, 0]], high[items[:, 1] - 1]])
        return cls(items, children, ends, np.repeat(leaves, np.diff(items[leaves]).ravel()))

    @property
    def widths(self) -> FloatArray:
        return self.ends[:, 1] - self.ends[:, 0]

    def cardinals(self, clusters: IntArray, start: FloatArray, steps: FloatArray) -> FloatArray:
        """Return the clusters' Lagrange polynomials at start + steps, as (n, steps, TERMS)."""
        distances = (start - self.ends[clusters, 0])[:, None] + steps
        z = 2 * distances / np.maximum(self.widths[clusters], 1e-300)[:, None] - 1
        flat = legendre.vandermonde(z.ravel(), TERMS) @ legendre.from_gauss(TERMS)
        return flat.reshape(*z.shape, TERMS)

    def transfers(self) -> _Pass:
        """Return the pass that interpolates from each parent's proxies to its children's."""
        parents = np.flatnonzero(self.children >= 0)
        children = (self.children[parents, None] + np.arange(2)).ravel()
        parents = np.repeat(parents, 2)
        steps = np.multiply.outer(self.widths[children], (1 + legendre.gauss(TERMS)[0]) / 2)
        return _Pass(self.cardinals(parents, self.ends[children, 0], steps), parents, children)


def _moments(cells: _Tree, edges: FloatArray, terms: int) -> FloatArray:
    """Return each cell's integrals of its leaf's cardinals against its Legendre polynomials."""
    z, w = legendre.gauss((TERMS + terms + 1) // 2)
    rule = w[:, None] / 2 * legendre.vandermonde(z, terms)
    starts, widths = edges[:-1], np.diff(edges)[:, None]
    moments = np.empty((len(starts), TERMS, terms))
    for first in range(0, len(starts), _BATCH):
        rows = slice(first, first + _BATCH)
        cardinals = cells.cardinals(cells.leaves[rows], starts[rows], widths[rows] * (1 + z) / 2)
        moments[rows] = cardinals.swapaxes(1, 2) @ rule * widths[rows, :, None]
    return moments


def _couplings(line: PiecewiseDensity, points: FloatArray, cells: FloatArray) -> FloatArray:
    """Return the kernel between the proxies of pairs of clusters, whose ends are given."""
    proxies = (1 + legendre.gauss(TERMS)[0]) / 2
    couplings = np.empty((len(points), TERMS, TERMS))
    for first in range(0, len(points), _BATCH):
        rows = slice(first, first + _BATCH)
        offsets = (cells[rows, :1] - points[rows, :1] + np.diff(cells[rows]) * proxies)[:, None]
        couplings[rows] = line(offsets - (np.diff(points[rows]) * proxies)[:, :, None])
    return couplings


def _near_matrix(
    line: PiecewiseDensity, basis: Basis, x: FloatArray, points: IntArray, cells: IntArray
) -> sparse.csr_array:
    """Return the weights between each range of points and its range of cells, and beyond."""
    terms, size = basis.terms, basis.expansion.shape[0]
    counts = np.diff(points).ravel()
    if (needed := terms * int(counts @ np.diff(cells).ravel())) > MAX_WEIGHTS:
        raise InputError(
            f"a kernel with {len(line.breaks):,} breaks on {len(x):,} nodes needs {needed:,} "
            f"weights, and the limit is {MAX_WEIGHTS:,}. Use fewer nodes or a smoother kernel."
        )
    rows = joined_ranges(points[:, 0], counts)
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    first, stop = np.repeat(cells, counts, axis=0)[order].T.copy()
    weights = cell_weights(line, basis.edges, terms, x[rows], first, stop)
    lengths = terms * (stop - first)
    starts = np.append(0, np.cumsum(lengths))[np.searchsorted(rows, np.arange(len(x) + 1))]
    near = sparse.csr_array(
        (weights.ravel(), joined_ranges(terms * first, lengths), starts), shape=(len(x), size)
    )
    beyond = np.column_stack(mass_beyond(line, basis.edges, x))
    columns = np.r_[:terms, size - terms : size]
    ends = sparse.csr_array((legendre.at_ends(terms).ravel(), columns, [0, terms, 2 * terms]))
    return near + sparse.csr_array(np.where(np.abs(beyond) > _NEGLIGIBLE, beyond, 0.0)) @ ends


@compiled
def _split(low: FloatArray, high: FloatArray, leaf: int, widest: float) -> IntArray:
    """Return the first interval, the end and the first child of each cluster."""
    table = np.empty((2 * len(low), 3), dtype=np.int64)
    table[0, 0], table[0, 1] = 0, len(low)
    cluster, count = 0, 1
    while cluster < count:
        first, stop = table[cluster, 0], table[cluster, 1]
        table[cluster, 2] = -1
        if stop - first > (leaf if high[stop - 1] - low[first] <= widest else 1):
            middle = locate(low, (low[first] + high[stop - 1]) / 2) + 1
            middle = min(max(middle, first + 1), stop - 1)
            table[cluster, 2] = count
            table[count, 0], table[count, 1] = first, middle
            table[count + 1, 0], table[count + 1, 1] = middle, stop
            count += 2
        cluster += 1
    return table[:count]


@compiled
def _interaction_lists(
    points: FloatArray,
    point_children: IntArray,
    cells: FloatArray,
    cell_children: IntArray,
    joints: FloatArray,
    rough: BoolArray,
) -> IntArray:
    """Return the pairs of clusters that interact, with a 1 where proxies can stand in for both."""
    pairs = [(0, 0, 0)][:0]
    pending = [(0, 0)]
    while len(pending):
        p, c = pending.pop()
        low, high = cells[c, 0] - points[p, 1], cells[c, 1] - points[p, 0]
        if high <= joints[0] or low >= joints[-1]:
            continue
        smooth = not (low < joints[0] and rough[0])
        panel = locate(joints, low)
        while smooth and panel < len(joints) - 1 and joints[panel] < high:
            smooth = high - low <= joints[panel + 1] - joints[panel]
            smooth = smooth and not (rough[panel + 1] and joints[panel + 1] < high)
            panel += 1
        points_wider = points[p, 1] - points[p, 0] > cells[c, 1] - cells[c, 0]
        if smooth or (point_children[p] < 0 and cell_children[c] < 0):
            pairs.append((p, c, int(smooth)))
        elif cell_children[c] < 0 or (point_children[p] >= 0 and points_wider):
            pending.append((point_children[p], c))
            pending.append((point_children[p] + 1, c))
        else:
            pending.append((p, cell_children[c]))
            pending.append((p, cell_children[c] + 1))
    table = np.empty((len(pairs), 3), dtype=np.int64)
    for row in range(len(pairs)):
        table[row, 0], table[row, 1], table[row, 2] = pairs[row]
    return table


@compiled
def _accumulate(
    matrices: FloatArray, of: IntArray, to: IntArray, source: FloatArray, target: FloatArray
) -> None:
    for b in range(len(matrices)):
        vector, out = source[of[b]], target[to[b]]
        for i in range(matrices.shape[1]):
            total = 0.0
            for j in range(matrices.shape[2]):
                total += matrices[b, i, j] * vector[j]
            out[i] += total
