"""A check of given steps against the growth that the forcing causes.

On Dahlquist's test equation u' = r u, a step of length h multiplies u by R(rh) in place of
exp(rh). Where r > 0 nothing damps that relative error, so it adds up over all the steps.
"""

import math
from collections.abc import Callable

import numpy as np

from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.scheme import Equation, forcing_jacobian
from adaptgrid.stepping.system import System

# The check costs a Jacobian, so it is made only at the start and this many times on the way.
_CHECKS = 8

# A relative error past this is no longer that of a coarse run in a study of convergence.
_GROSS_ERROR = 0.25


def check_growth(
    equation: Equation,
    start: float,
    values: FloatArray,
    step_error: Callable[[FloatArray], FloatArray],
) -> None:
    """Warn if steps like this one spoil the growth of u. `step_error` is |log R(z) − z|."""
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
