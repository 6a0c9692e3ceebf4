"""The trial and test functions of Galerkin's method on any mesh of a line, and operators M⁻¹B."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from adaptgrid.core.types import BoolArray, FloatArray, IntArray
from adaptgrid.grids import legendre
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.fractional.far_field import FarField
from adaptgrid.operators.jumps.line import line_basis
from adaptgrid.operators.operator import MAX_DENSE, Operator, SparseFactors
from adaptgrid.problem.exteriors import NoFlux, Periodic

# Up to so many nodes a full matrix is quicker to factorise than sparse factors are.
_FEW_NODES = 1_000

# So is one of which more than this share is filled.
_DENSE_SHARE = 1 / 8

# A bound on the norm of the inverse of a mass matrix with a unit diagonal, up to degree 15.
_INVERSE_MASS_NORM = 10

# What is left of sums that cancel when hierarchical functions are turned into nodal ones.
_CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class GalerkinSpace:
    """One function for each node, which is 1 there and 0 at the others."""

    discretisation: Discretisation[ProductMesh]

    @property
    def periodic(self) -> bool:
        return isinstance(self.discretisation.model.exterior, Periodic)

    @property
    def walled(self) -> bool:
        return isinstance(self.discretisation.model.exterior, NoFlux)

    @cached_property
    def basis(self) -> Basis:
        mesh = self.discretisation.mesh
        basis = line_basis(mesh)
        return basis if mesh.coefficients(mesh.points) is mesh.points else _nodal(basis)

    @cached_property
    def rows(self) -> IntArray:
        """The test functions. Those that reach to infinity are none, since nothing moves them."""
        moving, nodes = self.discretisation.moving, self.basis.nodes
        if self.periodic or self.walled:
            return moving
        return np.setdiff1d(moving, [nodes.argmin(), nodes.argmax()])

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
    def _mass_factors(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.mass.tocsc())


class GalerkinOperator(Operator):
    """M⁻¹B, where B holds the integrals of A u with the functions of a space.

    Args:
        near: B, less what `far` adds to it.
    """

    def __init__(
        self, space: GalerkinSpace, near: sparse.csr_array, far: FarField | None = None
    ) -> None:
        self._space, self._near, self._far = space, space.scaling @ near, far
        self._nodes = len(space.basis.nodes)

    def __call__(self, values: FloatArray) -> FloatArray:
        if self._dense:
            return self.matrix @ values
        return self._space.projection(self._near @ values + self._far_part(values))

    @cached_property
    def norm(self) -> float:
        if self.has_matrix:
            return float(np.abs(self.matrix).sum(axis=1).max())
        return _INVERSE_MASS_NORM * float(abs(self._near).sum(axis=1).max())

    @cached_property
    def local_part(self) -> SparseFactors:
        """All of A. The further unknowns are A u itself, and the expansions of the far field."""
        middle, right, rows = self._space.mass, self._near, self._space.rows
        if (far := self._far) is not None:
            blocks = [[middle, -self._space.scaling @ far.gather], [None, far.passes]]
            middle = sparse.block_array(blocks, format="csr")
            right = sparse.vstack([right, far.spread], "csr")
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        left = sparse.csr_array(entries, shape=(self._nodes, right.shape[0]))
        return SparseFactors(left, middle, right)

    @property
    def remainder_norm(self) -> float:
        return 0.0

    @property
    def has_matrix(self) -> bool:
        sparse_and_cheap = self._far is None and self._nodes <= MAX_DENSE
        return self._nodes <= _FEW_NODES or self._dense or sparse_and_cheap

    @property
    def _dense(self) -> bool:
        return bool(self._near.nnz > _DENSE_SHARE * self._nodes**2)

    @cached_property
    def matrix(self) -> FloatArray:
        return self._space.projection(self._near.toarray() + self._far_part(np.eye(self._nodes)))

    def _far_part(self, values: FloatArray) -> FloatArray | float:
        return 0.0 if self._far is None else self._space.scaling @ self._far(values)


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
