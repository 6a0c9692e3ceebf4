"""The trial and test functions of Galerkin's method on any mesh of a line."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.weights import line_basis
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.problem.model import Model

# A coarser space has one node for so many. The near field joins nodes that are up to two leaves of
# the cluster tree apart, so it resolves what that space cannot.
_COARSENING = 8

# What is left of sums that cancel when hierarchical functions are turned into nodal ones.
_CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class GalerkinSpace:
    """One function for each node, which is 1 there and 0 at the others.

    Attributes:
        rows: The nodes of the test functions.
    """

    model: Model
    basis: Basis
    rows: IntArray

    @classmethod
    def of(cls, discretisation: Discretisation[ProductMesh]) -> "GalerkinSpace":
        model, mesh, rows = discretisation.model, discretisation.mesh, discretisation.moving
        basis = line_basis(mesh)
        if mesh.coefficients(mesh.points) is not mesh.points:
            basis = _nodal(basis)
        if discretisation.region.broken and (model.conservative or not model.boundary.given.all()):
            for face in model.box[0]:
                basis = _without_slivers(basis, face, 2 * discretisation.region.gap(0))
        # Nothing moves the functions that reach to infinity.
        ends = np.array([basis.nodes.argmin(), basis.nodes.argmax()])
        unbounded = (model.boundary.open | model.boundary.given)[0]
        return cls(model, basis, np.setdiff1d(rows, ends[unbounded]))

    @property
    def periodic(self) -> bool:
        return bool(self.model.boundary.periodic[0])

    @cached_property
    def coarser(self) -> tuple["GalerkinSpace", IntArray]:
        """The space of the hat functions on a few of the nodes, and those nodes."""
        order = np.argsort(self.basis.nodes, kind="stable")
        moves, kept = np.isin(order, self.rows), np.arange(len(order)) % _COARSENING == 0
        # A wall keeps its outer node alone, since the inner one is at almost the same place.
        walls = np.flatnonzero(moves[1:] != moves[:-1])
        kept[walls], kept[walls + 1] = ~moves[walls], ~moves[walls + 1]
        kept[[0, -1]] = True
        chosen = order[kept]
        chosen = chosen[np.diff(self.basis.nodes[chosen], prepend=-np.inf) > 0]
        edges = np.concatenate(
            [self.basis.edges[:1], self.basis.nodes[chosen[1:-1]], self.basis.edges[-1:]]
        )
        hats = Basis.lagrange(edges, edges, np.arange(len(edges) - 1)[:, None] + np.arange(2))
        return GalerkinSpace(self.model, hats, np.flatnonzero(np.isin(chosen, self.rows))), chosen

    @cached_property
    def tested(self) -> BoolArray:
        """The cells on which a test function lives."""
        sizes = abs(self.basis.expansion[:, self.rows]).sum(axis=1)
        return np.asarray(sizes.reshape(-1, self.basis.terms).any(axis=1))

    @cached_property
    def scaling(self) -> sparse.csr_array:
        """Picks the rows, each over its function's mass, so that cells of all sizes count alike."""
        entries = 1 / self._whole_mass.diagonal()[self.rows], (np.arange(len(self.rows)), self.rows)
        return sparse.csr_array(entries, shape=(len(self.rows), len(self.basis.nodes)))

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The scaled mass matrix of the test functions."""
        return (self.scaling @ self._whole_mass)[:, self.rows]

    def projection(self, integrals: FloatArray) -> FloatArray:
        """Return the nodal values that have these scaled integrals with the test functions."""
        values = np.zeros((len(self.basis.nodes), integrals.shape[1]))
        values[self.rows] = self._mass_factors.solve(integrals)
        return values

    @cached_property
    def _whole_mass(self) -> sparse.csr_array:
        basis = self.basis
        norms = np.diff(basis.edges)[:, None] / (2 * np.arange(basis.terms) + 1)
        weighted = sparse.diags_array(norms.ravel()) @ basis.expansion
        return sparse.csr_array(basis.expansion.T @ weighted)

    @cached_property
    def _mass_factors(self) -> SparseLU:
        return SparseLU(self.mass)


def _without_slivers(basis: Basis, face: float, width: float) -> Basis:
    """Return the functions less the cells within `width` of a face, across which they may jump."""
    near = np.abs(basis.edges - face) <= width
    kept = np.append(True, ~(near[:-1] & near[1:]))
    return Basis(basis.nodes, basis.edges[kept], basis.expansion[np.repeat(kept[1:], basis.terms)])


def _nodal(basis: Basis) -> Basis:
    """Return the nodal functions that span the same space as hierarchical ones."""
    edges, terms, count = basis.edges, basis.terms, len(basis.nodes)
    cell = np.searchsorted(edges[1:-1], basis.nodes, side="right")
    table = legendre.vandermonde(2 * (basis.nodes - edges[cell]) / np.diff(edges)[cell] - 1, terms)
    columns = (terms * cell[:, None] + np.arange(terms)).ravel()
    entries, shape = (table.ravel(), columns, terms * np.arange(count + 1)), basis.expansion.shape
    at_nodes = _pruned(sparse.csr_array(entries, shape=(count, shape[0])) @ basis.expansion)
    # That matrix is unit triangular by levels. Each Newton–Schulz step doubles the levels that the
    # inverse is right for, and no node has more ancestors than its row has entries.
    inverse = sparse.eye_array(count, format="csr")
    for _ in range(int(np.diff(at_nodes.indptr).max()).bit_length() + 1):
        inverse = _pruned(2 * inverse - _pruned(inverse @ at_nodes) @ inverse)
    return Basis(basis.nodes, edges, _pruned(basis.expansion @ inverse))


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < _CANCELLED] = 0.0
    matrix.eliminate_zeros()
    return matrix
