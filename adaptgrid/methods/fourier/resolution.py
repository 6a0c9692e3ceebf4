"""The mesh that resolves a function: by the decay of its Fourier coefficients, and by probing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.methods.fourier.cell import Cell
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.roughness import is_rough_near, roughness
from adaptgrid.methods.fourier.spectrum import Decay, tail_sums
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import EPS, ComplexArray, FloatArray, Sampler
from adaptgrid.problem.inputs import Convolution
from adaptgrid.problem.model import Model
from adaptgrid.stepping.method import Inefficient
from adaptgrid.stepping.request import Request
from adaptgrid.survey.probes import probes_of
from adaptgrid.survey.reach import outer_box

ONLY_SMOOTH = "takes only data that are smooth and have no very narrow feature"

# In the mean norm, the largest error is at most this many times the mean.
_PEAK_RATIO = 100.0

# Nor is it above this share of |u|, beyond which the forcing would no longer be linear in it.
_PEAK_SHARE = 0.01

# The round-off of a step, in units of that of the largest value.
_ROUND_OFF_UNITS = 8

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

# A faint feature of the initial values is seen by a mesh with this share of the nodes that would
# resolve it. The difference between two runs then shows what it grows to.
_VISIBLE_SHARE = 1 / 3

# From so many nodes on, a step on a line costs more than one on panels.
_MANY_NODES = 4096

# A feature is a spike if it covers less than this share of the cell, and if the nodes that it needs
# lie closer than this share of a jump, so that it does not spread by degrees.
_SPIKE_SHARE = 0.01


@dataclass(frozen=True)
class Allowance:
    """Bounds on the `largest` error and on its `mean` over the domain."""

    largest: float
    mean: float = np.inf

    @classmethod
    def of(cls, request: Request, accuracy: float, first: float) -> "Allowance":
        """Return that of a run at `accuracy`, where the first run's is `first`."""
        survey = request.survey
        local = accuracy / max(first / survey.detail, 1.0)
        if request.norm == "max":
            return cls(local)
        return cls(local * min(max(_PEAK_SHARE * survey.size / first, 1), _PEAK_RATIO), local)

    def __truediv__(self, divisor: float) -> "Allowance":
        return Allowance(self.largest / divisor, self.mean / divisor)

    @property
    def least(self) -> float:
        return min(self.largest, self.mean)

    def share(self, mesh: FourierMesh, errors: FloatArray, size: float) -> float:
        """Return errors at the nodes as a multiple of the allowance, for values up to `size`."""
        errors, noise = np.abs(errors), _ROUND_OFF_UNITS * EPS * size
        share = errors.max() / (self.largest + noise)
        if self.mean < np.inf:
            share = np.maximum(share, mesh.volumes * errors.mean() / (self.mean + noise))
        return float(share)

    def decays(self, mesh: FourierMesh, spectrum: ComplexArray, size: float) -> list[Decay]:
        """Return the decay along each axis, in multiples of the allowance."""
        amplitudes, noise = np.abs(spectrum), mesh.round_off * size + 1e-300
        tails = [tail / (self.largest + noise) for tail in tail_sums(amplitudes)]
        if self.mean < np.inf:
            # By Parseval's identity. The root mean square bounds the mean.
            scale, volumes = self.mean + noise, mesh.volumes
            squares = tail_sums(np.square(amplitudes / scale))
            tails = [
                np.maximum(a, np.sqrt(volumes * b)) for a, b in zip(tails, squares, strict=True)
            ]
        return [Decay(tail) for tail in tails]


