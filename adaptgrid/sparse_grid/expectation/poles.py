"""The unidirectional principle: a matrix of one axis, applied along each grid line (pole) in turn.

For one axis this is exact on any product mesh, and takes a few operations per node. A product of
several is exact on a full grid; on a sparse one, each factor is interpolated before the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.jumps.trie import lexical_order
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.sparse_grid.adaptive import SparseMesh

# Smaller entries of an inverse are round-off, where the others are of the order of 1.
_ROUND_OFF = 1e-12


class Lines(NamedTuple):
    """The nodes line by line along one axis, their functions there, and where each line starts."""

    nodes: IntArray
    functions: IntArray
    starts: IntArray

    @classmethod
    def of(cls, indices: IntArray, axis: int) -> "Lines":
        others = indices.copy()
        others[:, axis] = 0
        nodes = lexical_order(others)
        changes = np.flatnonzero(np.diff(others[nodes], axis=0).any(axis=1))
        return cls(nodes, indices[nodes, axis], np.r_[0, changes + 1, len(nodes)])

    def multiply(self, matrix: sparse.csr_array, table: FloatArray) -> FloatArray:
        """Return the product of a matrix with each line of a table that has a row per node."""
        table, out = np.ascontiguousarray(table), np.empty(table.shape)
        starts, columns = (array.astype(np.int64) for array in (matrix.indptr, matrix.indices))
        _multiply(*self, starts, columns, matrix.data, table, out)
        return out


class Poles:
    """The lines of a mesh. A matrix has a row per node of its axis and a column per function."""

    def __init__(self, mesh: ProductMesh) -> None:
        self._mesh = mesh

    def apply(self, axis: int, matrix: sparse.csr_array, coefficients: FloatArray) -> FloatArray:
        """Return the coefficients of the interpolant of what `matrix` makes of a function."""
        if self._evaluations:
            matrix = self._hierarchisations[axis] @ matrix
        return self._sweep(axis, matrix, coefficients)

    def values(self, coefficients: FloatArray) -> FloatArray:
        """Return the nodal values of the function with these coefficients."""
        for axis, matrix in enumerate(self._evaluations):
            coefficients = self._sweep(axis, matrix, coefficients)
        return coefficients

    def values_after(
        self, axis: int, matrix: sparse.csr_array, coefficients: FloatArray
    ) -> FloatArray:
        """Return the `values` of what `apply` returns, with one sweep less."""
        swept = self._sweep(axis, matrix, coefficients)
        for other, evaluation in enumerate(self._evaluations):
            swept = swept if other == axis else self._sweep(other, evaluation, swept)
        return swept

    def _sweep(self, axis: int, matrix: sparse.csr_array, table: FloatArray) -> FloatArray:
        return self._lines[axis].multiply(matrix, table)

    @cached_property
    def _evaluations(self) -> Sequence[sparse.csr_array]:
        """The functions of each axis at its nodes, unless the basis is nodal."""
        bases = self._mesh.bases if isinstance(self._mesh, SparseMesh) else ()
        return [point_matrix(basis, basis.nodes) for basis in bases]

    @cached_property
    def _hierarchisations(self) -> Sequence[sparse.csr_array]:
        """Their inverses, in which a surplus takes only the values at a few ancestors."""
        from scipy.sparse.linalg import inv

        inverses = [sparse.csr_array(inv(matrix.tocsc())) for matrix in self._evaluations]
        for inverse in inverses:
            inverse.data[np.abs(inverse.data) < _ROUND_OFF] = 0.0
            inverse.eliminate_zeros()
        return inverses

    @cached_property
    def _lines(self) -> list[Lines]:
        return [Lines.of(self._mesh.indices, axis) for axis in range(len(self._mesh.bases))]


@compiled
def _multiply(
    nodes: IntArray,
    functions: IntArray,
    lines: IntArray,
    starts: IntArray,
    columns: IntArray,
    entries: FloatArray,
    table: FloatArray,
    out: FloatArray,
) -> None:
    # The coefficients of one line, among zeros for the functions that it lacks.
    spread = np.zeros(len(starts) - 1)
    for column in range(table.shape[1]):
        for line in range(len(lines) - 1):
            for i in range(lines[line], lines[line + 1]):
                spread[functions[i]] = table[nodes[i], column]
            for i in range(lines[line], lines[line + 1]):
                total = 0.0
                for j in range(starts[functions[i]], starts[functions[i] + 1]):
                    total += entries[j] * spread[columns[j]]
                out[nodes[i], column] = total
            for i in range(lines[line], lines[line + 1]):
                spread[functions[i]] = 0.0
