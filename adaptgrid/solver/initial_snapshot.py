"""u at t = 0, stored to the tolerance, for a method whose meshes need not resolve it.

A diffusion erases the detail of rough data, so such a method only keeps their moments. The data
themselves are known, which gives the error of a snapshot without a second run.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.norms import error_norm
from adaptgrid.grids.region import Region
from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.stepping.method import SAFETY, ErrorEstimate
from adaptgrid.stepping.request import Request

# The most nodes of the sparse grid, whose fit then takes a few seconds.
_MAX_POINTS = 200_000

# Its threshold, as a share of the tolerance. Along a curved jump, the surpluses that are left out
# number in the hundreds, and their errors add up.
_THRESHOLD_SHARE = 1e-3

_TOO_ROUGH = "the initial values are too rough to store; leave 0 out of `save_at`"


def with_initial_snapshot(estimate: ErrorEstimate, request: Request) -> ErrorEstimate:
    """Return the result with a sparse grid at t = 0 if that is kept and its own mesh is too coarse.

    The error of that snapshot is part of the estimate.
    """
    run, model = estimate.run, request.model
    if 0.0 not in run.kept:
        return estimate
    if (error := _error(run.kept[0.0], request)) > estimate.tol:
        grid = Adaptive(
            _THRESHOLD_SHARE * estimate.tol,
            max_points=_MAX_POINTS,
            norm="l1" if request.norm == "mean" else "max",
        )
        mesh = grid.mesh(replace(Region.bare(model.box), features=model.features))
        mesh = mesh.resolve(model.initial)
        snapshot = mesh.snapshot(model.initial(mesh.points))
        if (fitted := _error(snapshot, request)) < error:
            run, error = replace(run, kept=run.kept.extended({0.0: snapshot})), fitted
    reason = _TOO_ROUGH if error > max(estimate.error, estimate.tol) else estimate.reason
    return ErrorEstimate(run, max(error, estimate.error), estimate.tol, reason)


def _error(snapshot: Snapshot, request: Request) -> float:
    """Return a bound on the error, in the sense of `tol`. It is sampled, so it gets a margin."""
    model, box = request.model, request.model.box

    def initial(x: FloatArray) -> FloatArray:
        if model.given or not model.indicator:
            return model.initial(x)
        values, inside = snapshot.function(x), model.contains(x)  # Beyond walls there is no u.
        values[inside] = model.initial(x[inside])
        return values

    if request.norm == "max":
        return SAFETY * error_norm(snapshot, initial, box, "max")
    return SAFETY * error_norm(snapshot, initial, box, "l1") / float(np.diff(box).prod())
