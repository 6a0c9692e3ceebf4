"""The periodic cell that stands in for the whole space.

Making the data periodic changes them only where that can hardly count in the domain: beyond the
margins, or where they have all but settled on one value.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.methods.fourier.cell import Cell
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.survey.amplification import growth_bound
from adaptgrid.survey.events import Events
from adaptgrid.survey.probes import GAP_SHARE, probes_of
from adaptgrid.survey.reach import Reach, outer_box

# The overlap, as a share of the rest of the cell. The window then takes about a hundred nodes per
# cell at the tightest tolerance, which few data undercut.
_OVERLAP_SHARE = 0.3

# A window of sharpness β needs 2β/π nodes. On a fine mesh the overlap is cut to this many times β.
_NODES_PER_SHARPNESS = 1.0

# So few e-foldings widen a margin by too little to repay a closer bound.
_FEW_FOLDINGS = 4.0

# The points of a far face that tell whether the data are constant on it.
_FACE_POINTS = 64

# The loosest chance of getting past a margin: a looser one saves next to nothing.
_MOST_CHANCE = 1e-3

#: Past so many e-foldings a chance would underflow. The margins are then those of a shorter time,
#: stretched: Chernoff's distance doubles if both the time and the exponent do.
MAX_EXPONENT = 500.0

# To bound the growth from a stable state, g is sampled at so many values.
_VALUES = 1024

# An interval that u cannot leave is sought within so many ranges of the data to either side.
_RANGES = 3

# u rests on a state if it is within this share of the range of the data from it.
_RESTING_SHARE = 1e-3

#: A margin still holds under so many e-foldings more than it was made for.
SPARE_EXPONENT = 2.0

# Whether a forcing leaves the far state alone is tested at all probes, at so many times besides
# those between its switches: as many as the survey's search for narrow events has.
_TIMES = 64


class Surroundings:
    """The margins and the data around the domain, as far as they count by `error` within it.

    Args:
        size: A typical |u|.
        exponent: The most e-foldings of a disturbance on its way there.
        events: Returns when the forcing changes abruptly in a region.
    """

    def __init__(
        self,
        reach: Reach,
        error: float,
        size: float,
        exponent: float,
        events: Callable[[Region], Events],
    ) -> None:
        self._reach, self._model, self._size = reach, reach.model, size
        self.exponent, self.widening, self._events = exponent, reach.widening, events
        self._stretch = max(exponent / MAX_EXPONENT, 1.0)
        self.error = error * math.exp(-exponent / self._stretch)
        self._regions: dict[float, Region] = {}
        self._region = self._region_for(self.error)

    def cell(
        self, error: float, sharpness: float, density: FloatArray | None
    ) -> tuple[Region, Cell]:
        """Return the margins and the least cell for an `error` no smaller than the one given.

        Args:
            sharpness: That of the window, if the data have to be blended.
            density: The least nodes per length along each axis, once that is known.
        """
        model, errors = self._model, error * np.exp(-self._exponents / self._stretch)
        constant = all(term.constant for term in model.terms)
        periods = [
            self._unblended_period(axis, least) if constant and model.uniform else None
            for axis, least in enumerate(errors.min(axis=1))
        ]
        region = self._region
        if not all(periods):
            margins = tuple(
                (self._region_for(below).margins[axis][0], self._region_for(above).margins[axis][1])
                for axis, (below, above) in enumerate(errors.tolist())
            )
            region = replace(region, margins=margins)
        low, high = outer_box(region).T
        if constant and not (model.uniform or model.inputs):
            trips = [self._round_trips(*own) for own in enumerate(errors.min(axis=1))]
            first, last = np.transpose(trips)
            low, high = np.maximum(low, first), np.minimum(high, last)
        overlaps = _OVERLAP_SHARE * (high - low)
        if density is not None:
            overlaps = np.minimum(overlaps, _NODES_PER_SHARPNESS * sharpness / density)
        origin, lengths = low - overlaps, high - low + overlaps
        for axis, period in enumerate(periods):
            if period and period[1] < lengths[axis]:
                (origin[axis], lengths[axis]), overlaps[axis] = period, 0.0
        return region, Cell(origin, lengths, overlaps, sharpness)

    def _region_for(self, error: float) -> Region:
        """Return the margins beyond which the data count by at most `error`, before any growth."""
        # Rounded, so that two ways to compute one chance share their region.
        chance, stretch = float(f"{min(error / self._size, _MOST_CHANCE):.6e}"), self._stretch
        if chance not in self._regions:
            region = self._reach.region(chance, self._model.t_end / stretch, stops=False)
            margins = tuple(
                (_stretched(below, stretch), _stretched(above, stretch))
                for below, above in region.margins
            )
            self._regions[chance] = replace(region, margins=margins)
        return self._regions[chance]

    @cached_property
    def _exponents(self) -> FloatArray:
        """The most e-foldings in each margin, by axis and side."""
        model = self._model
        if self.exponent < _FEW_FOLDINGS:
            return np.full((model.dim, 2), self.exponent)
        rates = _margin_growth(model, self._probes, self._initial_values)
        return np.minimum(rates * model.t_end, self.exponent)

    def _unblended_period(self, axis: int, error: float) -> tuple[float, float] | None:
        """Return the origin and length along an axis, if u is the same far below and far above."""
        (low, high), (below, above) = self._region.box[axis], self._region.margins[axis]
        mismatch, deviations = self._deviations[axis]
        if mismatch > error:
            return None
        if not (extent := self._extent(axis, deviations, error)):
            return None
        first, last, places, chances = extent
        # Each image of the data must lie so far from the domain that it counts for less than that.
        length = max(
            last - first,
            (high + above.distance(chances) - places).max(initial=0.0),
            (places - low + below.distance(chances)).max(initial=0.0),
        )
        return float((first + last - length) / 2), float(length)

    def _round_trips(self, axis: int, error: float) -> tuple[float, float]:
        """Return the ends along an axis beyond which a forcing that depends on x cannot count.

        If u rests on one state far away, only the paths count that get there and back to the data.
        """
        (low, high), margins = self._region.box[axis], self._region.margins[axis]
        sizes = self._perturbation
        if sizes is None or not (extent := self._extent(axis, sizes, error)):
            return -np.inf, np.inf
        first, last, places, chances = extent
        ways = np.maximum(*(falloff.distance(chances) for falloff in margins))
        lowest, highest = (low + places - ways) / 2, (high + places + ways) / 2
        return float(lowest.min(initial=first)), float(highest.max(initial=last))

    def _extent(
        self, axis: int, deviations: FloatArray, error: float
    ) -> tuple[float, float, FloatArray, FloatArray] | None:
        """Return the ends of the domain and the data along an axis, if they are within the margins.

        With them come the places of the data, and the chances at which each ceases to count.
        """
        (low, high), (below, above) = self._region.box[axis], self._region.margins[axis]
        matters = deviations > error
        places, chances = self._probes[matters, axis], error / deviations[matters]
        # The samples may have missed the very ends of the data.
        gap = GAP_SHARE * (high - low + below.reach + above.reach)
        first, last = places.min(initial=np.inf) - gap, places.max(initial=-np.inf) + gap
        if first < low - below.reach or last > high + above.reach:
            return None
        return min(first, low), max(last, high), places, chances

    @cached_property
    def _perturbation(self) -> FloatArray | None:
        """|u0 − u∞| at each probe, if the far value u∞ is an equilibrium of g everywhere."""
        model, x = self._model, self._probes
        state = model.initial(outer_box(self._region).T[:1])[0]
        ends = np.array([0.0, model.t_end])
        if not model.autonomous:
            switches = self._events(self._region).times
            ends = np.union1d(np.linspace(0, model.t_end, _TIMES + 1), switches)
        u = np.tile(state, (len(x), 1))
        for t in ends[:-1] + np.diff(ends) / np.pi:
            g = model.unchecked_forcing(t, x, u)
            if not np.abs(g).max() * model.t_end <= self.error:
                return None
            jacobian = np.asfortranarray(model.jacobian(t, x, u, g))
            rate = growth_bound(jacobian.min(axis=0), jacobian.max(axis=0))
            if rate * model.t_end > self.exponent + SPARE_EXPONENT:
                return None
        return np.asarray(np.abs(self._initial_values - state).max(axis=1))

    @cached_property
    def _probes(self) -> FloatArray:
        return probes_of(self._region)

    @cached_property
    def _initial_values(self) -> FloatArray:
        return self._model.initial(self._probes)

    @cached_property
    def _deviations(self) -> list[tuple[float, FloatArray]]:
        """By axis, how far u differs between the far faces, and at each probe from the lower."""
        x, u, initial, found = self._probes, self._initial_values, self._model.initial, []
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


def _stretched(falloff: Falloff, factor: float) -> Falloff:
    return Falloff(factor * falloff.distances, falloff.weights)


def _margin_growth(model: Model, x: FloatArray, u: FloatArray) -> FloatArray:
    """Return a bound on the rate by axis and side, from initial values in and around the domain.

    Where u rests on a stable state, the comparison principle gives the steepest secant of g from
    there, over an interval that u cannot leave. Under a bistable forcing that is far less than the
    largest ∂g/∂u. Elsewhere the bound is infinite.
    """
    rates, spread = np.full((model.dim, 2), np.inf), float(np.ptp(u))
    if model.components > 1 or model.inputs or not (model.uniform and model.autonomous and spread):
        return rates
    values = np.linspace(u.min() - _RANGES * spread, u.max() + _RANGES * spread, _VALUES)
    slopes = _forcing(model, x[0], values)
    near = _RESTING_SHARE * spread
    lows, highs = (values <= u.min()) & (slopes >= 0), (values >= u.max()) & (slopes <= 0)
    # An unstable state at an end of the range bounds u too, although g points outwards beyond it.
    ends = _forcing(model, x[0], np.array([u.min() + near, u.max() - near]))
    low = u.min() if ends[0] > 0 else values[lows].max(initial=-np.inf)
    high = u.max() if ends[1] < 0 else values[highs].min(initial=np.inf)
    if not np.isfinite(high - low):
        return rates
    values = np.linspace(low, high, _VALUES)
    slopes = _forcing(model, x[0], values)
    for axis, (start, stop) in enumerate(model.box):
        for side, beyond in enumerate((x[:, axis] < start, x[:, axis] > stop)):
            if not beyond.any() or np.ptp(u[beyond]) > near:
                continue
            state = float(np.median(u[beyond]))
            below, here, above = _forcing(model, x[0], state + near * np.array([-1.0, 0.0, 1.0]))
            if below > 0 > above:
                apart = np.abs(values - state) > near
                rates[axis, side] = ((slopes[apart] - here) / (values[apart] - state)).max()
    return np.where(np.isnan(rates), np.inf, np.maximum(rates, 0.0))


def _forcing(model: Model, point: FloatArray, u: FloatArray) -> FloatArray:
    return model.unchecked_forcing(0.0, np.tile(point, (len(u), 1)), u[:, None])[:, 0]
