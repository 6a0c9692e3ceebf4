"""The one-jump expectation v ↦ E[v(x + e)] at the nodes of a mesh, in independent blocks."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.numerics.workers import Workers


@dataclass(frozen=True, eq=False)
class Block:
    """A share of the expectation at some nodes. Where blocks overlap, their shares add up.

    Attributes:
        rows: The nodes, each at most once.
        apply: From the mesh's coefficients (n, m) to the share (len(rows), m). It pickles, holds
            only arrays, and keeps no state between calls, so any worker can run or rerun it.
    """

    rows: IntArray
    apply: Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Matrix:
    """A dense or sparse matrix, as a map."""

    entries: FloatArray | sparse.csr_array

    def __call__(self, values: FloatArray) -> FloatArray:
        product: FloatArray = self.entries @ values
        return product


class BlockSum:
    """The sum of blocks, as a map from nodal values to nodal values. It is 0 where none applies."""

    def __init__(
        self, mesh: ProductMesh, blocks: Sequence[Block], executor: Executor | None
    ) -> None:
        self._mesh, self._rows = mesh, [_as_slice(block.rows) for block in blocks]
        self._workers = Workers([block.apply for block in blocks], executor)

    def __call__(self, values: FloatArray) -> FloatArray:
        shares = self._workers(np.ascontiguousarray(self._mesh.coefficients(values)))
        total = np.zeros(values.shape)
        for rows, share in zip(self._rows, shares, strict=True):
            total[rows] += share
        return total


class TransitionOperator:
    """The expectation after exactly one jump: the linear map P from nodal values to nodal values.

    What the blocks lose of a constant stays at the node. That is all of it at a node where paths
    have stopped, the jumps that a wall prevents, and errors that λT would otherwise multiply.
    A forward equation gives its own share that is to `stay`, in shape (n, 1).
    """

    def __init__(
        self,
        mesh: ProductMesh,
        blocks: Sequence[Block],
        executor: Executor | None,
        stay: FloatArray | None = None,
    ) -> None:
        self._moved = BlockSum(mesh, blocks, executor)
        self._stay = 1 - self._moved(np.ones((len(mesh.points), 1))) if stay is None else stay

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._moved(values) + self._stay * values


def _as_slice(rows: IntArray) -> IntArray | slice:
    """Return consecutive rows as a slice, which is several times quicker to add into."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows
