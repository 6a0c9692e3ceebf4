"""du/dt = L u + N(t, u) on continuous elements, and its exponential steps.

L is the even part of the symbol, which is diagonal in the modes. N holds the odd parts, the drift,
the forcing, and diffusion that varies or is not along the axes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import symbol_on_grid
from adaptgrid.methods.box_elements.infinite_rate.far_field import TailWeights
from adaptgrid.methods.box_elements.infinite_rate.multipliers import (
    DomainTotal,
    Multiplier,
    by_parity,
    modes_of,
)
from adaptgrid.methods.box_elements.mesh import ContinuousBox
from adaptgrid.methods.box_elements.operators import AxisProducts, AxisTerm
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Convolution, Input, Integral, jump_measure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.stepping.integrators.exponential import ExponentialIntegrator, Splitting
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: From the time and the forcing at the nodes to the values that take its place.
ForcingFilter: TypeAlias = Callable[[float, FloatArray], FloatArray]


class MultiplierSystem(System):
    """The system on continuous elements. A varying diffusion is split at its largest at `times`.

    Attributes:
        symbol: The eigenvalues of L, in the shape of the values.
        diagonal: Whether N is 0.
    """

    mesh: ContinuousBox

    def __init__(
        self,
        discretisation: Discretisation[ContinuousBox],
        forcing_filter: ForcingFilter,
        times: FloatArray,
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        multipliers: list[tuple[int | None, Multiplier]] = []
        rest: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            own, others = _split(term, mesh, times)
            multipliers += [(term.component, multiplier) for multiplier in own]
            rest += [(term.component, operator) for operator in others]
        inputs = [
            InputOperator(_maps(entry, mesh), integrand)
            for entry, integrand in zip(model.inputs, model.integrands, strict=True)
        ]
        whole = [(k, at_all_times(multiplier)) for k, multiplier in multipliers] + rest
        super().__init__(discretisation, TimeDependentSum(whole, model.components), inputs)
        self.modes, self.symbol = modes_of(mesh), np.zeros((len(mesh.points), model.components))
        for k, multiplier in multipliers:
            self.symbol[:, slice(None) if k is None else [k]] += multiplier.symbol
        self._rest, self._filter = TimeDependentSum(rest, model.components), forcing_filter
        self.diagonal = not (rest or model.forcing)

    def remainder(self, t: float, spectrum: FloatArray) -> FloatArray:
        """Return the spectrum of N."""
        values = self.modes.inverse(spectrum)
        rates = self._rest(t)(values)
        if self.model.forcing:
            g = self.model.unchecked_forcing(t, self.mesh.points, values, self.inputs(t, values))
            rates += self._filter(t, g)
        return self.modes.transform(rates)

    def smoothed(self, values: FloatArray, duration: float) -> FloatArray:
        """Return exp(duration · L) times the values."""
        return self.modes.multiply(np.exp(duration * self.symbol), values)

    def driven(self, source: FloatArray, duration: float) -> FloatArray:
        """Return the solution of du/dt = L u + source, from u = 0, after that time."""
        from scipy.special import exprel

        return self.modes.multiply(duration * exprel(duration * self.symbol), source)

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        return partial(self.modes.multiply, 1 / (shift - self.symbol))


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiplierSteps(ExponentialIntegrator):
    """Exponential steps, each with an error of `tol` in the domain."""

    weights: TailWeights
    tol: float

    def splitting(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Splitting:
        assert isinstance(system, MultiplierSystem)
        modes, remainder = system.modes, None if system.diagonal else system.remainder
        return Splitting(system.symbol, modes.transform(state.values), modes.inverse, remainder)

    def error_norm(
        self, system: System, state: State, amplification: ErrorAmplification
    ) -> Callable[[FloatArray], float]:
        assert isinstance(system, MultiplierSystem)
        return lambda errors: self.weights.of_nodes(system.mesh, errors) / self.tol


def _split(
    term: Term, mesh: ContinuousBox, times: FloatArray
) -> tuple[list[Multiplier], list[OperatorAt]]:
    """Return the parts of a term in L and in N."""
    if isinstance(term, Jumps):
        measure = measure_of(term.kernel)
        even, odd = by_parity(mesh, partial(symbol_on_grid, measure), measure.finite_parts)
        return [even], [at_all_times(part) for part in odd]
    assert isinstance(term, Drift | Diffusion)
    largest, exact = np.zeros(len(mesh.factors)), []
    if isinstance(term, Diffusion):
        # What a step takes explicitly is stable if it is less than what it takes exactly.
        x, times = mesh.points[: 1 if term.constant else None], times[: 1 if term.steady else None]
        largest = np.max([np.einsum("nii->ni", term(t, x)).max(axis=0) for t in times], axis=0)
        exact = [Multiplier(mesh, -(tensor_points(modes_of(mesh).wavenumbers) ** 2) @ largest)]
    at = lru_cache(2)(partial(_derivatives, term, largest, mesh))
    if not term.steady:
        return exact, [at]
    return exact, [at_all_times(at(0.0))] if at(0.0).terms else []


def _derivatives(
    term: Drift | Diffusion, largest: FloatArray, mesh: ContinuousBox, t: float
) -> AxisProducts:
    """Return b·∇, or Σ (D − diag(largest))_ij ∂_i ∂_j."""
    values, axes = term(t, mesh.points[: 1 if term.constant else None]), mesh.factors
    if isinstance(term, Drift):
        # Values that flow in at an end of the mesh stay as they are. Extrapolation is unstable.
        values = np.where(values * _normals(mesh) > 0, 0.0, values)
        parts = [(values[:, k], {k: axis.first}) for k, axis in enumerate(axes)]
    else:
        parts = [(values[:, k, k] - largest[k], {k: axis.second}) for k, axis in enumerate(axes)]
        parts += [
            (2 * values[:, i, j], {i: axes[i].first, j: axes[j].first})
            for j in range(len(axes))
            for i in range(j)
        ]
    terms: list[AxisTerm] = [
        (factor.reshape(mesh.shape if len(factor) > 1 else 1), matrices)
        for factor, matrices in parts
        if factor.any()
    ]
    return AxisProducts(mesh, terms)


def _normals(mesh: ContinuousBox) -> FloatArray:
    """Return for each node and axis −1 at the lower end of the mesh, 1 at the upper, and else 0."""
    signs = [np.zeros(count) for count in mesh.shape]
    for own, axis in zip(signs, mesh.factors, strict=True):
        if not axis.periodic:
            own[[0, -1]] = -1, 1
    return tensor_points(signs)


def _maps(entry: Input, mesh: ContinuousBox) -> list[TimeDependentSum]:
    """Return the operator of a convolution or an integral, or those of a gradient."""
    sums: list[list[Operator]]
    if isinstance(entry, Convolution):
        measure = jump_measure(entry)
        even, odd = by_parity(mesh, measure.transform_on_grid, measure.parts)
        sums = [[even, *odd]]
    elif isinstance(entry, Integral):
        sums = [[DomainTotal(mesh)]]
    else:
        inner = mesh.table(1 - np.abs(_normals(mesh)))  # g may carry values in at either end.
        sums = [
            [AxisProducts(mesh, [(inner[k], {k: axis.first})])]
            for k, axis in enumerate(mesh.factors)
        ]
    return [TimeDependentSum([(None, at_all_times(a)) for a in own], 1) for own in sums]
