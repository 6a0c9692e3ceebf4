"""An operator M⁻¹B of Galerkin's method, where M is the mass matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from adaptgrid.integrals.operator import MAX_DENSE, Operator, SparseFactors
from adaptgrid.methods.line_elements.galerkin.far_field import FarField
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray

# Up to so many nodes it is quicker to factorise a full matrix than to iterate.
_FEW_NODES = 2_500

# A near field of which more than this share is filled is quicker to apply as a full matrix.
_DENSE_SHARE = 1 / 8

# A bound on the norm of the inverse of a mass matrix with a unit diagonal, up to degree 15.
_INVERSE_MASS_NORM = 10


class GalerkinOperator(Operator):
    """B holds the integrals of A u with the test functions of a space.

    Args:
        near: B, less what `far` adds to it.
        assemble: Returns the same operator in another space.
    """

    def __init__(
        self,
        space: GalerkinSpace,
        near: sparse.csr_array,
        assemble: Callable[[GalerkinSpace], "GalerkinOperator"],
        far: FarField | None = None,
    ) -> None:
        self.space, self.near, self.far = space, space.scaling @ near, far
        self._assemble, self._nodes = assemble, len(space.basis.nodes)

    def __call__(self, values: FloatArray) -> FloatArray:
        if self._dense:
            return self.matrix @ values
        return self.space.projection(self.near @ values + self._far_part(values))

    @cached_property
    def coarser(self) -> "GalerkinOperator":
        return self._assemble(self.space.coarser[0])

    @cached_property
    def norm(self) -> float:
        if self.has_matrix:
            return float(np.abs(self.matrix).sum(axis=1).max())
        return _INVERSE_MASS_NORM * float(abs(self.near).sum(axis=1).max())

    @cached_property
    def local_part(self) -> SparseFactors:
        """A less its far field."""
        rows = self.space.rows
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        left = sparse.csr_array(entries, shape=(self._nodes, len(rows)))
        return SparseFactors(left, self.space.mass, self.near)

    @property
    def remainder_norm(self) -> float:
        return 0.0 if self.far is None or self.has_matrix else self.norm

    @property
    def has_matrix(self) -> bool:
        sparse_and_cheap = self.far is None and self._nodes <= MAX_DENSE
        return self._nodes <= _FEW_NODES or self._dense or sparse_and_cheap

    @property
    def _dense(self) -> bool:
        return bool(self.near.nnz > _DENSE_SHARE * self._nodes**2)

    @cached_property
    def matrix(self) -> FloatArray:
        return self.space.projection(self.near.toarray() + self._far_part(np.eye(self._nodes)))

    def _far_part(self, values: FloatArray) -> FloatArray | float:
        return 0.0 if self.far is None else self.space.scaling @ self.far(values)
