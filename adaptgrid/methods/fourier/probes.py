"""Points between the nodes of a Fourier mesh, and the search for a discontinuity near one."""

import math

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import EPS, FloatArray, Sampler

# The probes per width of the domain on a line, and those in and around it in more dimensions: as
# many as panels and sparse grids have.
_LINE_PROBES, _INNER_PROBES, _OUTER_PROBES = 1024, 2048, 1024

# Around each of the user's `features`, probes stand at so many distances that halve.
_FEATURE_PROBES = 30

# The search for a discontinuity takes differences of this order, over so many points within so
# many spacings of the mesh. It then zooms in on the stencil with the largest.
_ORDER, _POINTS, _SPACINGS = 8, 257, 3

# A function is smooth where those differences are below this share of its variation. A jump in the
# second derivative exceeds it at every scale.
_SMOOTH_SHARE = 1e-6

# The round-off in a formula, in units of that of its result.
_NOISE_UNITS = 1e3


def probes_of(region: Region, outer: FloatArray) -> FloatArray:
    """Return points all over the domain and its features, and fewer in the box `outer` around."""
    box, dim = region.box, region.dim
    widths = box[:, 1] - box[:, 0]
    if dim == 1:
        near = np.clip(outer, box[0, 0] - widths, box[0, 1] + widths)
        parts = [scattered(near, round(_LINE_PROBES * np.ptp(near) / widths[0]))]
        parts += [scattered(outer, _LINE_PROBES)] if (near != outer).any() else []
    else:
        parts = [scattered(box, _INNER_PROBES)]
        parts += [scattered(outer, _OUTER_PROBES)] if (outer != box).any() else []
    if region.features is not None and len(region.features):
        # A feature may vanish at the very point given, or lie just beside it.
        directions = 2 * kronecker(_FEATURE_PROBES, dim) - 1
        around = widths / _LINE_PROBES * directions * 0.5 ** np.arange(_FEATURE_PROBES)[:, None]
        offsets = np.concatenate([0 * around[:1], around, -around])
        x = (region.features[:, None] + offsets).reshape(-1, dim)
        parts.append(x[Region.bare(outer).contains(x)])
    return np.concatenate(parts)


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
