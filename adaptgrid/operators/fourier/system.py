"""The Fourier pseudospectral method of lines: du/dt = (multiplier) u + (the rest, at the nodes)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.core.callbacks import Callback
from adaptgrid.core.sampling import kronecker
from adaptgrid.core.types import ComplexArray, FloatArray, IntArray
from adaptgrid.grids.fourier.mesh import FourierMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.fourier.inputs import FourierInput
from adaptgrid.operators.fourier.multipliers import VariableTerm, columns_of, constant_multiplier
from adaptgrid.operators.operator import OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.system import System
from adaptgrid.problem.model import rows_of
from adaptgrid.problem.terms import Diffusion, Drift

# The most nodes at which the forcing is linearised: as many as find a front in three dimensions.
_LINEARISED_NODES = 2048


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The arguments and the result of the forcing, at the nodes.

    Attributes:
        spectrum: That of `values`.
        operands: For each input, the function of u that it maps.
    """

    t: float
    values: FloatArray
    spectrum: ComplexArray
    operands: list[FloatArray]
    inputs: FloatArray | None
    forcing: FloatArray


class FourierSystem(System):
    """The system on a Fourier mesh.

    Attributes:
        symbol: The sum of the constant terms, in the shape of a spectrum of u.
        variable_terms: The other terms, each with the columns on which it acts.
        autonomous: Whether nothing depends on t.
    """

    mesh: FourierMesh

    def __init__(
        self, discretisation: Discretisation[FourierMesh], maps: list[FourierInput]
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        self.symbol: NDArray[Any] = np.zeros((*map(len, mesh.wavenumbers), model.components))
        self.variable_terms: list[tuple[slice, VariableTerm]] = []
        summands: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            if term.constant:
                multiplier, acts = constant_multiplier(term, mesh), np.zeros(model.components)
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
        self.autonomous = model.autonomous and all(term.steady for _, term in self.variable_terms)
        self._latest: Evaluation | None = None

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        return self.evaluation(t, values).inputs

    def evaluation(self, t: float, values: FloatArray) -> Evaluation:
        """Return the forcing at `values`. The latest is kept: a step begins where one ended."""
        latest = self._latest
        if latest is None or latest.values is not values or not (self.autonomous or latest.t == t):
            self._latest = latest = self._evaluate(t, values, self.mesh.transform(values))
        return latest

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        """Return du/dt."""
        return self.slope_of(self._evaluate(t, values, self.mesh.transform(values)))

    def slope_of(self, evaluation: Evaluation) -> FloatArray:
        slope = self.mesh.inverse(self.symbol * evaluation.spectrum)
        slope += self._rest(evaluation)
        return slope

    def remainder(self, t: float, spectrum: ComplexArray) -> ComplexArray:
        """Return the spectrum of du/dt less its constant terms."""
        return self.remainder_of(self._evaluate(t, self.mesh.inverse(spectrum), spectrum))

    def remainder_of(self, evaluation: Evaluation) -> ComplexArray:
        return self.mesh.transform(self._rest(evaluation))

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

    def _evaluate(self, t: float, values: FloatArray, spectrum: ComplexArray) -> Evaluation:
        operands = [self._operand(linear.integrand, t, values) for linear in self.maps]
        columns = [
            linear(spectrum if operand is values else self.mesh.transform(operand))
            for linear, operand in zip(self.maps, operands, strict=True)
        ]
        inputs = np.hstack(columns) if columns else None
        return Evaluation(t, values, spectrum, operands, inputs, self.forcing(t, values, inputs))

    def _operand(self, integrand: Callback | None, t: float, values: FloatArray) -> FloatArray:
        if integrand is None:
            return values
        return self.mesh.blend(lambda x, at: integrand.unchecked(x, t, values[at]))

    def _rest(self, evaluation: Evaluation) -> FloatArray:
        total = evaluation.forcing.copy() if self.variable_terms else evaluation.forcing
        for columns, term in self.variable_terms:
            total[:, columns] += term(evaluation.t).of_spectrum(evaluation.spectrum[..., columns])
        return total
