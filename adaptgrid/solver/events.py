"""Event location: the times at which the forcing or the exterior changes abruptly."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.sampling import kronecker, scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fitting import Fitter
from adaptgrid.grids.region import Region
from adaptgrid.problem.model import Model

# Each scan's numbers of times and of points: one finds brief events, the other narrow ones.
_SCANS = ((1024, 64), (64, 1024))

# Past this many, the data are taken to change all the time, and the steps are bounded instead.
_MOST_EVENTS = 64

# Such a step spans at most this many of the scan's times, which its stages then resolve.
_TIMES_PER_STEP = 4

# The terms of the polynomials in time: as many as the steps of the highest order follow.
_TERMS = 16

# The search for a switch zooms in by this factor. It is small, since every time costs a call.
_SECTIONS = 8

# A share of the data that is the round-off of a formula.
_NOISE_SHARE = 1e-11


@dataclass(frozen=True, eq=False)
class Events:
    """Between the `times` the data are smooth, and a step up to `longest_step` misses nothing."""

    times: FloatArray
    longest_step: float


def find_events(
    model: Model, region: Region, save_times: FloatArray, size: float, duration: float, tol: float
) -> Events:
    """Fit the sources over time to within `tol`, and return where the pieces meet.

    `size` is a typical |u|, and `duration` the time over which the forcing accumulates.
    """
    t_end, found, longest = model.t_end, [np.empty(0)], model.t_end
    for times, count in () if model.autonomous else _SCANS:
        x = _sample_points(model, region, count)
        # Away from the initial values too, where a forcing such as s(t)·u may vanish.
        u = model.initial(x)
        u[::2] += size * kronecker(len(u[::2]), u.shape[1]) / 2
        inputs = size * kronecker(len(u), model.input_columns) if model.inputs else None

        def curve(
            ts: FloatArray, x: FloatArray = x, u: FloatArray = u, inputs: FloatArray | None = inputs
        ) -> FloatArray:
            rows = [model.sources(t, x, u, duration, inputs).ravel() for t in ts.tolist()]
            return np.reshape(rows, (len(ts), u.size))

        def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
            largest: FloatArray = np.abs(values).max(axis=(1, 2))
            return tol + _NOISE_SHARE * largest

        fitter = Fitter(_TERMS, allowed, 4 * float(np.spacing(t_end)), _MOST_EVENTS, _SECTIONS)
        kept = save_times[:-1]
        probes = np.append(scattered(np.array([[0.0, t_end]]), times), kept[kept > 0])
        start = np.unique(np.concatenate([[0.0, t_end], *found]))
        fit, complete = fitter.fit(curve, start, probes)
        if complete:
            found.append(fitter.merge(fit, start))
        else:
            longest = min(longest, _TIMES_PER_STEP * t_end / times)
    return Events(np.unique(np.concatenate(found)), longest)


def _sample_points(model: Model, region: Region, count: int) -> FloatArray:
    """Return `count` points in the domain, a quarter as many around it, and the features."""
    reach = np.array([[-below.reach, above.reach] for below, above in region.margins])
    widths = np.diff(model.box)
    around = scattered(model.box + np.clip(reach, -widths, widths), count // 2)
    around = around[~region.contains(around)]
    return np.concatenate([scattered(model.box, count), around, model.features])
