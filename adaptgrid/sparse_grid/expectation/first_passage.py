"""The effect of a wall's values over one step, on a strip with frozen coefficients.

It follows from the law of the first passage time of a Brownian motion with drift, summed over the
images of the two walls.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms

# Beyond so many deviations the normal law leaves less than round-off.
_DEVIATIONS = 8.5

# The formulas divide by the deviation and the drift, so each is at least this share of the other.
_LEAST_RATIO = 1e-5

# A displacement of this share of the domain in a step is round-off in a vanishing coefficient.
_STANDSTILL_SHARE = 1e-9

# A path of a deviation below this share of the width is hardly ever reflected at both walls.
_NARROW_SHARE = 1 / 4

# With more images than these the layer fills the strip, and is linear to a part in a thousand.
_MOST_IMAGES = 32


@dataclass(frozen=True, eq=False)
class BoundaryLayer:
    """The nodes from which a path can reach one wall within a step.

    Attributes:
        rows: Their numbers.
        feet: The point of the wall that the diffusion takes each to, on average.
        step: The effect on each of a value of 1 on the wall throughout the step.
        ramp: The effect of a value that grows from 0 to 1.
        diffusive: Whether the diffusion outruns the drift there, and stays off the opposite wall.
    """

    rows: IntArray
    feet: FloatArray
    step: FloatArray
    ramp: FloatArray
    diffusive: BoolArray


def boundary_layer(
    terms: LocalTerms,
    points: FloatArray,
    box: FloatArray,
    wall: tuple[int, int],
    t: float,
    duration: float,
) -> BoundaryLayer:
    """Return the layer among `points` in the box, at the `wall` of an axis and a side, 0 or 1."""
    (axis, side), feet = wall, points.copy()
    feet[:, axis], width = box[wall], float(np.ptp(box[axis]))
    distances = np.abs(points[:, axis] - box[wall])
    inwards = (1 - 2 * side) * duration * terms.drift(t, feet)[:, axis]
    spreads, conormals = terms.conormals(t, feet, axis)
    deviations = np.sqrt(2 * duration * spreads)
    reach = _DEVIATIONS * deviations - np.minimum(inwards, 0.0)
    rows = np.flatnonzero((distances < reach) & (reach > _STANDSTILL_SHARE * width))
    distances, inwards, deviations = distances[rows], inwards[rows], deviations[rows]
    deviations = np.maximum(deviations, _LEAST_RATIO * np.abs(inwards))
    inwards = np.copysign(np.maximum(np.abs(inwards), _LEAST_RATIO * deviations), inwards)

    effects = np.zeros((2, len(rows)))
    images = math.ceil(_DEVIATIONS * deviations.max(initial=0.0) / width)
    for image in range(min(max(images, 1), _MOST_IMAGES)):
        way = (image + 1) * width - distances if image % 2 else image * width + distances
        effects += (-1) ** image * _passage(distances, way, inwards, deviations)
    feet = points[rows] + (2 * side - 1) * distances[:, None] * conormals[rows]
    feet[:, axis] = box[wall]
    diffusive = (np.abs(inwards) < deviations) & (deviations < _NARROW_SHARE * width)
    return BoundaryLayer(rows, np.clip(feet, *box.T), effects[0], effects[1], diffusive)


def _passage(
    distances: FloatArray, ways: FloatArray, drifts: FloatArray, deviations: FloatArray
) -> FloatArray:
    """Return the effects of a step and of a ramp, from the wall's image at distance `ways`."""
    from scipy.special import log_ndtr

    rates = drifts / deviations**2
    direct = np.exp(rates * (ways - distances) + log_ndtr(-(ways + drifts) / deviations))
    mirrored = np.exp(-rates * (ways + distances) + log_ndtr(-(ways - drifts) / deviations))
    return np.array([direct + mirrored, direct + mirrored + ways / drifts * (direct - mirrored)])
