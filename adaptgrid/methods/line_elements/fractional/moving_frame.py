"""A Galilean change of frame, which takes a constant drift out of the equation.

Jumps of a low order smooth rough data so slowly that no mesh could follow them cheaply. But with
v(t, x + bt) = u(t, x), the features of v stay where they are.
"""

import copy
from dataclasses import replace

import numpy as np

from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.fractional.method import FractionalMethod
from adaptgrid.methods.line_elements.fractional.plan import limitation
from adaptgrid.methods.line_elements.fractional.snapshots import window
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.problem.coefficients import Coefficient
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.method import Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run
from adaptgrid.stepping.time_loop import Plan, WorkLimitExceeded

# The most widths of the domain that it may travel if earlier times are kept too. All its way is
# probed for narrow features as one domain.
_LONGEST_WAY = 8

# Above this order the jumps smooth a feature before it has moved by many of its widths.
_ROUGH_ORDER = 1.25

# Just below the order 1, a compensation drifts so slowly to its limit that no mesh sees that.
_LARGEST_FINITE_DRIFT_ORDER = 0.9


class MovingFrameMethod(Method):
    """`FractionalMethod` in the frame that moves with the drift."""

    name = "elements"

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._velocity = _velocity(self.model)
        self._inner = FractionalMethod(replace(request, model=_moving(self.model, self._velocity)))

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if reason := limitation(request):
            return reason
        homogeneous = isinstance(model.exterior, WholeSpace | Periodic) and model.uniform
        homogeneous &= all(term.constant for term in model.terms)
        homogeneous &= not any(isinstance(entry, Integral) for entry in model.inputs)
        if not homogeneous or request.scheme or request.dense or request.steady_times is not None:
            return "is for automatic steps to a finite time, with nothing that depends on x"
        way = abs(_velocity(model)) * model.t_end / np.ptp(model.box)
        if way > _LONGEST_WAY and len(request.save_times) > 1 and model.exterior == WholeSpace():
            return "does not keep several times of a long way"
        return None if way else "is for a drift that is stronger than the short jumps"

    def plan(self, accuracy: float, index: int) -> Plan:
        plan = self._inner.plan(accuracy, index)
        stops = np.union1d(plan.events.times, self.request.save_times[:-1])
        return replace(plan, events=replace(plan.events, times=stops))

    def run(self, runner: Runner, accuracy: float, index: int) -> Run:
        try:
            run = super().run(runner, accuracy, index)
        except ConvergenceError as error:
            # The error's place and its partial solution are those of the moving frame.
            if isinstance(error, WorkLimitExceeded) and index:
                raise
            raise Unresolved("does not report a failure") from None
        box, periodic = self.model.box[0], isinstance(self.model.exterior, Periodic)
        kept = {
            t: window(snapshot, box, self._velocity * t, periodic=periodic)
            for t, snapshot in run.kept.items()
        }
        return replace(run, kept=Trajectory(kept))

    def shared_error(self, run: Run) -> tuple[float, str]:
        return self._inner.shared_error(run)


def _velocity(model: Model) -> float:
    """Return the speed of the finest features, if all components share it, and otherwise 0."""
    speeds, rough = np.zeros(model.components), np.ones(model.components, dtype=bool)
    for term in model.terms:
        own = slice(None) if term.component is None else term.component
        if isinstance(term, Drift):
            speeds[own] += term(0.0, model.box[:, :1]).item()
        elif isinstance(term, Diffusion):
            rough[own] = False
        elif isinstance(term, Jumps) and (singular := measure_of(term.kernel).singular):
            rough[own] &= singular.order <= _ROUGH_ORDER
            if singular.order <= _LARGEST_FINITE_DRIFT_ORDER:
                speeds[own] += singular.drift(0.0)
    return float(speeds[0]) if rough.any() and not np.ptp(speeds) else 0.0


def _moving(model: Model, velocity: float) -> Model:
    """Return the problem for v, on all that the domain passes over."""
    moving = copy.copy(model)
    moving.terms = (*model.terms, Drift(Coefficient(np.array(-velocity), ())))
    if isinstance(model.exterior, WholeSpace):
        moving.box = model.box + np.sort([0.0, velocity * model.t_end])
    return moving
