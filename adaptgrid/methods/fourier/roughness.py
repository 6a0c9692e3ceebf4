"""The search for a discontinuity near a point of a Fourier mesh."""

import math

import numpy as np

from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.numerics.types import EPS, FloatArray, Sampler

# The search takes differences of this order, which fall quickly wherever a function is smooth.
_ORDER = 8

# It samples so many points at once, and then zooms in on the stencil with the largest difference.
_POINTS = 257

# It begins within so many spacings of the mesh: the reach of a fourth difference, and one more.
_SPACINGS = 3

# A function is smooth where those differences are below this share of its variation. A jump in the
# second derivative exceeds it at every scale.
_SMOOTH_SHARE = 1e-6

# The round-off in a formula, in units of that of its result.
_NOISE_UNITS = 1e3


def roughness(mesh: FourierMesh, values: FloatArray, axis: int) -> FloatArray:
    """Return the size of the fourth difference along an axis, at each node."""
    table = values.reshape(*mesh.shape, -1)
    for _ in range(2):
        table = np.roll(table, 1, axis) + np.roll(table, -1, axis) - 2 * table
    return np.asarray(np.abs(table).max(axis=-1).ravel())


def is_rough_near(
    function: Sampler, mesh: FourierMesh, point: FloatArray, axis: int, finest: float, tol: float
) -> bool:
    """Return `is_rough` along an axis, within a few spacings of a point."""
    cell, x = mesh.grid.cell, np.tile(point, (_POINTS, 1))
    origin, reach = cell.origin[axis], _SPACINGS * mesh.spacings[axis]

    def along(line: FloatArray) -> FloatArray:
        wrapped = line if cell.overlaps[axis] else origin + (line - origin) % cell.lengths[axis]
        x[:, axis] = cell.fold(wrapped, axis)
        return function(x)

    return is_rough(along, point[axis] - reach, point[axis] + reach, finest, tol)


def is_rough(function: Sampler, low: float, high: float, finest: float, tol: float) -> bool:
    """Return whether a function on an interval has a feature that the spacing `finest` would miss.

    It zooms in for as long as high differences stand out by more than `tol` allows.
    """
    while True:
        line, spacing = np.linspace(low, high, _POINTS), (high - low) / (_POINTS - 1)
        values = function(line)
        differences = np.abs(np.diff(values, _ORDER, axis=0)) / math.comb(_ORDER, _ORDER // 2)
        noise = _NOISE_UNITS * EPS * np.abs(values).max(axis=0)
        smooth = np.maximum(_SMOOTH_SHARE * np.ptp(values, axis=0), noise)
        rough = np.where(differences > smooth, differences, 0.0).max(axis=1)
        # A kink that matters on the finest mesh shows less at a smaller spacing.
        if not rough.max() > tol * min(spacing / finest, 1.0) / _ORDER:
            return False
        if spacing < finest / _ORDER:
            return True
        first = int(rough.argmax()) - _ORDER // 2
        low, high = line[max(first, 0)], line[min(first + 2 * _ORDER, _POINTS - 1)]
