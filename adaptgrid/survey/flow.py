"""Where a drift that varies carries a box: the characteristics dx/ds = b(t − s, x).

u(t, x) depends on the data along the path that leaves x at the time t and runs back to 0.
"""

from itertools import pairwise

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FORMULA_NOISE, FloatArray
from adaptgrid.problem.terms import Drift
from adaptgrid.survey.time_scan import even_times, upper_sum

#: The points of a face, besides as many corners, at which coefficients are sampled.
FACE_POINTS = 16

# The error allowed in a step along the paths, as a share of the width of the box.
_TOLERANCE = 1e-5

# The paths are looked at so often in each step, since they may turn within it.
_SAMPLES_PER_STEP = 8

# The most steps, which follow about a hundred revolutions.
_MOST_STEPS = 1000

# So many more for each interval of time: enough to get across a jump of the drift.
_STEPS_PER_INTERVAL = 16

# For those errors each face moves on by this share of its way, or of ∫ max(b·n, 0) dt at its last
# place if that is less. So it never gets past a place where b vanishes.
_SPARE_SHARE = 0.02


class FlowNotFollowed(Exception):
    """The paths take too many steps: the drift is stiff, or they slide along one of its jumps."""


def face_points(box: FloatArray, axis: int, place: float) -> FloatArray:
    """Return points of the box, corners among them, with one coordinate set to `place`."""
    if len(box) == 1:
        return np.array([[place]])
    x = scattered(box, FACE_POINTS)
    x = np.vstack([x, np.where(x < box.mean(axis=1), box[:, 0], box[:, 1])])
    x[:, axis] = place
    return x


def surface_points(box: FloatArray) -> FloatArray:
    """Return the `face_points` of every face."""
    return np.vstack([face_points(box, k, end) for k, ends in enumerate(box) for end in ends])


def swept(drift: Drift, box: FloatArray, times: FloatArray) -> FloatArray:
    """Return the box around all the paths that leave `box` at any time between the `times`.

    Between two of those the drift must be about linear in t, so that no step skips a burst.
    """
    from scipy.integrate import RK45

    def slope(t: float, y: FloatArray) -> FloatArray:
        return -drift(max(t, times[0]), y.reshape(-1, len(box))).ravel()

    starts = times[-1:] if drift.steady else _start_times(drift, box, times)
    stops, surface, widths = np.union1d(times, starts), surface_points(box), np.ptp(box, axis=1)
    # The error counts against the width, however far the box lies from the origin.
    relative = max(_TOLERANCE * min(widths.min() / np.abs(box).max(), 1.0), FORMULA_NOISE)
    x, hull, steps_left = surface[:0], box.copy(), _MOST_STEPS + _STEPS_PER_INTERVAL * len(stops)
    for start, stop in pairwise(stops[::-1].tolist()):
        if start in starts:
            # A path that is back in the box stays within those that leave its surface now.
            x = np.vstack([x[~Region.bare(box).contains(x)], surface])
        absolute = np.tile(_TOLERANCE * widths, len(x))
        solver = RK45(slope, start, x.ravel(), stop, rtol=relative, atol=absolute)
        while solver.status == "running":
            solver.step()
            steps_left -= 1
            if solver.status == "failed" or not steps_left:
                raise FlowNotFollowed
            within = np.linspace(solver.t_old, solver.t, _SAMPLES_PER_STEP + 1)
            places = solver.dense_output()(within).T.reshape(-1, len(box))
            hull[:, 0] = np.minimum(hull[:, 0], places.min(axis=0))
            hull[:, 1] = np.maximum(hull[:, 1], places.max(axis=0))
        x = solver.y.reshape(x.shape)
    ways = upper_sum(times, _outward_speeds(drift, hull, times).clip(0.0))
    return np.asarray(hull + _SPARE_SHARE * np.minimum(ways, np.abs(hull - box)) * [-1, 1])


def _start_times(drift: Drift, box: FloatArray, times: FloatArray) -> FloatArray:
    """Return the times at which those paths leave that get the farthest.

    On a line, or where b does not depend on x, they leave at the end or when b·n turns positive
    on a face. For the other cases some even times are added.
    """
    speeds = _outward_speeds(drift, box, times).reshape(len(times), -1)
    interval, face = np.nonzero((speeds[:-1] > 0) & (speeds[1:] < 0))
    earlier, later = speeds[interval, face], speeds[interval + 1, face]
    turns = times[interval] + np.diff(times)[interval] * earlier / (earlier - later)
    rests = times[1:][((speeds[:-1] > 0) & (speeds[1:] == 0)).any(axis=1)]
    return np.concatenate([turns, rests, even_times(times[-1])])


def _outward_speeds(drift: Drift, box: FloatArray, times: FloatArray) -> FloatArray:
    """Return b·n at the centre of each face, by time, axis and side."""
    axes = np.arange(len(box))
    centres = np.tile(box.mean(axis=1), (len(box), 2, 1))
    centres[axes, :, axes] = box
    b = np.array([drift(t, centres.reshape(-1, len(box))) for t in times.tolist()])
    return np.asarray(np.einsum("tksk->tks", b.reshape(-1, *centres.shape)) * [-1, 1])
