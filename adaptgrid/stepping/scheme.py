"""A scheme on given steps: what it provides, and the `Equation` at the nodes that it is handed."""

import itertools
from collections.abc import Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.linalg.newton import (
    FoldCrossed,
    NewtonFailure,
    newton_krylov,
    pointwise_newton,
)
from adaptgrid.numerics.types import SAME_TIME, FloatArray, IntArray, Sampler
from adaptgrid.problem.model import failure, rows_of
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import BoundaryValues, System
from adaptgrid.stepping.wide_gradient import WideGradient

#: The most steps: their times take 80 MB, and taking them hours.
MAX_STEPS = 10_000_000


#: Times already reached and the nodal values at each, the latest last.
Past = Sequence[tuple[float, FloatArray]]

# Picard's iteration goes on while each change is at most this share of the one before. A slower
# one would cost more than Newton's method.
_CONTRACTION = 1 / 4

# Picard's iteration ends once each component changes by less than this share of its size.
_ROUND_OFF = 1e-13

# The same with a wide gradient, whose interpolation loses further digits.
_WIDE_ROUND_OFF = 1e-10

# So many of its iterations gain those digits if each leaves 0.8 of the error.
_MOST_ITERATIONS = 100

# An automatic step, which has a `tol`, is given up for a shorter one after so many Krylov vectors.
_MOST_PRODUCTS = 60


@runtime_checkable
class Scheme(Protocol):
    """Any object with these two methods can be passed as `scheme=`.

    It may also have the attributes `memory`, the number of past times that `step` wants to see
    (1 if absent), and `quadrature`, a rule for the integral over a jump.
    """

    def times(self, t_end: float) -> FloatArray:
        """Return the increasing times of the steps, from 0 to `t_end`."""

    def step(self, equation: "Equation", past: Past, t: float) -> FloatArray:
        """Return the nodal values at time t, from `equation` and the (time, values) of `past`.

        A step may be repeated, so it must keep no state.
        """


def checked_steps(steps: Any) -> int | tuple[float, ...]:
    """Return `steps` as a count or as a tuple of times."""
    if not np.iterable(steps):
        return checks.integer(steps, "steps", 1, MAX_STEPS)
    if isinstance(steps, Sized) and len(steps) > MAX_STEPS + 1:
        raise InputError(f"`steps` has {len(steps):,} times, and the limit is {MAX_STEPS + 1:,}.")
    return tuple(checks.increasing(steps, "steps").tolist())


