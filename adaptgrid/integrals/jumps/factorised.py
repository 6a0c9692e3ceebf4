"""A product of one matrix per axis, applied on a sparse grid by sum factorisation.

The sum over the sources is taken one axis at a time, from the last to the first. In between, the
partial sums form a table with a row for each prefix that a source has and a column for each suffix
that a target has. On n nodes that is about n^(1 + 1/d) work, and nothing is approximated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.integrals.jumps.trie import (
    Trie,
    combine_rows,
    lexical_order,
    narrowed,
    new_prefixes,
)
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.executors import worthwhile
from adaptgrid.numerics.types import FloatArray, IntArray

# The most partial sums that are held at a time: 16 MB.
_TABLE = 2**21

# A sum of at least so many terms is worth packing, so that it vectorises.
_LONG_SUM = 8

# The terms that are packed at a time, which then fit the cache.
_CHUNK = 128


class Factorisation:
    """The plan of the sums from all the nodes with these `indices` to those numbered `rows`."""

    def __init__(self, indices: IntArray, rows: IntArray) -> None:
        self.order = lexical_order(indices)
        self.sources = Trie.of(indices[self.order])
        self.rows = rows[lexical_order(indices[rows, ::-1])]
        self.targets = indices[self.rows, ::-1]
        new = new_prefixes(self.targets)[::-1]
        widths = np.array([1.0, *map(len, self.sources.labels)])
        self._work, self._memory = np.cumsum(widths[1:] @ new), np.cumsum(widths[:-1] @ new)

    @property
    def work(self) -> float:
        """The multiplications in one application."""
        return float(self._work[-1])

    def blocks(self, matrices: Sequence[FloatArray], shares: int) -> list[Block]:
        """Return the blocks for `matrices`, each with a row per target and a column per source."""
        order, last = narrowed(self.order), matrices[-1]
        others = tuple(np.ascontiguousarray(matrix.T) for matrix in matrices[:-1])
        blocks = []
        for start, stop in _cuts(self._work, 0, len(self.rows), worthwhile(shares, self.work)):
            count = 1 + int(self._memory[stop - 1] - self._memory[start]) // _TABLE
            batches = [
                Trie.of(self.targets[a:b]) for a, b in _cuts(self._memory, start, stop, count)
            ]
            firsts = [np.ascontiguousarray(last[batch.labels[0]].T) for batch in batches]
            apply = _Sums(order, self.sources, others, tuple(zip(firsts, batches, strict=True)))
            blocks.append(Block(self.rows[start:stop], apply))
        return blocks


def _cuts(total: FloatArray, start: int, stop: int, count: int) -> list[tuple[int, int]]:
    """Return at most `count` ranges over which the running `total` grows about equally."""
    marks = np.linspace(total[start], total[stop - 1], count + 1)[:-1]
    return list(pairwise(np.unique(np.append(np.searchsorted(total, marks), stop)).tolist()))


@dataclass(frozen=True, eq=False)
class _Sums:
    """The matrices here have a row per source; each batch of targets has its own of the last."""

    order: NDArray[Any]
    sources: Trie
    matrices: tuple[FloatArray, ...]
    batches: tuple[tuple[FloatArray, Trie], ...]

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        dim = len(self.sources.labels)
        sources = [self.sources.axis(k) for k in range(dim)]
        columns = np.ascontiguousarray(coefficients[self.order].T)
        parts = []
        for last, batch in self.batches:
            targets = [batch.axis(dim - 1 - k) for k in range(dim - 1)]
            part = np.empty((len(batch.labels[-1]), len(columns)))
            for number, column in enumerate(columns):
                table = combine_rows(last, *sources[-1], column)
                for k in reversed(range(dim - 1)):
                    table = _sum_axis(self.matrices[k], *sources[k], *targets[k], table)
                part[:, number] = table[0]
            parts.append(part)
        return np.concatenate(parts)


@compiled
def _sum_axis(
    matrix: FloatArray,
    source: IntArray,
    prefixes: IntArray,
    target: IntArray,
    suffixes: IntArray,
    table: FloatArray,
) -> FloatArray:
    """Return the table with one index less in its prefixes and one more in its suffixes."""
    out = np.zeros((len(prefixes) - 1, len(target)))
    # Unsigned indices spare the test for negative ones.
    head, tail = np.empty(len(target), np.uint32), np.empty(len(target), np.uint32)
    for t in range(len(suffixes) - 1):
        for s in range(suffixes[t], suffixes[t + 1]):
            head[s], tail[s] = target[s], t
    packed, sums = np.empty((matrix.shape[1], _CHUNK)), np.empty(_CHUNK)
    for p in range(len(out)):
        total = out[p]
        for first in range(prefixes[p], prefixes[p + 1], _CHUNK):
            count = min(_CHUNK, prefixes[p + 1] - first)
            if count < _LONG_SUM:
                for c in range(first, first + count):
                    weights, partial = matrix[source[c]], table[c]
                    for s in range(len(total)):
                        total[s] += weights[head[s]] * partial[tail[s]]
                continue
            for c in range(count):
                weights = matrix[source[first + c]]
                for j in range(len(weights)):
                    packed[j, c] = weights[j]
            for t in range(len(suffixes) - 1):
                for c in range(count):
                    sums[c] = table[first + c, t]
                for s in range(suffixes[t], suffixes[t + 1]):
                    dot, j = 0.0, head[s]
                    for c in range(count):
                        dot += packed[j, c] * sums[c]
                    total[s] += dot
    return out
