"""Event location by bisection: when the forcing or the exterior next jumps at any node."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.operators.system import System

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


@dataclass(frozen=True, eq=False)
class Switch:
    """The sources jump at the `nodes`, between the spans `before` and `after`."""

    nodes: IntArray
    before: float
    after: float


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

    def first_switch(self, span: float, allowed: FloatArray, share: float) -> Switch | None:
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
            if switch := self._narrow(nodes, bracket, ends, rates, heights[nodes], width):
                return switch
        return None

    def depends_on_u(self, switch: Switch) -> bool:
        """Return whether a switch is set off by u, rather than by the time alone."""
        if self.system.model.autonomous:
            return True
        spans = np.array([switch.before, switch.after])
        moved, still = (
            np.ptp(self.sources(spans, switch.nodes, moving=m), axis=0) for m in (True, False)
        )
        return bool(still.max() < moved.max() / _PERSISTENCE**2)

    def _narrow(
        self,
        nodes: IntArray,
        bracket: FloatArray,
        ends: FloatArray,
        rates: FloatArray,
        heights: FloatArray,
        width: float,
    ) -> Switch | None:
        """Shrink a bracket, at whose `ends` the sources differ by a jump besides their `rates`."""
        sections = _BATCHED_SECTIONS if self.system.model.autonomous else 2
        shares, (low, high) = np.arange(sections + 1) / sections, bracket.tolist()
        width = max(width, 8 * float(np.spacing(self.t + high)), 8 * float(np.spacing(high)))
        while True:
            marks = low + (high - low) * shares
            values = np.concatenate([ends[:1], self.sources(marks[1:-1], nodes), ends[1:]])
            left = np.abs(values[1:] - values[:-1] - (high - low) / sections * rates).max(axis=2)
            jumps = (_PERSISTENCE * left > heights) & (left < _PERSISTENCE * heights)
            section, _ = divmod(int(jumps.argmax()), len(nodes))
            if not (kept := jumps[section]).all():
                if not kept.any():
                    return None
                nodes, values, rates, heights = (
                    nodes[kept],
                    values[:, kept],
                    rates[kept],
                    heights[kept],
                )
            low, high = marks[section : section + 2].tolist()
            ends = values[section : section + 2]
            if high - low <= width:
                return Switch(nodes, low, high)
