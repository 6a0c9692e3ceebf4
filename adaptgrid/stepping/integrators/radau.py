"""Radau IIA collocation with an embedded error estimate, as in Hairer and Wanner's RADAU.

With s stages it has order 2s − 1, and damps stiff forcing, diffusion and fast jumps alike. The
stages are found by the simplified Newton method in the eigenbasis of the method's matrix. In a
short step its Jacobian leaves out the nonlocal part, which the iteration then supplies. A forcing
r · u is taken out exactly, by an integrating factor (Lawson's method).
"""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.types import EPS, ComplexArray, FloatArray, IntArray, Sampler
from adaptgrid.stepping.integrator import Integrator, NodalPolynomial, Step, inside_step
from adaptgrid.stepping.integrators.thin_layers import StepPath
from adaptgrid.stepping.linearisation import Linearisation, ShiftedSolver
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: The iteration converges briskly while the step times the norm of what its Jacobian leaves out is
#: at most this, per stage. Past half of it, a dense factorisation is cheaper where there is one.
ITERATION_LIMIT = 1.0

_MAX_ITERATIONS = 60

# The iterations in which a correction may still grow: each carries the change one jump further.
_TRANSIENT = 3

# The iteration stops at this share of the allowed error, so that it adds nothing to it.
_NEWTON_SHARE = 0.01

# In a repeated run it goes this many times further. One iteration more or less is a jump in the
# result as a function of the parameters.
_REPEAT_TIGHTENING = 1e4

# Round-off in a correction, in units of that of u.
_CORRECTION_NOISE = 200

# The same in the error estimate: about the condition number of the eigenbasis of nine stages.
_ESTIMATE_NOISE = 2000

# The estimate is held to this share of a power of the relative tolerance, as in RADAU.
_ESTIMATE_SHARE = 0.1

# The power stays above that of three stages, since stiff terms lower the order of more stages.
_LEAST_POWER = 2 / 3

# A forcing is linear if it is so to this share, which is its round-off.
_LINEAR_NOISE = 16 * EPS

# That test needs values of u that differ by this share. At round-off its outcome would be random.
_FLAT_SHARE = 1e-6

# An integrating factor of up to e to this power takes any u below round-off, and loses few digits.
_LARGEST_EXPONENT = 100

# A correction that stops falling within this multiple of its target is round-off.
_STAGNATION = 30

#: Takes the residuals of all stages, of shape (stages, free nodes, q), to Newton's corrections.
StageSolver: TypeAlias = Sampler


@dataclass(frozen=True, eq=False)
class RadauStep:
    """The outcome of one step.

    Attributes:
        path: The values at the start and at each stage, of shape (stages + 1, n, q).
        errors: Each node's error as a multiple of the allowed one; infinite if Newton failed there.
        longest: The longest step for which the iteration converges.
    """

    path: FloatArray
    errors: FloatArray
    longest: float


@dataclass(frozen=True, eq=False)
class Collocation:
    """The polynomial through the start of a step of length 1 and its stages.

    Attributes:
        shares: 0, and then the times of the stages.
        derivative: Takes the stages' increments to their slopes.
        slope_at_start: Takes them to the slope at 0.
        eigenvalues: Of `derivative`, once per conjugate pair, the real one first.
    """

    shares: FloatArray
    derivative: FloatArray
    slope_at_start: FloatArray
    eigenvalues: ComplexArray
    to_modes: ComplexArray
    from_modes: ComplexArray


