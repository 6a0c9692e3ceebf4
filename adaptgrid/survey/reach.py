"""How much space a mesh has to cover: the margins that paths from the domain hardly ever pass."""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Drift
from adaptgrid.survey.flow import surface_points
from adaptgrid.survey.paths import LIKELY, UNLIKELY, PathBound, is_uniform
from adaptgrid.survey.time_scan import TimeScan, beside, even_times
from adaptgrid.survey.transport import ForcingTransport
from adaptgrid.survey.trial_paths import sampled_distances
from adaptgrid.survey.variation import scan_term, varying_terms

# Data and coefficients are sampled at so many points of a box.
_BOX_POINTS = 64

# The coefficients are scanned in time as far out as paths get with this chance.
_SCANNED_CHANCE = 1e-4

# The scan is repeated if what it found lets paths get farther by this share of the scanned width.
_RESCAN_SHARE = 0.25

# The most scans: a burst may carry paths to where a second acts, and that to a third.
_MOST_SCANS = 4

# Sampled paths refute a margin if they get farther than it says by this share of the whole region.
_SAMPLING_SHARE = 0.05

# It is then wider by this multiple of their distance: for a normal law, down to a chance of 1e-10.
_TAIL_RATIO = 7.0

# Data count as growing if they are this much larger at the end of a margin than in the domain.
_GROWTH = 2.0

# The margin is then widened, at most so often. Data that need more outgrow the tail of the paths.
_WIDENINGS = 12

#: No margin is sized for a smaller chance, which is below what the laws of the jumps hold.
LEAST_CHANCE = 1e-100

_SIGNS = np.array([-1.0, 1.0])


