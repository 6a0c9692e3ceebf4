"""Margins under algebraic tails, which paths leave so easily that chance alone is a poor guide.

Beyond a margin u is taken to be constant. The error is the chance of getting there, times how far
u is from constant there, and the second factor is often as small as the first.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.core.types import FloatArray, Sampler
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.problem.model import Model
from adaptgrid.problem.reach import cover

# The longest margin, in widths of the domain. Its cube does not overflow, and users' formulas
# seldom do. Paths with s = 0.1 get past it with a chance of 1e-10.
_LONGEST = 1e50

# The shortest, where the values outside are given: constant ones need no more.
_SHORTEST = 1e-3

# The data are sampled at this many distances for each factor of ten.
_PER_DECADE = 600


def margins(
    model: Model, size: float, data: Sampler, escape: float, span: float, *, stops: bool
) -> Region:
    """Return the region beyond which constants serve for the `data`, up to `escape` · `size`."""
    region, width = cover(model, escape, span, stops=stops), float(np.ptp(model.box))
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


def shortened(falloff: Falloff, reach: float) -> Falloff:
    distances: FloatArray = np.append(falloff.distances[falloff.distances < reach], reach)
    return Falloff(distances, falloff(distances))
