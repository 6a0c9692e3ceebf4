"""Centred Lagrange stencils of high order on evenly spaced nodes.

Unlike a Fourier transform, they keep round-off in proportion to the values nearby.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage, special

from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.numerics.types import FloatArray, IntArray

#: The nodes of an interpolation. At this order it needs few more than a trigonometric one does.
WIDTH = 24

_OFFSETS = np.arange(1 - WIDTH // 2, 1 + WIDTH // 2)


@dataclass(frozen=True, eq=False)
class Stencil:
    """The weights of the nodes from `first` on, counted from the one at which it is applied."""

    first: int
    weights: FloatArray

    @classmethod
    def of_rule(cls, offsets: FloatArray, masses: FloatArray) -> "Stencil":
        """Return the sum of the interpolant at `offsets`, in spacings, times the `masses`."""
        nodes, weights = lagrange_weights(offsets)
        first = int(nodes.min())
        sums = np.bincount((nodes - first).ravel(), (masses[:, None] * weights).ravel())
        return cls(first, sums.astype(float))

    @classmethod
    def of_derivative(cls, order: int, spacing: float) -> "Stencil":
        """Return the central difference for the first or the second derivative."""
        half = WIDTH // 2
        j = np.arange(1, half + 1)
        ahead = order * (-1.0) ** (j + 1) * special.comb(WIDTH, half + j) / math.comb(WIDTH, half)
        ahead /= (j * spacing) ** order
        centre = -2 * ahead.sum() if order == 2 else 0.0
        return cls(-half, np.concatenate([(-1) ** order * ahead[::-1], [centre], ahead]))

    def __add__(self, other: "Stencil") -> "Stencil":
        first = min(self.first, other.first)
        nodes = [own.first - first + np.arange(len(own.weights)) for own in (self, other)]
        sums = np.bincount(np.concatenate(nodes), np.append(self.weights, other.weights))
        return Stencil(first, sums.astype(float))

    def __call__(self, table: FloatArray, axis: int) -> FloatArray:
        """Return the stencil applied along an axis of a periodic table."""
        count, width = table.shape[axis], len(self.weights)
        padded = table.take(_wrapped(self.first, count + width - 1, count), axis)
        if table.size == count:
            return np.correlate(padded.ravel(), self.weights).reshape(table.shape)
        sums = ndimage.correlate1d(padded, self.weights, axis)
        return np.asarray(sums.take(np.arange(count) + width // 2, axis))


@lru_cache(maxsize=16)
def _wrapped(first: int, length: int, count: int) -> IntArray:
    return np.arange(first, first + length) % count


def lagrange_weights(places: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return for each place, in spacings, the nodes around it and their weights (barycentric)."""
    cells = np.floor(places)
    gaps = (places - cells)[:, None] - _OFFSETS
    terms = (-1.0) ** _OFFSETS * special.comb(WIDTH - 1, np.arange(WIDTH))
    terms = terms / np.where(gaps == 0, 1e-100, gaps)
    return cells.astype(np.int64)[:, None] + _OFFSETS, terms / terms.sum(axis=1, keepdims=True)


def resample_locally(old: FourierMesh, values: FloatArray, new: FourierMesh) -> FloatArray:
    """Return the values at the nodes of another mesh on the same cell."""
    table = values.reshape(*old.shape, -1)
    for axis, x in enumerate(new.axes):
        nodes, weights = lagrange_weights((x - old.axes[axis][0]) / old.spacings[axis])
        rows = np.moveaxis(table, axis, -1)
        sums = sum(
            rows.take(at, -1, mode="wrap") * w for at, w in zip(nodes.T, weights.T, strict=True)
        )
        table = np.moveaxis(np.asarray(sums), -1, axis)
    return np.ascontiguousarray(table).reshape(new.size, -1)