class Reach:
    """How far the paths of a problem's process get from its domain.

    Attributes:
        widening: Each margin is wider by this multiple of itself and the domain's width. Error
            control raises it when runs disagree in a way that their accuracies do not explain.
    """

    def __init__(self, model: Model) -> None:
        self._regions: dict[object, Region] = {}
        self.model, self._scanned_regions = model, dict[bytes, Region]()
        self.widening = 0.0

    def region(
        self, chance: float, span: float | None = None, *, stops: bool, given_grid: bool = False
    ) -> Region:
        """Return the region that paths from the domain leave with at most about that `chance`.

        Args:
            span: For how long a path is followed, by default the whole run. After that the values
                outside are given afresh.
            stops: Whether paths stop at given values, so that only one jump into them counts.
            given_grid: On such a grid the margins of one kernel alone ignore growing data, since
                checkpoints of format 1 hold their nodes.
        """
        if (key := (chance, span, stops, given_grid)) not in self._regions:
            self._regions[key] = self._region(*key)
        return self._regions[key]

    def _region(self, chance: float, span: float | None, stops: bool, given_grid: bool) -> Region:
        model, is_open = self.model, self.model.boundary.open.any()
        if not (is_open or model.given):
            return replace(Region.bare(model.box), features=model.features)
        span = None if is_open else span  # Nothing is given afresh beyond an open side.
        paths = PathBound(model, model.terms, self._transport, self.times, span, stops)
        region, target = paths.region(chance), chance
        for _ in range(0 if (paths.plain and given_grid) or not is_open else _WIDENINGS):
            growth = _growth(model, region)
            if growth * chance <= _GROWTH * target or chance <= LEAST_CHANCE:
                break
            chance = max(target / (_GROWTH * growth), LEAST_CHANCE)
            region = paths.region(chance)
        whole_run = model.boundary.open.all() and (span or model.t_end) >= model.t_end
        return self._checked(region) if whole_run and not given_grid else region

    @cached_property
    def carried(self) -> float:
        """How far along any axis the drift alone takes a path, with that of a forcing by ∇u."""
        model, times = self.model, self.times
        drifts = [term for term in model.terms if isinstance(term, Drift)]
        outer = outer_box(PathBound(model, drifts, None, times, None, False).region(UNLIKELY))
        forced = self._transport.speed if self._transport else 0.0
        return float(np.abs(outer - model.box).max() + forced * model.t_end)

    @property
    def visited(self) -> Region:
        """A region that few paths leave."""
        return self._scanned(self.times)

    @property
    def times(self) -> FloatArray:
        """Times of the run between which every term is about linear in t, wherever paths go."""
        return self._course[0]

    def marks(self, share: float) -> FloatArray:
        """Return a time within each brief change of a term by more than that share of its mean."""
        return np.concatenate([[], *(scan.marks(share * scan.size) for scan in self._course[1])])

    @cached_property
    def _course(self) -> tuple[FloatArray, list[TimeScan]]:
        model, scans = self.model, list[TimeScan]()
        if not (terms := [term for term in varying_terms(model) if not term.steady]):
            return np.array([0.0, model.t_end]), scans
        times = np.union1d(even_times(model.t_end), beside(model.events, model.t_end))
        boxes = [model.box] if all(map(is_uniform, terms)) else self._visited(times)
        for _ in range(_MOST_SCANS):
            x = np.vstack([*(scattered(box, _BOX_POINTS) for box in boxes), model.features])
            scans += [scan_term(term, x, model.t_end) for term in terms]
            found = np.concatenate([scan.corners() for scan in scans[-len(terms) :]])
            known, times = np.isin(found, times).all(), np.union1d(times, found)
            if known or not (terms := [term for term in terms if not is_uniform(term)]):
                break
            scanned, boxes = boxes[-1], self._visited(times)
            if (_SIGNS * (boxes[-1] - scanned) <= _RESCAN_SHARE * np.diff(scanned)).all():
                break
        return times, scans

    def _checked(self, region: Region) -> Region:
        """Return the region with its `widening`, and wider where sampled paths refute its bound."""
        model = self.model
        extra = self.widening * (np.abs(outer_box(region) - model.box) + np.diff(model.box))
        if not all(term.constant for term in model.terms):
            excess = self._sampled - np.abs(box_at(region, UNLIKELY) - model.box)
            refuted = excess > _SAMPLING_SHARE * np.diff(outer_box(region))
            extra = extra + _TAIL_RATIO * self._sampled * refuted
        if not extra.any():
            return region
        margins = tuple(
            (below.shifted(low), above.shifted(high))
            for (below, above), (low, high) in zip(region.margins, extra.tolist(), strict=True)
        )
        wider = replace(region, margins=margins)
        try:
            x = surface_points(outer_box(wider))
            for term in model.terms:
                term.triplet(0, 1, self.times, x)
        except InputError:
            return region  # The space ends before that.
        return wider

    @cached_property
    def _sampled(self) -> FloatArray:
        return sampled_distances(self.model, self.times)

    @cached_property
    def _transport(self) -> ForcingTransport | None:
        return ForcingTransport(self.model) if self.model.inputs else None

    def _visited(self, times: FloatArray) -> list[FloatArray]:
        """Return the domain and ever larger boxes that paths visit, as far as the `times` show."""
        model = self.model
        if not model.boundary.open.any():
            return [model.box]
        region = self._scanned(times)
        return [model.box, box_at(region, LIKELY), outer_box(region)]

    def _scanned(self, times: FloatArray) -> Region:
        if (key := times.tobytes()) not in self._scanned_regions:
            paths = PathBound(self.model, self.model.terms, self._transport, times, None, False)
            self._scanned_regions[key] = paths.region(_SCANNED_CHANCE)
        return self._scanned_regions[key]


def outer_box(region: Region) -> FloatArray:
    """Return the domain with its margins, in shape (d, 2)."""
    return region.box + [[-below.reach, above.reach] for below, above in region.margins]


def box_at(region: Region, weight: float) -> FloatArray:
    """Return the box beyond which an error counts in the domain by less than that `weight`."""
    distances = [[side.distance(np.array(weight)) for side in sides] for sides in region.margins]
    return np.asarray(region.box + _SIGNS * distances)


def _growth(model: Model, region: Region) -> float:
    """Return the ratio of the data at the ends of the margins to those in the domain."""
    sizes = []
    for box in (model.box, outer_box(region)):
        u = model.initial(np.vstack([surface_points(box), scattered(box, _BOX_POINTS)]))
        sizes.append(float(np.abs(u).max()))
    return sizes[1] / (sizes[0] or min(sizes[1], 1.0) or 1.0)
