"""The fast diagonalisation method (Lynch, Rice and Thomas): du/dt = (multiplier) u + the rest.

The multiplier is the even part of the symbol. Its odd parts, drift, and diffusion that varies or is
not along the axes are in the rest.
"""

from collections.abc import Callable
from functools import lru_cache, partial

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
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.methods.box_elements.stretched.multipliers import (
    Derivatives,
    DomainTotal,
    Multiplier,
    by_parity,
)
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Convolution, Input, Integral, jump_measure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System

# A varying diffusion is split at its largest value at these shares of the end time.
_TIME_SHARES = np.linspace(0.0, 1.0, 5)

#: From the time and the forcing at the nodes to the values that take its place.
ForcingFilter = Callable[[float, FloatArray], FloatArray]


class StretchedSystem(System):
    """The system on a stretched mesh.

    Attributes:
        symbol: The part of the generator that is a multiplier, in the shape of the values.
        rest: The other part.
        diagonal: Whether the multiplier is all that there is to the equation.
    """

    mesh: StretchedMesh

    def __init__(
        self, discretisation: Discretisation[StretchedMesh], forcing_filter: ForcingFilter
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        multipliers: list[tuple[int | None, Multiplier]] = []
        rest: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            own, others = _split(term, mesh, model.t_end)
            multipliers += [(term.component, multiplier) for multiplier in own]
            rest += [(term.component, operator) for operator in others]
        inputs = [
            InputOperator(_maps(entry, mesh), integrand)
            for entry, integrand in zip(model.inputs, model.integrands, strict=True)
        ]
        whole = [(k, at_all_times(multiplier)) for k, multiplier in multipliers] + rest
        super().__init__(discretisation, TimeDependentSum(whole, model.components), inputs)
        self.symbol = np.zeros((mesh.size, model.components))
        for k, multiplier in multipliers:
            self.symbol[:, slice(None) if k is None else [k]] += multiplier.symbol
        self.rest, self._filter = TimeDependentSum(rest, model.components), forcing_filter
        self.diagonal = not (rest or model.forcing)

    def remainder(self, t: float, spectrum: FloatArray) -> FloatArray:
        """Return the spectrum of du/dt less the multiplier's part."""
        values = self.mesh.inverse(spectrum)
        rates = self.rest(t)(values)
        if self.model.forcing:
            g = self.model.unchecked_forcing(t, self.mesh.points, values, self.inputs(t, values))
            rates += self._filter(t, g)
        return self.mesh.transform(rates)

    def smoothed(self, values: FloatArray, duration: float) -> FloatArray:
        """Return what the multiplier makes of any number of sets of values in that time."""
        if not duration:
            return values
        factors = np.tile(np.exp(duration * self.symbol), values.shape[1] // self.symbol.shape[1])
        return self.mesh.inverse(factors * self.mesh.transform(values))

    def driven(self, source: FloatArray, duration: float) -> FloatArray:
        """Return what the multiplier and a constant source make of u = 0 in that time."""
        from scipy.special import exprel

        factors = duration * exprel(duration * self.symbol)
        return self.mesh.inverse(factors * self.mesh.transform(source))

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        return lambda r: self.mesh.inverse(self.mesh.transform(r) / (shift - self.symbol))


def _split(
    term: Term, mesh: StretchedMesh, t_end: float
) -> tuple[list[Multiplier], list[OperatorAt]]:
    """Return what a step takes exactly of a term, and the rest of it."""
    if isinstance(term, Jumps):
        measure = measure_of(term.kernel)
        even, odd = by_parity(mesh, partial(symbol_on_grid, measure), measure.finite_parts)
        return [even], [at_all_times(part) for part in odd]
    assert isinstance(term, Drift | Diffusion)
    reference, exact = np.zeros(len(mesh.axes)), []
    if isinstance(term, Diffusion):
        # What a step takes explicitly is stable if it is less than what it takes exactly.
        times = t_end * _TIME_SHARES[: 1 if term.steady else None]
        x = mesh.points[: 1 if term.constant else None]
        reference = np.max([np.einsum("nii->ni", term(t, x)).max(axis=0) for t in times], axis=0)
        exact = [Multiplier(mesh, -(tensor_points(mesh.wavenumbers) ** 2) @ reference + 0j)]
    at = lru_cache(2)(partial(_derivatives, term, reference, mesh))
    if not term.steady:
        return exact, [at]
    return exact, [at_all_times(at(0.0))] if at(0.0).norm else []


def _derivatives(
    term: Drift | Diffusion, reference: FloatArray, mesh: StretchedMesh, t: float
) -> Operator:
    values, dim = term(t, mesh.points[: 1 if term.constant else None]), len(reference)
    if isinstance(term, Drift):
        # Values that flow in at an end of the mesh stay as they are. Extrapolation is unstable.
        values = np.where(values * _outwards(mesh) > 0, 0.0, values)
        return Derivatives(mesh, {(k,): values[:, k] for k in range(dim)})
    values = values - np.diag(reference)
    pairs = [(i, j) for i in range(dim) for j in range(i, dim)]
    return Derivatives(mesh, {(i, j): (1 + (i < j)) * values[:, i, j] for i, j in pairs})


def _outwards(mesh: StretchedMesh) -> FloatArray:
    """Return for each node and axis −1 at the lower end of the mesh, 1 at the upper, and else 0."""
    signs = [np.zeros(count) for count in mesh.shape]
    for own, axis in zip(signs, mesh.axes, strict=True):
        if not axis.periodic:
            own[[0, -1]] = -1, 1
    return tensor_points(signs)


def _maps(entry: Input, mesh: StretchedMesh) -> list[TimeDependentSum]:
    """Return the operator of a convolution or an integral, or those of a gradient."""
    sums: list[list[Operator]]
    if isinstance(entry, Convolution):
        measure = jump_measure(entry)
        even, odd = by_parity(mesh, measure.transform_on_grid, measure.parts)
        sums = [[even, *odd]]
    elif isinstance(entry, Integral):
        sums = [[DomainTotal(mesh)]]
    else:
        inner = 1 - np.abs(_outwards(mesh))  # The forcing may carry values in at either end.
        sums = [[Derivatives(mesh, {(k,): own})] for k, own in enumerate(inner.T)]
    return [TimeDependentSum([(None, at_all_times(a)) for a in own], 1) for own in sums]
