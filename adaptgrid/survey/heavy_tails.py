"""Margins under algebraic tails, which paths leave so easily that chance alone is a poor guide.

Beyond a margin u is taken to be constant. The error is the chance of getting there, times how far
u is from constant there, and the second factor is often as small as the first.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.survey.reach import LEAST_CHANCE, Reach, outer_box
from adaptgrid.survey.time_scan import upper_sum

# The longest margin, in widths of the domain. Its cube does not overflow, and users' formulas
# seldom do. Paths with s = 0.1 get past it with a chance of 1e-10.
_LONGEST = 1e50

# The shortest, where the values outside are given: constant ones need no more.
_SHORTEST = 1e-3

# Given values that are this many times |u| far out may grow faster than the chance of getting there
# falls. They are then looked at as far as any margin reaches.
_GROWING = 10.0

# Where so large a share of |u| comes from the last octave of a margin, the sum over all diverges.
_DIVERGENT = 0.01

# The data are sampled at this many distances for each factor of ten.
_PER_DECADE = 600

# Pruitt's bound is tabulated at so many distances: about four for each factor of ten.
_DISTANCES = 60

# The first is this share of the domain's width. Nearer than that the chance is taken as 1.
_NEAREST = 1e-3

# The diffusion is sampled at so many points of the domain.
_POINTS = 128


class TailBound:
    """Pruitt's bound for constant jumps, which is sharp for an algebraic tail, in any dimension.

    The chance that a Lévy process with the symbol ψ gets as far as R in the time t is at most about
    t |ψ(1/R)|. R counts from where the drift has carried the path, up to `farthest`.

    Attributes:
        carried: How far the drift takes a path.
    """

    def __init__(self, reach: Reach, farthest: float) -> None:
        model, times = reach.model, reach.times
        self.carried = min(reach.carried, farthest)
        self._distances = np.geomspace(_NEAREST * np.diff(model.box).max(), farthest, _DISTANCES)
        waves, x = 1 / self._distances, scattered(model.box, _POINTS)
        chances = np.full(_DISTANCES, 1e-300)
        for term in model.terms:
            if isinstance(term, Jumps):
                chances += model.t_end * np.abs(term.symbol(np.outer(waves, np.ones(model.dim))))
            elif isinstance(term, Diffusion):
                peaks = np.array([np.abs(term(t, x)).max() for t in times])
                chances += 2 * upper_sum(times, peaks) * waves**2
        chances[0] = 1.0
        self._chances = np.maximum.accumulate(np.minimum(chances, 1.0)[::-1])[::-1]

    def __call__(self, distance: FloatArray) -> FloatArray:
        """Return about how likely a path is to get so far from the domain."""
        beyond = np.log(np.maximum(distance - self.carried, self._distances[0]))
        return np.asarray(np.exp(np.interp(beyond, np.log(self._distances), np.log(self._chances))))


def line_margins(
    paths: Reach, size: float, data: Sampler, escape: float, span: float, *, stops: bool
) -> Region:
    """Return the region beyond which constants serve for the `data`, up to `escape` · `size`."""
    model = paths.model
    region, width = paths.region(escape, span, stops=stops), float(np.ptp(model.box))
    if model.given and np.abs(data(outer_box(region).T)).max() > _GROWING * size:
        region = paths.region(LEAST_CHANCE, span, stops=stops)
    sides = []
    for side, (face, falloff) in enumerate(zip(model.box[0], region.margins[0], strict=True)):
        sign, stopped = 2 * side - 1, stops and model.boundary.given[0, side]
        reach, least = min(falloff.reach, _LONGEST * width), width * (_SHORTEST if stopped else 1.0)
        if reach > least:
            features = sign * (model.features[:, 0] - face)
            distances = np.geomspace(least, reach, 2 + int(_PER_DECADE * np.log10(reach / least)))
            distances = np.union1d(distances, features[(features > least) & (features < reach)])
            values = data((face + sign * distances)[:, None])[::-1]
            ranges = np.maximum.accumulate(values) - np.minimum.accumulate(values)
            chances = falloff(distances)
            # Unless it is given, u also takes up what spreads from the domain, with that chance.
            variation = ranges.max(axis=1)[::-1] / size + (0.0 if stopped else chances)
            reach = 2 * distances[chances * variation <= escape].min(initial=reach / 2)
        sides.append(falloff.shortened(reach))
    return replace(region, margins=((sides[0], sides[1]),))


def error_beyond(model: Model, region: Region, data: Sampler, size: float) -> float:
    """Return about what is lost because the data go on changing past the longest margins.

    Raises:
        InputError: That is a large share of |u|.
    """
    total, singulars = 0.0, [measure_of(kernel).singular for kernel in model.kernels]
    for sign, face, falloff in zip((-1, 1), region.box[0], region.margins[0], strict=True):
        if falloff.reach > np.ptp(region.box):
            x = face + sign * falloff.reach * np.array([[0.5], [1.0]])
            # The falloff knows nothing of a tail past its last quadrature node.
            rate = sum(s.moment(0, falloff.reach, np.inf, sign) for s in singulars if s)
            chance = max(falloff.weights[-1], min(float(rate * model.t_end), 1.0))
            error = float(np.ptp(data(x), axis=0).max() * chance)
            if error > _DIVERGENT * size:
                raise InputError(
                    f"towards x = {sign * np.inf} the data grow about as fast as the kernel's tail "
                    "falls, or faster, so the integral over the jumps diverges. Bound the data, or "
                    "give the kernel a thinner tail or a horizon."
                )
            total += error
    return total
