"""Whole curves, joined from the sides of a partition's trapezoids: jumps, and a region's boundary.

An arc is a polynomial curve, given by its `ARC_POINTS` points at the Lobatto nodes of its
parameter. A chain, of shape (arcs, ARC_POINTS, 2), has its arcs end to end.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from adaptgrid.grids.region import Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.survey.breaks import BreakFinder, resolution_of
from adaptgrid.survey.curves.graphs import TERMS
from adaptgrid.survey.curves.locator import CurveLocator
from adaptgrid.survey.curves.partition import Partition, oriented
from adaptgrid.survey.curves.tree import Cells

ARC_POINTS = TERMS

# The two sides of an arc are sampled this share of the domain away from it.
_OFFSET = 3e-9

# Ends within this share of the domain are one point, and a shorter arc is none.
_SAME_POINT = 1e-7

# The cells in which a region's boundary is sought. They overlap the box, whose faces may be part
# of the boundary, and have no round edges.
_BOUNDARY_EDGES = np.linspace(-0.0317, 1.0411, 5)

# The most cut cells to examine for a boundary, which allows for about 300 corners.
_MOST_CELLS = 30_000


def discontinuity_curves(
    partition: Partition, differ: Callable[[FloatArray, FloatArray], BoolArray]
) -> list[FloatArray]:
    """Return each curve in the domain as points (k, 2). A closed one ends at its first point.

    `differ` says for pairs of points on the two sides of an arc whether the function jumps.
    """
    arcs = _inner_sides(partition)
    arcs = arcs[(np.abs(arcs.mean(axis=1) - 0.5) < 0.5).all(axis=1)]
    left, right = (partition.from_unit(points) for points in _beside(arcs))
    jumps = differ(left, right).reshape(-1, ARC_POINTS - 2).any(axis=1)
    lines = (np.vstack([*chain[:, :-1], chain[-1, -1]]) for chain in _chains(arcs[jumps]))
    return [partition.from_unit(line) for line in lines]


def region_boundary(
    indicator: Callable[[FloatArray], BoolArray], box: FloatArray
) -> list[FloatArray]:
    """Return the boundary of the part of `box` where `indicator` is true, as chains.

    The region lies to the left of each. Arcs are right to about 1e-11 of the box, and corners, at
    which arcs end, to 1e-8. A chain is closed unless the boundary touches itself.

    Raises:
        TooManyCurves: The boundary is too intricate.
    """

    def inside(points: FloatArray) -> FloatArray:
        x = box[:, 0] + (box[:, 1] - box[:, 0]) * points
        held = Region.bare(box).contains(x)
        held[held] = indicator(x[held])
        return held[:, None].astype(float)

    finder = BreakFinder(inside, 1e-3, resolution_of(box, box))
    roots = Cells.of((_BOUNDARY_EDGES, _BOUNDARY_EDGES))
    locator = CurveLocator(finder, np.empty((0, 2)), _MOST_CELLS)
    partition = Partition(box, *locator.cut(roots, lambda boxes: np.ones(len(boxes))))
    arcs = _inner_sides(partition)
    left, right = (inside(x).reshape(-1, ARC_POINTS - 2).mean(axis=1) > 0.5 for x in _beside(arcs))
    arcs = np.where(left[:, None, None], arcs, arcs[:, ::-1])[left != right]
    return [partition.from_unit(chain) for chain in _chains(arcs)]


def _inner_sides(partition: Partition) -> FloatArray:
    """Return the arcs that part two trapezoids of one cell, in unit coordinates."""
    shapes, shares = partition.trapezoids, (1 + legendre.lobatto(ARC_POINTS)) / 2
    below = np.flatnonzero(~shapes.topmost)
    tops = partition.place(below, np.tile(shares, (len(below), 1)), np.ones((len(below), 1)))
    arcs, every = [tops[:, :, 0]], np.arange(len(shapes))
    heights = np.stack(shapes.sides(every, np.tile([0.0, 1.0], (len(shapes), 1))))
    strips = np.split(every, np.flatnonzero(shapes.topmost)[:-1] + 1)
    for before, after in pairwise(strips):
        if shapes.cell[before[0]] == shapes.cell[after[0]]:
            levels = np.union1d(heights[:, before, 1], heights[:, after, 0])
            up = levels[:-1, None] + np.outer(np.diff(levels), shares)
            points = np.column_stack([np.full(up.size, shapes.span[after[0], 0]), up.ravel()])
            base = np.full(up.size, shapes.base[after[0]])
            arcs.append(oriented(points, base).reshape(-1, ARC_POINTS, 2))
    joined = np.concatenate(arcs)
    return np.asarray(joined[np.abs(joined[:, -1] - joined[:, 0]).max(axis=1) > _SAME_POINT / 2])


def _beside(arcs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return points just to the left and to the right of the arcs' inner points."""
    normals = (arcs[:, 2:] - arcs[:, :-2])[:, :, ::-1] * [-1.0, 1.0]
    normals *= _OFFSET / np.linalg.norm(normals, axis=2, keepdims=True)
    return (arcs[:, 1:-1] + normals).reshape(-1, 2), (arcs[:, 1:-1] - normals).reshape(-1, 2)


def _chains(arcs: FloatArray) -> list[FloatArray]:
    """Join arcs wherever just two ends meet. Arcs that all run one way keep their direction."""
    if not len(arcs):
        return []
    # Arc k has the ends 2k and 2k + 1.
    ends = arcs[:, [0, -1]].reshape(-1, 2)
    near = KDTree(ends).query_ball_point(ends, _SAME_POINT)
    partner = {end: sum(group) - end for end, group in enumerate(near) if len(group) == 2}
    loose = [end for end in range(len(ends)) if end not in partner]
    chains, used = [], set()
    for start in [*sorted(loose, key=lambda end: end % 2), *range(0, len(ends), 2)]:
        chain, end = [], start
        while end >= 0 and end // 2 not in used:
            used.add(end // 2)
            chain.append(arcs[end // 2, :: -1 if end % 2 else 1])
            end = partner.get(end ^ 1, -1)
        if chain:
            chains.append(np.array(chain))
        if chain and end == start:
            chains[-1][-1, -1] = ends[start]
    return chains
