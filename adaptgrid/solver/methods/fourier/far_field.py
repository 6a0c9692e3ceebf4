"""Whether u rests on a steady state outside the domain, and how fast a disturbance grows there."""

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.solver.methods.fourier.rates import growth_bound

# g is sampled at so many values: over the range of the data, and so many ranges to either side.
_VALUES, _RANGES = 1024, 3

#: A margin allows for so many e-foldings more than expected.
SPARE_EXPONENT = 2.0

# A forcing that depends on t is sampled at about so many times, besides those between its switches.
_TIMES = 16

# u rests on a state if it is within this share of the range of the data from it.
_RESTING_SHARE = 1e-3


def rests_everywhere(
    model: Model,
    x: FloatArray,
    state: FloatArray,
    switches: FloatArray,
    error: float,
    exponent: float,
) -> bool:
    """Return whether the forcing at the points x moves a constant `state` by less than `error`.

    Nor may it make a disturbance grow by many more e-foldings than `exponent`. It is sampled
    between all its `switches` in time.
    """
    if model.inputs:
        return False
    ends = np.union1d(np.linspace(0, model.t_end, 2 if model.autonomous else _TIMES), switches)
    u = np.tile(state, (len(x), 1))
    for t in ends[:-1] + np.diff(ends) / np.pi:
        g = model.unchecked_forcing(t, x, u)
        if not np.abs(g).max() * model.t_end <= error:
            return False
        jacobian = np.asfortranarray(model.jacobian(t, x, u, g))
        rate = growth_bound(jacobian.min(axis=0), jacobian.max(axis=0))
        if rate * model.t_end > exponent + SPARE_EXPONENT:
            return False
    return True


def margin_growth(model: Model, x: FloatArray, u: FloatArray) -> FloatArray:
    """Return a bound on the rate by axis and side, from initial values in and around the domain.

    Where u rests on a stable state, the comparison principle gives the steepest secant of g from
    there, over an interval that u cannot leave. Under a bistable forcing that is far less than the
    largest ∂g/∂u. Elsewhere the bound is infinite.
    """
    rates, spread = np.full((model.dim, 2), np.inf), float(np.ptp(u))
    if model.components > 1 or model.inputs or not (model.uniform and model.autonomous and spread):
        return rates
    values = np.linspace(u.min() - _RANGES * spread, u.max() + _RANGES * spread, _VALUES)
    slopes = _forcing(model, x[0], values)
    near = _RESTING_SHARE * spread
    lows, highs = (values <= u.min()) & (slopes >= 0), (values >= u.max()) & (slopes <= 0)
    # An unstable state at an end of the range bounds u too, although g points outwards beyond it.
    ends = _forcing(model, x[0], np.array([u.min() + near, u.max() - near]))
    low = u.min() if ends[0] > 0 else values[lows].max(initial=-np.inf)
    high = u.max() if ends[1] < 0 else values[highs].min(initial=np.inf)
    if not np.isfinite(high - low):
        return rates
    values = np.linspace(low, high, _VALUES)
    slopes = _forcing(model, x[0], values)
    for axis, (start, stop) in enumerate(model.box):
        for side, beyond in enumerate((x[:, axis] < start, x[:, axis] > stop)):
            if not beyond.any() or np.ptp(u[beyond]) > near:
                continue
            state = float(np.median(u[beyond]))
            below, here, above = _forcing(model, x[0], state + near * np.array([-1.0, 0.0, 1.0]))
            if below > 0 > above:
                apart = np.abs(values - state) > near
                rates[axis, side] = ((slopes[apart] - here) / (values[apart] - state)).max()
    return np.where(np.isnan(rates), np.inf, np.maximum(rates, 0.0))


def _forcing(model: Model, point: FloatArray, u: FloatArray) -> FloatArray:
    return model.unchecked_forcing(0.0, np.tile(point, (len(u), 1)), u[:, None])[:, 0]
