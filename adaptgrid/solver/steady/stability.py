"""Whether a steady state attracts its neighbourhood."""

import numpy as np

from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import rows_of
from adaptgrid.solver.steady.continuation import resolvent
from adaptgrid.stepping.system import System

# Power iteration by implicit Euler steps. Each is this share of the fastest possible time of
# growth, so that no unstable mode is damped. So many show a rate of a twentieth of the fastest.
_STEP_SHARE, _STEPS = 0.5, 60

# A disturbance that grows by less than this factor in the second half of those steps is neutral.
_NEUTRAL_GROWTH = 1.2


def growth_rate(system: System, t: float, values: FloatArray) -> float:
    """Return the rate at which a disturbance of `values` in the domain grows, or 0 if none does."""
    model, free = system.model, system.free
    if not model.forcing:
        return 0.0
    jacobian = system.linearisation(t, values).pointwise
    # The generator makes nothing grow, so the logarithmic norm of the forcing is a bound.
    diagonal = np.einsum("nii->ni", jacobian)
    fastest = float((np.abs(jacobian).sum(axis=2) - np.abs(diagonal) + diagonal).max())
    if model.inputs:
        change = 1e-6 * (np.abs(values).max() or 1.0)
        moved = forcing_at(system, t, values + change) - forcing_at(system, t, values)
        fastest = max(fastest, 0.0) + float(np.abs(moved).max() / change + np.abs(jacobian).max())
    if not fastest > 0:
        return 0.0
    step, inside = _STEP_SHARE / fastest, system.mesh.inside[free][:, None]
    solve, sizes = resolvent(system, t, values, step), []
    disturbance = (
        kronecker(*values[free].shape) - 1 / 4
    )  # Mostly of one sign, as a growing mode is.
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