@dataclass(frozen=True, eq=False)
class Resolver:
    """Refines the meshes on one cell, up to `max_nodes`.

    Attributes:
        last_resort: Whether to spend all those nodes on what they cannot resolve. Otherwise that
            is left to another method.
    """

    cell: Cell
    region: Region
    max_nodes: int
    last_resort: bool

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

    @cached_property
    def _probes(self) -> FloatArray:
        """Points within the margins, where the data are the user's own."""
        outer, own = outer_box(self.region), self.cell.unblended
        return probes_of(self.region, np.clip(outer, own[:, :1], own[:, 1:]))

    def _beyond_budget(self, mesh: FourierMesh, counts: Sequence[float]) -> FourierMesh:
        """Return the finest mesh within the budget, marked as exhausted."""
        if mesh.exhausted:
            return mesh
        share = (self.max_nodes / math.prod(counts)) ** (1 / len(counts)) / _ROUNDING
        counts = [share * count for count in counts]
        least = math.prod(map(max, counts, mesh.grid.least_nodes(mesh.box)))
        if least > self.max_nodes or not self.last_resort:
            raise Inefficient(f"would need more than {self.max_nodes:,} nodes")
        finest = mesh.grid.with_nodes(mesh.box, counts)
        best = mesh if finest.size < mesh.size <= self.max_nodes else finest
        return replace(best, exhausted=True)

    def _require_smooth(
        self, function: Sampler, mesh: FourierMesh, point: FloatArray, axis: int, tol: float
    ) -> None:
        finest = self.cell.lengths[axis] / self.max_nodes ** (1 / len(point))
        if not self.last_resort and is_rough_near(function, mesh, point, axis, finest, tol):
            raise Inefficient(ONLY_SMOOTH)


@dataclass(frozen=True, eq=False)
class NodeDensity:
    """The nodes per unit of length, along each axis, that the initial values call for.

    Attributes:
        resolved: At these nothing hides between the nodes.
        visible: Below these a faint feature might.
        faintest: If patterns may form, these hold every wave that shows above round-off; else 0.
    """

    resolved: FloatArray
    visible: FloatArray
    faintest: FloatArray

    @classmethod
    def of(
        cls, model: Model, resolver: Resolver, mesh: FourierMesh, allowance: Allowance
    ) -> "NodeDensity":
        """Refine `mesh` until it holds the initial values to the allowance, at the probes too."""
        mesh = resolver.with_nodes(mesh, mesh.shape)
        while True:
            coarser, spectrum, size = resolver.resolved(mesh, model.initial, allowance)
            mesh = resolver.probed(coarser, spectrum, model.initial, allowance.largest)
            if mesh is coarser:
                break
        if not resolver.last_resort and _is_spike(model, mesh, spectrum):
            raise Inefficient(ONLY_SMOOTH)

        def density(bound: Allowance, most: float) -> FloatArray:
            counts = [decay.nodes_for(1.0) for decay in bound.decays(mesh, spectrum, size)]
            return np.minimum(counts, np.multiply(most, mesh.shape)) / resolver.cell.lengths

        needed = density(allowance, np.inf)
        faintest = density(Allowance(0.0), 1.0) if _may_form_patterns(model) else 0 * needed
        return cls(needed, _VISIBLE_SHARE * needed, faintest)


def _may_form_patterns(model: Model) -> bool:
    """Return whether a short wave may grow while long ones decay, as in Turing's instability.

    A mesh that left it out would show no sign of it, however coarse.
    """
    convolved = any(isinstance(entry, Convolution) for entry in model.inputs)
    unequal = any(term.component is not None for term in model.terms)
    return bool(model.forcing) and (convolved or unequal)


def _is_spike(model: Model, mesh: FourierMesh, spectrum: ComplexArray) -> bool:
    """Return whether many nodes are all for the sake of one feature that stays in place."""
    jumps_alone = len(model.kernels) == len(model.terms) and 0 < model.jump_rate < np.inf
    if model.dim > 1 or mesh.size < _MANY_NODES or not jumps_alone:
        return False
    deviation = min(np.sqrt(np.min(kernel.variance)) for kernel in model.kernels)
    rough = roughness(mesh, mesh.inverse(spectrum), 0)
    narrow = mesh.spacings[0] < _SPIKE_SHARE * deviation
    return bool(narrow and rough.mean() < _SPIKE_SHARE * rough.max())
