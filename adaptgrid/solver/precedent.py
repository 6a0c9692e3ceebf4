"""All that was chosen for the run behind a solution, and whether it fits another problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import SAME_TIME, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import LevyTriplet
from adaptgrid.stepping.method import Method
from adaptgrid.stepping.repetition import MISFIT, Misfit
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.schedule import Schedule
from adaptgrid.stepping.state import RunKey

# The data are compared with their interpolant between so many nodes, and at so many further points.
_DATA_POINTS = 512

# The terms are sampled at so many points of the domain.
_TERM_POINTS = 16

# The times at which the data and the terms are sampled, as shares of the run: no round ones.
_TIME_SHARES = np.array([1 / np.pi, 0.9])


@dataclass(eq=False)
class Precedent:
    """All that was chosen for one run.

    Attributes:
        request: With the survey of the problem. Its end time is finite, even for a steady state.
        decisions: What the method had decided by then; see `Method.decisions`.
        region: That of the plan.
    """

    request: Request
    kind: type[Method]
    decisions: Mapping[str, Any]
    key: RunKey
    region: Region
    schedule: Schedule

    def method(self, request: Request) -> Method:
        """Return the method, ready to plan the same run for the problem of `request`."""
        method = self.kind(request, last_resort=True)
        method.repeat(self.decisions)
        return method

    def request_for(self, asked: Request) -> Request:
        """Return the earlier request with the problem of `asked`, or raise `Misfit`."""
        earlier, model = self.request, asked.model
        if (earlier.steady_times is not None) != (model.t_end == np.inf):
            raise Misfit("it has another `t_end`")
        if earlier.steady_times is not None:
            model = model.until(earlier.model.t_end)
        for (name, one), other in zip(_form(model).items(), self._form.values(), strict=True):
            if one != other:
                raise Misfit(f"it has {name}")
        return earlier.like(model, asked.executor)

    def ends(self, model: Model) -> FloatArray:
        """Return the ends of the steps. They follow the problem's `events`, if those have moved."""
        ends, earlier = np.array([taken.end for taken in self.schedule.steps]), self.request.model
        old, new = earlier.events, model.events
        if np.array_equal(old, new):
            return ends
        kept = np.setdiff1d(np.append(0.0, np.intersect1d(self.request.save_times, ends)), old)
        old, new = np.append(old, kept), np.append(new, kept)
        order = np.argsort(old)
        if len(old) != len(new) or (np.diff(new[order]) <= SAME_TIME * model.t_end).any():
            raise Misfit("its `events` have passed each other or a kept time")
        return np.asarray(np.interp(ends, old[order], new[order]))

    def doubts(self, model: Model, mesh: Mesh) -> list[str]:
        """Return why the first mesh or the margins plainly do not fit a problem, as clauses."""
        earlier, tol, doubts = self.request.model, self.request.tol, []
        nodes = mesh.points
        rows = np.arange(0, len(nodes) - 1, 1 + len(nodes) // _DATA_POINTS)
        x = np.vstack([(nodes[rows] + nodes[rows + 1]) / 2, scattered(model.box, _DATA_POINTS)])
        old, new = (self._data(own, np.vstack([x, nodes])) for own in (earlier, model))
        if not np.array_equal(old, new):
            both = np.hstack([old, new])
            errors = np.abs(mesh.interpolant(both[len(x) :])(x) - both[: len(x)])
            weights = np.min([self.region.weight(k, y, y) for k, y in enumerate(x.T)], axis=0)
            errors = weights[:, None] * errors.reshape(len(x), 2, -1).max(axis=2)
            norms = [errors.mean(axis=0), errors.max(axis=0)][: 1 + (self.request.norm == "max")]
            if any(now > MISFIT * max(then, tol) for then, now in norms):
                doubts.append("its data have details that the first mesh does not resolve")
        allowed = MISFIT * np.maximum(self._chances, tol / self.request.survey.size)
        if (_passing_chances(model, self.region) > allowed).any():
            doubts.append("its paths get past the margins")
        return doubts

    def _data(self, model: Model, x: FloatArray) -> FloatArray:
        u, span = model.initial(x), self.request.survey.forcing_time
        if model.uniform and not model.given:
            return u
        times = model.t_end * _TIME_SHARES[: 1 if model.autonomous else None]
        return np.hstack([u, *(model.sources(t, x, u, span) for t in times)])

    @cached_property
    def _form(self) -> dict[str, object]:
        return _form(self.request.model)

    @cached_property
    def _chances(self) -> FloatArray:
        return _passing_chances(self.request.model, self.region)


#: That of each solution of this process. It holds the problem's functions, so it is kept apart from
#: the solution, which can then be pickled.
PRECEDENTS: WeakKeyDictionary[object, Precedent] = WeakKeyDictionary()


def _form(model: Model) -> dict[str, object]:
    """Return what two problems must share, each under the words for its being different."""
    terms = [(type(term), term.component, term.constant, term.steady) for term in model.terms]
    sides = model.boundary.open, model.boundary.given, model.boundary.closed
    return {
        "another `domain`": model.box.tolist(),
        "another `t_end`": model.t_end,
        "another number of components": model.shape,
        "another kind of `exterior`": (
            model.stops,
            model.extras,
            [side.tolist() for side in sides],
        ),
        "other terms": (terms, math.isinf(model.jump_rate), model.forcing is None),
        "other `inputs`": [*map(type, model.inputs), *model.input_shapes],
        "data that depend on t or x where the earlier ones did not, or the reverse": (
            model.autonomous,
            model.uniform,
            model.homogeneous,
            model.steady,
        ),
    }


def _passing_chances(model: Model, region: Region) -> FloatArray:
    """Return for each margin the chance that a path gets past it, were its law Gaussian."""
    x, times, chances = scattered(model.box, _TERM_POINTS), model.t_end * _TIME_SHARES, []
    for axis, side in np.argwhere(model.boundary.open).tolist():
        if reach := region.margins[axis][side].reach:
            triplets = (term.triplet(axis, 2 * side - 1, times, x) for term in model.terms)
            law = sum(triplets, LevyTriplet())
            offsets = law.offsets.clip(-reach, reach)
            mean = model.t_end * (law.drift + law.rates @ offsets)
            variance = model.t_end * (2 * law.diffusion + law.rates @ offsets**2)
            chances.append(math.erfc((reach - mean) / (math.sqrt(2 * variance) + 1e-300)) / 2)
    return np.array(chances)