def step_times(steps: Any, t_end: float) -> FloatArray:
    """Return the times that a count, or a list of times, stands for."""
    if isinstance(steps, int):
        return np.linspace(0.0, t_end, steps + 1)
    times = checks.increasing(steps, "steps")
    if max(abs(times[0]), abs(times[-1] - t_end)) > SAME_TIME * t_end:
        raise InputError(
            f"`steps` runs from {times[0]:g} to {times[-1]:g}, but the times must run from 0 to "
            f"t_end = {t_end:g}."
        )
    times[[0, -1]] = 0.0, t_end
    return times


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

    def walls(self, t: float) -> BoundaryValues | None:
        """Return the walls of the latest expectation, which ended at time t, if it has any."""
        return self.system.walls(t, self.duration)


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

    @property
    def points(self) -> FloatArray:
        """The nodes, in shape (n, d)."""
        return self._system.mesh.points.copy()

    def obstacle(self, t: float) -> FloatArray:
        """Return h at time t, or −∞ where there is none. The solver raises each result to it."""
        return self._system.model.lower_bound(t, self._system.mesh.points)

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
            values[system.free] = _solve_implicit(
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


def _solve_implicit(
    system: System,
    t: float,
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    tol: float = 0.0,
) -> FloatArray:
    """Return u = known + weights · g(t, x, u, inputs) at the free nodes, to round-off or `tol`.

    Without inputs this is a q × q system at every node, for Newton's method. Inputs couple the
    nodes. They are updated by Picard's iteration while that contracts quickly, and otherwise by a
    Newton–Krylov iteration, which the local part of the Jacobian preconditions.

    Arrays have shape (n, q), and `guess` has the given values.
    """
    free = system.free
    try:
        u = _at_fixed_inputs(system, t, weights[free], known[free], guess, system.inputs(t, guess))
        if system.model.inputs:
            u = _picard(system, t, weights[free], known[free], guess, u, tol)
    except NewtonFailure as error:
        what = "the implicit step found no solution"
        if isinstance(error, FoldCrossed):
            what = "the forcing grows too fast for the step"
        raise failure(what, t, system.mesh.points[free][error.row]) from None
    return u


def forcing_jacobian(system: System, t: float, values: FloatArray) -> Linearisation:
    """Return the derivative of g by the values at the free nodes, through its inputs too."""
    whole = system.linearisation(t, values)
    return replace(whole, couplings=whole.couplings[len(system.generator(t).summands) :])


def _at_fixed_inputs(
    system: System,
    t: float,
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    all_inputs: FloatArray | None,
) -> FloatArray:
    model, free = system.model, system.free
    x, inputs = system.mesh.points[free], rows_of(all_inputs, free)

    def forcing(rows: IntArray, u: FloatArray) -> FloatArray:
        return model.unchecked_forcing(t, x[rows], u, rows_of(inputs, rows))

    def jacobian(rows: IntArray, u: FloatArray, g: FloatArray) -> FloatArray:
        return model.jacobian(t, x[rows], u, g, rows_of(inputs, rows))

    g = model.checked_forcing(t, x, guess[free], inputs)
    return pointwise_newton(forcing, jacobian, weights, known, guess[free], g)


def _picard(
    system: System,
    t: float,
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    u: FloatArray,
    tol: float,
) -> FloatArray:
    """Go on from the solution `u` at the inputs of `guess`."""
    allowed = np.maximum(_ROUND_OFF * np.abs(u).max(axis=0), max(tol, 1e-300))
    change = (np.abs(u - guess[system.free]) / allowed).max()
    while True:
        guess = _with_free(system, guess, u)
        try:
            with np.errstate(all="ignore"):
                u = _at_fixed_inputs(system, t, weights, known, guess, system.inputs(t, guess))
                before, change = change, (np.abs(u - guess[system.free]) / allowed).max()
        except (NewtonFailure, ConvergenceError):
            break
        if change <= 1:
            return u
        if not change <= _CONTRACTION * before:
            break
    solvers = [partial(_newton, system, t, weights, known, guess, tol)]
    if wide := WideGradient.of(system, t, float(weights.max())):
        start = _with_free(system, guess, known)
        by_differences = partial(_with_wide_gradient, wide, weights, known, start, tol)
        # At a kink of g, Newton's method may cycle, or end on a sawtooth.
        if wide.meets_kink(start):
            solvers.insert(0, by_differences)
        elif not tol:  # An automatic step is shortened instead.
            solvers.append(by_differences)
    for solver in solvers[:-1]:
        with suppress(NewtonFailure, ConvergenceError):
            return solver()
    return solvers[-1]()


def _with_wide_gradient(
    inputs: WideGradient, weights: FloatArray, known: FloatArray, guess: FloatArray, tol: float
) -> FloatArray:
    """Solve by Picard's iteration, with a gradient for which it contracts."""
    system, free = inputs.system, inputs.system.free
    for _ in range(_MOST_ITERATIONS):
        u = _at_fixed_inputs(system, inputs.t, weights, known, guess, inputs(guess))
        changes = np.abs(u - guess[free]) / (
            _WIDE_ROUND_OFF * np.abs(u).max(axis=0) + max(tol, 1e-300)
        )
        if changes.max() <= 1:
            return u
        guess = _with_free(system, guess, u)
    raise NewtonFailure(changes.max(axis=1).argmax())


def _newton(
    system: System, t: float, weights: FloatArray, known: FloatArray, guess: FloatArray, tol: float
) -> FloatArray:
    free, x, products = system.free, system.mesh.points[system.free], itertools.count()

    def residual(u: FloatArray) -> FloatArray:
        inputs = rows_of(system.inputs(t, _with_free(system, guess, u)), free)
        left = u - known - weights * system.model.unchecked_forcing(t, x, u, inputs)
        return np.zeros(u.shape) if np.abs(left).max() <= tol else left  # Zero ends the iteration.

    def linearise(u: FloatArray) -> tuple[Sampler, Sampler]:
        jacobian = forcing_jacobian(system, t, _with_free(system, guess, u))
        scaled = replace(
            jacobian,
            pointwise=weights[:, :, None] * jacobian.pointwise,
            couplings=[replace(c, left=weights[:, :, None] * c.left) for c in jacobian.couplings],
        )
        solve = scaled.local_solver(np.ones(1, complex))

        def product(v: FloatArray) -> FloatArray:
            if tol and next(products) > _MOST_PRODUCTS:
                raise NewtonFailure(np.abs(v).max(axis=1).argmax())
            return v - scaled(v)

        return product, lambda r: solve(r[None].astype(complex))[0].real

    return newton_krylov(residual, linearise, guess[free])


def _with_free(system: System, values: FloatArray, u: FloatArray) -> FloatArray:
    values = values.copy()
    values[system.free] = u
    return values
