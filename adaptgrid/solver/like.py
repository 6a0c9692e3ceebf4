"""`solve(problem, like=solution)`: the run that gave a solution, repeated for another problem."""

from dataclasses import replace

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError, InputError, warn_inaccurate
from adaptgrid.numerics.types import SAME_TIME, FloatArray
from adaptgrid.solver.initial_snapshot import with_initial_snapshot
from adaptgrid.solver.precedent import PRECEDENTS, Precedent
from adaptgrid.solver.runner import SolveRunner
from adaptgrid.solver.solution import Solution
from adaptgrid.stepping.method import ErrorEstimate, Runner, Unresolved
from adaptgrid.stepping.repetition import Misfit, RepeatedLoop
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun, RunKey
from adaptgrid.stepping.time_loop import Plan


def precedent_of(like: object) -> Precedent:
    """Return the precedent of the argument `like`, or raise `InputError`."""
    if not isinstance(like, Solution):
        raise InputError(f"`like` must be a Solution from `solve`, not {like!r:.60}.")
    if like not in PRECEDENTS:
        raise InputError(
            "`like` must be the very solution that `solve` returned in this process. One that was "
            "loaded, copied, cut short or sent from another process has no meshes and steps. Solve "
            "once here, and give that."
        )
    return PRECEDENTS[like]


def inherited(asked: Request, earlier: Request, kept: FloatArray) -> Request:
    """Return the request with the settings of the `earlier` one, whose solution has `kept` times.

    A setting may be given again, but not changed.
    """
    names = {"wanted": "tol", "grid": "grid", "scheme": "scheme", "norm": "norm"}
    for field, name in names.items():
        given, then = getattr(asked, field), getattr(earlier, field)
        if given is not None and given is not then and repr(given) != repr(then):
            raise _changed(f"`{name}` is {given!r:.60}, and was {then!r:.60}")
    if asked.dense and not earlier.dense:
        raise _changed("`dense_output` was not asked for then")
    times, t_end = asked.save_times[:-1], asked.model.t_end
    known = kept.searchsorted(times * (1 - SAME_TIME)) < kept.searchsorted(
        times * (1 + SAME_TIME), side="right"
    )
    if not (earlier.dense or known.all()) and t_end == kept[-1]:
        raise _changed(f"`save_at` holds {times[~known][0]:g}, which was not kept")
    if not len(times):
        times = kept[:-1][kept[:-1] < t_end * (1 - SAME_TIME)]
    settings = {field: getattr(earlier, field) for field in (*names, "dense", "seed")}
    method = asked.method or earlier.method
    return replace(asked, save_times=np.append(times, t_end), method=method, **settings)


def _changed(what: str) -> InputError:
    return InputError(
        f"`like` repeats the earlier solve with its settings, but {what}. Leave that out, or make "
        "the earlier solve with it."
    )


def solve_like(precedent: Precedent, asked: Request, runner: SolveRunner) -> Solution | None:
    """Return the solution of one repeated run, or else warn and return None."""
    if asked.method not in (None, precedent.kind.name):
        raise _changed(f'`method` was "{precedent.kind.name}"')
    try:
        request = precedent.request_for(asked)
        if not precedent.schedule.steps:
            # Its meshes were too large to keep unasked, or it was resumed from a checkpoint.
            runner.request = precedent.request
            own = runner.of(precedent.method(precedent.request), room=np.inf)
            precedent.schedule = _run(precedent, precedent.request, own).precedent.schedule
        runner.request = request
        run, doubts = _repeated(precedent, request, runner)
    except (Misfit, Unresolved, ConvergenceError) as misfit:
        reason = misfit if isinstance(misfit, Misfit) else f"the run fails ({misfit})"
        warn_inaccurate(
            f"`like` does not fit this problem: {reason}. It is solved afresh, so the result is "
            "not a smooth function of the parameters. Give this new solution as `like`."
        )
        return None
    if doubts:
        warn_inaccurate(
            f"`like` does not fit this problem: {'; '.join(doubts)}. The result may be far from "
            "`tol`. Solve it once without `like`, and give that solution from then on."
        )
    if not precedent.kind.resolves_initial_values:
        run = with_initial_snapshot(ErrorEstimate(run, 0.0, request.tol), request).run
    return runner.solution(replace(run, precedent=precedent))


def _repeated(
    precedent: Precedent, request: Request, runner: SolveRunner
) -> tuple[FinishedRun, list[str]]:
    """Return the run, and why it may be inaccurate."""
    ends, loops = precedent.ends(request.model), list[RepeatedLoop]()

    def repeat(plan: Plan, key: RunKey) -> FinishedRun:
        if loops:
            raise Misfit("the method has to start again with other steps")
        loops.append(RepeatedLoop(request, plan, key.accuracy, precedent.schedule, ends))
        return runner.carry_out(loops[0], plan, key)

    run = _run(precedent, request, repeat)
    doubts = precedent.doubts(request.model, loops[0].first_mesh)
    return run, [*doubts, *loops[0].doubts.values()]


def _run(precedent: Precedent, request: Request, runner: Runner) -> FinishedRun:
    method, key = precedent.method(request), precedent.key
    return method.run(runner, key.accuracy, key.index % method.max_runs)
