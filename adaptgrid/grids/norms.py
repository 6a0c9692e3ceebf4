"""Distances between functions on the domain, accurate across jumps."""

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import PointSet, scattered
from adaptgrid.numerics.types import FloatArray, Sampler

NORMS = ("l2", "l1", "max")

#: As a share of the domain, how near a jump on a line the promise of a tolerance ends.
NEAR_JUMP = 1e-9

#: The same for a curve in the plane, which is located less closely.
NEAR_CURVE = 5e-8

# The even points behind the norm of an error, which give it to about three digits.
_SAMPLES = 2**16

# On a line the other function is fitted first, which finds its jumps: to this share of its size,
_FIT_SHARE = 1e-10
# at so many probes,
_FIT_PROBES = 4096
# by at most so many panels, which take a few milliseconds,
_FIT_PANELS = 2000
# of so many terms.
_FIT_TERMS = 16

# The Gauss nodes on each cell: enough for the square of any panel.
_NODES = 32

# Beyond this many cells each is short, and gets fewer nodes.
_MANY_CELLS = 4000
_FEW_NODES = 6


def snapshot_distance(first: Snapshot, second: Snapshot, box: FloatArray, norm: str) -> float:
    """Return the "max" or the "mean" of the difference, in the sense of `tol`."""
    one, other = first.function, second.function

    def errors(points: PointSet) -> FloatArray:
        return np.asarray(np.abs(points.values(one) - points.values(other)).max(axis=1))

    if norm == "mean":
        finer = max(second, first, key=lambda snapshot: len(snapshot.points))
        # Interpolants of two kinds do not have their jumps at the same places.
        rule = finer.rule() if type(one) is type(other) else PointSet.stratified(box, finer.points)
        return float(np.average(errors(rule), weights=rule.weights))
    # Only an interpolant that follows the curves can keep its points clear of them.
    snapshots = [own for own in (first, second) if own.function.follows_curves] or [first, second]
    sets = [snapshot.check_points() for snapshot in snapshots]
    if len(box) == 1:
        jumps = np.union1d(first.discontinuities, second.discontinuities)
        sets = [_clear_of(jumps, np.concatenate([own.points for own in sets]), box)]
    return float(max(errors(points).max() for points in sets))


def error_norm(snapshot: Snapshot, truth: Sampler, box: FloatArray, norm: str) -> float:
    """Return the norm of the difference between a snapshot and any function."""
    function = snapshot.function
    if isinstance(function, Piecewise):
        x, weights = line_rule(function.edges, truth, box)
        if norm == "max":
            x = _clear_of(snapshot.discontinuities, x, box).points
    elif function.follows_curves:
        own = snapshot.check_points() if norm == "max" else snapshot.rule()
        x, weights = own.points, own.weights
    else:  # The other function may jump anywhere, which quasi-random points show best.
        own = PointSet.stratified(box, snapshot.points, _SAMPLES)
        x, weights = own.points, own.weights
        if norm == "max":
            x = np.concatenate([x, snapshot.points])
    errors = np.abs(function(x) - truth(x)).max(axis=1)
    largest = float(errors.max())
    if norm == "max" or largest == 0:
        return largest
    power = 1 if norm == "l1" else 2
    return float(largest * (weights @ (errors / largest) ** power) ** (1 / power))


def _clear_of(jumps: FloatArray, x: FloatArray, box: FloatArray) -> PointSet:
    """Return points of a line, moved into the box and away from the jumps."""
    near = max(NEAR_JUMP * (box[0, 1] - box[0, 0]), 4 * Region.bare(box).gap(0))
    for jump in jumps:
        x = np.where(np.abs(x - jump) < near, jump + np.copysign(near, x - jump), x)
    return PointSet([x.clip(*box[0])])


def line_rule(edges: FloatArray, truth: Sampler, box: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a rule whose cells end at the `edges`, and wherever a function is rough."""
    gap, probes = Region.bare(box).gap(0), scattered(box, _FIT_PROBES)
    least = _FIT_SHARE * np.abs(truth(probes)).max() + 1e-300
    fitter = Fitter(_FIT_TERMS, lambda low, *_: np.full(len(low), least), gap, _FIT_PANELS)
    start = np.linspace(box[0, 0], box[0, 1], _FIT_TERMS + 1)
    fit, _ = fitter.fit(lambda x: truth(x[:, None]), start, probes[:, 0])
    edges = np.union1d(fit.edges, edges)
    # Two places for one jump that differ by round-off are the same place.
    cells = np.flatnonzero(np.diff(edges) > 8 * gap)
    low, high = edges[cells, None], edges[cells + 1, None]
    z, w = legendre.gauss(_NODES if len(cells) < _MANY_CELLS else _FEW_NODES)
    x = np.clip(low + (high - low) * (1 + np.append(z, [-1, 1])) / 2, low + 2 * gap, high - 2 * gap)
    return x.reshape(-1, 1), ((high - low) / 2 * np.append(w, [0, 0])).ravel()
