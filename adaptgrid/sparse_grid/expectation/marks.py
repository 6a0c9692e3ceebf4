"""Gauss rules for the mark e of a jump: one for all the nodes, or one for each node between walls.

What a jump finds is discontinuous where it crosses a wall. A rule that ignores this is of first
order, and leaves a discontinuity in x for each of its nodes. So each node's rule is cut, along each
axis, at the marks that land on the walls.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.terms import Jumps
from adaptgrid.quadrature.assembly import by_axis, over_parts
from adaptgrid.quadrature.standard import Sparse

#: From points and marks, both of shape (n, d), to the points at which those jumps land.
Landing: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]

#: Jumps that are rarer than this share change nothing, and β may overflow there.
NEGLIGIBLE_SHARE = 1e-16

# On a line the rule is composite, since u, β and η may have kinks. The kernel's own panels are cut
# at 0 and into so many parts of equal probability.
_LINE_PANELS = 12

# The Gauss nodes on each part: exact to degree 15, for the product of a density and a cubic.
_PANEL_NODES = 8

# By dimension, the nodes per axis of a product of Gauss rules: 64 in all.
_NODES_PER_AXIS = {2: 8, 3: 4}

# In more dimensions a product is too costly, and the rule is Smolyak's of this level.
_SPARSE_LEVEL = 2

# Halvings that locate the mark that lands on a wall, to 1e-12 of the kernel's range.
_BISECTIONS = 40

# Laws with more panels than these, as of a noisy table, are too costly to cut for each node.
_MOST_PANELS = 200

# The points at which the error of a rule that is not cut is measured.
_MEASURED_POINTS = 64

# The marks that it is measured against, which give the jump term to about 1 %.
_SAMPLED_MARKS = 4096


@lru_cache(maxsize=16)
def common_marks(kernel: Kernel, refinement: int) -> CubatureRule:
    """Return values of e, of shape (m, d), and their chances. Each `refinement` adds nodes."""
    if kernel.dim == 1:
        marks, chances = _panels(measure_of(kernel).line, refinement).rule(_PANEL_NODES)
    elif kernel.dim in _NODES_PER_AXIS:
        count = _NODES_PER_AXIS[kernel.dim] + refinement
        along = partial(cubature.gauss, count=count)
        marks, chances = over_parts(kernel, lambda law: by_axis(law, along, count))
    else:
        marks, chances = Sparse(_SPARSE_LEVEL + (refinement + 1) // 2).nodes(kernel)
    kept = np.abs(chances) > NEGLIGIBLE_SHARE * chances.sum()
    return marks.reshape(len(chances), -1)[kept], chances[kept] / chances.sum()


def can_be_cut(kernel: Kernel) -> bool:
    """Return whether `cut_marks` takes a kernel: on a line, or as a sum of products."""
    if kernel.dim == 1:
        return len(measure_of(kernel).line.edges) <= _MOST_PANELS
    return kernel.dim in _NODES_PER_AXIS and all(
        isinstance(law, Product)
        and not any(line.heavy_tailed or len(line.edges) > _MOST_PANELS for line in law.factors)
        for _, law in measure_of(kernel).parts
    )


def uncut_error(term: Jumps, u: Sampler, box: FloatArray, refinement: int, t: float) -> float:
    """Return the mean error of `common_marks` in the jump term of u, if no jump may leave `box`.

    It is measured against sampled marks.
    """
    x, random = scattered(box, _MEASURED_POINTS), np.random.default_rng(0)

    def integral(marks: FloatArray, rates: FloatArray) -> FloatArray:
        y = x[:, None] + term.sizes(t, x, marks)
        stays = ((box[:, 0] <= y) & (y <= box[:, 1])).all(axis=2)
        landed = u(y.clip(*box.T).reshape(-1, len(box))).reshape(*stays.shape, -1)
        return np.asarray(np.einsum("nm,nmq->nq", stays * rates, landed - u(x)[:, None]))

    marks, chances = common_marks(term.kernel, refinement)
    error = integral(marks, term.kernel.rate * chances)
    for rate, law in measure_of(term.kernel).parts:
        error -= integral(law.sample(_SAMPLED_MARKS, random), np.array(rate / _SAMPLED_MARKS))
    return float(np.abs(error).max(axis=1).mean())


def cut_marks(
    kernel: Kernel, refinement: int, landing: Landing, x: FloatArray, box: FloatArray
) -> CubatureRule:
    """Return marks (n, m, d) and chances (n, m) for the points x, cut at the walls of `box`.

    The cuts are exact if each entry of β is monotone in the same entry of e, and depends on no
    other. If not, this is still a rule for the kernel, though of a lower order.
    """
    if kernel.dim == 1:
        line = _panels(measure_of(kernel).line, refinement)
        marks, chances = _composite(line, _cuts(line, landing, x, 0, box))
        return marks[:, :, None], chances
    count, all_marks, all_chances = _NODES_PER_AXIS[kernel.dim] + refinement, [], []
    for rate, law in measure_of(kernel).parts:
        assert isinstance(law, Product)
        marks, chances = np.empty((len(x), 1, 0)), np.full((len(x), 1), rate / kernel.rate)
        for axis, line in enumerate(law.factors):
            nodes, weights = _piecewise_gauss(line, _cuts(line, landing, x, axis, box), count)
            column = np.tile(nodes, marks.shape[1])[:, :, None]
            marks = np.concatenate([np.repeat(marks, nodes.shape[1], axis=1), column], axis=2)
            chances = (chances[:, :, None] * weights[:, None]).reshape(len(x), -1)
        all_marks.append(marks)
        all_chances.append(chances)
    return np.concatenate(all_marks, axis=1), np.hstack(all_chances)


@lru_cache(maxsize=16)
def _panels(line: PiecewiseDensity, refinement: int) -> PiecewiseDensity:
    cuts = line.quantile(np.linspace(0, 1, _LINE_PANELS * (1 + refinement) + 1)[1:-1])
    return line.split(np.append(cuts, 0.0))


def _cuts(
    line: PiecewiseDensity, landing: Landing, x: FloatArray, axis: int, box: FloatArray
) -> FloatArray:
    """Return the two marks along an axis that land nearest to its walls, in order: shape (n, 2)."""
    starts, walls = np.repeat(x, 2, axis=0), np.tile(box[axis], len(x))

    def excess(e: FloatArray) -> FloatArray:
        return np.asarray(landing(starts, np.outer(e, np.eye(len(box))[axis]))[:, axis] - walls)

    low, high = (np.full(len(walls), end) for end in line.extent(NEGLIGIBLE_SHARE))
    rising = excess(high) >= excess(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        past = (excess(middle) > 0) == rising
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return np.sort(((low + high) / 2).reshape(-1, 2), axis=1)


def _composite(line: PiecewiseDensity, cuts: FloatArray) -> CubatureRule:
    """Return for each row of `cuts` the Gauss nodes on the law's panels, split at those cuts."""
    edges = np.sort(np.hstack([np.tile(line.edges, (len(cuts), 1)), cuts]), axis=1)
    (z, w), half = legendre.gauss(_PANEL_NODES), np.diff(edges)[:, :, None] / 2
    nodes = (edges[:, :-1, None] + half * (1 + z)).reshape(len(cuts), -1)
    masses = (half * w).reshape(nodes.shape) * line(nodes)
    return nodes, masses / masses.sum(axis=1, keepdims=True)


