"""Products of one matrix per axis between the nodes of a sparse grid and a full table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from adaptgrid.integrals.jumps.trie import Trie, lexical_order, narrowed
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import FloatArray, IntArray

# The partial sums at a time: 4 MB, which stay in the cache.
_TABLE = 2**19

# The fewest coordinates of the first axis in a batch, to spread the cost of its calls.
_LEAST_BATCH = 32

# The multiplications from which a call to BLAS beats the compiled loop.
_BLAS_FROM = 10_000


@dataclass(frozen=True, eq=False)
class Skyline:
    """A matrix in skyline storage: row i is zero but for consecutive columns from `first[i]`."""

    width: int
    first: IntArray
    starts: IntArray
    entries: FloatArray

    @classmethod
    def full(cls, matrix: FloatArray) -> "Skyline":
        height, width = matrix.shape
        return cls(width, np.zeros(height, np.int64), width * np.arange(height + 1), matrix.ravel())

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Skyline":
        found = sparse.coo_array(matrix)
        height, width = found.shape
        first, stop = np.full(height, width), np.zeros(height, np.int64)
        np.minimum.at(first, found.row, found.col.astype(np.int64))
        np.maximum.at(stop, found.row, found.col.astype(np.int64) + 1)
        starts = np.append(0, np.cumsum(np.maximum(stop - first, 0)))
        places = starts[found.row] + found.col - first[found.row]
        return cls(width, first, starts, np.bincount(places, found.data, starts[-1]).astype(float))

    def spread(
        self, labels: IntArray, groups: IntArray, table: FloatArray, out: FloatArray
    ) -> None:
        """Add to each group's `out` the outer products of row `labels[c]` and `table[c]`."""
        if self._is_full(groups, table.shape[1]):
            rows = self.entries.reshape(-1, self.width)[labels]
            for total, (a, b) in zip(out, pairwise(groups.tolist()), strict=True):
                total += rows[a:b].T @ table[a:b]
        else:
            _spread(self.first, self.starts, self.entries, labels, groups, table, out)

    def collect(self, labels: IntArray, groups: IntArray, table: FloatArray) -> FloatArray:
        """Apply the transpose of `spread`."""
        table = table.reshape(len(table), self.width, -1)
        out = np.zeros((len(labels), table.shape[2]))
        if self._is_full(groups, table.shape[2]):
            rows = self.entries.reshape(-1, self.width)[labels]
            for total, (a, b) in zip(table, pairwise(groups.tolist()), strict=True):
                np.dot(rows[a:b], total, out=out[a:b])
        else:
            _collect(self.first, self.starts, self.entries, labels, groups, table, out)
        return out

    def _is_full(self, groups: IntArray, tail: int) -> bool:
        """Whether the groups are products of full matrices, large enough for a call each."""
        full = len(self.entries) == len(self.first) * self.width
        return full and tail > 1 and groups[-1] * self.width * tail > _BLAS_FROM * len(groups)


@dataclass(frozen=True, eq=False)
class Transfer:
    """The map from values at nodes to the table Σ value · ⊗ matrices[k][the node's index k].

    Attributes:
        batches: The numbers of some nodes, and the tree of their indices.
    """

    batches: tuple[tuple[NDArray[Any], Trie], ...]
    matrices: tuple[Skyline, ...]

    @classmethod
    def of(cls, indices: IntArray, matrices: Sequence[Skyline]) -> "Transfer":
        order = lexical_order(indices)
        heads = np.flatnonzero(np.diff(indices[order, 0], prepend=-1))
        size = max(_LEAST_BATCH, _TABLE // math.prod(matrix.width for matrix in matrices[1:]))
        parts = np.split(order, heads[size::size])
        return cls(tuple((narrowed(p), Trie.of(indices[p])) for p in parts), tuple(matrices))

    def through(self, matrices: Sequence[Skyline]) -> "Transfer":
        """Return the transfer from the same nodes by other matrices."""
        return Transfer(self.batches, tuple(matrices))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(matrix.width for matrix in self.matrices)

    def spread(self, values: FloatArray) -> FloatArray:
        """Return the table for one column of values."""
        total = np.zeros((1, self.shape[0], math.prod(self.shape[1:])))
        for nodes, stages in self._stages():
            table = values[nodes, None]
            for matrix, labels, groups in reversed(stages[1:]):
                out = np.zeros((len(groups) - 1, matrix.width, table.shape[1]))
                matrix.spread(labels, groups, table, out)
                table = out.reshape(len(out), -1)
            matrix, labels, groups = stages[0]
            matrix.spread(labels, groups, table, total)
        return total.reshape(self.shape)

    def collect(self, total: FloatArray) -> FloatArray:
        """Apply the transpose of `spread`."""
        values = np.empty(sum(len(nodes) for nodes, _ in self.batches))
        total = np.ascontiguousarray(total).reshape(1, -1)
        for nodes, stages in self._stages():
            table = total
            for matrix, labels, groups in stages:
                table = matrix.collect(labels, groups, table)
            values[nodes] = table[:, 0]
        return values

    def _stages(self) -> Iterator[tuple[IntArray, list[tuple[Skyline, IntArray, IntArray]]]]:
        for nodes, trie in self.batches:
            yield nodes, [(matrix, *trie.axis(k)) for k, matrix in enumerate(self.matrices)]


@compiled
def _spread(
    first: IntArray,
    starts: IntArray,
    entries: FloatArray,
    labels: IntArray,
    groups: IntArray,
    table: FloatArray,
    out: FloatArray,
) -> None:
    tail = table.shape[1]
    for p in range(len(out)):
        flat = out[p].ravel()
        for c in range(groups[p], groups[p + 1]):
            i = labels[c]
            run, target, row = entries[starts[i] : starts[i + 1]], flat[first[i] * tail :], table[c]
            if tail == 1:
                value = row[0]
                for m in range(len(run)):
                    target[m] += run[m] * value
                continue
            for m in range(len(run)):
                entry, line = run[m], target[m * tail :]
                for t in range(tail):
                    line[t] += entry * row[t]


@compiled
def _collect(
    first: IntArray,
    starts: IntArray,
    entries: FloatArray,
    labels: IntArray,
    groups: IntArray,
    table: FloatArray,
    out: FloatArray,
) -> None:
    tail = out.shape[1]
    for p in range(len(table)):
        flat = table[p].ravel()
        for c in range(groups[p], groups[p + 1]):
            i = labels[c]
            run, source, row = entries[starts[i] : starts[i + 1]], flat[first[i] * tail :], out[c]
            if tail == 1:
                value = 0.0
                for m in range(len(run)):
                    value += run[m] * source[m]
                row[0] = value
                continue
            for m in range(len(run)):
                entry, line = run[m], source[m * tail :]
                for t in range(tail):
                    row[t] += entry * line[t]
