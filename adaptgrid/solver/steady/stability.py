"""Whether a steady state attracts its neighbourhood."""

import numpy as np

from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import rows_of
from adaptgrid.solver.steady.continuation import JACOBIAN_NOISE, resolvent
from adaptgrid.solver.steady.rates import logarithmic_norm
from adaptgrid.stepping.system import System

# Power iteration by implicit Euler steps. Each is this share of the fastest possible time of
# growth, so that no unstable mode is damped.
_STEP_SHARE = 0.5

# The number of steps.
_STEPS = 60

# They show a rate of this share of the fastest.
_SHOWN_SHARE = 0.05

# A disturbance that grows by less than this factor in the second half of those steps is neutral.
_NEUTRAL_GROWTH = 1.2


def growth_rate(system: System, t: float, values: FloatArray) -> float:
    """Return the rate at which a disturbance of `values` in the domain grows, or 0 if none does."""
    model = system.model
    if not model.forcing:
        return 0.0
    jacobian = system.linearisation(t, values).pointwise
    # The generator makes nothing grow, so the logarithmic norm of the forcing is a bound.
    fastest = logarithmic_norm(jacobian)
    if model.inputs:
        change = 1e-6 * (np.abs(values).max() or 1.0)
        moved = forcing_at(system, t, values + change) - forcing_at(system, t, values)
        fastest = max(fastest, 0.0) + float(np.abs(moved).max() / change + np.abs(jacobian).max())
    if not fastest > 0:
        return 0.0
    rate = _power_iteration(system, t, values, _STEP_SHARE / fastest)
    # In a system, a slow component may be unstable beside a quick one that it drives.
    abscissa = float(np.linalg.eigvals(jacobian).real.max())
    if not rate and JACOBIAN_NOISE * fastest < abscissa < _SHOWN_SHARE * fastest:
        return _power_iteration(system, t, values, _STEP_SHARE / abscissa)
    return rate


def _power_iteration(system: System, t: float, values: FloatArray, step: float) -> float:
    free = system.free
    inside = system.mesh.inside[free][:, None]
    solve, sizes = resolvent(system, t, values, step), []
    # Mostly of one sign, as a growing mode is.
    disturbance = kronecker(*values[free].shape) - 1 / 4
    for _ in range(_STEPS):
        disturbance = inside * solve(disturbance)
        sizes.append(float(np.abs(disturbance).max()))
    growth = sizes[-1] / (sizes[_STEPS // 2 - 1] or np.inf)
    return float(np.log(growth) / (step * _STEPS / 2)) if growth > _NEUTRAL_GROWTH else 0.0


def forcing_at(system: System, t: float, values: FloatArray) -> FloatArray:
    """Return g at the free nodes."""
    free, inputs = system.free, system.inputs(t, values)
    x = system.mesh.points[free]
    return system.model.unchecked_forcing(t, x, values[free], rows_of(inputs, free))
