"""Event location by bisection: when the forcing or the exterior next jumps at any node."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.stepping.system import System

# The first search cuts the span into so many sections: the fewest in which a jump stands out
# from a curved trend.
_FIRST_SECTIONS = 4

# Later rounds halve, since each time costs a call, or take so many where one call serves them all.
_BATCHED_SECTIONS = 64

# A section may hold a jump if it departs from the trend this many times more than any other does.
_STANDING_OUT = 4

# The slope of the inputs is a difference over this share of the run: the root of round-off.
_DIFFERENCE_SHARE = 1e-8

# A jump keeps its height within this factor as the search closes in. A kink or a pole does not.
_PERSISTENCE = 2

# A forecast is tried for at most so many nodes at once. More are not those of a few edges.
_MOST_FORECASTS = 8

# The margin about a forecast, in widths: the times that it rests on are off by half a width each.
_MARGIN_SHARE = 1.9


@dataclass(frozen=True, eq=False)
class Switch:
    """The sources jump at the `nodes`, by `height`, between the spans `before` and `after`."""

    nodes: IntArray
    before: float
    after: float
    height: float


#: For a node, the time at which it is expected to switch and the error of that, if any is known.
Forecast: TypeAlias = Callable[[int], tuple[float, float] | None]


@dataclass(frozen=True, eq=False)
class Tangent:
    """The line u + s · slope from time t, along which the sources of a system are sampled."""

    system: System
    t: float
    u: FloatArray
    slope: FloatArray

    @cached_property
    def _line(self) -> tuple[FloatArray, FloatArray]:
        """u beside the forcing's inputs, and the slopes of both."""
        if (inputs := self.system.inputs(self.t, self.u)) is None:
            return self.u, self.slope
        span = _DIFFERENCE_SHARE * self.system.model.t_end
        later = self.system.inputs(self.t, self.u + span * self.slope)
        assert later is not None
        return np.hstack([self.u, inputs]), np.hstack([self.slope, (later - inputs) / span])

    def sources(self, spans: FloatArray, nodes: IntArray, *, moving: bool = True) -> FloatArray:
        """Return the forcing or the given values after each span, in shape (spans, nodes, q)."""
        model, x, (start, slope) = self.system.model, self.system.mesh.points[nodes], self._line
        size = model.components
        at = start[nodes] + (spans * moving)[:, None, None] * slope[nodes]
        if model.autonomous:
            x, at = np.tile(x, (len(spans), 1)), at.reshape(-1, at.shape[2])
            values = model.sources(self.t, x, at[:, :size], 1.0, at[:, size:])
            return values.reshape(len(spans), len(nodes), size)
        pairs = zip((self.t + spans).tolist(), at, strict=True)
        return np.array([model.sources(t, x, v[:, :size], 1.0, v[:, size:]) for t, v in pairs])

    def first_switch(
        self, span: float, allowed: FloatArray, share: float, forecast: Forecast | None = None
    ) -> Switch | None:
        """Return the first jump within `span` that would add more than the errors `allowed`.

        It is timed so closely that it adds only that `share` of them.
        """
        marks, nodes = np.linspace(0, span, _FIRST_SECTIONS + 1), np.arange(len(self.u))
        values = self.sources(marks, nodes)
        changes = values[1:] - values[:-1]
        ranked = np.sort(changes, axis=0)
        trend = (ranked[1] + ranked[-2]) / 2
        departures = np.abs(changes - trend).max(axis=2)
        *_, second, heights = np.sort(departures, axis=0)
        suspect = (heights > _STANDING_OUT * second) & (heights * span > allowed)
        sections = np.where(suspect, departures.argmax(axis=0), _FIRST_SECTIONS)
        for section in np.unique(sections[suspect]):
            nodes = np.flatnonzero(sections == section)
            bracket = marks[section : section + 2]
            ends, rates = values[section : section + 2, nodes], trend[nodes] / marks[1]
            width = share * float((allowed[nodes] / heights[nodes]).min())
            search = _Search(self, nodes, bracket[0], bracket[1], ends, rates, heights[nodes])
            if switch := search.narrow(width, forecast):
                return switch
        return None

    def depends_on_u(self, switch: Switch) -> bool:
        """Return whether a switch is set off by u, rather than by the time alone."""
        if self.system.model.autonomous:
            return True
        spans = np.array([switch.before, switch.after])
        before, after = self.sources(spans, switch.nodes, moving=False)
        return bool(np.abs(after - before).max() < switch.height / _PERSISTENCE**2)


