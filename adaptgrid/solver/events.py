"""The times at which the forcing or the exterior changes abruptly, found before stepping."""

import numpy as np

from adaptgrid.core.sampling import kronecker, scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fitting import Fitter
from adaptgrid.grids.region import Region
from adaptgrid.problem.model import Model

#: Each scan's numbers of times and of points: one finds brief events, the other narrow ones.
SCANS = ((1024, 64), (64, 1024))

_MOST_EVENTS = 64


def events(
    model: Model, region: Region, marks: FloatArray, size: float, horizon: float, tol: float
) -> tuple[FloatArray, float]:
    """Return times between which the data are smooth, and the longest step that misses nothing.

    `marks` are times that the user has shown an interest in, and `size` is a typical |u|.
    """
    t_end, found, longest = model.t_end, [np.empty(0)], model.t_end
    for times, count in SCANS:
        x = _lookouts(model, region, count)
        # Away from the initial values too, where a forcing such as s(t)·u may vanish.
        u = model.initial(x)
        u[::2] += size * kronecker(len(u[::2]), u.shape[1]) / 2

        def curve(ts: FloatArray, x: FloatArray = x, u: FloatArray = u) -> FloatArray:
            rows = [model.sources(t, x, u, horizon).ravel() for t in ts.tolist()]
            return np.reshape(rows, (len(ts), u.size))

        def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
            largest: FloatArray = np.abs(values).max(axis=(1, 2))
            return tol + 1e-11 * largest

        fitter = Fitter(16, allowed, 4 * float(np.spacing(t_end)), _MOST_EVENTS, sections=8)
        probes = np.append(scattered(np.array([[0.0, t_end]]), times), marks[:-1][marks[:-1] > 0])
        start = np.unique(np.concatenate([[0.0, t_end], *found]))
        fit, complete = fitter.fit(curve, start, probes)
        if complete:
            found.append(fitter.merge(fit, start))
        else:
            longest = min(longest, 4 * t_end / times)
    return np.unique(np.concatenate(found)), longest


def _lookouts(model: Model, region: Region, count: int) -> FloatArray:
    """Return `count` points in the domain, a quarter as many around it, and the features."""
    reach = np.array([[-below.reach, above.reach] for below, above in region.margins])
    widths = np.diff(model.box)
    around = scattered(model.box + np.clip(reach, -widths, widths), count // 2)
    around = around[~region.contains(around)]
    return np.concatenate([scattered(model.box, count), around, model.features])
