"""From the end of a run to the steady state, if the run has come near enough to one."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model, failure, rows_of
from adaptgrid.problem.terms import Drift
from adaptgrid.solver.steady.continuation import Equilibrium, NoEquilibrium, find_equilibrium
from adaptgrid.solver.steady.rates import uniform_rates
from adaptgrid.solver.steady.stability import forcing_at, growth_rate
from adaptgrid.solver.steady.transient import Transient
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.repetition import MISFIT, Misfit, RepeatedLoop
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.time_loop import Plan, TimeLoop
from adaptgrid.survey.affine import ForcingForm

# Data that depend on t are taken at the last of these multiples of the run, and must be the same at
# the others. None is a multiple of another, so that no period divides them.
_LATE_MULTIPLES = np.pi ** np.array([12.0, 15.0, 18.0])

#: A nonlinear run is near its limit within this share of |u|.
NEAR_SHARE = 0.02

# That distance must also have fallen by this factor since a quarter of the run.
_APPROACH = 0.5

# A mode shows its decay in a run that lasts so many of its time scales.
_SLOW_TIMES = 4

# A rate is trusted for a change of up to this many times |u|.
_FARTHEST = 10

# A change at a constant speed counts from this share of the accuracy on. A smaller one needs a
# million such runs to matter.
_CREEP_SHARE = 1e-6

# u stays on an unstable state if, after growth by e to this power, not even round-off has moved it.
_UNSTABLE_EXPONENT = 40

# A drift over the run of this many times the accuracy is no error of the mesh.
_DRIFT_RATIO = 10

# On a user's grid, whose error is unknown, it has to be this share of |u|.
_GIVEN_DRIFT_SHARE = 0.01

# However slowly u moves, the forcing drives it if the two agree within this factor, and exceed
# by as much the errors of g.
_DRIVEN_FACTOR = 10

# The round-off of u over a run, as a share of |u|.
_ROUND_OFF_SHARE = 1e-12

# Each round of refinement takes a level or more, and a wall's grading takes about forty.
_MAX_REFINEMENTS = 60

NO_LIMIT = "There is no steady state; give a finite `t_end`."


class NotSettled(Exception):
    """The run is too short to tell where u is heading. The next should last at least `wait`."""

    def __init__(self, transient: Transient, wait: float = 0.0) -> None:
        self.transient, self.wait = transient, wait


@dataclass(frozen=True, eq=False)
class Settling:
    """The last stage of a run for a steady state. `request` is the one with the finite end."""

    request: Request
    plan: Plan
    loop: TimeLoop
    accuracy: float

    def __call__(self, state: State) -> State:
        """Return the state at infinite time, or raise `NotSettled`."""
        model = self.request.model
        transient = Transient.of(state.kept, model.t_end, model.box)
        with np.errstate(all="ignore"):
            if isinstance(self.loop, RepeatedLoop):
                state = self._repeated(self.loop, state, transient)
            elif not self._data_have_settled(state):
                raise NotSettled(transient)
            # On the whole space the margin only suits the time of the run, so u has to get there.
            # It has to as well above an obstacle, which Newton's method does not know.
            elif model.boundary.open.any() or model.obstacle:
                self._check_arrived(state, transient)
            else:
                try:
                    state = self._refined(self._limit(state, transient))
                except (NoEquilibrium, NotSettled):
                    wait = self._wait(state, transient) if self._creeps(state, transient) else 0.0
                    raise NotSettled(transient, wait) from None
                self.loop.schedule.limit = state.mesh.arrays()
        kept = state.kept.extended({np.inf: state.mesh.snapshot(state.values)})
        return replace(state, past=((np.inf, state.values),), kept=kept)

    @property
    def _late_time(self) -> float:
        return float(_LATE_MULTIPLES[-1] * self.request.model.t_end)

    def _repeated(self, loop: RepeatedLoop, state: State, transient: Transient) -> State:
        """Return the steady state as the earlier run found it: by Newton's method, or as it is."""
        if loop.schedule.limit is None:
            if transient.remaining_change > MISFIT * self.accuracy:
                loop.doubts["limit"] = f"it has not settled by t = {state.time:.6g}"
            return state
        state = loop.transfer(state, loop.restored(loop.schedule.limit))
        try:
            equilibrium = self._equilibrium(state)
        except NoEquilibrium:
            raise Misfit("no steady state lies near the end of the run") from None
        if np.max(equilibrium.drift) * state.time > MISFIT * self.accuracy:
            loop.doubts["limit"] = "what enters and what leaves do not balance"
        values = equilibrium.values
        limit = replace(state, past=((state.time, values),))
        if self._may_leave(limit, transient):
            raise Misfit("the steady state near the end of the run is unstable")
        system, before = (
            loop.system_on(state.mesh),
            replace(limit, past=((state.time / 2, values),)),
        )
        amplification = self.plan.adaptation.amplification(loop.system_on, before, state.time)
        if not self.plan.adaptation.resolves(
            system, Step(values), state.time, amplification, MISFIT
        ):
            loop.doubts["meshes"] = "the mesh of the steady state is too coarse for it"
        return limit

    def _data_have_settled(self, state: State) -> bool:
        model, system = self.request.model, self.loop.system_on(state.mesh)
        if model.autonomous and all(term.constant for term in model.terms):
            return True
        times = model.t_end * np.append(1.0, _LATE_MULTIPLES)
        slopes = model.t_end * np.array([system.slope(t, state.values) for t in times])
        data = np.concatenate([slopes, [system.given_values(t) for t in times]], axis=1)
        if model.obstacle:
            obstacle = [model.obstacle_data(t, state.mesh.points) for t in times]
            data = np.concatenate([data, obstacle], axis=1)
        # The transient must have seen nearly the final data too, or it may head elsewhere.
        near = NEAR_SHARE * self._size(state)
        return bool(
            np.ptp(data[1:], axis=0).max() <= self.accuracy and np.ptp(data, axis=0).max() <= near
        )

    def _check_arrived(self, state: State, transient: Transient) -> None:
        """Raise `NotSettled` unless each component has settled, on each of its time scales."""
        end, allowed, wait = state.time, self.accuracy / 2, self._wait(state, transient)
        if self._creeps(state, transient):
            raise NotSettled(transient, wait)
        if transient.remaining_change > allowed or self._may_leave(state, transient):
            raise NotSettled(transient)
        # A slow mode may hide behind a quick one, or behind the errors of the steps.
        if transient.speed * wait / _SLOW_TIMES > allowed:
            raise NotSettled(transient, wait)
        if 0 < self._uniform_rates(state).max() * end < _UNSTABLE_EXPONENT:
            raise NotSettled(transient)

    def _wait(self, state: State, transient: Transient) -> float:
        """Return the length of a run that shows the forcing's slowest rate, or 0 if this one does.

        A rate says nothing if u would move out of all proportion in its time, as under 2 + tanh u.
        """
        rates = self._uniform_rates(state)
        scale = 1 / float(np.abs(rates[rates != 0]).min(initial=np.inf))
        credible = transient.speed * scale <= _FARTHEST * self._size(state)
        return _SLOW_TIMES * scale if credible and _SLOW_TIMES * scale > state.time else 0.0

    def _creeps(self, state: State, transient: Transient) -> bool:
        round_off = _ROUND_OFF_SHARE * self._size(state)
        return transient.creeps(max(_CREEP_SHARE * self.accuracy, round_off))

    def _uniform_rates(self, state: State) -> FloatArray:
        system, t, inside = self.loop.system_on(state.mesh), self._late_time, state.mesh.inside
        x, inputs = state.mesh.points[inside], rows_of(system.inputs(t, state.values), inside)
        return uniform_rates(system.model, t, x, state.values[inside], self.accuracy, inputs)

    def _limit(self, state: State, transient: Transient) -> State:
        """Return the steady state on the run's last mesh, if the run is heading for it."""
        system, size = self.loop.system_on(state.mesh), self._size(state)
        # Under an affine forcing u has one limit at most.
        x = state.mesh.points[system.free]
        affine = ForcingForm.of(system.model, [self._late_time], x, size).affine
        if affine and growth_rate(system, self._late_time, state.values) > 0:
            if transient.late_change > max(2 * transient.early_change, self.accuracy):
                what = "the solution blows up: it grows exponentially, and has done so"
                raise failure(what, state.time, transient.place, NO_LIMIT)
            affine = False
        if not affine and transient.late_change > size / 2:
            raise NotSettled(transient)
        equilibrium = self._equilibrium(state)
        limit = replace(state, past=((state.time, equilibrium.values),))
        distances = transient.distances(state.mesh.snapshot(equilibrium.values))
        drift, given = float(np.max(equilibrium.drift)), self.request.grid is not None
        allowed = _GIVEN_DRIFT_SHARE * size if given else _DRIFT_RATIO * self.accuracy
        if drift * state.time > allowed or self._is_driven(limit, equilibrium.drift):
            if not affine:
                raise NotSettled(transient)
            what = f"the solution drifts off, by {drift:.3g} per unit of time,"
            advice = f"What enters and what leaves do not balance. {NO_LIMIT}"
            raise failure(what, state.time, transient.place, advice)
        # An undamped oscillation has a centre too, which it never reaches.
        approaches = distances[-4:].max() <= max(_APPROACH * distances[:2].max(), self.accuracy)
        near = affine or distances[-1] <= NEAR_SHARE * max(size, self.request.survey.size)
        damped = affine and _cannot_oscillate(system.model)
        if not (near and (approaches or damped)) or self._may_leave(limit, transient):
            raise NotSettled(transient)
        return limit

    def _is_driven(self, state: State, speeds: FloatArray | float) -> bool:
        """Whether some component moves at about the rate of its forcing, which nothing balances."""
        system = self.loop.system_on(state.mesh)
        if not system.model.forcing:
            return False
        inside, t = state.mesh.inside[system.free], self._late_time
        g = np.abs(forcing_at(system, t, state.values)[inside]).max(axis=0)
        reaction = np.abs(system.linearisation(t, state.values).pointwise).max(axis=(0, 2))
        noise = reaction * self.accuracy + _ROUND_OFF_SHARE * self._size(state) / state.time
        alike = (g < _DRIVEN_FACTOR * speeds) & (speeds < _DRIVEN_FACTOR * g)
        return bool((alike & (speeds > _DRIVEN_FACTOR * noise)).any())

    def _may_leave(self, state: State, transient: Transient) -> bool:
        rate = growth_rate(self.loop.system_on(state.mesh), self._late_time, state.values)
        stays = rate * state.time > _UNSTABLE_EXPONENT and transient.late_change <= self.accuracy
        return rate > 0 and not stays

    def _refined(self, state: State) -> State:
        """Return the steady state on a mesh that resolves it."""
        adaptation, end = self.plan.adaptation, state.time
        for _ in range(_MAX_REFINEMENTS):
            # To the mesh, the steady state is the end of a step over the second half of the run.
            before = replace(state, past=((end / 2, state.values),))
            amplification = adaptation.amplification(self.loop.system_on, before, end)
            system, step = self.loop.system_on(state.mesh), Step(state.values)
            mesh, repeat = adaptation.after_step(system, before, step, [end] * 3, amplification)
            if not repeat:
                break
            state = self.loop.transfer(state, mesh)
            peak = max(state.peak_points, len(mesh.points))
            state = replace(state, past=((end, self._equilibrium(state).values),), peak_points=peak)
        return state

    def _equilibrium(self, state: State) -> Equilibrium:
        system, size = self.loop.system_on(state.mesh), self._size(state)
        try:
            return find_equilibrium(
                system, self._late_time, state.values, state.time, self.accuracy, size
            )
        except (ConvergenceError, np.linalg.LinAlgError):  # The iterates diverged, not u itself.
            raise NoEquilibrium from None

    def _size(self, state: State) -> float:
        return max(float(np.abs(state.values[state.mesh.inside]).max()), self.request.survey.size)


def _cannot_oscillate(model: Model) -> bool:
    """Whether a linear problem is one equation with a maximum principle and no closed orbits."""
    circulates = bool(model.terms) and all(isinstance(term, Drift) for term in model.terms)
    return model.components == 1 and not model.inputs and not circulates
