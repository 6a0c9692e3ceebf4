"""A map or a measured profile, as a function of x."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.numerics import checks
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, IntArray

# Each feature costs about a hundred probes, so only this many pixels are named as such.
_FEW_CHANGES = 256


class Raster:
    """A function of x from an array of pixels. Outside its domain it has the nearest value.

    It can be `initial` or a `region`. One that your own functions call belongs in the `features`
    of the problem, which tells the solver its pixels.

    Args:
        values: Axis i runs along x_i. An image, whose rows run down, needs `image[::-1].T`. One
            further axis holds the components of a system.
        domain: The box that the pixels fill: (low, high), or one such pair per dimension.
        order: 0 for a constant on each pixel, or 1 for multilinear between their centres.
    """

    def __init__(self, values: ArrayLike, domain: ArrayLike, order: int = 0) -> None:
        self._box, self._order = checks.box(domain, "domain"), checks.integer(order, "order", 0, 1)
        table, dim = np.array(checks.floats(values, "values"), order="C"), len(self._box)
        if table.ndim not in (dim, dim + 1) or not table.size:
            raise InputError(
                f"`values` has shape {table.shape}, but `domain` has {dim} dimension(s). Give an "
                "array with one axis for each, and one (low, high) for each axis."
            )
        if not np.isfinite(table).all():
            pixel = tuple(np.argwhere(~np.isfinite(table))[0].tolist())
            raise InputError(
                f"`values` holds {table[pixel]} at {pixel}. Fill the pixels that have no data, as "
                "with np.nan_to_num; to leave them out, give the exterior a `region`."
            )
        self._values, self._counts = table, np.array(table.shape[:dim], dtype=np.int64)

    @property
    def values(self) -> FloatArray:
        """The array, which cannot be changed."""
        view = self._values.view()
        view.flags.writeable = False
        return view

    @property
    def domain(self) -> Any:
        """(low, high), or one such pair per dimension."""
        pairs = tuple(map(tuple, self._box.tolist()))
        return pairs if len(pairs) > 1 else pairs[0]

    @property
    def order(self) -> int:
        """0 or 1."""
        return self._order

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Return the values at the points `x`. A pixel holds its lower edges."""
        dim = len(self._box)
        points, shape = checks.points(x, dim, "x")
        table = self._values.reshape(self._counts.prod(), -1)
        out = np.zeros((len(points), table.shape[1]))
        _look_up(table, self._counts, self._box, self._order, np.ascontiguousarray(points), out)
        return out.reshape((*shape, *self._values.shape[dim:]))[()]

    def __repr__(self) -> str:
        return f"<Raster: {' × '.join(map(str, self._counts))} pixels, order {self._order}>"


def raster_box(raster: Raster) -> FloatArray:
    """Return its domain, in shape (d, 2)."""
    return np.reshape(raster.domain, (-1, 2))


def raster_breaks(raster: Raster) -> tuple[FloatArray, FloatArray]:
    """Return for each axis one place where it may jump or bend, and the distance to the next."""
    low, high = raster_box(raster).T
    widths = (high - low) / raster.values.shape[: len(low)]
    return low + raster.order * widths / 2, widths


def raster_features(raster: Raster) -> FloatArray:
    """Return the centres of the pixels at which it changes, unless probing cannot miss them all."""
    low, high = raster_box(raster).T
    values = raster.values.reshape(*raster.values.shape[: len(low)], -1)
    changes = [np.diff(values, axis=k, prepend=values.take([0], k)) for k in range(len(low))]
    pixels = np.argwhere(np.any(changes, axis=(0, -1)))
    pixels = pixels[: 0 if len(pixels) > _FEW_CHANGES else None]
    return np.asarray(low + (high - low) * (pixels + 0.5) / values.shape[:-1])


def raster_digest(raster: Raster) -> str:
    """Return a text that tells it from any other, down to one pixel."""
    data = np.append(raster.values, raster_box(raster)) + 0.0  # −0 is 0.
    return f"{raster!r} {hashlib.sha256(data.astype('<f8').tobytes()).hexdigest()[:16]}"


@compiled
def _look_up(
    table: FloatArray, counts: IntArray, box: FloatArray, order: int, x: FloatArray, out: FloatArray
) -> None:
    """Add up the pixels at the corners around each point: one for order 0, and 2^d for order 1."""
    scales = counts / (box[:, 1] - box[:, 0])
    for corner in range(2 ** (order * len(counts))):
        for i in range(len(x)):
            row, weight = 0, 1.0
            for axis in range(len(counts)):
                last, upper = counts[axis] - 1, (corner >> axis) & 1
                place = (x[i, axis] - box[axis, 0]) * scales[axis] - order / 2
                place = min(place, last) if place > 0 else 0.0
                pixel = int(place)
                if order:
                    weight *= place - pixel if upper else 1 - (place - pixel)
                row = row * counts[axis] + min(pixel + upper, last)
            for column in range(table.shape[1]):
                out[i, column] += weight * table[row, column]
