"""The method of lines with a non-integrable kernel, whose exponential takes implicit solves."""

from collections.abc import Sequence

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.operator import BlockDiagonal, InputOperator, Operator, TimeDependentSum
from adaptgrid.methods.line_elements.galerkin.condensation import CondensedLinearisation
from adaptgrid.methods.line_elements.galerkin.multigrid import MultigridLinearisation
from adaptgrid.numerics.linalg.rational import RationalExponential
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.stepping.linearisation import Coupling, Linearisation
from adaptgrid.stepping.system import System

# The estimated error of an exponential is never asked to be below this share of the values.
_NOISE_SHARE = 1e-12

# The share of its error that each of its 64 or more iterative solves may leave.
_SOLVE_SHARE = 0.01


class FractionalSystem(System):
    """The system of a problem in one dimension with a kernel of infinite rate.

    Args:
        accuracy: The error that is allowed in an exponential.
    """

    def __init__(
        self,
        discretisation: Discretisation[ProductMesh],
        generator: TimeDependentSum,
        inputs: Sequence[InputOperator],
        accuracy: float,
    ) -> None:
        super().__init__(discretisation, generator, inputs)
        self._accuracy = accuracy
        self._latest: BlockDiagonal | None = None
        self._exponentials: dict[tuple[Operator, ...], RationalExponential] = {}

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        generator, size = self.generator(start + duration / 2), self.model.components
        if generator is not self._latest:
            self._latest, self._exponentials = generator, {}
        result = values.copy()
        for component in range(size):
            own = tuple(a for part, a in generator.summands if part in (None, component))
            columns = values[:, component::size]
            if all(isinstance(operator, JumpOperator) for operator in own):
                exponential = BlockDiagonal([(None, a) for a in own], 1).exponential
            else:
                exponential = self._exponentials.setdefault(own, self._rational(own))
            result[:, component::size] = exponential(duration, columns)
        return result

    def linearisation(self, t: float, values: FloatArray) -> Linearisation:
        return self._solvable(super().linearisation(t, values))

    def _solvable(self, jacobian: Linearisation, negligible: float = 0.0) -> Linearisation:
        parts = jacobian.pointwise, jacobian.couplings, jacobian.free, jacobian.nodes
        if (condensed := CondensedLinearisation(*parts)).has_matrix:
            return condensed
        relevance = self.discretisation.relevance[jacobian.free]
        return MultigridLinearisation(*parts, relevance, negligible)

    def _rational(self, summands: Sequence[Operator]) -> RationalExponential:
        nodes, one = len(self.mesh.points), np.ones((1, 1, 1))
        couplings = [Coupling(one, operator, one) for operator in summands]
        jacobian = Linearisation(np.zeros((nodes, 1, 1)), couplings, slice(None), nodes)
        jacobian = self._solvable(jacobian, _SOLVE_SHARE * self._accuracy)

        def resolvent(shift: float) -> Sampler:
            solve = real_solver(jacobian, shift)
            return lambda sides: np.hstack([solve(side[:, None]) for side in sides.T])

        def allowed(values: FloatArray) -> FloatArray:
            error = self._accuracy / self.discretisation.relevance[:, None]
            return np.asarray(error + _NOISE_SHARE * np.abs(values).max(axis=0))

        return RationalExponential(resolvent, allowed)


def real_solver(jacobian: Linearisation, shift: float) -> Sampler:
    """Return r ↦ (shift − J)⁻¹ r, if J has a matrix or its `local_solver` leaves nothing out."""
    exact = jacobian.has_matrix and jacobian.remainder_norm
    solver = jacobian.exact_solver if exact else jacobian.local_solver
    solve = solver(np.array([shift], dtype=complex))
    return lambda side: solve(side[None].astype(complex))[0].real
