"""The mesh that resolves a function: by the decay of its Fourier coefficients, and by probing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.methods.fourier.allowance import Allowance
from adaptgrid.methods.fourier.cell import Cell
from adaptgrid.methods.fourier.limits import ONLY_SMOOTH
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.probes import is_rough_near, roughness
from adaptgrid.methods.fourier.spectrum import Decay, tail_sums
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import ComplexArray, FloatArray, Sampler
from adaptgrid.stepping.method import Unresolved
from adaptgrid.survey.probes import probes_of
from adaptgrid.survey.reach import outer_box

# An error at a probe has found something new if it is this many times what the spectrum explains.
_SURPRISE = 10

# So has one that is this many times those at the same place in the two neighbouring cells.
_ISOLATION = 4

# A refinement multiplies the nodes by at least this, to be worth its new operators.
_LEAST_GROWTH = 1.3

# Over a quarter of the modes, the tail of a jump's or a kink's spectrum keeps more than this share.
_ALGEBRAIC = 0.25

# Rounding up to a size with a quick transform adds at most this factor along an axis.
_ROUNDING = 1.2


@dataclass(frozen=True, eq=False)
class Resolver:
    """Refines the meshes on one cell, up to `max_nodes`, or else raises `Unresolved`."""

    cell: Cell
    region: Region
    max_nodes: int

    def with_nodes(self, mesh: FourierMesh, counts: Sequence[float]) -> FourierMesh:
        """Return the mesh with about these nodes per axis."""
        if tuple(counts) == mesh.shape and mesh.size <= self.max_nodes:
            return mesh
        if math.prod(map(max, counts, mesh.grid.least_nodes(mesh.box))) > self.max_nodes:
            return self._beyond_budget(mesh, counts)
        other = replace(mesh.grid.with_nodes(mesh.box, counts), exhausted=mesh.exhausted)
        return mesh if other.shape == mesh.shape else other

    def resolved(
        self, mesh: FourierMesh, function: Sampler, allowance: Allowance
    ) -> tuple[FourierMesh, ComplexArray, float]:
        """Return a mesh on which the spectrum of `function` decays, with that and its size."""
        while True:
            values = mesh.blend(lambda x, _: function(x))
            spectrum, size = mesh.transform(values), float(np.abs(values).max())
            decays = allowance.decays(mesh, spectrum, size)
            finer = self.refined(mesh, decays, values, lambda: function, allowance.least)
            if finer is mesh:
                return mesh, spectrum, size
            mesh = finer

    def refined(
        self,
        mesh: FourierMesh,
        decays: Sequence[Decay],
        values: FloatArray,
        function: Callable[[], Sampler],
        tol: float,
    ) -> FourierMesh:
        """Return the mesh, or a finer one if the `decays` of the nodal `values` are too slow.

        `function` makes the function behind the values, which is searched for a discontinuity if
        the decay is very slow.
        """
        least = _LEAST_GROWTH ** (1 / len(mesh.shape))
        counts = [
            max(decay.nodes_for(1.0), least * count) if decay.error > 1 else count
            for decay, count in zip(decays, mesh.shape, strict=True)
        ]
        for axis, (decay, count) in enumerate(zip(decays, counts, strict=True)):
            if decay.error > 1 and (decay.ratio > _ALGEBRAIC or count >= 2 * mesh.shape[axis]):
                point = mesh.points[roughness(mesh, values, axis).argmax()]
                self._require_smooth(function(), mesh, point, axis, tol)
                break
        return self.with_nodes(mesh, counts)

    def probed(
        self, mesh: FourierMesh, spectrum: ComplexArray, function: Sampler, tol: float
    ) -> FourierMesh:
        """Return the mesh, or a finer one if `function` has a feature between its nodes."""
        truth = function(self._probes)
        tol = max(tol, _SURPRISE * mesh.round_off * float(np.abs(truth).max()))
        spline = mesh.spline(spectrum, tol / 2)
        errors = np.abs(spline(self._probes) - truth).max(axis=1)
        error, worst = errors.max(), self._probes[errors.argmax()]
        if not error > tol:
            return mesh
        if error < _SURPRISE * sum(Decay(tail).error for tail in tail_sums(np.abs(spectrum))):
            # Truncation may explain it. If so, the error is much the same one spacing on.
            beside = worst + np.concatenate([np.diag(mesh.spacings), -np.diag(mesh.spacings)])
            beside = np.where(self.cell.unblended[:, 0] < beside, beside, worst + 2 * mesh.spacings)
            beside = np.where(beside < self.cell.box[:, 1], beside, worst - 2 * mesh.spacings)
            folded = np.column_stack([self.cell.fold(x, axis) for axis, x in enumerate(beside.T)])
            others = np.abs(spline(beside) - function(folded)).max(axis=1).reshape(2, -1)
            if error < _ISOLATION * others.max(axis=0).min():
                return mesh
        for axis in range(len(mesh.shape)):
            self._require_smooth(function, mesh, worst, axis, tol)
        return self.with_nodes(mesh, [2 * count for count in mesh.shape])

    def refuse_roughness(self) -> None:
        """Hand over data that another mesh holds better."""
        raise Unresolved(ONLY_SMOOTH)

    @cached_property
    def _probes(self) -> FloatArray:
        """Points within the margins, where the data are the user's own."""
        outer, own = outer_box(self.region), self.cell.unblended
        return probes_of(self.region, np.clip(outer, own[:, :1], own[:, 1:]))

    def _beyond_budget(self, mesh: FourierMesh, counts: Sequence[float]) -> FourierMesh:
        raise Unresolved(f"would need more than {self.max_nodes:,} nodes")

    def _require_smooth(
        self, function: Sampler, mesh: FourierMesh, point: FloatArray, axis: int, tol: float
    ) -> None:
        finest = self.cell.lengths[axis] / self.max_nodes ** (1 / len(point))
        if is_rough_near(function, mesh, point, axis, finest, tol):
            self.refuse_roughness()


class PersistentResolver(Resolver):
    """The same, but it spends all its nodes on what it cannot resolve, and says so in the mesh."""

    def _beyond_budget(self, mesh: FourierMesh, counts: Sequence[float]) -> FourierMesh:
        if mesh.exhausted:
            return mesh
        share = (self.max_nodes / math.prod(counts)) ** (1 / len(counts)) / _ROUNDING
        counts = [share * count for count in counts]
        if math.prod(map(max, counts, mesh.grid.least_nodes(mesh.box))) > self.max_nodes:
            return super()._beyond_budget(mesh, counts)
        finest = mesh.grid.with_nodes(mesh.box, counts)
        return replace(
            mesh if finest.size < mesh.size <= self.max_nodes else finest, exhausted=True
        )

    def refuse_roughness(self) -> None:
        pass