@cache
def collocation(stages: int) -> Collocation:
    """Return Radau's, for an odd number of stages."""
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real
    nodes = np.concatenate([[0.0], (1 + np.sort(roots)[:-1]) / 2, [1.0]])
    distances = nodes[:, None] - nodes + np.eye(stages + 1)
    products = distances.prod(axis=1)
    slopes = products[:, None] / products / distances
    slopes -= np.diag(slopes.sum(axis=1))
    values, vectors = np.linalg.eig(slopes[1:, 1:].astype(complex))
    keep = np.argsort(values.imag)[stages // 2 :]
    eigenvalues = values[keep].astype(complex)
    eigenvalues[0] = eigenvalues[0].real
    twice = np.append(1.0, np.full(stages // 2, 2.0))
    # The real eigenvalue's vector is real up to a phase, which is taken out.
    vectors[:, keep[0]] = (vectors[:, keep[0]] / vectors[-1, keep[0]]).real
    to_modes, from_modes = np.linalg.inv(vectors)[keep], vectors[:, keep] * twice
    return Collocation(nodes, slopes[1:, 1:], slopes[0, 1:], eigenvalues, to_modes, from_modes)


@dataclass(frozen=True, eq=False)
class RadauSteps(Integrator):
    """Radau collocation with so many `stages`, to a local error of `tol`.

    Attributes:
        largest_error: The most that is allowed, however far outside the domain.
        pessimism: The error estimate is divided by this. Newton's iteration is not affected.
    """

    tol: float
    largest_error: float
    stages: int
    pessimism: float = field(default=1.0, kw_only=True)

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        # Too long a step damps even what should grow, and then its error looks small.
        return self.stages / max(amplification.growth_rate, 1e-300)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        allowed_after = self.allowed_errors(system, amplification)
        result = radau_step(
            system, state.time, state.values, end, self.stages, allowed_after, self.tightening
        )
        shares = collocation(self.stages).shares
        return Step(
            result.path[-1],
            self.error_norm(system, state, end, result.errors / self.pessimism),
            self.stages + 1,
            min(result.longest, self.longest(system, state, amplification)),
            int(result.errors.argmax()),
            lambda: NodalPolynomial.over(state.time, end, shares, result.path),
            midpoint=result.path[len(result.path) // 2],
        )

    @property
    def tightening(self) -> float:
        """The factor by which Newton's method tries to beat its usual target."""
        return 1.0 if self.repeats is None else _REPEAT_TIGHTENING

    def allowed_errors(self, system: System, amplification: ErrorAmplification) -> Sampler:
        """Return the error allowed at each node, as a function of the change of u in the step."""
        allowed = np.minimum(self.tol / system.discretisation.relevance, self.largest_error)
        return lambda change: np.asarray(allowed / amplification.after(change).factors)

    def error_norm(self, system: System, state: State, end: float, errors: FloatArray) -> float:
        """Return the step's error from those of the nodes, as multiples of the allowed ones."""
        return float(errors.max())


def radau_step(
    system: System,
    start: float,
    u: FloatArray,
    end: float,
    stages: int,
    allowed_after: Sampler,
    tightening: float = 1.0,
) -> RadauStep:
    """Take a step with an odd number of `stages`.

    `allowed_after` returns the error allowed at each node, for the change of u in the step.
    """
    scheme, h, free = collocation(stages), end - start, system.free
    times = inside_step(start, end, scheme.shares)
    path = np.repeat(u[None], stages + 1, axis=0)
    if len(system.given):
        path[:, system.given] = [system.given_values(t) for t in times]
    jacobian = system.linearisation(times[stages // 2 + 1], u)
    rate = _linear_rate(system, times, path, h)
    solve, longest = _solver(jacobian, scheme.eigenvalues / h + rate, h, stages)

    def by_modes(residual: FloatArray) -> FloatArray:
        return _combine(scheme.from_modes, solve(_combine(scheme.to_modes, residual))).real

    slopes = partial(system.time_derivative, times[1:])
    errors = solve_stages(path, free, h, slopes, by_modes, allowed_after, rate, tightening)
    if errors.any():
        return RadauStep(u[None], errors, longest)

    growth = np.exp(rate * h * scheme.shares[1:])[:, None, None]
    increments, noise = path[1:, free] / growth - u[free], EPS * np.abs(path[:, free]).max(axis=0)
    allowed = allowed_after(path[-1] - u)[free, None]
    # The defect of the collocation polynomial at the start, damped as the equation would damp it.
    defect = np.zeros((len(scheme.eigenvalues), *increments.shape[1:]), dtype=complex)
    slope = _combine(scheme.slope_at_start[None], increments) / h
    defect[0] = system.time_derivative(times[:1], path[:1]) - rate * u[free] - slope
    floor = _ESTIMATE_NOISE * noise
    estimate = growth[-1] * np.abs(solve(defect)[0])
    ratios = estimate / (_allowed_estimate(allowed, noise / EPS, stages) + floor)
    if system.model.forcing:
        missed = StepPath.of(system, start, h, u, path[-1]).missed(stages, jacobian.pointwise)
        ratios += missed / (allowed + floor)
    errors[free] = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(axis=1)
    return RadauStep(path, errors, longest)


def solve_stages(
    path: FloatArray,
    free: slice | IntArray,
    h: float,
    slopes: Sampler,
    solve: StageSolver,
    allowed_after: Sampler,
    rate: float = 0.0,
    tightening: float = 1.0,
) -> FloatArray:
    """Fill in the stages by Newton's method. Return 0 at each node, or infinity where that failed.

    Args:
        path: The values at the start, and room for those at the stages, with the given ones set.
        slopes: Takes the values at the stages to du/dt at their `free` nodes.
        rate: The r of the integrating factor exp(rt).
        tightening: It goes on to this many times less than its target, for as long as it gains.
    """
    scheme, u, previous = collocation(len(path) - 1), path[0], np.inf
    growth = np.exp(rate * h * scheme.shares[1:])[:, None, None]
    path[1:, free] = growth * u[free]
    errors, increments = np.zeros(len(u)), np.zeros(path[1:, free].shape)
    for iteration in range(_MAX_ITERATIONS):
        rates = slopes(path[1:])
        residual = (rates - rate * path[1:, free]) / growth if rate else rates
        with np.errstate(all="ignore"):
            change = solve(residual - _combine(scheme.derivative, increments) / h)
            increments += change
            path[1:, free] = growth * (u[free] + increments)
            noise = _CORRECTION_NOISE * EPS * np.abs(path[:, free]).max(axis=0)
            target = _NEWTON_SHARE * allowed_after(path[-1] - u)[free, None] + noise
            excess = np.abs(growth * change).max(axis=0) / target
        size = excess.max()
        if size * tightening <= 1 or previous <= size <= _STAGNATION:
            return errors
        if not size < 1e250 or (size > previous and iteration > _TRANSIENT):
            break
        previous = size
    if not size <= 1:
        errors[free] = np.where(excess < size, 0.0, np.inf).max(axis=1)
    return errors


def _linear_rate(system: System, times: FloatArray, path: FloatArray, h: float) -> float:
    """Return r if the forcing is r · u at both ends of the step, and otherwise 0."""
    model, u = system.model, path[0]
    # At a constant u every forcing looks linear.
    flat = np.ptp(u) <= _FLAT_SHARE * np.abs(u).max()
    if not model.forcing or model.inputs or flat or path[:, system.given].any():
        return 0.0
    if model.boundary.has_sources:
        return 0.0
    x, u, rate = system.mesh.points[system.free], u[system.free], 0.0
    for t in times[:1] if model.autonomous else times[[0, -1]]:
        g, largest = model.unchecked_forcing(t, x, u), np.abs(u).argmax()
        rate = rate or float(g.flat[largest] / u.flat[largest])
        if not np.abs(g - rate * u).max() <= _LINEAR_NOISE * abs(g.flat[largest]):
            return 0.0
    return rate if abs(rate * h) < _LARGEST_EXPONENT else 0.0


def _allowed_estimate(allowed: FloatArray, sizes: FloatArray, stages: int) -> FloatArray:
    """Return the estimate, of order `stages`, at which the result's own error is `allowed`."""
    power = max((stages + 1) / (2 * stages), _LEAST_POWER)
    return np.maximum(allowed, _ESTIMATE_SHARE * sizes ** (1 - power) * allowed**power)


def _solver(
    jacobian: Linearisation, shifts: ComplexArray, h: float, stages: int
) -> tuple[ShiftedSolver, float]:
    """Return the cheapest solver that suits the step, and the longest step that any suits."""
    longest = ITERATION_LIMIT * stages / max(jacobian.remainder_norm, 1e-300)
    if not jacobian.has_matrix:
        return jacobian.local_solver(shifts), longest
    return (jacobian.local_solver if h <= longest / 2 else jacobian.exact_solver)(shifts), np.inf


def _combine(matrix: NDArray[Any], stack: NDArray[Any]) -> NDArray[Any]:
    """Return linear combinations of the arrays along the first axis of `stack`."""
    return np.reshape(matrix @ stack.reshape(len(stack), -1), (-1, *stack.shape[1:]))
