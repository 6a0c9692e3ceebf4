"""The equation at the nodes of one mesh: all that a user's scheme needs."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import rows_of
from adaptgrid.sparse_grid.expectation.system import ForwardStepSystem
from adaptgrid.sparse_grid.expectation.walls import Walls
from adaptgrid.stepping.implicit import solve_implicit
from adaptgrid.stepping.system import System


@dataclass(eq=False)
class StepContext:
    """The step that an `Equation` belongs to.

    Attributes:
        end: The end of the step that is being taken.
        tol: The error that an implicit solve may leave. With 0 it goes on to round-off.
        duration: That of the latest expectation.
    """

    system: System
    end: float
    tol: float = 0.0
    duration: float = 0.0

    def walls(self, t: float) -> Walls | None:
        """Return the walls of the latest expectation, which ended at time t, if it has any."""
        if isinstance(self.system, ForwardStepSystem) and self.system.model.given:
            return Walls(self.system, t, self.duration)
        return None


class Equation:
    """Conditional expectations and the forcing, on the nodes of the current grid.

    The solver makes this object and hands it to `Scheme.step`. All values are arrays of shape
    (n, q), with a row per node; the nodes include those outside the domain. The attribute `context`
    serves the library's own schemes, and may change in any release.
    """

    def __init__(self, system: System, end: float, tol: float = 0.0) -> None:
        self._system, self.context = system, StepContext(system, end, tol)

    @property
    def rate(self) -> float:
        """λ."""
        return self._system.model.jump_rate

    def jump(self, values: FloatArray) -> FloatArray:
        """Return the expectation of `values` after exactly one jump."""
        return self._jumps().transition(values)

    def expect(
        self,
        values: FloatArray,
        duration: float,
        jumps: int | None = None,
        *,
        start: float | None = None,
    ) -> FloatArray:
        """Return the expectation of `values` after `duration`, over paths of at most `jumps`.

        `start` is the time of the values, which matters only if the coefficients depend on time.
        By default it lies `duration` before the end of the step.
        """
        if jumps is not None:
            return self._jumps().poisson_series(duration, values, jumps)
        start = self.context.end - duration if start is None else start
        self.context.duration = duration
        return self._system.expectation(values, start, duration)

    def forcing(self, t: float, values: FloatArray, until: float) -> FloatArray:
        """Return g(t, x, values), for a step from `t` to `until`.

        Under a volume constraint, it is outside the domain the mean rate of change of the given
        values, which is what moves a stopped path's value.
        """
        system, rates = self._system, np.zeros(values.shape)
        moving, given = system.discretisation.moving, system.given
        inputs = rows_of(system.inputs(t, values), moving)
        x = system.mesh.points[moving]
        rates[moving] = system.model.checked_forcing(t, x, values[moving], inputs)
        if system.discretisation.stops and len(given):
            rates[given] = (system.given_values(until) - values[given]) / (until - t)
        return rates

    def implicit(self, t: float, weight: float, known: FloatArray, guess: FloatArray) -> FloatArray:
        """Return u = known + weight · g(t, x, u), with the given values at time t put in.

        The forcing's inputs are those of the u that is returned. The iteration starts at `guess`.
        With drift or diffusion, boundary values enter here, over the duration of the last `expect`.
        """
        system, values, guess = self._system, known.copy(), guess.copy()
        values[system.given] = guess[system.given] = system.given_values(t)
        weights = np.full(values.shape, float(weight))
        if walls := self.context.walls(t):
            values, weights = walls.implicit_part(values, weight, guess)
        if system.model.forcing and weight:
            values[system.free] = solve_implicit(
                system, t, weights, values, guess, self.context.tol
            )
        return walls.after_solve(values) if walls else values

    def _jumps(self) -> JumpOperator:
        summands = self._system.generator(self.context.end).summands
        alone = len(self._system.model.terms) == 1 and len(summands) == 1
        if not (alone and summands[0][0] is None and isinstance(summands[0][1], JumpOperator)):
            raise InputError(
                "`jumps`, `forcing_jumps` and `Equation.jump` count the jumps of one integrable "
                "kernel with no other term. Leave them out."
            )
        return summands[0][1]
