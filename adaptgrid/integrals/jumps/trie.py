"""The nodes of a sparse grid, in a trie (prefix tree) of their indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Trie:
    """Distinct rows of d indices, in lexical order, as a tree of their prefixes.

    The arrays have the narrowest types that fit, because they travel to workers.

    Attributes:
        labels: For each axis k, the last index of every prefix of length k + 1.
        counts: For each axis k, how many of those continue every prefix of length k.
    """

    labels: tuple[NDArray[Any], ...]
    counts: tuple[NDArray[Any], ...]

    @classmethod
    def of(cls, indices: IntArray) -> "Trie":
        """Return the tree of `indices`, of shape (n, d), which must be in lexical order."""
        labels, counts, parents = [], [], np.zeros(1, np.int64)
        for column, new in zip(indices.T, new_prefixes(indices), strict=True):
            rows = np.flatnonzero(new)
            labels.append(narrowed(column[rows]))
            counts.append(narrowed(np.diff(np.searchsorted(rows, parents), append=len(rows))))
            parents = rows
        return cls(tuple(labels), tuple(counts))

    def axis(self, k: int) -> tuple[IntArray, IntArray]:
        """Return the labels of an axis, and where among them each shorter prefix starts."""
        starts = np.append(0, np.cumsum(self.counts[k], dtype=np.int64))
        return self.labels[k].astype(np.int64), starts


def lexical_order(indices: IntArray) -> IntArray:
    """Return the permutation that sorts the rows of `indices`."""
    return np.lexsort(narrowed(indices).T[::-1])  # Narrow integers get a radix sort.


def new_prefixes(indices: IntArray) -> BoolArray:
    """Return, in shape (d, n), where the first k + 1 indices differ from those of the row above."""
    new = np.ones(indices.shape[::-1], bool)
    new[:, 1:] = (indices[1:] != indices[:-1]).T
    for k in range(1, len(new)):
        new[k] |= new[k - 1]
    return new


def narrowed(numbers: IntArray) -> NDArray[Any]:
    """Return nonnegative integers in the narrowest type that holds them."""
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)))


@compiled
def combine_rows(
    matrix: FloatArray, labels: IntArray, starts: IntArray, factors: FloatArray
) -> FloatArray:
    """Return, for each range in `starts`, the sum of factors[c] · matrix[labels[c]] over it."""
    out = np.zeros((len(starts) - 1, matrix.shape[1]))
    for p in range(len(out)):
        total = out[p]
        for c in range(starts[p], starts[p + 1]):
            row, factor = matrix[labels[c]], factors[c]
            for j in range(len(row)):
                total[j] += factor * row[j]
    return out
