"""Foreseeing a blow-up from the ODE at the peak, before the peak has used up every node.

Near a blow-up the forcing outweighs the terms, which then act on the peak as a modest loss.
"""

import math
from functools import partial

import numpy as np

from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import failure
from adaptgrid.stepping.integrator import step_factor
from adaptgrid.stepping.integrators.dormand_prince import ERROR_ORDER, dormand_prince_step

# The peak must blow up even under this multiple of its present loss, and within that loss's time.
_LOSS_SAFETY = 2.0

# That further loss must delay it by no more than this share of the time.
_SURE_SHARE = 0.005

# The relative tolerance of the ODE, far below that share.
_TOL = 1e-6

# Its most steps. One that needs more is stiff, and no verdict is given.
_MOST_STEPS = 300

# It is singular once its steps are this share of the time.
_SHORTEST_SHARE = 1e-10

# That is a blow-up, and no switch of g, if u has grown by this factor.
_GROWTH = 2.0


class ForeseenBlowUp(ConvergenceError):
    """No finer mesh and no other method would get past this time."""


def check_peak(system: FourierSystem, at: Evaluation) -> None:
    """Raise `ForeseenBlowUp` if the largest value is about to blow up."""
    if system.maps:
        return
    node = int(np.abs(at.values).max(axis=1).argmax())
    x, u = system.mesh.points[[node]], at.values[[node]]
    terms = (system.slope_of(at) - at.forcing)[[node]]
    loss = float(np.abs(terms).max() / (np.abs(u).max() + 1e-300))
    end = min(system.model.t_end, at.t + 1 / (_LOSS_SAFETY * loss + 1e-300))

    def slope(rates: FloatArray | float, t: float, v: FloatArray) -> FloatArray:
        return system.model.unchecked_forcing(t, x, v) - rates * v

    def time_under(rates: FloatArray | float) -> float | None:
        t, v, h, own = at.t, u, end - at.t, partial(slope, rates)
        for _ in range(_MOST_STEPS):
            scale, h = _TOL * np.abs(v).max() + 1e-300, min(h, end - t)
            step = dormand_prince_step(
                own, t, v, t + h, own(t, v), lambda errors: float(np.abs(errors).max())
            )
            if step.error <= scale:
                t, v = t + h, step.values
            h *= step_factor(step.error / scale, ERROR_ORDER)
            if t >= end or h < _SHORTEST_SHARE * t:
                break
        singular = h < _SHORTEST_SHARE * t and t < end
        return t if singular and np.abs(v).max() > _GROWTH * np.abs(u).max() else None

    if (latest := time_under(_LOSS_SAFETY * loss)) is None:
        return
    time = time_under(-float(np.vdot(terms, u) / np.vdot(u, u))) or latest
    if latest - time > _SURE_SHARE * time:
        return
    digits = 1 + math.ceil(-math.log10(_SURE_SHARE * time))
    advice = "That time is extrapolated from the peak, to about 1 %. End earlier."
    raise failure("the solution blows up", round(time, digits), x[0], advice, ForeseenBlowUp)
