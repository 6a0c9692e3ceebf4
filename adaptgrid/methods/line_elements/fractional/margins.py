"""Margins under algebraic tails, which paths leave so easily that chance alone is a poor guide.

Beyond a margin u is taken to be constant. The error is the chance of getting there, times how far
u is from constant there, and the second factor is often as small as the first.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.survey.reach import cover, outer_box

# The longest margin, in widths of the domain. Its cube does not overflow, and users' formulas
# seldom do. Paths with s = 0.1 get past it with a chance of 1e-10.
_LONGEST = 1e50

# The shortest, where the values outside are given: constant ones need no more.
_SHORTEST = 1e-3

# Given values that are this many times |u| far out may grow faster than the chance of getting there
# falls. They are then looked at as far as this chance.
_GROWING, _LEAST_CHANCE = 10.0, 1e-100

# Where so large a share of |u| comes from the last octave of a margin, the sum over all diverges.
_DIVERGENT = 0.01

# The data are sampled at this many distances for each factor of ten.
_PER_DECADE = 600


def margins(
    model: Model, size: float, data: Sampler, escape: float, span: float, *, stops: bool
) -> Region:
    """Return the region beyond which constants serve for the `data`, up to `escape` · `size`."""
    region, width = cover(model, escape, span, stops=stops), float(np.ptp(model.box))
    if model.given and np.abs(data(outer_box(region).T)).max() > _GROWING * size:
        region = cover(model, _LEAST_CHANCE, span, stops=stops)
    sides, least = [], width * (_SHORTEST if stops else 1.0)
    for sign, face, falloff in zip((-1, 1), model.box[0], region.margins[0], strict=True):
        reach = min(falloff.reach, _LONGEST * width)
        if reach > least:
            features = sign * (model.features[:, 0] - face)
            distances = np.geomspace(least, reach, 2 + int(_PER_DECADE * np.log10(reach / least)))
            distances = np.union1d(distances, features[(features > least) & (features < reach)])
            values = data((face + sign * distances)[:, None])[::-1]
            ranges = np.maximum.accumulate(values) - np.minimum.accumulate(values)
            chances = falloff(distances)
            # Unless it is given, u also takes up what spreads from the domain, with that chance.
            variation = ranges.max(axis=1)[::-1] / size + (0.0 if stops else chances)
            reach = 2 * distances[chances * variation <= escape].min(initial=reach / 2)
        sides.append(shortened(falloff, reach))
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


def shortened(falloff: Falloff, reach: float) -> Falloff:
    distances: FloatArray = np.append(falloff.distances[falloff.distances < reach], reach)
    return Falloff(distances, falloff(distances))
