"""The paper's θ-scheme: the trapezoidal rule, or an Euler rule, along the paths of the process."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.quadrature.rule import Rule
from adaptgrid.stepping.growth import check_growth
from adaptgrid.stepping.scheme import Equation, Past, checked_steps, step_times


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
        h = t - before
        if self.theta < 0.5:
            self._check_stability(equation, before, u, h)
        explicit = np.zeros(u.shape)
        if self.theta < 1:
            explicit = (1 - self.theta) * h * equation.forcing(before, u, t)
        if self.jumps == self.forcing_jumps or not explicit.any():
            known = equation.expect(u + explicit, h, self.jumps)
        else:
            known = equation.expect(u, h, self.jumps)
            known = known + equation.expect(explicit, h, self.forcing_jumps)
        values = equation.implicit(t, self.theta * h, known, u)
        check_growth(equation, before, u, self._growth_error)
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
