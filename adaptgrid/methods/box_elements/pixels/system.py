"""The Galerkin equations on equal cells, where a convolution is block Toeplitz.

The nodal values v_b exp(iθj) on the cells j are a sum of waves with k_n = (θ + 2πn) / h.
A convolution multiplies each by the kernel's transform ŵ(k_n), and so acts on v by the matrix

    W_ab(θ) = Σ_n ŵ(k_n) conj(L_a(k_n h)) L_b(k_n h) / w_a,    L_b(κ) = ∫_0^1 ℓ_b(z) exp(−iκz) dz,

for the Lagrange polynomials ℓ_b and the weights w_a of the Gauss nodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.trajectory import lagrange_weights
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import TimeDependentSum
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.methods.box_elements.pixels.mesh import PixelMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.threads import thread_count
from adaptgrid.numerics.types import EPS, ComplexArray, FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Convolution, jump_measure
from adaptgrid.problem.model import rows_of
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.integrator import Integrator, NodalPolynomial, Step, inside_step
from adaptgrid.stepping.integrators.dormand_prince import dormand_prince_step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# Gauss's rule integrates exp(iκz) over a cell to round-off with κ / 2 nodes and so many more.
_SPARE_NODES = 12

# Below so many nodes, threads cost an FFT more than they save.
_THREADED_NODES = 2**19

# The round-off in the estimate of a step's error, in units of the round-off in u.
_ESTIMATE_NOISE = 100

# The polynomial of a step takes 24 copies of the values. Beyond so many, steps end at kept times.
_MAX_POLYNOMIAL_VALUES = 2_000_000


class CellConvolution:
    """v ↦ ∫ v(x + e) w(e) de at all nodes, on a `period` of cells that is padded with zeros.

    The sum over n runs from −`aliases` to `aliases` along each axis.
    """

    def __init__(
        self, measure: SignedMeasure, mesh: PixelMesh, period: tuple[int, ...], aliases: int
    ) -> None:
        self._mesh, self._period, dim, terms = mesh, period, len(period), mesh.terms
        angles = [np.fft.fftfreq(n) for n in period[:-1]] + [np.fft.rfftfreq(period[-1])]
        phases = [2 * np.pi * np.add.outer(np.arange(-aliases, aliases + 1), own) for own in angles]
        factors = [_projections(own, terms) for own in phases[1:]]
        waves = [own / h for own, h in zip(phases, mesh.lattice.spacing, strict=True)]
        total = np.zeros((terms**2, terms ** (2 * dim - 2), *map(len, angles)), complex)
        for k, phase in zip(waves[0], phases[0], strict=True):
            table = measure.transform_on_grid([k, *(own.ravel() for own in waves[1:])])
            table = table.reshape(1, len(k), -1)
            for other in factors:  # The sum over the aliases of each further axis.
                table = table.reshape(*table.shape[:2], len(other), other.shape[2], -1)
                table = np.einsum("pxnkr,nqk->pqxkr", table, other)
                table = table.reshape(math.prod(table.shape[:2]), -1, table.shape[4])
            for pair, row in zip(total, _projections(phase[None], terms)[0], strict=True):
                pair += (table.reshape(len(table), len(k), -1) * row[:, None]).reshape(pair.shape)
        order = [*range(0, 2 * dim, 2), *range(1, 2 * dim, 2), 2 * dim]
        matrices = total.reshape(*[terms] * (2 * dim), -1).transpose(order)
        self._matrices = np.ascontiguousarray(matrices).reshape(terms**dim, terms**dim, -1)

    def __call__(self, values: FloatArray) -> FloatArray:
        from scipy import fft

        mesh, shape = self._mesh, self._mesh.lattice.shape
        workers = thread_count() if len(values) > _THREADED_NODES else 1
        result, axes = np.empty(values.shape), tuple(range(1, len(shape) + 1))
        for column, out in zip(values.T, result.T, strict=True):
            table = column[: mesh.gauss_count].reshape(-1, *shape)
            waves = fft.rfftn(table, self._period, axes, workers=workers)
            _multiply(self._matrices, waves.reshape(len(waves), -1))
            table = fft.irfftn(waves, self._period, axes, overwrite_x=True, workers=workers)
            out[: mesh.gauss_count] = table[(slice(None), *map(slice, shape))].ravel()
        mesh.extend(result)
        return result


def _projections(phases: FloatArray, terms: int) -> ComplexArray:
    """Return conj(L_a) L_b / w_a at the `phases` (n, θ), in shape (n, pairs of a and b, θ)."""
    nodes, weights = legendre.gauss(terms)
    z, fine = legendre.gauss(terms + int(np.abs(phases).max() / 2) + _SPARE_NODES)
    moments = lagrange_weights(nodes, z).T * fine / 2
    table = np.array([moments @ np.exp(-0.5j * np.outer(z, own)) for own in phases])
    pairs = (table.conj() * 2 / weights[:, None])[:, :, None] * table[:, None]
    return np.asarray(pairs.reshape(len(phases), terms**2, -1))


@compiled
def _multiply(matrices: ComplexArray, waves: ComplexArray) -> None:
    """Replace each column of the `waves` by its own matrix times it, in blocks that stay cached."""
    block = 256
    for start in range(0, waves.shape[1], block):
        old = waves[:, start : start + block].copy()
        for a in range(len(old)):
            new = waves[a, start : start + block]
            new[:] = 0
            for b in range(len(old)):
                entries = matrices[a, b, start : start + block]
                for k in range(len(new)):
                    new[k] += entries[k] * old[b, k]


class PixelSystem(System):
    """It applies the jumps and the inputs by itself, so Newton's method takes differences."""

    mesh: PixelMesh

    def __init__(
        self,
        discretisation: Discretisation[PixelMesh],
        convolution: Callable[[SignedMeasure], CellConvolution],
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        super().__init__(discretisation, TimeDependentSum([], model.components))
        self.free = slice(None) if mesh.free.all() else np.flatnonzero(mesh.free)
        self._idle, self._x = np.flatnonzero(~mesh.free), mesh.points[self.free]
        self.given = self._idle if model.given else self._idle[:0]
        self._jumps = []
        for term in model.terms:
            assert isinstance(term, Jumps)
            arrivals = convolution(measure := SignedMeasure.of(term.kernel))
            rate: float | FloatArray = term.kernel.rate
            if isinstance(model.exterior, NoFlux):
                # The terms of a forward equation are reversed, but a jump leaves as it was given.
                departures = convolution(measure.reflected()) if model.conservative else arrivals
                rate = departures(mesh.free[:, None].astype(float))
            columns = slice(None) if term.component is None else [term.component]
            self._jumps.append((columns, arrivals, rate))
        weights = (entry for entry in model.inputs if isinstance(entry, Convolution))
        self._convolutions = [convolution(jump_measure(entry)) for entry in weights]

    def with_given(self, t: float, values: FloatArray) -> FloatArray:
        """Put the exterior's values, if it has any, into `values`, and return those."""
        if self.model.given:
            values[self.given] = self.given_values(t)
        return values

    @property
    def is_linearised_exactly(self) -> bool:
        return False

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        return self.rates(t, values)[self.free]

    def rates(self, t: float, values: FloatArray) -> FloatArray:
        """Return du/dt at all nodes. It is 0 where the equation does not hold."""
        model, free = self.model, self.free
        values = self.with_given(t, values.copy()) if model.given else values
        rates = np.zeros(values.shape)
        for columns, arrivals, rate in self._jumps:
            rates[:, columns] += arrivals(values[:, columns]) - rate * values[:, columns]
        if model.forcing:
            inputs = rows_of(self.inputs(t, values), free)
            rates[free] += model.unchecked_forcing(t, self._x, values[free], inputs)
        rates[self._idle] = 0.0
        return self.mesh.fit_rough_cells(rates)

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        columns, rows = [], slice(None) if self.model.given else self.free
        for convolution, integrand in zip(self._convolutions, self.model.integrands, strict=True):
            operand = values
            if integrand:
                known = integrand.unchecked(self.mesh.points[rows], t, values[rows])
                operand = np.zeros((len(values), known.shape[1]))
                operand[rows] = known
                self.mesh.fit_rough_cells(operand)
            columns.append(convolution(operand))
        return np.hstack(columns) if columns else None


class PixelStart(MeshAdaptation):
    """The mesh stays as it is. Beyond a region of `NoFlux`, u is 0."""

    def initial_values(self, mesh: PixelMesh) -> FloatArray:  # type: ignore[override]
        values = np.zeros((len(mesh.points), self.model.components))
        rows = slice(None) if self.model.given else mesh.free
        values[rows] = self.model.initial(mesh.points[rows])
        return mesh.fit_rough_cells(values)


@dataclass(frozen=True, eq=False)
class PixelSteps(Integrator):
    """Dormand and Prince's steps.

    Attributes:
        allowed: The error of a step, in the norm of this `power`: 2 for the root mean square.
        limit: The longest step that is stable, and follows the growth of small values.
        count: Of the nodal values.
    """

    allowed: float
    power: float
    limit: float
    count: int

    @property
    def smooth_in_time(self) -> bool:
        return self.count <= _MAX_POLYNOMIAL_VALUES

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return self.limit

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, PixelSystem)
        start, u = state.time, state.values
        first, last = inside_step(start, end, np.array([0.0, 1.0])).tolist()
        allowed = self.allowed + _ESTIMATE_NOISE * EPS * np.abs(u).max()
        allowed *= np.count_nonzero(system.mesh.inside) ** (1 / self.power)

        def norm(errors: FloatArray) -> float:
            return float(np.linalg.norm(errors.ravel(), self.power) / allowed)

        step = dormand_prince_step(system.rates, start, u, end, system.rates(first, u), norm)

        def polynomial() -> NodalPolynomial:
            assert step.polynomial
            inner = step.polynomial()
            for t, values in zip(inner.times.clip(first, last).tolist(), inner.values, strict=True):
                system.with_given(t, values)
            return inner

        values = system.with_given(last, step.values)
        return Step(values, step.error, step.order, polynomial=polynomial)
