"""Sparse derivatives and traces on a product of lines of panels, in any dimension."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from adaptgrid.elements.galerkin import Line, LocalOperator
from adaptgrid.integrals.operator import MAX_DENSE, Operator
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class LineProduct:
    """One `Line` for each axis, and their nodes in C order, of shape (n, d)."""

    lines: Sequence[Line]
    points: FloatArray

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def weights(self) -> list[FloatArray]:
        """For each axis, shape (n,): the weight of Lobatto's rule along it."""
        grids = np.meshgrid(*(line.weights for line in self.lines), indexing="ij")
        return [grid.ravel() for grid in grids]

    @cached_property
    def slopes(self) -> list[sparse.csr_array]:
        """For each axis, the derivative within the panels."""
        matrices = []
        for axis, line in enumerate(self.lines):
            starts = line.terms * np.arange(len(line.weights) + 1)
            own = sparse.csr_array((line.slope_rows.ravel(), line.panel_nodes.ravel(), starts))
            matrices.append(self._along(axis, own))
        return matrices

    @cached_property
    def gradients(self) -> list[sparse.csr_array]:
        """The same, with the mean of both sides at each joint."""
        return [
            self._along(axis, LocalOperator.gradient(line, 0 * line.weights).local_part)
            for axis, line in enumerate(self.lines)
        ]

    def nodes(self, axis: int, indices: IntArray) -> IntArray:
        """Return the nodes that have these `indices` along an axis."""
        return np.take(np.arange(self.size).reshape(self._shape), indices, axis).ravel()

    def face(self, axis: int, side: int) -> IntArray:
        """Return the nodes at the low (0) or the high (1) end of an axis."""
        return self.nodes(axis, np.array([-side]))

    def trace(self, axis: int, side: int) -> sparse.csr_array:
        """Return the matrix that picks them."""
        return self.picking(self.face(axis, side))

    def picking(self, nodes: IntArray) -> sparse.csr_array:
        entries = np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)
        return sparse.csr_array(entries, shape=(len(nodes), self.size))

    @property
    def _shape(self) -> list[int]:
        return [len(line.weights) for line in self.lines]

    def _along(self, axis: int, matrix: sparse.csr_array) -> sparse.csr_array:
        if (before := math.prod(self._shape[:axis])) > 1:
            matrix = sparse.kron(sparse.eye_array(before), matrix, "csr")
        if (after := math.prod(self._shape[axis + 1 :])) > 1:
            matrix = sparse.kron(matrix, sparse.eye_array(after), "csr")
        return matrix


class SparseOperator(Operator):
    """An operator that is all local, with these `entries`."""

    entries: sparse.csr_array

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.entries @ values)

    @cached_property
    def norm(self) -> float:
        return float(abs(self.entries).sum(axis=1).max())

    @property
    def local_part(self) -> sparse.csr_array:
        return self.entries

    @property
    def remainder_norm(self) -> float:
        return 0.0

    @property
    def has_matrix(self) -> bool:
        return bool(self.entries.shape[0] <= MAX_DENSE)

    @property
    def matrix(self) -> FloatArray:
        return np.asarray(self.entries.toarray())


def scaled(factors: FloatArray, rows: Any) -> Any:
    """Return the rows of a full or a sparse matrix, each times its factor."""
    if not sparse.issparse(rows):
        return factors[:, None] * rows
    rows = rows.tocsr()
    entries = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)
