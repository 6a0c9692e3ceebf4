"""What a jump finds beyond the mesh: the nearest value, zero, or the periodic continuation.

Each is expressed by further cells of the mesh's basis, so every way to integrate serves all three.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.integrals.jumps.wrapping import wrap, wrapped_density
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.types import BoolArray, FloatArray, Sampler
from adaptgrid.problem.model import Model


@dataclass(frozen=True, eq=False)
class Extension:
    """The continuation of a function beyond each side of `box`.

    By default it is the nearest value, which the mesh's margins make exact.

    Attributes:
        closed: The pairs of an axis and a side (0 or 1) at which the mesh ends, with zero beyond.
        periodic: The axes along which `box` is one period. Opposite faces keep their own nodes, so
            a jump between them is sharp.
    """

    box: FloatArray
    closed: tuple[tuple[int, int], ...] = ()
    periodic: tuple[int, ...] = ()

    @property
    def periods(self) -> FloatArray | None:
        """The period along each axis, if all of them have one."""
        return np.ptp(self.box, axis=1) if 0 < len(self.periodic) == len(self.box) else None

    @property
    def bounded(self) -> bool:
        """Whether all sides are closed, or all periodic."""
        return 0 < len(self.closed) == self.box.size or self.periods is not None

    def basis(self, axis: int, basis: Basis, reach: float | None = None) -> Basis:
        """Return the functions of an axis, continued as far as `reach`, or half a period."""
        if axis in self.periodic:
            return _repeated(basis, float(np.ptp(basis.edges)) / 2 if reach is None else reach)
        return zero_padded(basis, [side for own, side in self.closed if own == axis])

    def along(
        self, axis: int, line: PiecewiseDensity, basis: Basis
    ) -> tuple[PiecewiseDensity, Basis]:
        """Return a law and a basis for one axis, whose plain expectation is the one wanted."""
        if axis not in self.periodic:
            return line, self.basis(axis, basis)
        line = wrapped_density(line, period := float(np.ptp(self.box[axis])))
        return line, self.basis(axis, basis, min(float(np.abs(line.edges).max()), period / 2))

    def offsets(self, offsets: FloatArray) -> FloatArray:
        """Return offsets of shape (n, d) with the same effect, which `basis` reaches."""
        if not self.periodic:
            return offsets
        return np.where(self._wraps, wrap(offsets, np.ptp(self.box, axis=1)), offsets)

    def points(self, x: FloatArray) -> FloatArray:
        """Return the points that stand for those of shape (..., d)."""
        if not self.periodic:
            return x
        low, high = self.box.T
        return np.where(self._wraps & ((x < low) | (x > high)), low + (x - low) % (high - low), x)

    def sample(self, function: Sampler, x: FloatArray) -> FloatArray:
        """Return the continuation of an interpolant at points of shape (n, d)."""
        values = function(self.points(x))
        for axis, side in self.closed:
            values = np.where(self.is_beyond(axis, side, x[:, [axis]]), 0.0, values)
        return values

    def is_beyond(self, axis: int, side: int, coordinates: FloatArray) -> BoolArray:
        end = self.box[axis, side]
        return np.asarray(coordinates > end if side else coordinates < end)

    @property
    def _wraps(self) -> BoolArray:
        return np.isin(np.arange(len(self.box)), self.periodic)


#: For a mesh with margins.
NEAREST = Extension(np.empty((0, 2)))


def extension_of(model: Model) -> Extension:
    """Return the extension that the problem's sides ask for."""
    closed = tuple((axis, side) for axis, side in np.argwhere(model.boundary.closed).tolist())
    return Extension(model.box, closed, tuple(np.flatnonzero(model.boundary.periodic).tolist()))


def zero_padded(basis: Basis, sides: Sequence[int] = (0, 1)) -> Basis:
    """Return the functions with a cell of zeros at those `sides`, so that they vanish beyond."""
    if not sides:
        return basis
    edges, zero = _closed(basis.edges), sparse.csr_array((basis.terms, len(basis.nodes)))
    low, high = int(0 in sides), int(1 in sides)
    before, after = [2 * edges[0] - edges[1]] * low, [2 * edges[-1] - edges[-2]] * high
    expansion = sparse.vstack([*[zero] * low, basis.expansion, *[zero] * high], "csr")
    return Basis(basis.nodes, np.concatenate([before, edges, after]), expansion)


def _repeated(basis: Basis, reach: float) -> Basis:
    """Return the functions of one period, with their copies out to `reach` on both sides."""
    own, period = basis.edges, basis.edges[-1] - basis.edges[0]
    shifts = period * np.arange(1, max(math.ceil(reach / period), 1) + 1)[:, None]
    edges = np.concatenate([*(own[:-1] - shifts[::-1]), _closed(own), *(own[1:] + shifts)])
    first = max(int(np.searchsorted(edges, own[0] - reach)) - 1, 0)
    stop = min(int(np.searchsorted(edges, own[-1] + reach, side="right")), len(edges) - 1)
    rows = np.arange(basis.terms * first, basis.terms * stop) % basis.expansion.shape[0]
    return Basis(basis.nodes, edges[first : stop + 1], basis.expansion[rows])


def _closed(edges: FloatArray) -> FloatArray:
    """Return edges whose last cell includes its upper end, as the domain does."""
    return np.append(edges[:-1], np.nextafter(edges[-1], np.inf))
