"""What a jump finds beyond the mesh: the nearest value, zero, or the periodic continuation.

Each is expressed by further cells of the mesh's basis, so every way to integrate serves all three.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Region
from adaptgrid.integrals.jumps.wrapping import wrap, wrapped_density
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.problem.model import Model


class Extension:
    """The continuation of a function by its nearest value. The mesh's margins make that exact."""

    #: Whether the mesh ends at the faces of the domain.
    bounded: ClassVar[bool] = False

    @property
    def periods(self) -> FloatArray | None:
        """The period along each axis, if there are any."""
        return None

    def basis(self, basis: Basis, reach: float = np.inf) -> Basis:
        """Return the functions of an axis, continued as far as `reach`."""
        return basis

    def along(
        self, axis: int, line: PiecewiseDensity, basis: Basis
    ) -> tuple[PiecewiseDensity, Basis]:
        """Return a law and a basis for one axis, whose plain expectation is the one wanted."""
        return line, self.basis(basis)

    def offsets(self, offsets: FloatArray) -> FloatArray:
        """Return offsets of shape (n, d) with the same effect, which `basis` reaches."""
        return offsets

    def points(self, x: FloatArray) -> FloatArray:
        """Return the points that stand for those of shape (..., d)."""
        return x

    def sample(self, function: Sampler, x: FloatArray) -> FloatArray:
        """Return the continuation of an interpolant at points of shape (n, d)."""
        return function(self.points(x))


#: For a mesh with margins.
NEAREST = Extension()


@dataclass(frozen=True, eq=False)
class ZeroExtension(Extension):
    """Zero outside `box`, at whose faces the mesh ends."""

    box: FloatArray
    bounded = True

    def basis(self, basis: Basis, reach: float = np.inf) -> Basis:
        return zero_padded(basis)

    def sample(self, function: Sampler, x: FloatArray) -> FloatArray:
        return np.where(Region.bare(self.box).contains(x)[:, None], function(x), 0.0)


@dataclass(frozen=True, eq=False)
class PeriodicExtension(Extension):
    """`box` is one period. Opposite faces keep their own nodes, so a jump between them is sharp."""

    box: FloatArray
    bounded = True

    @property
    def periods(self) -> FloatArray:
        return np.asarray(self.box[:, 1] - self.box[:, 0])

    def basis(self, basis: Basis, reach: float = np.inf) -> Basis:
        edges, terms, expansion = basis.edges, basis.terms, basis.expansion
        period = edges[-1] - edges[0]
        reach = min(reach, period / 2)
        first = max(int(np.searchsorted(edges, edges[-1] - reach)) - 1, 0)
        stop = min(int(np.searchsorted(edges, edges[0] + reach, side="right")), len(edges) - 1)
        edges = np.concatenate(
            [edges[first:-1] - period, _closed(edges), edges[1 : stop + 1] + period]
        )
        copies = [expansion[terms * first :], expansion, expansion[: terms * stop]]
        return Basis(basis.nodes, edges, sparse.vstack(copies, "csr"))

    def along(
        self, axis: int, line: PiecewiseDensity, basis: Basis
    ) -> tuple[PiecewiseDensity, Basis]:
        line = wrapped_density(line, float(self.periods[axis]))
        return line, self.basis(basis, float(np.abs(line.edges).max()))

    def offsets(self, offsets: FloatArray) -> FloatArray:
        return wrap(offsets, self.periods)

    def points(self, x: FloatArray) -> FloatArray:
        low, high = self.box.T
        return np.where((x < low) | (x > high), low + (x - low) % self.periods, x)


def extension_of(model: Model) -> Extension:
    """Return the extension that the problem's exterior asks for."""
    if isinstance(model.exterior, Periodic):
        return PeriodicExtension(model.box)
    return ZeroExtension(model.box) if isinstance(model.exterior, NoFlux) else NEAREST


def zero_padded(basis: Basis) -> Basis:
    """Return the functions with a cell of zeros at each end, so that they vanish beyond."""
    edges, zero = _closed(basis.edges), sparse.csr_array((basis.terms, len(basis.nodes)))
    edges = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
    return Basis(basis.nodes, edges, sparse.vstack([zero, basis.expansion, zero], "csr"))


def _closed(edges: FloatArray) -> FloatArray:
    """Return edges whose last cell includes its upper end, as the domain does."""
    return np.append(edges[:-1], np.nextafter(edges[-1], np.inf))
