"""A solution sampled on a regular array, and that array with labels for xarray."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptgrid import __version__
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.storage.runs import SavedRun

if TYPE_CHECKING:
    import xarray

MAX_NUMBERS = 200_000_000

# Points per axis by dimension. They fall on the nodes of a hierarchical grid.
_COUNTS = {1: 1025, 2: 257, 3: 33, 4: 17, 5: 9, 6: 5, 7: 5}


def axis_names(dim: int) -> list[str]:
    """Return the names of the space coordinates."""
    return list("xyz"[:dim]) if dim <= 3 else [f"x{axis + 1}" for axis in range(dim)]


def to_xarray(run: SavedRun, points: Any = None) -> "xarray.DataArray":
    """Return u over the kept times, the axes of space and, for a system, the components.

    Args:
        run: What to sample.
        points: A count of evenly spaced points for every axis; or for each axis a count or its
            coordinates. In one dimension, also the coordinates alone.
    """
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray needs xarray, which is optional. Install it with `pip install xarray`."
        ) from error
    axes = _axes(run, points)
    mesh = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    times = np.array(list(run.snapshots))
    values = np.empty((len(times), *mesh.shape[:-1], *run.shape))
    for index, snapshot in enumerate(run.snapshots.values()):
        values[index] = snapshot.function(mesh.reshape(-1, len(axes))).reshape(values.shape[1:])

    coordinates: Arrays = {"t": times, **dict(zip(axis_names(len(axes)), axes, strict=True))}
    if run.shape:
        coordinates["component"] = np.arange(*run.shape)
    attributes: dict[str, str | float] = {**run.settings, "adaptgrid_version": __version__}
    if run.error_estimate is not None:  # netCDF has no None.
        attributes["error_estimate"] = run.error_estimate
    return xarray.DataArray(values, coordinates, list(coordinates), name="u", attrs=attributes)


def _axes(run: SavedRun, points: Any) -> list[FloatArray]:
    box = run.box
    wishes = [_wish(entry) for entry in _per_axis(points, len(box))]
    size = math.prod(wish if isinstance(wish, int) else len(wish) for wish in wishes)
    if size * (len(box) + len(run.snapshots) * math.prod(run.shape)) > MAX_NUMBERS:
        raise InputError(
            f"`points` asks for {size:,} points at {len(run.snapshots):,} time(s), which is past "
            f"the limit of {MAX_NUMBERS:,} numbers. Ask for fewer."
        )
    return [
        np.linspace(low, high, wish)
        if isinstance(wish, int)
        else checks.within(wish[:, None], np.array([[low, high]]), "points")[:, 0]
        for wish, (low, high) in zip(wishes, box, strict=True)
    ]


def _per_axis(points: Any, dim: int) -> list[Any]:
    if points is None:
        points = _COUNTS.get(dim, 3)
    if isinstance(points, numbers.Integral):
        return [points] * dim
    entries = list(points) if np.iterable(points) and not isinstance(points, str) else []
    if len(entries) == dim:
        return entries
    if dim == 1 and entries:
        return [points]
    raise InputError(
        f"`points` must be a count, or a list with a count or coordinates for each of the {dim} "
        f"axes, not {points!r:.60}."
    )


def _wish(entry: Any) -> int | FloatArray:
    """Return what is wanted along one axis: a count, or coordinates."""
    if isinstance(entry, numbers.Integral):
        return checks.integer(entry, "points", 2)
    coordinates = np.array(checks.floats(entry, "points"), ndmin=1)
    if coordinates.ndim != 1 or not len(coordinates) or not np.isfinite(coordinates).all():
        raise InputError("`points` must give each axis a count or a flat list of finite numbers.")
    return coordinates
