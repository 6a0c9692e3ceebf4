"""Distances between functions on the domain, accurate across jumps."""

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.cut_cells.interpolant import CutCellInterpolant
from adaptgrid.methods.sectors.interpolant import SectorInterpolant
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import scattered, stratified
from adaptgrid.numerics.types import FloatArray, Sampler

NORMS = ("l2", "l1", "max")

#: Even points behind a norm in more than one dimension, besides those among the nodes.
SAMPLES = 2**16

#: As a share of the domain, how near a jump the promise of a tolerance ends.
NEAR_JUMP = 1e-9

# On a line the other function is fitted first: to this share of its size, at so many probes, by
# at most so many panels of so many terms. That finds its jumps for a few milliseconds.
_FIT_SHARE, _FIT_PROBES, _FIT_PANELS, _FIT_TERMS = 1e-10, 4096, 2000, 16

# The Gauss nodes on each cell: enough for the square of any panel, and few if the cells are many.
_NODES, _FEW_NODES, _MANY_CELLS = 32, 6, 4000


def error_norm(snapshot: Snapshot, truth: Sampler, box: FloatArray, norm: str) -> float:
    """Return the norm of the difference between a snapshot and any function."""
    function = snapshot.function
    if isinstance(function, Piecewise):
        x, weights = _line_rule(function, truth, box)
    elif isinstance(function, CutCellInterpolant | SectorInterpolant):
        x, weights = (function.check_points(), np.empty(0)) if norm == "max" else function.rule()
    else:
        x, weights = stratified(box, snapshot.points, SAMPLES)
        weights *= np.prod(np.diff(box))
        if norm == "max":
            x = np.concatenate([x, snapshot.points])
    errors = np.abs(function(x) - truth(x)).max(axis=1)
    largest = float(errors.max())
    if norm == "max" or largest == 0:
        return largest
    power = 1 if norm == "l1" else 2
    return float(largest * (weights @ (errors / largest) ** power) ** (1 / power))


def snapshot_distance(first: Snapshot, second: Snapshot, box: FloatArray, norm: str) -> float:
    """Return the "max" or the "mean" of the difference, in the sense of `tol`."""
    one, other = first.function, second.function
    if cut := [f for f in (one, other) if isinstance(f, CutCellInterpolant)]:
        if norm == "max":
            x = np.concatenate([f.check_points() for f in cut])
            return float(np.abs(one(x) - other(x)).max())
        if len(cut) == 2:
            x, weights = cut[1].rule()
            return float(weights @ np.abs(one(x) - other(x)).max(axis=1) / weights.sum())
    if norm == "mean" or not (isinstance(one, Piecewise) and isinstance(other, Piecewise)):
        nodes = max(first.points, second.points, key=len)
        x, weights = stratified(box, nodes, SAMPLES // 4)
        if norm == "mean":
            return float(weights @ np.abs(one(x) - other(x)).max(axis=1))
        x = np.concatenate([x, nodes])
        return float(np.abs(one(x) - other(x)).max())
    edges = np.union1d(one.edges, other.edges)
    terms = max(one.coefficients.shape[1], other.coefficients.shape[1])
    gap = Region.bare(box).gap(0)
    x = Fitter(2 * terms, lambda *_: edges, gap, 0).nodes(edges[:-1], edges[1:]).ravel()
    near = max(NEAR_JUMP * (box[0, 1] - box[0, 0]), 4 * gap)
    for jump in np.union1d(first.discontinuities, second.discontinuities):
        x = np.where(np.abs(x - jump) < near, jump + np.copysign(near, x - jump), x)
    return float(np.abs(one(x) - other(x)).max())


def _line_rule(
    function: Piecewise, truth: Sampler, box: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return a rule whose cells end wherever either function is rough."""
    gap, probes = Region.bare(box).gap(0), scattered(box, _FIT_PROBES)
    least = _FIT_SHARE * np.abs(truth(probes)).max() + 1e-300
    fitter = Fitter(_FIT_TERMS, lambda low, *_: np.full(len(low), least), gap, _FIT_PANELS)
    start = np.linspace(box[0, 0], box[0, 1], _FIT_TERMS + 1)
    fit, _ = fitter.fit(lambda x: truth(x[:, None]), start, probes[:, 0])
    edges = np.union1d(fit.edges, function.edges)
    # Two places for one jump that differ by round-off are the same place.
    cells = np.flatnonzero(np.diff(edges) > 8 * gap)
    low, high = edges[cells, None], edges[cells + 1, None]
    z, w = legendre.gauss(_NODES if len(cells) < _MANY_CELLS else _FEW_NODES)
    x = np.clip(low + (high - low) * (1 + np.append(z, [-1, 1])) / 2, low + 2 * gap, high - 2 * gap)
    return x.reshape(-1, 1), ((high - low) / 2 * np.append(w, [0, 0])).ravel()
