"""The method of lines with a non-integrable kernel, whose exponential takes implicit solves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.operator import BlockDiagonal, InputOperator, Operator, TimeDependentSum
from adaptgrid.methods.line_elements.galerkin.condensation import CondensedLinearisation
from adaptgrid.methods.line_elements.galerkin.multigrid import MultigridLinearisation
from adaptgrid.numerics.linalg.rational import RationalExponential
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.integrator import inside_step
from adaptgrid.stepping.linearisation import Coupling, Linearisation
from adaptgrid.stepping.system import BoundaryValues, System

# The estimated error of an exponential is never asked to be below this share of the values.
_NOISE_SHARE = 1e-12

# The share of its error that each of its 64 or more iterative solves may leave.
_SOLVE_SHARE = 0.01

# The shares of a step at which what enters through the sides is interpolated, by a parabola.
_SHARES = np.array([0.0, 0.5, 1.0])


class FractionalSystem(System):
    """Galerkin's system on a line: for a kernel of infinite rate, or for sides on a user's grid.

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
        result = values.copy()
        for component in range(size):
            own = tuple(a for part, a in generator.summands if part in (None, component))
            columns = values[:, component::size]
            if all(isinstance(operator, JumpOperator) for operator in own):
                exponential = BlockDiagonal([(None, a) for a in own], 1).exponential
            else:
                exponential = self._exponential(generator, own)
            result[:, component::size] = exponential(duration, columns)
        return result

    def _exponential(
        self, generator: BlockDiagonal, own: tuple[Operator, ...]
    ) -> RationalExponential:
        if generator is not self._latest:
            self._latest, self._exponentials = generator, {}
        if own not in self._exponentials:
            self._exponentials[own] = self._rational(own)
        return self._exponentials[own]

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


class SidedSystem(FractionalSystem):
    """The same for a user's grid with Robin sides or given values, which `walls` adds to a step."""

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        free = self.discretisation.is_free[:, None]
        return super().expectation(free * values, start, duration)

    def walls(self, t: float, duration: float) -> BoundaryValues:
        return _Inflow(self, t, duration)

    def response(self, t: float, duration: float, sources: FloatArray) -> FloatArray:
        """Return v(t) for v′ = A v + s from v = 0, where s has the `sources` at the `_SHARES`."""
        powers = np.tensordot(np.linalg.inv(np.vander(_SHARES, increasing=True)), sources, 1)
        generator, total = self.generator(t - duration / 2), np.zeros(sources.shape[1:])
        for component in np.flatnonzero(sources.any(axis=(0, 1)) & (duration > 0)):
            own = tuple(a for part, a in generator.summands if part in (None, component))
            exponential = self._exponential(generator, own)
            total[:, [component]] = exponential.response(duration, powers[:, :, component].T)
        return total


@dataclass(frozen=True, eq=False)
class _Inflow:
    """What the sides add to an expectation over the `duration` up to time t.

    A scheme takes the expectation of share · u − lag · g, where the lag grows with the time. g does
    not meet the conditions on the sides, which would leave an error of the order of the step there.
    So the source lag · A g makes up for what the expectation does to it.
    """

    system: SidedSystem
    t: float
    duration: float

    def constrain(
        self, values: FloatArray, share: float, weight: float, guess: FloatArray
    ) -> FloatArray:
        system, free, sources = self.system, self.system.free, []
        generator, g = system.generator(self.t - self.duration / 2), np.zeros(values.shape)
        inputs = rows_of(system.inputs(self.t, guess), free)
        g[free] = system.model.checked_forcing(
            self.t, system.mesh.points[free], guess[free], inputs
        )
        for time in inside_step(self.t - self.duration, self.t, _SHARES):
            operand = (weight - share * (self.t - time)) * g
            operand[system.given] = share * system.given_values(time)
            sources.append(generator(operand) + share * system.boundary_sources(time))
        return values + system.response(self.t, self.duration, np.array(sources))

    def implicit_part(
        self, known: FloatArray, weight: float, guess: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self.constrain(known, 1.0, weight, guess), np.full(known.shape, weight)

    def after_solve(self, values: FloatArray) -> FloatArray:
        return values


def real_solver(jacobian: Linearisation, shift: float) -> Sampler:
    """Return r ↦ (shift − J)⁻¹ r, if J has a matrix or its `local_solver` leaves nothing out."""
    exact = jacobian.has_matrix and jacobian.remainder_norm
    solver = jacobian.exact_solver if exact else jacobian.local_solver
    solve = solver(np.array([shift], dtype=complex))
    return lambda side: solve(side[None].astype(complex))[0].real
