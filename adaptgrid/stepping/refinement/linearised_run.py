"""The growth of errors under a linear forcing, measured by a run of the linearised equation.

A bound from ∂g/∂u alone overlooks that the generator may carry off what the forcing adds, as it
does where a forcing cancels the kernel's loss, or where a habitat is near its critical size.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.numerics.linalg.exponential import exponential_less_one
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.system import System
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.amplification import ErrorAmplification

# The run takes a matrix exponential, which up to this many unknowns costs about as much as a step.
_MOST_UNKNOWNS = 800

# The norm of the solution operator is sampled at 2 to this power equal times.
_DOUBLINGS = 3


class LinearisedRun:
    """Measures the growth once for each system."""

    def __init__(self) -> None:
        self._system: System | None = None
        self._growth = np.inf, np.inf

    def tighten(
        self, bound: ErrorAmplification, system: System, t: float, values: FloatArray
    ) -> ErrorAmplification:
        """Return the bound, lowered to the measured growth if the forcing is linear."""
        if values.size > _MOST_UNKNOWNS or system.model.inputs:
            return bound
        model, x, u = system.model, system.mesh.points[system.free], values[system.free]
        size = 1 + np.abs(u).max()
        if not AffineMap.of_forcing(model, t, x, size).holds_at(u, np.full(u.shape, size / np.pi)):
            return bound
        if system is not self._system:
            self._system, self._growth = system, _measure(system)
        factor, rate = self._growth
        factors = np.minimum(bound.factors, factor)
        return replace(bound, factors=factors, growth_rate=min(bound.growth_rate, rate))


def _measure(system: System) -> tuple[float, float]:
    """Return the largest norm of exp(tJ) up to the end time, and its rate of growth by then."""
    t_end = system.model.t_end
    jacobian = system.linearisation(t_end, system.model.initial(system.mesh.points))
    if not jacobian.has_matrix:
        return np.inf, np.inf
    with np.errstate(all="ignore"):
        power = exponential_less_one(t_end / 2**_DOUBLINGS * jacobian.matrix)
        power[np.diag_indices(len(power))] += 1
        norms = [np.abs(power).sum(axis=1).max()]
        for _ in range(_DOUBLINGS):
            power = power @ power
            norms.append(np.abs(power).sum(axis=1).max())
        rate = 2 * np.log(norms[-1] / norms[-2]) / t_end
    if not np.isfinite(norms).all():
        return np.inf, np.inf
    return float(max(*norms, 1.0)), float(rate) if rate > 0 else 0.0
