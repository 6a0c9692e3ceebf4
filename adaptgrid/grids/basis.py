"""The functions that a mesh uses along one axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Basis:
    """Piecewise polynomials on common cells, one function per node, constant beyond the cells.

    Attributes:
        nodes: Shape (functions,), in any order.
        edges: Shape (cells + 1,). Cell c is [edges[c], edges[c + 1]).
        expansion: Sparse, shape (cells · terms, functions). Row c · terms + k holds each
            function's coefficient of the Legendre polynomial P_k on cell c.
    """

    nodes: FloatArray
    edges: FloatArray
    expansion: sparse.csr_array

    @classmethod
    def lagrange(cls, nodes: FloatArray, edges: FloatArray, stencils: IntArray) -> "Basis":
        """Return the basis that interpolates, on cell c, at the nodes numbered `stencils[c]`."""
        cells, terms = stencils.shape
        local = 2 * (nodes[stencils] - edges[:-1, None]) / np.diff(edges)[:, None] - 1
        entries = legendre.from_values(local).ravel()
        columns = np.repeat(stencils, terms, axis=0).ravel()
        starts = terms * np.arange(cells * terms + 1)
        shape = (cells * terms, len(nodes))
        return cls(nodes, edges, sparse.csr_array((entries, columns, starts), shape=shape))

    @classmethod
    def joined(cls, pieces: Sequence["Basis"]) -> "Basis":
        """Return the functions of bases that lie end to end, each zero outside its own cells."""
        terms = max(piece.terms for piece in pieces)
        blocks = [
            sparse.kron(sparse.eye_array(len(p.edges) - 1), sparse.eye_array(terms, p.terms), "csr")
            @ p.expansion
            for p in pieces
        ]
        edges = np.concatenate([pieces[0].edges[:1], *(piece.edges[1:] for piece in pieces)])
        nodes = np.concatenate([piece.nodes for piece in pieces])
        return cls(nodes, edges, sparse.csr_array(sparse.block_diag(blocks, format="csr")))

    @property
    def terms(self) -> int:
        """The number of Legendre coefficients on each cell."""
        return int(self.expansion.shape[0]) // (len(self.edges) - 1)

    def combine(self, coefficients: FloatArray) -> Piecewise:
        """Return the sums of the functions with `coefficients` of shape (functions, m)."""
        expanded = self.expansion @ coefficients
        return Piecewise(self.edges, expanded.reshape(-1, self.terms, coefficients.shape[1]))

    def gather(self, weights: FloatArray) -> FloatArray:
        """Turn weights on the Legendre coefficients, (n, cells · terms), into (n, functions)."""
        gathered: FloatArray = weights @ self.expansion
        return gathered

    def by_cell(self) -> tuple[IntArray, FloatArray]:
        """Return the functions that live on each cell, (cells, s), and their coefficients there.

        The coefficients have shape (cells, terms, s). They are zero where a cell has fewer than s.
        """
        entries = self.expansion.tocoo()
        cell, degree = np.divmod(entries.row.astype(np.int64), self.terms)
        pairs, pair = np.unique(cell * len(self.nodes) + entries.col, return_inverse=True)
        owner, function = np.divmod(pairs, len(self.nodes))
        slot = np.arange(len(pairs)) - np.searchsorted(owner, owner)
        stencils = np.zeros((len(self.edges) - 1, slot.max() + 1), dtype=np.int64)
        shapes = np.zeros((len(stencils), self.terms, stencils.shape[1]))
        stencils[owner, slot] = function
        np.add.at(shapes, (cell, degree, slot[pair]), entries.data)
        return stencils, shapes
