"""The functions of a problem whose jumps and kinks the cells are cut along."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.methods.cut_cells.multirate import crosses_switch
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.survey.breaks import BreakFinder, Segments, resolution_of
from adaptgrid.survey.survey import Survey

# The times at which data that vary are sampled, as shares of the end time: no round ones.
_TIME_SHARES = np.array([0.003, 1 / np.pi, 0.637, 0.981])

# The most further times, between the events of the data.
_MOST_EVENTS = 8

# The forcing is sampled at this many constant values of u. With only one, it might vanish there.
_STATES = 2

# The points at which the sizes of the data are taken.
_SAMPLES = 1024

# A column is scaled to its own size, since a faint component may grow, but by no more than this.
_MOST_SCALING = 1e4

# The smallest jump that is located, as a share of the tolerance, so that the others add nothing.
_THRESHOLD_SHARE = 1e-3

# Its bounds as a share of the data: above round-off, and low enough to tell a kink from a slope.
_THRESHOLD_BOUNDS = (1e-12, 1e-7)

# The round-off in a position shows in data whose slope is up to this, in sizes per side.
_STEEPEST = 100

# Edges that move are looked for on so many lines, which meet any shape of 1/10 of the domain.
_LINES = 48

# The intervals of each line, which the finder divides further.
_INTERVALS = 16

# An edge is looked for again this share of the end time later, when it has not yet gone far.
_DELAY = 1e-3

# Edges move if both times together have this many times the breaks of one: more than by chance.
_MORE_BREAKS = 1.1


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The initial values, the forcing and the integrands at constant states, and the exterior.

    Attributes:
        times: At which the forcing and the exterior are sampled.
        states: Each row is a value of u, and then of the inputs.
        moving: Whether edges of the forcing move. The cells are then cut where those start.
    """

    model: Model
    survey: Survey
    times: FloatArray
    states: FloatArray
    moving: bool = False

    @classmethod
    def of(cls, model: Model, survey: Survey) -> "ProblemData":
        x = scattered(model.box, _SAMPLES)
        u = model.initial(x[model.contains(x)])
        low, high = u.min(axis=0, initial=0.0), u.max(axis=0, initial=0.0)
        states = kronecker(_STATES, model.components + model.input_columns)
        states[:, model.components :] *= survey.size
        states[:, : model.components] *= np.where(high > low, high - low, survey.size)
        states[:, : model.components] += low
        times = model.t_end * _TIME_SHARES[: 1 if model.autonomous else None]
        if not model.forcing or model.uniform:
            times = times[: 0 if model.autonomous or model.given is None else None]
            states = states[:1]
        return cls(model, survey, times, states)

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return all the columns, in the units of u. They are 0 outside a region of `NoFlux`."""
        model, size = self.model, self.survey.size
        if model.indicator is None:
            return self._columns(x)
        inside = model.contains(x)
        held = inside | (model.given is not None)
        columns = self._columns(x[held])
        values = np.zeros((len(x), columns.shape[1] + 1))
        values[held, 1:], values[:, 0] = columns, size * inside
        return values

    def at(self, times: FloatArray) -> "ProblemData":
        return replace(self, times=times)

    def between(self, events: FloatArray) -> "ProblemData":
        """Return the data with a time in each interval between `events` that has none."""
        if not len(self.times):
            return self
        empty = np.setdiff1d(np.arange(1, len(events)), np.searchsorted(events, self.times))
        middles = (events[empty - 1] + events[empty]) / 2
        return self.at(np.append(self.times, middles[:: 1 + len(middles) // _MOST_EVENTS]))

    def finder(self, outer: FloatArray, tol: float) -> BreakFinder:
        """Return the finder in unit coordinates, for cells that fill about the box `outer`."""
        box, size = self.model.box, self.survey.size
        sizes = np.abs(self(scattered(box, _SAMPLES))).max(axis=0)
        sizes = np.where(sizes > 0, sizes.clip(size / _MOST_SCALING), size)
        widths = box[:, 1] - box[:, 0]
        # With no margin, the user's functions need not be defined outside the domain.
        limits = np.where(outer == box, box, [-np.inf, np.inf])

        def scaled(points: FloatArray) -> FloatArray:
            x = np.empty(points.shape)
            for axis in range(2):
                x[:, axis] = (box[axis, 0] + widths[axis] * points[:, axis]).clip(*limits[axis])
            return self(x) / sizes

        threshold = np.clip(_THRESHOLD_SHARE * tol / size, *_THRESHOLD_BOUNDS)
        threshold = max(threshold, _STEEPEST * resolution_of(box, box))
        return BreakFinder(scaled, float(threshold), resolution_of(box, outer))

    def edges_move(self, tol: float) -> bool:
        """Return whether the forcing or the exterior has a jump or a kink that moves."""
        if len(self.times) < 2:
            return False
        axis, ones = np.arange(_LINES) % 2, np.ones(_LINES)
        lines = Segments(axis, kronecker(_LINES, 1)[:, 0], 0 * ones, ones)
        later = self.at(np.append(self.times, self.times + _DELAY * self.model.t_end))
        counts = [
            len(
                data.finder(self.model.box, tol)(
                    lines, *lines.divided(np.full(_LINES, _INTERVALS))
                ).segment
            )
            for data in (self, later)
        ]
        return counts[1] > _MORE_BREAKS * counts[0]

    def switches_before(self, snapshot: Snapshot) -> bool:
        """Return whether the forcing switches at some places on the way to `snapshot`."""
        model, x = self.model, snapshot.points
        if self.moving or not model.forcing:
            return self.moving
        path = np.array([model.initial(x), snapshot.values])
        inputs = np.tile(self.states[0, model.components :], (len(x), 1))
        return crosses_switch(model, model.t_end / 2, x, path, inputs if model.inputs else None)

    def _columns(self, x: FloatArray) -> FloatArray:
        model, columns = self.model, [self.model.initial(x)]
        for state in self.states if len(self.times) else ():
            u, inputs = np.hsplit(np.broadcast_to(state, (len(x), len(state))), [model.components])
            duration = self.survey.forcing_time
            columns += [model.sources(t, x, u, duration, inputs) for t in self.times.tolist()]
            for integrand in filter(None, model.integrands):
                operands = np.hstack([integrand.unchecked(x, t, u) for t in self.times.tolist()])
                columns.append(np.where(np.isfinite(operands), operands, 0.0))
        return np.hstack(columns)
