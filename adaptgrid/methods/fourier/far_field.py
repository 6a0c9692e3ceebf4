"""Whether u rests on a steady state outside the domain, and how fast a disturbance grows there."""

import numpy as np

from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import LevyTriplet
from adaptgrid.survey.amplification import growth_bound

# g is sampled at so many values: over the range of the data, and so many ranges to either side.
_VALUES, _RANGES = 1024, 3

#: A margin allows for so many e-foldings more than expected.
SPARE_EXPONENT = 2.0

# A forcing that depends on t is sampled at about so many times, besides those between its switches.
_TIMES = 16

# The steepnesses that a leading edge may have, per width of the domain, and a guard on overflow.
_STEEPNESSES, _MAX_EXPONENT = np.geomspace(1, 1e5, 100), 300.0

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


def leading_edge(model: Model, growth: float) -> FloatArray:
    """Return for each axis the s of the edge exp(−s x) that pulls a front, or 0 if there is none.

    It minimises the speed (ψ(s) + growth) / s, where ψ is the cumulant function of the terms.
    """
    x, times, found = model.box.T[:1], np.zeros(1), np.zeros(model.dim)
    for axis, width in enumerate(np.ptp(model.box, axis=1)):
        s, sides = _STEEPNESSES / width, []
        for sign in (-1, 1):
            own = sum((term.triplet(axis, sign, times, x) for term in model.terms), LevyTriplet())
            jumps = np.expm1(np.minimum(np.outer(s, own.offsets), _MAX_EXPONENT)) @ own.rates
            best = ((own.diffusion * s * s + jumps + growth) / s).argmin()
            sides += [s[best]] if 0 < best < len(s) - 1 else []
        found[axis] = min(sides, default=0.0)
    return found


def _forcing(model: Model, point: FloatArray, u: FloatArray) -> FloatArray:
    return model.unchecked_forcing(0.0, np.tile(point, (len(u), 1)), u[:, None])[:, 0]
