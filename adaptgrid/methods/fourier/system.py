"""The Fourier pseudospectral method of lines: du/dt = (multiplier) u + (the rest, at the nodes)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.methods.fourier.inputs import FourierInput
from adaptgrid.methods.fourier.mesh import Field, FourierMesh
from adaptgrid.methods.fourier.multipliers import (
    VariableOperator,
    VariableTerm,
    columns_of,
    constant_operator,
)
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import ComplexArray, FloatArray, IntArray, Sampler
from adaptgrid.problem.model import rows_of
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.integrators.exponential import Splitting
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System

# The most nodes at which the forcing is linearised: as many as find a front in three dimensions.
_LINEARISED_NODES = 2048

# Eigenvectors that are worse conditioned than this would cost too many digits. The coupling of the
# components then stays out of the linear part.
_MAX_CONDITION = 1e4


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The arguments and the result of the forcing, at the nodes.

    Attributes:
        operands: For each input, the function of u that it maps.
    """

    t: float
    u: Field
    operands: list[FloatArray]
    inputs: FloatArray | None
    forcing: FloatArray

    @property
    def values(self) -> FloatArray:
        return self.u.values

    @property
    def spectrum(self) -> ComplexArray:
        return self.u.spectrum


class FourierSystem(System):
    """The system on a Fourier mesh.

    Attributes:
        symbol: The sum of the constant terms, in the shape of a spectrum of u.
        variable_terms: The other terms, each with the columns on which it acts.
    """

    mesh: FourierMesh

    #: Whether the terms carry the round-off of the largest value to every node.
    spreads_round_off = True

    def __init__(
        self, discretisation: Discretisation[FourierMesh], maps: list[FourierInput]
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        self.symbol: NDArray[Any] = np.zeros((*map(len, mesh.wavenumbers), model.components))
        self.variable_terms: list[tuple[slice, VariableTerm]] = []
        summands: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            if term.constant:
                multiplier, acts = constant_operator(term, mesh), np.zeros(model.components)
                acts[columns_of(term)] = 1.0
                self.symbol = self.symbol + multiplier.symbol * acts
                summands.append((term.component, at_all_times(multiplier)))
            else:
                assert isinstance(term, Drift | Diffusion)
                variable = VariableTerm(term, mesh)
                self.variable_terms.append((columns_of(term), variable))
                summands.append((term.component, variable))
        super().__init__(discretisation, TimeDependentSum(summands, model.components))
        self.maps = maps
        self._latest: Evaluation | None = None

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        return self.evaluation(t, values.copy()).inputs if self.maps else None

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        """Return the inverse of shift − J, with each coefficient of J replaced by a constant."""
        symbol = self.symbol + np.minimum(np.einsum("nii->ni", jacobian.pointwise).mean(axis=0), 0)
        for coupling in jacobian.couplings:
            if isinstance(coupling.operator, VariableOperator):
                symbol = symbol + coupling.operator.frozen_symbol * coupling.left[0].sum(axis=1)
        factors = 1 / (shift - symbol)
        return lambda r: self.mesh.inverse(factors * self.mesh.transform(r))

    def evaluation(self, t: float, values: FloatArray) -> Evaluation:
        """Return the forcing at `values`. The latest is kept: a step begins where one ended."""
        latest, autonomous = self._latest, self.model.autonomous
        if latest is None or latest.values is not values or not (autonomous or latest.t == t):
            self._latest = latest = self._evaluate(t, Field(self.mesh, values))
        return latest

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        """Return du/dt."""
        if self.maps or self.variable_terms:
            return self.slope_of(self._evaluate(t, Field(self.mesh, values)))
        slope = self.forcing(t, values, None)
        slope += self.constant_terms(Field(self.mesh, values))
        return slope

    def slope_of(self, evaluation: Evaluation) -> FloatArray:
        return self.constant_terms(evaluation.u) + self._rest(evaluation)

    def constant_terms(self, u: Field) -> FloatArray | float:
        """Return their share of du/dt."""
        return self.mesh.inverse(self.symbol * u.spectrum) if self.symbol_norm else 0.0

    def splitting(self, at: Evaluation, jacobian: FloatArray, middle: float) -> Splitting:
        """Return the equations from `at` on, with a linear part that is diagonalised mode by mode.

        It holds the constant terms, a constant `jacobian` of g, and the variable terms with
        constant coefficients in place of those at the time `middle`.
        """
        shift: NDArray[Any] = np.diag(jacobian)
        for columns, term in self.variable_terms:
            acts = np.zeros(len(jacobian))
            acts[columns] = 1.0
            shift = shift + acts * term(middle).frozen_symbol
        coupling, shifted = jacobian - np.diag(np.diag(jacobian)), bool(shift.any())
        eigenvalues, vectors = _diagonalised(self.symbol + shift, coupling)
        from_modes = _product_with(vectors)
        to_modes = _product_with(None if vectors is None else np.linalg.inv(vectors))

        def less_linear(rest: FloatArray, spectrum: ComplexArray) -> ComplexArray:
            remainder = self.mesh.transform(rest)
            if shifted:
                remainder = remainder - shift * spectrum
            return remainder if vectors is None else to_modes(remainder - spectrum @ coupling.T)

        def remainder(t: float, modes: ComplexArray) -> ComplexArray:
            values = self.mesh.inverse(spectrum := from_modes(modes))
            if self.maps or self.variable_terms:
                rest = self._rest(self._evaluate(t, Field(self.mesh, values, spectrum)))
                return less_linear(rest, spectrum)
            return less_linear(self.forcing(t, values, None), spectrum)

        return Splitting(
            eigenvalues,
            to_modes(at.spectrum),
            lambda modes: self.mesh.inverse(from_modes(modes)),
            remainder,
            less_linear(self._rest(at), at.spectrum),
        )

    @cached_property
    def symbol_norm(self) -> float:
        return float(np.abs(self.symbol).max())

    @cached_property
    def sample(self) -> IntArray:
        """The nodes at which the forcing is linearised."""
        if self.mesh.size <= _LINEARISED_NODES:
            return np.arange(self.mesh.size)
        indices = kronecker(_LINEARISED_NODES, len(self.mesh.shape)) * self.mesh.shape
        return np.asarray(np.ravel_multi_index(tuple(indices.astype(int).T), self.mesh.shape))

    def forcing(self, t: float, values: FloatArray, inputs: FloatArray | None) -> FloatArray:
        """Return g at the nodes, finite or not."""
        model = self.model
        if not model.forcing:
            return np.zeros(values.shape)
        if model.uniform:
            return model.unchecked_forcing(t, self.mesh.points, values, inputs)
        return self.mesh.blend(
            lambda x, at: model.unchecked_forcing(t, x, values[at], rows_of(inputs, at))
        )

    def _evaluate(self, t: float, u: Field) -> Evaluation:
        operands = [self._operand(linear.integrand, t, u) for linear in self.maps]
        columns = [linear(operand) for linear, operand in zip(self.maps, operands, strict=True)]
        inputs = np.hstack(columns) if len(columns) > 1 else columns[0] if columns else None
        forcing = self.forcing(t, u.values, inputs)
        return Evaluation(t, u, [operand.values for operand in operands], inputs, forcing)

    def _operand(self, integrand: Callback | None, t: float, u: Field) -> Field:
        if integrand is None:
            return u
        mesh, values = self.mesh, u.values
        if self.model.uniform:
            return Field(mesh, integrand.unchecked(mesh.points, t, values))
        return Field(mesh, mesh.blend(lambda x, at: integrand.unchecked(x, t, values[at])))

    def _rest(self, evaluation: Evaluation) -> FloatArray:
        total = evaluation.forcing.copy() if self.variable_terms else evaluation.forcing
        for columns, term in self.variable_terms:
            total[:, columns] += term(evaluation.t).of_spectrum(evaluation.spectrum[..., columns])
        return total


def _diagonalised(
    diagonal: ComplexArray, coupling: FloatArray
) -> tuple[ComplexArray, ComplexArray | None]:
    """Return the eigenvalues and vectors of diag(`diagonal`) + `coupling`, or else the diagonal."""
    if coupling.any():
        eigenvalues, vectors = np.linalg.eig(diagonal[..., None] * np.eye(len(coupling)) + coupling)
        # The vectors have length 1, so a small determinant means that they are nearly parallel.
        if np.abs(np.linalg.det(vectors)).min() * _MAX_CONDITION > 1:
            return eigenvalues, vectors
    return diagonal, None


def _product_with(matrices: NDArray[Any] | None) -> Callable[[ComplexArray], ComplexArray]:
    """Return the map that multiplies each mode by its matrix, if there are any."""
    if matrices is None:
        return lambda spectrum: spectrum
    # With the modes adjacent in memory, this is several times quicker than a stack of products.
    entries = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)), complex)

    def product(spectrum: ComplexArray) -> ComplexArray:
        columns = np.ascontiguousarray(np.moveaxis(spectrum, -1, 0))
        return np.asarray(np.moveaxis((entries * columns).sum(axis=1), 0, -1))

    return product
