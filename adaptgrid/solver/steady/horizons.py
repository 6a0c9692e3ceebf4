"""The search for a steady state: runs to ever later times, until one ends near its limit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model, failure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.solver.steady.settling import NO_LIMIT, NotSettled
from adaptgrid.solver.steady.transient import SHARES, Transient
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.time_loop import WorkLimitExceeded

Result = TypeVar("Result")

# The first run lasts this many of the problem's shortest time scales across its domain. Each
# further one is so many times longer, so all the earlier ones together cost a third of the last.
_FIRST_TIMES, _LENGTHENING = 4, 4

# The last run is about 1e7 times as long as the first: the limit on λT.
_MAX_RUNS = 13

# An oscillation lasts if it keeps this share of its range from one run to the next.
_LASTING_SHARE = 0.9

# u runs off if its changes grow in proportion to the time, to this share, through so many runs.
_RUNNING_SHARE, _RUNNING_RUNS = 0.7, 5

# Until so many of the forcing's own time scales have passed, a steady pace may yet level off.
_REACTION_TIMES = 4

# The points at which the rates of the terms are sampled.
_POINTS = 64


def until_settled(request: Request, solve: Callable[[Request], Result]) -> Result:
    """Return the result of `solve` for the first finite end time at which the run settles."""
    if request.scheme is not None:
        raise InputError(
            "`scheme` fixes steps up to `t_end`, which is infinite. Leave it out to get the steady "
            "state, or give a finite `t_end`."
        )
    wanted, transients = request.save_times[:-1], list[Transient]()
    reaction = _reaction_rates(request.model)
    fastest = max(_transport_rate(request.model), reaction.max(initial=0.0)) or 1.0
    horizon = max(_FIRST_TIMES / fastest, wanted.max(initial=0.0))
    for _ in range(_MAX_RUNS):
        times = np.union1d(wanted, SHARES * horizon)
        model = request.model.until(horizon)
        try:
            return solve(replace(request, model=model, save_times=times, steady_times=wanted))
        except NotSettled as error:
            transients.append(error.transient)
        except WorkLimitExceeded:
            if not transients:
                raise
            break
        long_enough = _outlasts_reaction(horizon, reaction)
        if _lasting_oscillation(transients) or (long_enough and _runs_off(transients)):
            break
        horizon *= _LENGTHENING
    raise _diagnosis(transients, reaction)


def _transport_rate(model: Model) -> float:
    """Return the largest rate at which a term changes a wave across the domain."""
    x, width = scattered(model.box, _POINTS), float(np.ptp(model.box, axis=1).max())
    x, wave, rates = x[model.contains(x)], np.pi / width, [0.0]
    for term in model.terms:
        if isinstance(term, Drift | Diffusion):
            order = 1 if isinstance(term, Drift) else 2
            rates.append(float(np.abs(term(0.0, x)).max(initial=0.0)) * wave**order)
        elif isinstance(term, Jumps):
            rates.append(float(np.abs(term.kernel.symbol(np.full(model.dim, wave))).max()))
    return max(rates)


def _reaction_rates(model: Model) -> FloatArray:
    """Return the largest |∂g/∂u| at the start, for each component of g in which it is not 0."""
    x = scattered(model.box, _POINTS)
    if not model.forcing or not len(x := x[model.contains(x)]):
        return np.zeros(0)
    u = model.initial(x)
    rates = np.abs(model.jacobian(0.0, x, u, model.unchecked_forcing(0.0, x, u))).max(axis=(0, 2))
    return np.asarray(rates[rates > 0])


def _outlasts_reaction(horizon: float, reaction: FloatArray) -> bool:
    return bool((reaction * horizon >= _REACTION_TIMES).all())


def _lasting_oscillation(transients: list[Transient]) -> bool:
    if len(transients) < 2 or not all(transient.oscillates for transient in transients[-2:]):
        return False
    return transients[-1].late_change > _LASTING_SHARE * transients[-2].late_change


def _runs_off(transients: list[Transient]) -> bool:
    """Whether u has long changed at a steady pace. Growth that quickens may yet saturate."""
    ranges = np.array([transient.late_change for transient in transients[-_RUNNING_RUNS - 1 :]])
    growth = ranges[1:] / (_LENGTHENING * ranges[:-1] + 1e-300)
    if len(growth) < _RUNNING_RUNS:
        return False
    return bool((growth > _RUNNING_SHARE).all() and _RUNNING_SHARE * growth[-1] < growth[-2])


def _diagnosis(transients: list[Transient], reaction: FloatArray) -> ConvergenceError:
    last = transients[-1]
    change, advice = f"{last.late_change:.3g}", NO_LIMIT
    if last.oscillates:
        what = f"the solution oscillates, over a range of {change},"
    elif last.late_change > last.early_change and _outlasts_reaction(last.horizon, reaction):
        what = f"the solution drifts off, by {change} in the second half of the run that ends"
    else:
        what = f"the solution settles too slowly: it still moves by {change} in the half that ends"
        advice = "Loosen `tol`, or give a finite `t_end`."
    return failure(what, last.horizon, last.place, advice)