def _piecewise_gauss(line: PiecewiseDensity, cuts: FloatArray, count: int) -> CubatureRule:
    """Return `count` Gauss nodes of the law between the cuts, and half as many beyond each."""
    cuts, same = np.unique(cuts, axis=0, return_inverse=True)
    nodes, masses = _composite(_panels(line, 0), cuts)
    pieces = (nodes > cuts[:, :1]).astype(int) + (nodes > cuts[:, 1:])
    rules = [
        _gauss_by_row(nodes, masses.clip(0.0) * (pieces == piece), own)
        for piece, own in enumerate([count // 2, count, count // 2])
    ]
    marks, chances = (np.hstack(arrays)[same.ravel()] for arrays in zip(*rules, strict=True))
    return marks, chances


def _gauss_by_row(nodes: FloatArray, masses: FloatArray, count: int) -> CubatureRule:
    """Return the Gauss rule of each row's discrete measure, by Lanczos and Golub–Welsch."""
    totals = masses.sum(axis=1, keepdims=True)
    before, vector = np.zeros(nodes.shape), np.sqrt(masses / (totals + 1e-300))
    jacobi, norms = np.zeros((len(nodes), count + 1, count)), np.zeros((len(nodes), 1))
    for k in range(count):
        means = (nodes * vector**2).sum(axis=1, keepdims=True)
        rest = (nodes - means) * vector - norms * before
        norms = np.linalg.norm(rest, axis=1, keepdims=True)
        jacobi[:, k : k + 2, k] = np.hstack([means, norms])
        before, vector = vector, rest / (norms + 1e-300)
    marks, modes = np.linalg.eigh(jacobi[:, :count])
    return marks, totals * modes[:, 0] ** 2
