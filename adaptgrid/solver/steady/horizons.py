"""The search for a steady state: runs to ever later times, until one ends near its limit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError, InputError, warn_inaccurate
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model, failure
from adaptgrid.solver.steady.arrivals import SCANNED, FarFeatures, LateData
from adaptgrid.solver.steady.rates import reaction_rates, transport_rate
from adaptgrid.solver.steady.settling import NEAR_SHARE, NO_LIMIT, NotSettled
from adaptgrid.solver.steady.transient import SHARES, Transient
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.time_loop import WorkLimitExceeded

Result = TypeVar("Result")

# The first run lasts this many of the problem's shortest time scales across its domain.
_FIRST_TIMES = 4

# Each further one is so many times longer, so all the earlier ones cost a third of the last.
_LENGTHENING = 4

# The last run is about 1e7 times as long as the first: the limit on λT.
_MAX_RUNS = 13

# An oscillation lasts if it keeps this share of its range from one run to the next.
_LASTING_SHARE = 0.9

# u runs off if its changes grow by at least this share of the factor on the time.
_RUNNING_SHARE = 0.7

# They must do so through so many runs, which span a factor of 1000.
_RUNNING_RUNS = 5

# Until so many of the forcing's own time scales have passed, a steady pace may yet level off.
_REACTION_TIMES = 4

# Far data that depend on t are sampled at these multiples of the first run.
_FAR_TIMES = np.append(2.0 ** np.arange(14), SCANNED[-1])

# The share of the tolerance that is left to what may still arrive.
_ARRIVING_SHARE = 0.1

# Far data that are still below `tol` may yet add up. So a trial run resolves them to this share of
# their own size, which tells a steady rise from a mode that has settled.
_RESOLVED_SHARE = 1e-2

# It gets no less than this share of `tol`, since a faint seed may grow to any size within it.
_LEAST_SHARE = 1e-3


def until_settled(
    request: Request, solve: Callable[[Request], Result], try_out: Callable[[Request], object]
) -> Result:
    """Return the result of `solve` for the first finite end time at which the run settles.

    `try_out` makes a single run, which shows when u has settled around the features of far data.
    """
    if request.scheme is not None:
        raise InputError(
            "`scheme` fixes steps up to `t_end`, which is infinite. Leave it out to get the steady "
            "state, or give a finite `t_end`."
        )
    horizon, first = 0.0, _until(request, _shortest_run(request.model))
    if far := _far_data(first):
        wide = replace(
            request,
            model=request.model.widened(far.box, far.features),
            save_times=np.array([np.inf]),
            grid=None,
            method=None,
        )
        if far.damping:
            horizon = max(far.fading_time(_ARRIVING_SHARE * first.tol), _time_of_data(wide))
        elif any(isinstance(entry, Integral) for entry in request.model.inputs):
            # It is one over the domain, so a run on a wider domain would be of another problem.
            horizon = max(
                _FIRST_TIMES / (transport_rate(wide.model) or np.inf), _time_of_data(wide)
            )
        else:
            horizon = _time_to_arrive(wide, try_out)
    return _lengthened(request, solve, horizon)[0]


def _far_data(request: Request) -> FarFeatures | None:
    model = request.model
    if not model.boundary.open.any() or not (model.terms or model.inputs):
        return None
    times = [0.0] if model.autonomous else [0.0, *model.t_end * _FAR_TIMES]
    with np.errstate(all="ignore"):
        return FarFeatures.of(model, times, request.survey.size)


def _time_to_arrive(wide: Request, try_out: Callable[[Request], object]) -> float:
    def resolved(request: Request) -> object:
        if not request.model.autonomous:  # A few times do not show the size of such data.
            return try_out(request)
        share = np.clip(_RESOLVED_SHARE * request.survey.size / request.tol, _LEAST_SHARE, 1.0)
        return try_out(replace(request, wanted=float(share * request.tol)))

    try:
        return _lengthened(wide, resolved, 0.0)[1]
    except WorkLimitExceeded:
        extent = " × ".join(f"[{low:.3g}, {high:.3g}]" for low, high in wide.model.box)
        warn_inaccurate(
            f"the data have features all over {extent}, and following them was too costly. They "
            "may yet reach the domain and change the steady state. Check it with a finite `t_end`."
        )
        return 0.0


def _time_of_data(request: Request) -> float:
    """Return a length of run in whose second half the data no longer change."""
    if request.model.autonomous:
        return 0.0
    first = _until(request, _shortest_run(request.model))
    model, size = first.model, first.survey.size
    with np.errstate(all="ignore"):
        late = LateData.of(model, size)
    # A source that starts from 0 says nothing at first about the size of u.
    if late.settling_time(late.effects[0] / 2):
        size = max(size, late.effects[0])
    near = late.settling_time(NEAR_SHARE * size)
    # Elsewhere Newton's method takes the last step, with the last data.
    if late.lasts or model.boundary.open.any():
        return 2 * max(near, late.settling_time(_ARRIVING_SHARE * first.tolerance_for(size)))
    return 2 * near


def _lengthened(
    request: Request, solve: Callable[[Request], Result], shortest: float
) -> tuple[Result, float]:
    """Return the result of the first run that settles, and its length."""
    model, transients, reaction = request.model, list[Transient](), reaction_rates(request.model)
    shortest = max(shortest, 2 * model.events.max(initial=0.0))
    horizon = max(shortest, _shortest_run(model), _time_of_data(request), *request.save_times[:-1])
    for _ in range(_MAX_RUNS):
        try:
            return solve(_until(request, horizon)), horizon
        except NotSettled as error:
            transients.append(error.transient)
            wait = error.wait
        except WorkLimitExceeded:
            if not transients:
                raise
            break
        # Without a forcing u keeps within the range of its data, however steadily it moves.
        may_run_off = model.forcing and _outlasts_reaction(horizon, reaction) and not wait
        if _lasting_oscillation(transients) or (may_run_off and _runs_off(transients)):
            break
        horizon = max(_LENGTHENING * horizon, wait)
    raise _diagnosis(transients, reaction)


def _shortest_run(model: Model) -> float:
    return _FIRST_TIMES / (max([transport_rate(model), *reaction_rates(model)]) or 1.0)


def _until(request: Request, horizon: float) -> Request:
    wanted = request.save_times[:-1]
    times = np.union1d(wanted[wanted < horizon], SHARES * horizon)
    return replace(
        request, model=request.model.until(horizon), save_times=times, steady_times=wanted
    )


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
    elif _runs_off(transients) and _outlasts_reaction(last.horizon, reaction):
        what = f"the solution drifts off, by {change} in the second half of the run that ends"
    else:
        what = f"the solution settles too slowly: it still moves by {change} in the half that ends"
        advice = "Loosen `tol`, or give a finite `t_end`."
    return failure(what, last.horizon, last.place, advice)
