"""A smooth product kernel on a sparse grid, by the truncated singular value decomposition.

Along an axis, a smooth ρ(y − x) is to round-off a short sum of products f(x) g(y), however fine
the grid is. The moments against the g's fill a table, which the f's take back to the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.integrals.jumps.grid_transfer import Skyline, Transfer
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.integrals.jumps.weights import overlaps, point_matrix
from adaptgrid.kernels.piecewise_density import NEGLIGIBLE_TAIL, TERMS, PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray, IntArray

# With more panels than these along an axis, the rank is too high to save anything.
_MAX_PANELS = 48

# Singular values below this share of the largest are within the error of the law's fit.
_LEAST_SINGULAR_VALUE = 1e-13

# The narrowest of the law's panels with this much mass sets the width of the expansion's panels.
_LEAST_MASS = 1e-6


@dataclass(frozen=True, eq=False)
class Expansion:
    """ρ(y − x) as Σ f(x) g(y). The columns of `f` and `g` are their values at the bases' nodes."""

    targets: Basis
    f: FloatArray
    sources: Basis
    g: FloatArray

    @property
    def rank(self) -> int:
        return int(self.f.shape[1])


@lru_cache(maxsize=16)
def expansion(line: PiecewiseDensity, low: float, high: float) -> Expansion | None:
    """Return the expansion for x in [low, high], or None if the law is too rough or too narrow."""
    first, last = line.extent(NEGLIGIBLE_TAIL)
    width = np.diff(line.edges)[line.masses > _LEAST_MASS].min()
    if len(line.breaks) or high - low + last - first > _MAX_PANELS * width:
        return None
    targets, sources = _panels(low, high, width), _panels(low + first, high + last, width)
    u, sizes, v = np.linalg.svd(line(sources.nodes - targets.nodes[:, None]), full_matrices=False)
    rank = np.count_nonzero(sizes > _LEAST_SINGULAR_VALUE * sizes[0])
    return Expansion(targets, u[:, :rank] * sizes[:rank], sources, v[:rank].T.astype(float))


def _panels(low: float, high: float, width: float) -> Basis:
    edges = np.linspace(low, high, 2 + int((high - low) / width))
    nodes, _ = legendre.gauss_nodes(edges, TERMS)
    return Basis.lagrange(nodes.ravel(), edges, np.arange(nodes.size).reshape(nodes.shape))


def low_rank_blocks(
    expansions: Sequence[Expansion],
    bases: Sequence[Basis],
    weight: float,
    indices: IntArray,
    rows: IntArray,
    shares: int,
) -> list[Block]:
    """Return blocks that each take a slice of the table, and so add to every one of `rows`."""
    pairs = list(zip(expansions, bases, strict=True))
    into = [overlaps(axis.sources, basis).T @ axis.g for axis, basis in pairs]
    back = [point_matrix(axis.targets, basis.nodes) @ axis.f for axis, basis in pairs]
    back[0] *= weight
    spread = Transfer.of(indices, [Skyline.full(matrix) for matrix in into])
    whole = np.array_equal(rows, np.arange(len(indices)))
    matrices = [Skyline.full(matrix) for matrix in back]
    collect = spread.through(matrices) if whole else Transfer.of(indices[rows], matrices)
    blocks = []
    for part in np.array_split(np.arange(expansions[-1].rank), min(shares, expansions[-1].rank)):
        ends = (
            transfer.through([*transfer.matrices[:-1], Skyline.full(last[:, part])])
            for transfer, last in ((spread, into[-1]), (collect, back[-1]))
        )
        blocks.append(Block(rows, _ThroughTable(*ends)))
    return blocks


@dataclass(frozen=True, eq=False)
class _ThroughTable:
    into: Transfer
    back: Transfer

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        return np.column_stack([self.back.collect(self.into.spread(c)) for c in coefficients.T])
