"""The search by bisection for jumps of the data that an element's edge can follow."""

import numpy as np

from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.survey.roughness import bisect_to_jumps

# Jumps along the axes are sought on so many lines of so many samples, and are bisected so often.
_LINES, _LINE_SAMPLES, _BISECTIONS = 48, 512, 45

# A change between two samples counts from this share of the largest, and is a jump if this share
# of it is left after bisection.
_CHANGE_SHARE, _JUMP_SHARE = 0.02, 0.3

# Two lines meet the same plane if their jumps are within this share of their length.
_SAME_PLACE = 1e-12


def straight_jumps(data: Sampler, box: FloatArray, wide: FloatArray) -> list[FloatArray]:
    """Return for each axis where, within `wide`, the data jump on a plane across it."""
    starts, found = box[:, 0] + np.diff(box)[:, 0] * kronecker(_LINES, len(box)), []
    for k, (first, last) in enumerate(wide):
        x = np.repeat(starts[:, None], _LINE_SAMPLES, axis=1)
        x[:, :, k] = np.linspace(first, last, _LINE_SAMPLES)
        values = data(x.reshape(-1, len(box))).reshape(_LINES, _LINE_SAMPLES, -1)
        changes = np.abs(np.diff(values, axis=1)).max(axis=2)
        at = changes > _CHANGE_SHARE * changes.max()
        (low, _), (below, above) = bisect_to_jumps(
            data,
            np.array([x[:, :-1][at], x[:, 1:][at]]),
            np.array([values[:, :-1][at], values[:, 1:][at]]),
            _BISECTIONS if at.any() else 0,
        )
        places = np.sort(low[np.abs(above - below).max(axis=1) > _JUMP_SHARE * changes[at], k])
        # A curve crosses each line at a coordinate of its own.
        repeated = np.diff(places) < _SAME_PLACE * (last - first)
        found.append(places[1:][repeated & ~np.append(False, repeated[:-1])[: len(repeated)]])
    return found
