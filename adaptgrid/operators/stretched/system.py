"""The fast diagonalisation method (Lynch, Rice and Thomas): du/dt = (multiplier) u + the rest.

A symbol that is even along each axis is a function of the second derivatives, so it multiplies the
products of their eigenvectors. Drift, and diffusion that is not such a symbol, are in the rest.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np

from adaptgrid.core.types import ComplexArray, FloatArray, Sampler
from adaptgrid.grids.stretched.mesh import StretchedMesh, combinations
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.symbol import symbol_on_grid
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.linearisation import Linearisation
from adaptgrid.operators.operator import Operator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.system import InputOperator, System
from adaptgrid.problem.inputs import Convolution, Input, jump_measure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps

# A varying diffusion is split at its largest value at these shares of the end time.
_TIME_SHARES = np.linspace(0.0, 1.0, 5)

#: From the time and the forcing at the nodes to the values that take its place.
ForcingFilter = Callable[[float, FloatArray], FloatArray]


class Multiplier(Operator):
    """The operator that multiplies each mode by its `symbol`, of shape (n, 1)."""

    def __init__(self, mesh: StretchedMesh, symbol: ComplexArray) -> None:
        self._mesh, self.symbol = mesh, np.ascontiguousarray(symbol.real).reshape(-1, 1)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._mesh.inverse(self.symbol * self._mesh.transform(values))

    @cached_property
    def norm(self) -> float:
        return float(np.abs(self.symbol).max())


class Derivatives(Operator):
    """A sum of derivatives, each along some axes and times a coefficient at the nodes."""

    def __init__(
        self, mesh: StretchedMesh, coefficients: dict[tuple[int, ...], FloatArray]
    ) -> None:
        self._mesh, self._coefficients = (
            mesh,
            {k: c[:, None] for k, c in coefficients.items() if c.any()},
        )

    def __call__(self, values: FloatArray) -> FloatArray:
        total = np.zeros(values.shape)
        for axes, coefficient in self._coefficients.items():
            part = values
            for axis, matrix in self._factors(axes):
                part = self._mesh.along(axis, matrix, part)
            total += coefficient * part.reshape(values.shape)
        return total

    @cached_property
    def norm(self) -> float:
        total = np.zeros(self._mesh.size)
        for axes, coefficient in self._coefficients.items():
            sums = [np.ones(count) for count in self._mesh.shape]
            for axis, matrix in self._factors(axes):
                sums[axis] = np.abs(matrix).sum(axis=1)
            total += np.abs(coefficient[:, 0]) * combinations(sums).prod(axis=1)
        return float(total.max())

    def _factors(self, axes: tuple[int, ...]) -> list[tuple[int, FloatArray]]:
        if len(set(axes)) < len(axes):
            return [(axes[0], self._mesh.axes[axes[0]].second_derivative)]
        return [(axis, self._mesh.axes[axis].first_derivative) for axis in axes]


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
        self.symbol, self._filter = np.zeros((mesh.size, model.components)), forcing_filter
        multipliers: list[tuple[int | None, OperatorAt]] = []
        rest: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            symbol, reference = None, np.zeros(model.dim)
            if isinstance(term, Jumps):
                symbol = symbol_on_grid(measure_of(term.kernel), mesh.wavenumbers)
            elif isinstance(term, Diffusion):
                # What a step takes explicitly is stable if it is less than what it takes exactly.
                times = model.t_end * _TIME_SHARES[: 1 if term.steady else None]
                x = mesh.points[: 1 if term.constant else None]
                reference = np.max(
                    [np.einsum("nii->ni", term(t, x)).max(axis=0) for t in times], axis=0
                )
                symbol = -(combinations(mesh.wavenumbers) ** 2) @ reference
            if symbol is not None:
                multiplier = Multiplier(mesh, symbol)
                self.symbol[:, slice(None) if term.component is None else [term.component]] += (
                    multiplier.symbol
                )
                multipliers.append((term.component, at_all_times(multiplier)))
            if isinstance(term, Drift | Diffusion):
                at = lru_cache(2)(partial(_derivatives, term, reference, mesh))
                if not term.steady or at(0.0).norm:
                    rest.append((term.component, at_all_times(at(0.0)) if term.steady else at))
        inputs = [
            InputOperator(
                [TimeDependentSum([(None, at_all_times(a))], 1) for a in _maps(entry, mesh)],
                integrand,
            )
            for entry, integrand in zip(model.inputs, model.integrands, strict=True)
        ]
        super().__init__(
            discretisation, TimeDependentSum(multipliers + rest, model.components), inputs
        )
        self.rest, self.diagonal = (
            TimeDependentSum(rest, model.components),
            not (rest or model.forcing),
        )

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

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        return lambda r: self.mesh.inverse(self.mesh.transform(r) / (shift - self.symbol))


def _derivatives(
    term: Drift | Diffusion, reference: FloatArray, mesh: StretchedMesh, t: float
) -> Operator:
    values, dim = term(t, mesh.points[: 1 if term.constant else None]), len(reference)
    if isinstance(term, Drift):
        return Derivatives(mesh, {(k,): values[:, k] for k in range(dim)})
    values = values - np.diag(reference)
    pairs = [(i, j) for i in range(dim) for j in range(i, dim)]
    return Derivatives(mesh, {(i, j): (1 + (i < j)) * values[:, i, j] for i, j in pairs})


def _maps(entry: Input, mesh: StretchedMesh) -> list[Operator]:
    """Return the operator of a convolution, or those of a gradient."""
    if isinstance(entry, Convolution):
        return [Multiplier(mesh, jump_measure(entry).transform_on_grid(mesh.wavenumbers))]
    return [Derivatives(mesh, {(k,): np.ones(1)}) for k in range(len(mesh.axes))]
