"""The functions that a mesh uses along one axis."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.core import legendre
from adaptgrid.core.piecewise import Piecewise
from adaptgrid.core.types import FloatArray, IntArray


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

    @property
    def terms(self) -> int:
        """The number of Legendre coefficients on each cell."""
        return int(self.expansion.shape[0]) // (len(self.edges) - 1)

    def combine(self, coefficients: FloatArray) -> Piecewise:
        """Return the sums of the functions with `coefficients` of shape (functions, m)."""
        expanded = self.expansion @ coefficients
        return Piecewise(self.edges, expanded.reshape(-1, self.terms, coefficients.shape[1]))
