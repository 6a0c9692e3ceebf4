"""The schemes on given steps: the paper's θ-scheme, and backward differences along the paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.quadrature.rule import Rule
from adaptgrid.sparse_grid.algorithm import theta_step
from adaptgrid.stepping.scheme import Equation, Past, checked_steps, forcing_jacobian, step_times
from adaptgrid.stepping.system import System

# By order, how many times longer than the one before it a step may be. A little past these
# ratios, backward differences amplify their own errors from step to step.
_MAX_STEP_RATIOS = {1: math.inf, 2: 2.0, 3: 1.4, 4: 1.2, 5: 1.1, 6: 1.03}

# The check of growth costs a Jacobian, so it is made only so many times in a run.
_CHECKS = 8

# A relative error past this is no longer that of a coarse run in a study of convergence.
_GROSS_ERROR = 0.25


@dataclass(frozen=True)
class Theta:
    """The θ-scheme: of order 2 for θ = ½ and of order 1 otherwise. Pick θ = 1 for stiff forcing.

    One step of length h is u⁺ = E[u] + (1 − θ) h E[g(t, u)] + θ h g(t + h, u⁺), where E is the
    expectation over the paths in that time. With constant coefficients and no forcing it is exact.

    Args:
        steps: The number of equal steps, or the times from 0 to `t_end`.
        theta: From 0 (explicit) to 1 (implicit).
        jumps: The paper's M_y: the most jumps that E[u] counts. None counts them all.
        forcing_jumps: The paper's M_f: the same for E[g].
        quadrature: A rule for the integral over a jump. None integrates the interpolant exactly.
    """

    steps: ArrayLike
    theta: float = 0.5
    jumps: int | None = None
    forcing_jumps: int | None = None
    quadrature: Rule | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checked_steps(self.steps))
        object.__setattr__(self, "theta", checks.real(self.theta, "theta"))
        if not 0 <= self.theta <= 1:
            raise InputError(f"`theta` must lie in [0, 1], not {self.theta:g}.")
        for name in ("jumps", "forcing_jumps"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.integer(getattr(self, name), name, 0))
        if not isinstance(self.quadrature, Rule | None) or isinstance(self.quadrature, type):
            raise InputError(
                "`quadrature` must be None or a rule, such as quadrature.GaussLegendre(16), not "
                f"{self.quadrature!r:.60}."
            )

    def times(self, t_end: float) -> FloatArray:
        return step_times(self.steps, t_end)

    def step(self, equation: Equation, past: Past, t: float) -> FloatArray:
        before, u = past[-1]
        if self.theta < 0.5:
            self._check_stability(equation, before, u, t - before)
        values = theta_step(equation, before, u, t, self.theta, self.jumps, self.forcing_jumps)
        _check_growth(equation, before, u, self._growth_error)
        return values

    def _growth_error(self, z: FloatArray) -> FloatArray:
        denominator = np.maximum(1 - self.theta * z, EPS)
        return np.asarray(np.abs(np.log((1 + (1 - self.theta) * z) / denominator) - z))

    def _check_stability(self, equation: Equation, t: float, u: FloatArray, h: float) -> None:
        jacobian = equation.context.system.linearisation(t, u).pointwise
        scaled = (1 - 2 * self.theta) * h * jacobian
        # A row sum bounds the eigenvalues, and spares most nodes the search for them.
        suspects = scaled[np.abs(scaled).sum(axis=2).max(axis=1) > 2]
        if (np.abs(np.linalg.eigvals(suspects)) > 2).any():
            warn_inaccurate(
                f"the steps are too long for theta = {self.theta:g} with this forcing, so the "
                "result is unreliable. Take more steps, or use theta ≥ 0.5."
            )


@dataclass(frozen=True)
class Multistep:
    """A scheme of order 1 to 6. Pick it for high accuracy on fixed steps, also with stiff forcing.

    The expectation of u at an earlier time, seen from now, is a smooth function of that time
    whose derivative now is g. The scheme takes that derivative from the last `order` steps. If a
    drift or a diffusion varies, or meets a wall, the expectation limits the order to 2 at most.

    Args:
        steps: The number of equal steps, or the times from 0 to `t_end`. Where uneven steps
            grow abruptly, it starts afresh, at the cost of order · (order + 1) / 2 steps.
        order: The order in time.
    """

    steps: ArrayLike
    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checked_steps(self.steps))
        object.__setattr__(self, "order", checks.integer(self.order, "order", 1, 6))

    @property
    def memory(self) -> int:
        return self.order

    def times(self, t_end: float) -> FloatArray:
        return step_times(self.steps, t_end)

    def step(self, equation: Equation, past: Past, t: float) -> FloatArray:
        lengths = np.diff([*(time for time, _ in past), t])
        abrupt = (lengths[1:] > _MAX_STEP_RATIOS[self.order] * lengths[:-1]).any()
        if len(past) < self.order or abrupt:
            values = self._start(equation, past[-1], t)
        else:
            values = _backward_difference(equation, past, t)
        _check_growth(equation, *past[-1], self._growth_error)
        return values

    def _growth_error(self, z: FloatArray) -> FloatArray:
        """Return the defect of exp(z·t) in the formula: the tail of the series of −log(1 − ∇)."""
        difference = -np.expm1(-z)
        return np.asarray(z - sum(difference**k / k for k in range(1, self.order + 1)))

    def _start(self, equation: Equation, latest: tuple[float, FloatArray], t: float) -> FloatArray:
        """Take a step of full order with no past, by extrapolating first-order steps."""
        counts = range(1, self.order + 1)
        total = np.zeros(latest[1].shape)
        for count in counts:
            state = latest
            for time in np.linspace(latest[0], t, count + 1)[1:].tolist():
                state = time, _backward_difference(equation, [state], time)
            total += math.prod(count / (count - n) for n in counts if n != count) * state[1]
        return total


def _backward_difference(equation: Equation, past: Past, t: float) -> FloatArray:
    times, context = [time for time, _ in past], equation.context
    weight = 1 / sum(1 / (t - time) for time in times)
    # Horner's rule: each earlier value is carried to the next time, and joins the value there.
    known = np.zeros(past[-1][1].shape)
    shares: list[float] = []
    for number, (time, values) in enumerate(past):
        if number:
            known = equation.expect(known, time - times[number - 1], start=times[number - 1])
            system = context.system
            if (system.discretisation.stops or system.model.boundary.robins) and (
                walls := context.walls(time)
            ):
                # To first order, the sum so far is a multiple of u less one of g.
                lag = float(np.dot(shares, np.subtract(time, times[:number])))
                known = walls.constrain(known, sum(shares), lag, values)
        lagrange = math.prod((t - other) / (time - other) for other in times if other != time)
        shares.append(weight * lagrange / (t - time))
        known = known + shares[-1] * values
    known = equation.expect(known, t - times[-1], start=times[-1])
    return equation.implicit(t, weight, known, past[-1][1])


def _check_growth(
    equation: Equation,
    start: float,
    values: FloatArray,
    step_error: Callable[[FloatArray], FloatArray],
) -> None:
    """Warn if steps like this one spoil the growth of u. `step_error` is |log R(z) − z|.

    On Dahlquist's test equation u' = r u, a step of length h multiplies u by R(rh) in place of
    exp(rh). Where r > 0 nothing damps that relative error, so it adds up over all the steps.
    """
    system, end = equation.context.system, equation.context.end
    t_end, h = system.model.t_end, end - start
    due = math.ceil(_CHECKS * start / t_end) < math.ceil(_CHECKS * end / t_end)
    if not (due and system.model.forcing and values[system.free].any()):
        return
    rates, shares = _growth_rates(system, start, values)
    error = (shares * step_error(np.maximum(h * rates, 0.0))).max() * (t_end - start) / h
    if error > math.log1p(_GROSS_ERROR):
        warn_inaccurate(
            "the steps are too long for the rate at which the forcing makes u grow, so the result "
            "is unreliable. Take more steps, or leave out `scheme` and give `tol`."
        )


def _growth_rates(system: System, t: float, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return rates of growth, and the share of |u| in the domain that grows at each."""
    jacobian = forcing_jacobian(system, t, values)
    u, relevance = values[system.free], system.discretisation.relevance[system.free, None]
    if jacobian.couplings:
        # Rayleigh's quotient, since an input may cancel the pointwise growth or add to it.
        weighted = relevance * u / np.abs(u).max()
        return np.array([np.vdot(weighted, jacobian(u)) / np.vdot(weighted, u)]), np.ones(1)
    blocks, sizes = jacobian.pointwise, np.abs(relevance * u).max(axis=1)
    rates = blocks[:, 0, 0] if u.shape[1] == 1 else np.linalg.eigvals(blocks).real.max(axis=1)
    return rates, sizes / sizes.max()
