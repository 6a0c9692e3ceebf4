"""Pseudo-transient continuation: Newton's method as linearly implicit Euler steps that lengthen.

Unlike Newton's method itself, such steps keep a conserved mass, along which the Jacobian is
singular. Each solve is direct where that is affordable, and otherwise by Jacobian-free GMRES.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.linalg.solvers import jacobian_free_solver
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.stepping.system import System

# A double root gains one bit in each iteration, so this leaves room for it to reach round-off.
_MAX_ITERATIONS = 120

# A step damps a mode slowly if it leaves more than this share.
_SLOW = 0.2

# It is then made this many times the mode's decay time: no longer, since the drift of a conserved
# mass by round-off grows with it.
_DECAY_TIMES = 30

# The powers of the resolvent that single out the slowest mode.
_POWERS = 8

#: A rate is 0 below this share of ∂g/∂u, which finite differences know no better.
JACOBIAN_NOISE = 1e-7

# It is also 0 below this share of the inverse time of the transient.
_NEUTRAL_SHARE = 1e-9

# However coarse the mesh, a rate above this share of ∂g/∂u is no error of it.
_MESH_ERROR_SHARE = 0.01

# The iteration ends at this share of the accuracy, once it contracts.
_CONVERGED_SHARE = 1e-4

# A correction is round-off below this share of |u|.
_NOISE_SHARE = 100 * EPS

# It is negligible below this share of the accuracy.
_NEGLIGIBLE_SHARE = 0.05


class NoEquilibrium(Exception):
    """The iteration has found no steady state nearby."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Nodal values at which du/dt is 0 but for its part along a neutral direction.

    Attributes:
        drift: The size of that part, for each component.
    """

    values: FloatArray
    drift: FloatArray | float = 0.0


def resolvent(system: System, t: float, values: FloatArray, step: float) -> Sampler:
    """Return the map r ↦ (I − step · J)⁻¹ r at the free nodes, with the Jacobian at `values`."""
    shifts, jacobian = np.array([1 / step], dtype=complex), system.linearisation(t, values)
    if system.is_linearised_exactly and (jacobian.has_matrix or not jacobian.remainder_norm):
        direct = (jacobian.exact_solver if jacobian.remainder_norm else jacobian.local_solver)(
            shifts
        )
        return lambda r: np.asarray(direct(r[None].astype(complex))[0].real / step)

    values = values.copy()  # The map is still used after the caller has changed its own.

    def slope(free_values: FloatArray) -> FloatArray:
        moved = values.copy()
        moved[system.free] = free_values
        return system.slope(t, moved)

    preconditioner = system.preconditioner(jacobian, 1 / step)
    iterative = jacobian_free_solver(slope, values[system.free], 1 / step, preconditioner)
    return lambda r: iterative(r) / step


def find_equilibrium(
    system: System, t: float, values: FloatArray, elapsed: float, accuracy: float, size: float
) -> Equilibrium:
    """Return the steady state near `values`, which the transient reached in the time `elapsed`.

    The data are taken at time t, and `size` is a typical |u|.
    """
    u, step, previous, free = values.copy(), elapsed, np.inf, system.free
    u[system.given] = system.given_values(t)
    reaction = np.abs(system.linearisation(t, u).pointwise)
    mesh_error = min(accuracy / size, _MESH_ERROR_SHARE)
    solve, drifted = resolvent(system, t, u, step), elapsed
    sizes = np.zeros(u.shape[1])
    for _ in range(_MAX_ITERATIONS):
        change = solve(step * system.slope(t, u))
        if not np.isfinite(change).all():
            break
        u[free] += change
        drifted, scale = drifted + step, max(size, _norm(u))
        progress = _norm(change)
        # Each component must contract: a slow one may hide behind a quick one.
        limits, sizes = np.maximum(_SLOW * sizes, _NOISE_SHARE * scale), np.abs(change).max(axis=0)
        contracts = previous < np.inf and (sizes <= limits).all()
        if progress <= max(_NOISE_SHARE * scale, contracts * _CONVERGED_SHARE * accuracy):
            return Equilibrium(u)
        if progress > _SLOW * previous:
            slow, damping = _slowest_mode(solve, change)
            rate = (1 / damping - 1) / step
            if damping <= _SLOW:  # What is left is round-off, or else the Jacobian is out of date.
                if progress <= _NEGLIGIBLE_SHARE * accuracy:
                    return Equilibrium(u)
            elif abs(rate) <= _rate_error(reaction, slow, mesh_error) + _NEUTRAL_SHARE / elapsed:
                if _norm(change - slow) <= _NEGLIGIBLE_SHARE * accuracy:
                    u[free] -= drifted / step * slow
                    return Equilibrium(u, np.abs(slow).max(axis=0) / step)
            elif rate < 0:
                break
            else:
                step, progress = _DECAY_TIMES / rate, np.inf
            solve = resolvent(system, t, u, step)
        previous = progress
    raise NoEquilibrium


def _slowest_mode(solve: Sampler, change: FloatArray) -> tuple[FloatArray, float]:
    """Return what further steps leave of a change, and the share that the last of them leaves."""
    damping = 1.0
    for _ in range(_POWERS):
        before, change = _norm(change), solve(change)
        previous, damping = damping, max(_norm(change) / before, 1e-300)
        if damping < _SLOW**2 or abs(damping - previous) <= 10 * EPS:
            break
    return change, damping


def _rate_error(reaction: FloatArray, mode: FloatArray, mesh_error: float) -> float:
    """Return how far the rate of a mode may be off, where |∂g/∂u| is `reaction`.

    A pattern that could slide is held in place by the errors of the mesh alone. But every mesh
    holds a constant exactly, so only the rest of the mode counts.
    """
    errors = JACOBIAN_NOISE * np.abs(mode) + mesh_error * np.abs(mode - mode.mean(axis=0))
    return _norm(reaction @ errors[:, :, None]) / _norm(mode)


def _norm(values: FloatArray) -> float:
    return float(np.abs(values).max())
