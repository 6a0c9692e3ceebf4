"""The periodic cell that stands in for the whole space.

Making the data periodic changes them only where that can hardly count in the domain: beyond the
margins, or where they have all but settled on one value.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fourier.cell import Cell
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.problem.model import Model
from adaptgrid.problem.reach import cover, outer_box
from adaptgrid.solver.methods.fourier.probes import probes_of

# The overlap, as a share of the rest of the cell. The window then takes about a hundred nodes per
# cell at the tightest tolerance, which few data undercut.
_OVERLAP_SHARE = 0.3

# The points of a far face that tell whether the data are constant on it.
_FACE_POINTS = 64

# The loosest chance of getting past a margin: a looser one saves next to nothing.
_MOST_CHANCE = 1e-3


class Surroundings:
    """The margins and the data around the domain, as far as they count by `error` within it.

    Args:
        size: A typical |u|.
    """

    def __init__(self, model: Model, error: float, size: float) -> None:
        self._model, self.error = model, error
        self._region = cover(model, min(error / size, _MOST_CHANCE), model.t_end, stops=False)

    def cell(self, error: float, sharpness: float) -> tuple[Region, Cell]:
        """Return the margins and the least cell for an `error` no smaller than the one given.

        `sharpness` is that of the window, if the data have to be blended.
        """
        model, looser = self._model, error / self.error
        margins = tuple((_cut(a, looser), _cut(b, looser)) for a, b in self._region.margins)
        region = replace(self._region, margins=margins)
        low, high = outer_box(region).T
        overlaps = _OVERLAP_SHARE * (high - low)
        origin, lengths = low - overlaps, high - low + overlaps
        if model.uniform and all(term.constant for term in model.terms):
            for axis in range(model.dim):
                period = self._unblended_period(axis, error)
                if period is not None and period[1] < lengths[axis]:
                    (origin[axis], lengths[axis]), overlaps[axis] = period, 0.0
        return region, Cell(origin, lengths, overlaps, sharpness)

    def _unblended_period(self, axis: int, error: float) -> tuple[float, float] | None:
        """Return the origin and length along an axis, if u is the same far below and far above."""
        (low, high), (below, above) = self._region.box[axis], self._region.margins[axis]
        mismatch, deviations = self._deviations[axis]
        if mismatch > error:
            return None
        if not (matters := deviations > error).any():
            return low, high - low
        places, chances = self._probes[matters, axis], error / deviations[matters]
        # The samples may have missed the very ends of the data.
        gap = (high - low + below.reach + above.reach) / math.sqrt(len(deviations))
        first, last = places.min() - gap, places.max() + gap
        if first < low - below.reach or last > high + above.reach:
            return None
        first, last = min(first, low), max(last, high)
        # Each image of the data must lie so far from the domain that it counts for less than that.
        length = max(
            last - first,
            (high + _distance(above, chances) - places).max(),
            (places - low + _distance(below, chances)).max(),
        )
        return float((first + last - length) / 2), float(length)

    @cached_property
    def _probes(self) -> FloatArray:
        return probes_of(self._region, outer_box(self._region))

    @cached_property
    def _deviations(self) -> list[tuple[float, FloatArray]]:
        """By axis, how far u differs between the far faces, and at each probe from the lower."""
        x, initial, found = self._probes, self._model.initial, []
        u = initial(x)
        for axis, ends in enumerate(outer_box(self._region)):
            for starts in (x[:: 1 + len(x) // _FACE_POINTS], x):
                moved = np.stack([starts, starts])
                moved[:, :, axis] = ends[:, None]
                lower, upper = np.split(initial(np.concatenate(moved)), 2)
                if np.ptp(np.vstack([lower, upper]), axis=0).max() <= self.error or x.shape[1] == 1:
                    lower, upper = lower[:1], upper[:1]
                    break
            found.append((float(np.abs(upper - lower).max()), np.abs(u - lower).max(axis=1)))
        return found


def _distance(falloff: Falloff, chances: FloatArray) -> FloatArray:
    return np.interp(-np.log(chances), -np.log(falloff.weights), falloff.distances)


def _cut(falloff: Falloff, looser: float) -> Falloff:
    """Return the falloff for a chance that is so many times `looser`."""
    if len(falloff.weights) < 3 or looser <= 1:
        return falloff
    # The last distance may have been widened for other reasons, so the one before sets the pace.
    saved = falloff.distances[-2] - _distance(falloff, looser * falloff.weights[-2:-1])[0]
    kept = falloff.distances < falloff.reach - saved
    distances = np.append(falloff.distances[kept], falloff.reach - saved)
    return Falloff(distances, falloff(distances))
