"""How fast a disturbance can grow in a margin where u rests on a stable state.

By the comparison principle that is the steepest secant of g from the state, over an interval that u
cannot leave. Under a bistable forcing it is far less than the largest ∂g/∂u.
"""

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.problem.model import Model

# g is sampled at so many values: over the range of the data, and so many ranges to either side.
_VALUES, _RANGES = 1024, 3

# u rests on a state if it is within this share of the range of the data from it.
_RESTING_SHARE = 1e-3


def margin_growth(model: Model, x: FloatArray, u: FloatArray) -> FloatArray:
    """Return a bound on the rate by axis and side, from initial values in and around the domain.

    The bound is infinite where this argument gives none.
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
