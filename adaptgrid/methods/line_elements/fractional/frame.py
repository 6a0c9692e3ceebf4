"""A Galilean change of frame, which takes a constant drift out of the equation.

Jumps of a low order smooth rough data so slowly that no mesh could follow them cheaply. But with
v(t, x + bt) = u(t, x), the features of v stay where they are.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.trajectory import MovingPolynomial, TimePolynomial, Trajectory, placed
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.coefficients import Coefficient
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.request import Request

# The most widths of the domain that it may travel if earlier times are kept too. All its way is
# probed for narrow features as one domain.
_LONGEST_WAY = 8

# Above this order the jumps smooth a feature before it has moved by many of its widths.
_ROUGH_ORDER = 1.25

# Just below the order 1, a compensation drifts so slowly to its limit that no mesh sees that.
_LARGEST_FINITE_DRIFT_ORDER = 0.9


@dataclass(frozen=True, eq=False)
class MovingFrame:
    """The frame that moves with the `velocity` b.

    Attributes:
        request: That for v, on all that the domain passes over.
        ends: Of the domain of u.
    """

    velocity: float
    request: Request
    ends: FloatArray

    @classmethod
    def of(cls, request: Request) -> "MovingFrame | None":
        """Return the frame, if nothing depends on x and a drift outruns jumps of infinite rate."""
        model = request.model
        homogeneous = (model.boundary.open.all() or model.boundary.periodic.all()) and model.uniform
        homogeneous &= all(term.constant for term in model.terms) and not model.obstacle
        homogeneous &= not any(isinstance(entry, Integral) for entry in model.inputs)
        automatic = request.grid is None and request.scheme is None and request.steady_times is None
        if not (model.jump_rate == np.inf and homogeneous and automatic):
            return None
        velocity, whole = _velocity(model), model.boundary.open.all()
        way = abs(velocity) * model.t_end / np.ptp(model.box)
        if not way or (way > _LONGEST_WAY and len(request.save_times) > 1 and whole):
            return None
        return cls(velocity, replace(request, model=_moving(model, velocity)), model.box[0])

    def like(self, request: Request) -> "MovingFrame":
        """Return the same frame for another problem."""
        moving = _moving(request.model, self.velocity)
        return replace(self, request=self.request.like(moving, request.executor))

    def at_rest(self, v: Trajectory) -> Trajectory:
        """Return u."""
        periodic = bool(self.request.model.boundary.periodic.all())

        def edges(snapshot: Snapshot, t: FloatArray | float) -> FloatArray:
            assert isinstance(snapshot.function, Piecewise)
            return snapshot.function.edges - self.velocity * t

        def moving(own: TimePolynomial) -> MovingPolynomial:
            places = edges(own.snapshot, own.times[:, None])
            return MovingPolynomial(own.times, own.snapshot, own.kept, places, self.ends, periodic)

        snapshots = {
            t: placed(own, edges(own, t), self.ends, periodic=periodic)
            for t, own in v.snapshots.items()
        }
        return Trajectory(snapshots, tuple(map(moving, v.polynomials)))


def _moving(model: Model, velocity: float) -> Model:
    moving = copy.copy(model)
    moving.terms = (*model.terms, Drift(Coefficient(np.array(-velocity), ())))
    if model.boundary.open.all():
        moving.box = model.box + np.sort([0.0, velocity * model.t_end])
    return moving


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