@dataclass(eq=False)
class _Search:
    """A bracket of spans, at whose `ends` the sources differ by a jump besides their `rates`."""

    tangent: Tangent
    nodes: IntArray
    low: float
    high: float
    ends: FloatArray
    rates: FloatArray
    heights: FloatArray

    def narrow(self, width: float, forecast: Forecast | None) -> Switch | None:
        """Return the first switch to within `width`, or None if the jump does not persist."""
        t, batched = self.tangent.t, self.tangent.system.model.autonomous
        width = max(width, 8 * float(np.spacing(t + self.high)), 8 * float(np.spacing(self.high)))
        sections = _BATCHED_SECTIONS if batched else 2
        shares = np.arange(1, sections) / sections
        marks = self._expected(width, forecast) if forecast and not batched else []
        while self._keep_first_jump(marks or self.low + (self.high - self.low) * shares):
            if self.high - self.low <= width:
                return Switch(self.nodes, self.low, self.high, float(self.heights.max()))
            marks = []
        return None

    def _expected(self, width: float, forecast: Forecast) -> list[float]:
        """Return the ends of the first span in which a switch is expected, within the bracket."""
        if len(self.nodes) > _MOST_FORECASTS:
            return []
        if not (expected := list(filter(None, map(forecast, self.nodes.tolist())))):
            return []
        time, error = min(expected)
        span, margin = time - self.tangent.t, max(error, _MARGIN_SHARE * width)
        return [mark for mark in (span - margin, span + margin) if self.low < mark < self.high]

    def _keep_first_jump(self, inner: FloatArray | list[float]) -> bool:
        """Cut the bracket at the `inner` spans, and shrink it to the first section with a jump."""
        marks = np.concatenate([[self.low], inner, [self.high]])
        between = self.tangent.sources(marks[1:-1], self.nodes)
        values = np.concatenate([self.ends[:1], between, self.ends[1:]])
        trends = (marks[1:] - marks[:-1])[:, None, None] * self.rates
        left = np.abs(values[1:] - values[:-1] - trends).max(axis=2)
        jumps = (_PERSISTENCE * left > self.heights) & (left < _PERSISTENCE * self.heights)
        section = int(jumps.argmax()) // len(self.nodes)
        self.low, self.high = marks[section : section + 2].tolist()
        self.ends = values[section : section + 2]
        if not (kept := jumps[section]).all():
            self.nodes, self.ends = self.nodes[kept], self.ends[:, kept]
            self.rates, self.heights = self.rates[kept], self.heights[kept]
        return bool(len(self.nodes))


class SwitchForecast:
    """When an edge will reach a node of a line, from when it passed the nodes before that one."""

    def __init__(self, x: FloatArray) -> None:
        self._x, self._times = x.tolist(), dict[int, float]()

    def record(self, nodes: IntArray, time: float) -> None:
        self._times.update(dict.fromkeys(nodes.tolist(), time))

    def __call__(self, node: int) -> tuple[float, float] | None:
        """Extrapolate by a parabola, whose distance from the straight line bounds its error."""
        side = max((-1, 1), key=lambda step: self._times.get(node + step, -np.inf))
        # Every other node, since the two at the edge of a panel all but coincide.
        behind = [node + k * side for k in (1, 3, 5)]
        if not all(k in self._times for k in behind):
            return None
        (t1, t2, t3), (d1, d2, d3) = zip(
            *((self._times[k], self._x[node] - self._x[k]) for k in behind), strict=True
        )
        near, far = (t1 - t2) / (d2 - d1), (t2 - t3) / (d3 - d2)
        bend = (near - far) / (d3 - d1) * d1 * d2
        return t1 + near * d1 + bend, 2 * abs(bend)
