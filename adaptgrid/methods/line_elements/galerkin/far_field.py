"""The jumps between clusters that are far apart, by the fast multipole method (an H² matrix).

The multipole expansion of a cluster is the projection of u onto Legendre polynomials, and its local
expansion is the polynomial that all far jumps from it add up to. Every pass is a sparse matrix.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.methods.line_elements.galerkin.cell_pairs import smooth_cells
from adaptgrid.methods.line_elements.galerkin.clusters import ClusterTree
from adaptgrid.methods.line_elements.galerkin.line_kernel import LineKernel
from adaptgrid.methods.line_elements.galerkin.near_field import Pairs, once_per_shape
from adaptgrid.numerics import legendre
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class FarField:
    """∫∫ v(x) u(y) γ(y − x), as `gather` · `passes`⁻¹ · `spread`.

    Attributes:
        spread: From nodal values to the leaves' multipole expansions.
        passes: The factors of a unit lower triangular matrix, whose solve goes upwards, across and
            downwards through the tree.
        gather: From the leaves' local expansions to their integrals with the test functions.
        departures: ∫∫ v(x) u(x) γ(y − x), which the jump term takes off.
    """

    spread: sparse.csr_array
    passes: SparseLU
    gather: sparse.csr_array
    departures: sparse.csr_array

    @classmethod
    def of(
        cls, kernel: LineKernel, basis: Basis, tree: ClusterTree, pairs: Pairs, terms: int
    ) -> "FarField":
        """Return the far field of `pairs`, with expansions of so many `terms`."""
        norms = ((tree.high - tree.low)[:, None] / (2 * np.arange(terms) + 1)).ravel()
        mass, inverse = sparse.diags_array(norms), sparse.diags_array(1 / norms)
        on_cells, downward = _restrictions(tree, basis, terms)
        widths = np.diff(basis.edges)
        cell_mass = (widths[:, None] / (2 * np.arange(basis.terms) + 1)).ravel()
        truncated = _blocks(on_cells.data[:, : basis.terms], on_cells.indices, len(tree.first))
        gather = basis.expansion.T @ sparse.diags_array(cell_mass) @ truncated
        upward = inverse @ downward.T @ mass
        across = inverse @ _interactions(kernel, tree, pairs, terms)

        # Multipoles are numbered from the leaves up, which makes the passes triangular.
        size, backwards = len(norms), np.arange(len(norms))[::-1]
        identity = sparse.eye_array(size, format="csr")
        passes = sparse.block_array(
            [
                [(identity - upward).tocsr()[backwards][:, backwards], None],
                [-across.tocsr()[:, backwards], identity - downward],
            ],
            format="csc",
        )
        empty = sparse.csr_array((size, len(basis.nodes)))
        spread = sparse.vstack([(inverse @ gather.T).tocsr()[backwards], empty], "csr")
        factors = SparseLU(passes, "NATURAL", pivot_share=0.0, relax=1, panel_size=1)
        rates = factors.solve(spread @ np.ones(len(basis.nodes)))[size:]
        departures = _weighted_mass(basis, (on_cells @ rates).reshape(len(widths), terms))
        return cls(spread, factors, sparse.hstack([empty.T, gather], "csr"), departures)

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.gather @ self.passes.solve(self.spread @ values))


def _restrictions(tree: ClusterTree, basis: Basis, terms: int) -> tuple[Any, sparse.csr_array]:
    """Return the matrices that restrict polynomials: from leaves to cells, and to children."""
    low, high, edges = tree.low, tree.high, basis.edges
    leaves = np.flatnonzero(tree.child == 0)
    leaves = leaves[np.argsort(tree.first[leaves])]
    leaf = np.repeat(leaves, (tree.stop - tree.first)[leaves])
    parent = np.append(0, np.repeat(np.flatnonzero(tree.child), 2))
    to_children = _restricted(low[parent], high[parent], low, high, terms)
    to_children[0] = 0.0
    to_cells = _restricted(low[leaf], high[leaf], edges[:-1], edges[1:], terms)
    downward = _blocks(to_children, parent, len(low)).tocsr()
    downward.eliminate_zeros()
    return _blocks(to_cells, leaf, len(low)), downward


def _restricted(
    low: FloatArray, high: FloatArray, start: FloatArray, stop: FloatArray, terms: int
) -> FloatArray:
    """Return the Legendre coefficients on [start, stop] of each polynomial on [low, high]."""
    offsets = (start - low)[:, None] + (stop - start)[:, None] * (1 + legendre.gauss(terms)[0]) / 2
    table = legendre.vandermonde(2 * offsets / (high - low)[:, None] - 1, terms)
    return np.triu(legendre.from_gauss(terms) @ table)


def _blocks(entries: FloatArray, columns: IntArray, count: int) -> Any:
    """Return the matrix with one block in each row of blocks, among `count` columns of them."""
    rows, height, width = entries.shape
    blocks = np.ascontiguousarray(entries), columns, np.arange(rows + 1)
    return sparse.bsr_array(blocks, shape=(rows * height, count * width))


def _interactions(
    kernel: LineKernel, tree: ClusterTree, pairs: Pairs, terms: int
) -> sparse.csr_array:
    """Return ∫∫ P_a(x) P_b(y) γ(y − x) for the pairs of clusters, both ways."""
    lengths, gaps = tree.high - tree.low, pairs.gaps(tree.low, tree.high, tree.edges)
    degrees, size = np.arange(terms), len(lengths) * terms
    total = sparse.csr_array((size, size))
    for sign, half, start, end in (
        (1.0, kernel.up, pairs.lower, pairs.upper),
        (-1.0, kernel.down, pairs.upper, pairs.lower),
    ):
        integrals = partial(smooth_cells, half, terms=terms)
        blocks = once_per_shape(integrals, lengths[start], lengths[end], gaps)[:, :, :terms]
        blocks = blocks * sign ** (degrees[:, None] + degrees)
        rows, columns = np.broadcast_arrays(
            terms * start[:, None, None] + degrees[:, None], terms * end[:, None, None] + degrees
        )
        # Products of a higher degree are as small as what the expansions leave out.
        kept = degrees[:, None] + degrees < terms
        entries = blocks[:, kept].ravel(), (rows[:, kept].ravel(), columns[:, kept].ravel())
        total = total + sparse.csr_array(entries, shape=(size, size))
    return total


def _weighted_mass(basis: Basis, weight: FloatArray) -> sparse.csr_array:
    """Return ∫ v u w for a w with the given Legendre coefficients on each cell."""
    cells, terms = weight.shape
    z, gauss = legendre.gauss(basis.terms + terms // 2)
    table = legendre.vandermonde(z, basis.terms)
    masses = weight @ legendre.vandermonde(z, terms).T * gauss * np.diff(basis.edges)[:, None] / 2
    entries = np.tensordot(masses, table[:, :, None] * table[:, None], 1)
    by_cell = _blocks(entries, np.arange(cells), cells).tocsr()
    return sparse.csr_array(basis.expansion.T @ by_cell @ basis.expansion)
