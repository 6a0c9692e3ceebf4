"""How far outside the domain a path gets with each chance.

Constant terms make a Lévy process, which has Chernoff's bound below. Where the terms vary, that
bound with the largest coefficients of the whole run is a local speed, which is integrated outwards
from each face. A drift that turns, in space or in time, is followed along its `flow` instead.

By Doob's inequality, with the cumulant function
ψ(θ) = bθ + Dθ² + ∫ (exp(θe) − 1) γ(e) de, for every θ > 0

    P(sup X_s ≥ R for s ≤ t) ≤ exp(t max(ψ(θ), 0) − θR).

Half of each chance is spent on leaving out the rarest jumps, so that ψ is finite for any tail.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, LevyTriplet, Term
from adaptgrid.survey.flow import FACE_POINTS, FlowNotFollowed, face_points, swept
from adaptgrid.survey.time_scan import upper_sum
from adaptgrid.survey.transport import ForcingTransport

#: The chance with which a falloff begins.
LIKELY = 0.5

#: It goes on at least down to this one.
UNLIKELY = 0.05

# In between, so many chances for each factor of ten make its logarithm about linear.
_CHANCES_PER_DECADE = 1.5

# Euler steps from a face to the end of its margin.
_STEPS = 24

# The factor on the speed that makes up for their error.
_SAFETY = 1.1

# The same factor where jumps vary: those in proportion to x compound, which frozen ones do not.
_COMPOUNDING_SAFETY = 1.7

# Halvings that locate the place where a coefficient ceases to be valid, to round-off.
_BISECTIONS = 52

# Paths end at such a place if their speed has fallen there to this share of its largest.
_STANDSTILL_SHARE = 1e-6

# The last step goes this share of the way there, so that round-off puts no node beyond.
_VALID_SHARE = 1 - 1e-12

# The margin that holds boundary values, as a share of the width.
_THIN_SHARE = 1e-6

# Its least, in gaps of round-off, so that it has room for the nodes of a cell.
_THIN_GAPS = 1024

_SIGNS = np.array([-1.0, 1.0])

# The least exponent θ that is tried, times the spread of all the jumps and the diffusion together.
_SLOWEST = 0.1

# The largest, times the shortest of their lengths.
_FASTEST = 64

# The ratio of one θ to the next. It can be coarse, since the bound is flat near its minimum.
_EXPONENT_RATIO = 1.6

# The largest argument of an exponential: sums of such values do not overflow.
_MAX_EXPONENT = 300.0


class PathBound:
    """A bound on the paths that start in the domain, under these `terms` and this `transport`.

    The terms are sampled at the `times`, and a path is followed for the time `span`.

    Attributes:
        plain: Whether there is nothing but one kernel of constant jumps.
    """

    def __init__(
        self,
        model: Model,
        terms: Sequence[Term],
        transport: ForcingTransport | None,
        times: FloatArray,
        span: float | None,
        stops: bool,
    ) -> None:
        self._model, self._transport, self._times = model, transport, times
        self._terms, self._span, boundary = terms, span or model.t_end, model.boundary
        self._stops, self._passable = stops & boundary.given, boundary.open | boundary.given
        self._unhindered = bool((self._passable & ~self._stops).all())
        self._varying_jumps = any(isinstance(t, Jumps) and not t.constant for t in terms)
        self.plain = not model.inputs and [
            isinstance(term, Jumps)
            and term.constant
            and term.component is None
            and term.kernel.rate < np.inf
            for term in model.terms
        ] == [True]

    def region(self, chance: float) -> Region:
        model, box, least = self._model, self._model.box, min(chance, UNLIKELY)
        overall = np.geomspace(LIKELY, least, 2 + int(-_CHANCES_PER_DECADE * np.log10(least)))
        distances = self._distances(overall / (model.t_end / self._span))
        if model.given is not None and not self.plain:
            gaps = np.array([Region.bare(box).gap(axis) for axis in range(model.dim)])
            thin = np.maximum(_THIN_SHARE * np.diff(box)[:, 0], _THIN_GAPS * gaps)
            distances = np.maximum(distances, (thin[:, None] * model.boundary.given)[:, :, None])
        margins = tuple(
            (_falloff(low, overall), _falloff(high, overall)) for low, high in distances
        )
        return Region(box, margins, model.given is not None, model.features)

    def _distances(self, chances: FloatArray) -> FloatArray:
        """Return the distances from the domain by axis, side and chance."""
        box, terms = self._model.box, self._terms
        if flow := [term for term in terms if isinstance(term, Drift) and self._turns(term)]:
            with suppress(FlowNotFollowed):
                return self._confined(self._along_flow(flow, chances), chances)
        distances = self._from_faces(terms, box, box, chances)
        onward = self._passable & ~self._stops
        if len(box) == 1 or not onward.any() or all(term.constant for term in terms):
            return distances
        # The terms differ in the margins of the other axes.
        return self._from_faces(terms, box, box + _SIGNS * onward * distances[:, :, -1], chances)

    def _turns(self, drift: Drift) -> bool:
        """Return whether a drift may take paths round or back, which a speed cannot tell."""
        if drift.constant or not self._unhindered:
            return False
        if drift.steady:
            return self._model.dim > 1
        # On a line a compensator stays with its jumps, whose mean it cancels.
        cancels = drift.coefficient.derived and self._model.dim == 1
        return self._span >= self._model.t_end and not cancels

    def _along_flow(self, flow: list[Drift], chances: FloatArray) -> FloatArray:
        """Return the distances if the other terms act after the `flow`, or before it."""
        box, others = self._model.box, [term for term in self._terms if term not in flow]
        spread = self._from_faces(others, box, box, chances)[:, :, -1]
        carried = self._carried(flow, box)
        farthest = self._carried(flow, box + _SIGNS * spread) if spread.any() else carried
        after = self._from_faces(others, carried, carried + _SIGNS * spread, chances)
        # What the flow makes of the widest spread, it makes of a smaller one in proportion.
        widest = after[:, :, -1:]
        shares = np.divide(after, widest, out=np.ones(after.shape), where=widest > 0)
        before = shares * (_SIGNS * (farthest - carried))[:, :, None]
        return np.asarray((_SIGNS * (carried - box))[:, :, None] + np.maximum(after, before))

    def _confined(self, distances: FloatArray, chances: FloatArray) -> FloatArray:
        """Return the distances, less what a drift takes back that points inwards at their end."""
        box, terms = self._model.box, self._terms
        for side, sign in enumerate((-1, 1) if len(box) == 1 else ()):
            end = box[:, [side]] + sign * distances[0, side, -1]
            if all(triplet.drift < 0 for triplet in self._triplets(terms, 0, sign, end)):
                own = self._from_face(terms, box, box, 0, sign, chances)
                distances[0, side] = np.minimum(distances[0, side], own)
        return distances

    def _carried(self, flow: list[Drift], box: FloatArray) -> FloatArray:
        for drift in flow:
            span = min(self._span, self._model.t_end)
            box = swept(drift, box, np.array([0.0, span]) if drift.steady else self._times)
        return box

    def _from_faces(
        self, terms: Sequence[Term], box: FloatArray, across: FloatArray, chances: FloatArray
    ) -> FloatArray:
        """Return the distances from `box` by axis, side and chance; faces extend over `across`."""
        return np.array(
            [
                [self._from_face(terms, box, across, axis, sign, chances) for sign in (-1, 1)]
                for axis in range(len(box))
            ]
        )

    def _from_face(
        self,
        terms: Sequence[Term],
        box: FloatArray,
        across: FloatArray,
        axis: int,
        sign: int,
        chances: FloatArray,
    ) -> FloatArray:
        span, uniform, side = self._span, all(map(is_uniform, terms)), (sign + 1) // 2
        if not self._passable[axis, side]:
            return np.zeros(len(chances))

        def points(distance: float) -> FloatArray:
            if uniform and not self._model.inputs:
                return box.T[:1]
            return face_points(across, axis, box[axis, side] + sign * distance)

        def triplets(distance: float) -> list[LevyTriplet]:
            return self._triplets(terms, axis, sign, points(distance))

        landings = np.zeros(len(chances))
        if self._varying_jumps and not uniform:
            for depth in np.linspace(0.0, np.ptp(box[axis]), FACE_POINTS):
                lengths = one_jump_distances(triplets(-depth), span, chances)
                landings = np.maximum(landings, lengths - depth)
        if self._stops[axis, side]:
            return np.maximum(landings, one_jump_distances(triplets(0.0), span, chances))
        if uniform:
            places, met = [0.0], triplets(0.0)
            bound = path_distances(met, span, chances)
        else:
            bound, places, met = self._marched(triplets, float(np.ptp(box[axis])), chances)
        if (share := self._diffusing_share(terms, axis, np.vstack([*map(points, places)]))) < 1:
            averaged = path_distances(_averaged(met, share), span, chances)
            bound = np.minimum(bound, _SAFETY * averaged)
        return np.maximum(landings, bound)

    def _marched(
        self, triplets: Callable[[float], list[LevyTriplet]], width: float, chances: FloatArray
    ) -> tuple[FloatArray, list[float], list[LevyTriplet]]:
        """Return the distances from local speeds, the places of those, and all triplets met."""
        # `used` is the share of the time that a path of each chance needs to get to each place.
        places, used, here, fastest = [0.0], [np.zeros(len(chances))], triplets(0.0), 0.0
        span, met = self._span, list(here)
        safety = _COMPOUNDING_SAFETY if self._varying_jumps else _SAFETY
        while used[-1][-1] < 1:
            speeds = safety * path_distances(here, span, chances)
            fastest = max(fastest, speeds[-1])
            if speeds[-1] <= _STANDSTILL_SHARE * fastest:
                break
            step = speeds[-1] / _STEPS
            if self._varying_jumps:
                step = max(step, one_jump_distances(here, span, chances)[-1])
            try:
                here = triplets(places[-1] + step)
            except InputError:
                # A diffusion such as x/2 ends the space at 0, if nothing carries paths past it.
                valid = 0.0
                for part in step / 2.0 ** np.arange(1, _BISECTIONS):
                    try:
                        here, valid = triplets(places[-1] + valid + part), valid + part
                    except InputError:
                        continue
                step, fastest = _VALID_SHARE * valid, max(fastest, width)
                if path_distances(here, span, chances)[-1] > _STANDSTILL_SHARE * fastest:
                    raise
            met += here
            places.append(places[-1] + step)
            used.append(used[-1] + step / np.maximum(speeds, _STANDSTILL_SHARE * fastest))
        distances = [np.interp(1.0, shares, places) for shares in np.transpose(used)[:-1]]
        return np.array([*distances, places[-1]]), places, met

    def _diffusing_share(self, terms: Sequence[Term], axis: int, x: FloatArray) -> float:
        """Return ∫ max D dt over the run, as a share of `span` · max D. The maxima are over x."""
        diffusions = [term for term in terms if isinstance(term, Diffusion)]
        if not diffusions or any(term.steady for term in diffusions):
            return 1.0
        peaks = np.array([[d(t, x)[:, axis, axis].max() for d in diffusions] for t in self._times])
        shares = (peaks / np.where(peaks.any(axis=0), peaks.max(axis=0), 1.0)).max(axis=1)
        return float(upper_sum(self._times, shares)) / self._span

    def _triplets(
        self, terms: Sequence[Term], axis: int, sign: int, x: FloatArray
    ) -> list[LevyTriplet]:
        """Return the sum of the terms for each component, or one for all if they are alike."""
        transport = self._transport
        shared = transport.triplet(axis, sign, self._times, x) if transport else LevyTriplet()
        own: dict[int, LevyTriplet] = {}
        for term in terms:
            triplet = term.triplet(axis, sign, self._times[: 1 if term.steady else None], x)
            if term.component is None:
                shared += triplet
            else:
                own[term.component] = own.get(term.component, LevyTriplet()) + triplet
        rest = [shared] if len(own) < self._model.components else []
        triplets = rest + [shared + triplet for triplet in own.values()]
        if not self._model.boundary.closed.any():
            return triplets
        # A closed side may prevent the very jumps that would have brought a path back.
        return [replace(triplet, offsets=triplet.offsets.clip(0.0)) for triplet in triplets]


def is_uniform(term: Term) -> bool:
    """Return whether a term is certain not to depend on x."""
    source = term.coefficient.source if isinstance(term, Drift | Diffusion) else None
    source = term.size if isinstance(term, Jumps) else source
    return term.constant or (isinstance(source, Callback) and is_unread(source.function, 1))


def _averaged(triplets: list[LevyTriplet], share: float) -> list[LevyTriplet]:
    """Return the triplets with that `share` of their largest diffusion, and no inward mean.

    Chernoff's exponent is an integral over time, so a diffusion counts by its mean. But it may act
    in one burst, against which an inward drift has no time to help.
    """
    diffusion = share * max(triplet.diffusion for triplet in triplets)
    return [
        replace(t, diffusion=diffusion, drift=max(t.drift, -float(t.rates @ t.offsets)))
        for t in triplets
    ]


def _falloff(distances: FloatArray, chances: FloatArray) -> Falloff:
    distances, first = np.unique(
        np.append(0.0, np.maximum.accumulate(distances)), return_index=True
    )
    return Falloff(distances, np.append(1.0, chances)[first])


def one_jump_distances(
    triplets: Sequence[LevyTriplet], span: float, chances: FloatArray
) -> FloatArray:
    """Return for each chance the length above which even one jump is half as likely as that."""
    return np.asarray(np.max([_Jumps(t, span, chances).longest for t in triplets], axis=0))


def path_distances(triplets: Sequence[LevyTriplet], span: float, chances: FloatArray) -> FloatArray:
    """Return for each chance a distance that a path exceeds, within `span`, no more often.

    The path may switch between the `triplets`, as it does between the components of a system.
    """
    jumps = [_Jumps(triplet, span, chances) for triplet in triplets]
    longest = np.max([own.longest for own in jumps], axis=0)
    spread = np.sqrt(span * max(triplet.diffusion for triplet in triplets))
    shift = max(span * max(triplet.drift for triplet in triplets), 0.0)
    if not longest[-1] and not spread:
        return np.full(len(chances), shift)
    count = max(own.counts.sum() for own in jumps)
    lengths = np.append(longest, spread)
    slowest = _SLOWEST / (longest[-1] * (1 + np.sqrt(count)) + spread)
    fastest = _FASTEST / lengths[lengths > 0].min()
    steps = np.arange(np.log(fastest / slowest) / np.log(_EXPONENT_RATIO))[:, None]
    exponents = slowest * _EXPONENT_RATIO**steps
    cumulants = [
        own.cumulants(exponents) + span * exponents * (t.drift + exponents * t.diffusion)
        for own, t in zip(jumps, triplets, strict=True)
    ]
    with np.errstate(over="ignore"):
        bounds = (np.maximum(np.max(cumulants, axis=0), 0.0) + np.log(2 / chances)) / exponents
    return np.where((longest > 0) | (spread > 0), np.maximum(bounds.min(axis=0), longest), shift)


class _Jumps:
    """Jumps by length, less those that are rarer than half of each chance.

    Attributes:
        counts: The expected number of jumps of each length.
        kept: For each chance, how many of the lengths remain.
        longest: For each chance, a bound on the lengths that remain.
    """

    def __init__(self, triplet: LevyTriplet, span: float, chances: FloatArray) -> None:
        order = np.argsort(triplet.offsets)
        self.offsets, self.counts = triplet.offsets[order], span * triplet.rates[order]
        rare = np.searchsorted(np.cumsum(self.counts[::-1]), chances / 2, side="right")
        self.kept: IntArray = len(order) - np.minimum(rare, len(order))
        bounds = np.append(self.offsets[1:], [triplet.longest] * 2)[self.kept]
        self.longest: FloatArray = np.where(self.kept > 0, bounds, 0.0).clip(0.0, None)

    def cumulants(self, exponents: FloatArray) -> FloatArray:
        """Return the cumulant generating function of their sum, by exponent and chance."""
        terms = self.counts * np.expm1(np.minimum(exponents * self.offsets, _MAX_EXPONENT))
        return np.hstack([np.zeros_like(exponents), np.cumsum(terms, axis=1)])[:, self.kept]
