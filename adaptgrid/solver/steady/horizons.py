"""The search for a steady state: runs to ever later times, until one ends near its limit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from adaptgrid.core.errors import ConvergenceError, InputError
from adaptgrid.core.sampling import scattered
from adaptgrid.problem.model import Model, failure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.solver.request import Request
from adaptgrid.solver.steady.settling import NO_LIMIT, NotSettled
from adaptgrid.solver.steady.transient import SHARES, Transient
from adaptgrid.solver.time_loop import WorkLimitExceeded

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
    horizon = max(_FIRST_TIMES / _fastest_rate(request.model), wanted.max(initial=0.0))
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
        if _lasting_oscillation(transients) or _runs_off(transients):
            break
        horizon *= _LENGTHENING
    raise _diagnosis(transients)


def _fastest_rate(model: Model) -> float:
    """Return the largest rate at which a term or the forcing changes a wave across the domain."""
    x, width = scattered(model.box, _POINTS), float(np.ptp(model.box, axis=1).max())
    x, wave, rates = x[model.contains(x)], np.pi / width, [0.0]
    for term in model.terms:
        if isinstance(term, Drift | Diffusion):
            order = 1 if isinstance(term, Drift) else 2
            rates.append(float(np.abs(term(0.0, x)).max(initial=0.0)) * wave**order)
        elif isinstance(term, Jumps):
            rates.append(float(np.abs(term.kernel.symbol(np.full(model.dim, wave))).max()))
    if model.forcing and len(x):
        u = model.initial(x)
        rates.append(
            float(np.abs(model.jacobian(0.0, x, u, model.unchecked_forcing(0.0, x, u))).max())
        )
    return max(rates) or 1.0


def _lasting_oscillation(transients: list[Transient]) -> bool:
    if len(transients) < 2 or not all(transient.oscillates for transient in transients[-2:]):
        return False
    return transients[-1].late_change > _LASTING_SHARE * transients[-2].late_change


def _runs_off(transients: list[Transient]) -> bool:
    """Whether u has long changed at a steady pace. Faster growth may yet saturate."""
    ranges = np.array([transient.late_change for transient in transients[-_RUNNING_RUNS - 1 :]])
    growth = ranges[1:] / (_LENGTHENING * ranges[:-1] + 1e-300)
    return len(growth) == _RUNNING_RUNS and bool((growth > _RUNNING_SHARE).all())


def _diagnosis(transients: list[Transient]) -> ConvergenceError:
    last = transients[-1]
    change, advice = f"{last.late_change:.3g}", NO_LIMIT
    if last.oscillates:
        what = f"the solution oscillates, over a range of {change},"
    elif last.late_change > last.early_change:
        what = f"the solution drifts off, by {change} in the second half of the run that ends"
    else:
        what = f"the solution settles too slowly: it still moves by {change} in the half that ends"
        advice = "Loosen `tol`, or give a finite `t_end`."
    return failure(what, last.horizon, last.place, advice)
