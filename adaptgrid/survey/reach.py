"""How far outside the domain a path gets, and so how much space a mesh has to cover.

Constant terms make a Lévy process, for which `chernoff` has a bound. Where the terms vary, that
bound with frozen coefficients is a local speed, which is integrated outwards from each face.
"""

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Drift, Jumps, LevyTriplet
from adaptgrid.survey.chernoff import one_jump_distances, path_distances
from adaptgrid.survey.transport import ForcingTransport

# Coefficients are sampled at so many times, and at so many points of a face or of a box.
_TIMES, _FACE_POINTS, _BOX_POINTS = 7, 16, 64

# Euler steps from a face to the end of its margin, and the factor that makes up for their error.
_STEPS, _SAFETY = 24, 1.1

# The same factor where jumps vary: those in proportion to x compound, which frozen ones do not.
_COMPOUNDING_SAFETY = 1.7

# Halvings that locate the place where a coefficient ceases to be valid, to round-off.
_BISECTIONS = 52

# Paths end at such a place if their speed has fallen there to this share of its largest.
_STANDSTILL_SHARE = 1e-6

# The last step goes this share of the way there, so that round-off puts no node beyond.
_VALID_SHARE = 1 - 1e-12

# Runge–Kutta steps along a drift in several dimensions: enough for a dozen revolutions.
_FLOW_STEPS = 128

# A steady drift needs only so many for each width of the box that it covers, and a few at least.
_STEPS_PER_WIDTH, _FEWEST_FLOW_STEPS = 24, 8

# The margin that holds boundary values, as a share of the width and in gaps of round-off.
_THIN_SHARE, _THIN_GAPS = 1e-6, 1024

# Data count as growing if they are this much larger at the end of a margin than in the domain. The
# margin is then widened, so many times at most, and for no chance below the last.
_GROWTH, _WIDENINGS, _LEAST_CHANCE = 2.0, 12, 1e-100


def cover(
    model: Model, chance: float, span: float, *, stops: bool, given_grid: bool = False
) -> Region:
    """Return the region that paths from the domain leave with at most about the given `chance`.

    A path is followed for the time `span`, after which the values outside are given afresh. If
    paths stop outside the domain, only one jump has to be covered. On a `given_grid`, the margins
    of one kernel alone ignore growing data, since checkpoints of format 1 hold their nodes.
    """
    if isinstance(model.exterior, Periodic | NoFlux):
        return Region(model.box, Region.bare(model.box).margins, False, model.features)
    paths, target = _Paths(model, span, stops), chance
    region = paths.region(chance)
    for _ in range(0 if (paths.plain and given_grid) or model.given else _WIDENINGS):
        growth = _growth(model, region)
        if growth * chance <= _GROWTH * target or chance <= _LEAST_CHANCE:
            break
        chance = max(target / (_GROWTH * growth), _LEAST_CHANCE)
        region = paths.region(chance)
    return region


def outer_box(region: Region) -> FloatArray:
    """Return the domain with its margins, in shape (d, 2)."""
    return region.box + [[-below.reach, above.reach] for below, above in region.margins]


def _growth(model: Model, region: Region) -> float:
    """Return the ratio of the data at the ends of the margins to those in the domain."""
    sizes = []
    for box in (model.box, outer_box(region)):
        u = model.initial(np.vstack([_surface(box), scattered(box, _BOX_POINTS)]))
        sizes.append(float(np.abs(u).max()))
    return sizes[1] / (sizes[0] or min(sizes[1], 1.0) or 1.0)


def _face(box: FloatArray, axis: int, place: float) -> FloatArray:
    """Return points of the box, corners among them, with one coordinate set to `place`."""
    if len(box) == 1:
        return np.array([[place]])
    x = scattered(box, _FACE_POINTS)
    x = np.vstack([x, np.where(x < box.mean(axis=1), box[:, 0], box[:, 1])])
    x[:, axis] = place
    return x


def _surface(box: FloatArray) -> FloatArray:
    return np.vstack([_face(box, axis, end) for axis, ends in enumerate(box) for end in ends])


class _Paths:
    """The paths of a problem's process that start in its domain.

    Attributes:
        plain: Whether there is nothing but one kernel of constant jumps.
    """

    def __init__(self, model: Model, span: float, stops: bool) -> None:
        self._model, self._span, self._stops = model, span, stops
        self._times = np.linspace(0.0, model.t_end if np.isfinite(model.t_end) else span, _TIMES)
        self._transport = ForcingTransport(model, self._times)
        # A rotation takes paths round and not away, which a speed at each face cannot tell.
        self._flow = [
            term
            for term in model.terms
            if isinstance(term, Drift) and not term.constant and model.dim > 1 and not stops
        ]
        self._terms = [term for term in model.terms if term not in self._flow]
        self._constant = all(term.constant for term in self._terms)
        self._varying_jumps = any(isinstance(t, Jumps) and not t.constant for t in model.terms)
        self.plain = not model.inputs and [
            isinstance(term, Jumps)
            and term.constant
            and term.component is None
            and term.kernel.rate < np.inf
            for term in model.terms
        ] == [True]

    def region(self, chance: float) -> Region:
        model, least = self._model, min(chance, 0.05)
        overall = np.geomspace(0.5, least, 2 + int(-1.5 * np.log10(least)))
        chances = overall / (self._times[-1] / self._span)
        signs, box = np.array([-1.0, 1.0]), model.box
        distances = self._all_distances(box, box, chances)
        if self._flow or (model.dim > 1 and not self._constant and not self._stops):
            # Noise acts after the drift or before it, and differently in the margins of other axes.
            carried, widened = self._carried(box), box + signs * distances[:, :, -1]
            across = carried + signs * distances[:, :, -1] if self._flow else widened
            distances = self._all_distances(carried, across, chances)
            distances += (signs * (carried - box))[:, :, None]
            farthest = signs * (self._carried(widened) - box)
            distances[:, :, -1] = np.maximum(distances[:, :, -1], farthest)
        if model.given is not None and not self.plain:
            gaps = np.array([Region.bare(box).gap(axis) for axis in range(model.dim)])
            thin = np.maximum(_THIN_SHARE * np.diff(box)[:, 0], _THIN_GAPS * gaps)
            distances = np.maximum(distances, thin[:, None, None])
        margins = tuple(
            (_falloff(low, overall), _falloff(high, overall)) for low, high in distances
        )
        return Region(box, margins, model.given is not None, model.features)

    def _all_distances(
        self, box: FloatArray, across: FloatArray, chances: FloatArray
    ) -> FloatArray:
        """Return the distances from `box` by axis, side and chance; faces extend over `across`."""
        return np.array(
            [
                [self._distances(box, across, axis, sign, chances) for sign in (-1, 1)]
                for axis in range(len(box))
            ]
        )

    def _distances(
        self, box: FloatArray, across: FloatArray, axis: int, sign: int, chances: FloatArray
    ) -> FloatArray:
        face, span = box[axis, (sign + 1) // 2], self._span

        def triplets(distance: float) -> list[LevyTriplet]:
            if self._constant and not self._model.inputs:
                return self._triplets(axis, sign, box.T[:1])
            return self._triplets(axis, sign, _face(across, axis, face + sign * distance))

        landings = np.zeros(len(chances))
        if self._varying_jumps:
            for depth in np.linspace(0.0, np.ptp(box[axis]), _FACE_POINTS):
                lengths = one_jump_distances(triplets(-depth), span, chances)
                landings = np.maximum(landings, lengths - depth)
        if self._stops:
            return np.maximum(landings, one_jump_distances(triplets(0.0), span, chances))
        if self._constant:
            return path_distances(triplets(0.0), span, chances)

        # `used` is the share of the time that a path of each chance needs to get to each place.
        places, used, here, fastest = [0.0], [np.zeros(len(chances))], triplets(0.0), 0.0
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
                step, fastest = _VALID_SHARE * valid, max(fastest, np.ptp(box[axis]))
                if path_distances(here, span, chances)[-1] > _STANDSTILL_SHARE * fastest:
                    raise
            places.append(places[-1] + step)
            used.append(used[-1] + step / np.maximum(speeds, _STANDSTILL_SHARE * fastest))
        distances = [np.interp(1.0, shares, places) for shares in np.transpose(used)[:-1]]
        return np.maximum(landings, [*distances, places[-1]])

    def _triplets(self, axis: int, sign: int, x: FloatArray) -> list[LevyTriplet]:
        """Return the sum of the terms for each component, or one for all if they are alike."""
        shared = self._transport.triplet(axis, sign, self._times, x)
        own: dict[int, LevyTriplet] = {}
        for term in self._terms:
            triplet = term.triplet(axis, sign, self._times[: 1 if term.steady else None], x)
            if term.component is None:
                shared += triplet
            else:
                own[term.component] = own.get(term.component, LevyTriplet()) + triplet
        rest = [shared] if len(own) < self._model.components else []
        return rest + [shared + triplet for triplet in own.values()]

    def _carried(self, box: FloatArray) -> FloatArray:
        """Return the box around all the places to which the varying drifts carry `box`."""
        for drift in self._flow:
            box = _swept(drift, box, self._span, self._times[-1])
        return box


def _swept(drift: Drift, box: FloatArray, span: float, t_end: float) -> FloatArray:
    """Follow the surface of a box, backwards from several times, by the classical RK4 method."""
    hull = box.copy()
    for last in (t_end,) if drift.steady else (t_end / 2, t_end):
        x, steps = _surface(box), _FLOW_STEPS
        if drift.steady:
            widths = min(span, last) * (np.abs(drift(0.0, x)) / np.ptp(box, axis=1)).max()
            steps = int(np.clip(_STEPS_PER_WIDTH * widths, _FEWEST_FLOW_STEPS, _FLOW_STEPS))
        dt = min(span, last) / steps
        for t in last - dt * np.arange(steps):
            first = drift(t, x)
            second = drift(t - dt / 2, x + dt / 2 * first)
            third = drift(t - dt / 2, x + dt / 2 * second)
            fourth = drift(max(t - dt, 0.0), x + dt * third)
            x = x + dt / 6 * (first + 2 * second + 2 * third + fourth)
            hull[:, 0] = np.minimum(hull[:, 0], x.min(axis=0))
            hull[:, 1] = np.maximum(hull[:, 1], x.max(axis=0))
    return hull


def _falloff(distances: FloatArray, chances: FloatArray) -> Falloff:
    distances, first = np.unique(
        np.append(0.0, np.maximum.accumulate(distances)), return_index=True
    )
    return Falloff(distances, np.append(1.0, chances)[first])
