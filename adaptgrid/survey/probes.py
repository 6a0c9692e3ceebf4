"""Where to look for narrow features of the data, between the nodes of any mesh."""

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.survey.paths import LIKELY, UNLIKELY
from adaptgrid.survey.reach import box_at, outer_box

#: Probes per width of the domain on a line: as many as find a feature of 1/1000 of it.
LINE_PROBES = 1024

# Beyond one width of the domain, the probes per factor e in the distance.
_FAR_PROBES = 256

# Probes in the domain in more dimensions: about the cost of a small mesh.
_BOX_PROBES = 2048

# Probes across all of its margins, where a feature counts only if it is wide.
_OUTER_PROBES = 1024

#: Data that the probes see end within this share of the region's width from the last that does.
GAP_SHARE = (_BOX_PROBES + _OUTER_PROBES) ** -0.5

# The most probes along the way of a drift, since each costs an interpolation.
_MOST_PROBES = 2**15

# Each of the user's `features` is approached from both sides by halving, to 1e-12 of the domain.
_HALVINGS = 30


def probes_of(region: Region, outer: FloatArray | None = None) -> FloatArray:
    """Return probes, of shape (n, d), in the box `outer`, by default the whole region.

    They are dense in the domain, at its features and along the way of a drift, and sparse beyond.
    """
    box, outer = region.box, outer_box(region) if outer is None else outer
    widths = np.diff(box)[:, 0]
    if region.dim == 1:
        farthest = max(np.abs(outer - box).max() / widths[0], 1.0)
        near = (np.arange(LINE_PROBES)[:, None] + 1 / np.pi) / LINE_PROBES
        far = np.exp(np.arange(1, _FAR_PROBES * np.log(farthest))[:, None] / _FAR_PROBES)
        distances = widths * np.vstack([near, far])
        parts = [box[:, 0] - distances[::-1], box[:, 0] + widths * near, box[:, 1] + distances]
    else:
        parts = [scattered(box, _BOX_PROBES)]
        parts += [scattered(outer, _OUTER_PROBES)] if (outer != box).any() else []
    if region.features is not None:
        # A feature may vanish at the very point given, or lie just beside it.
        directions = 2 * kronecker(_HALVINGS, region.dim) - 1 if region.dim > 1 else 1.0
        around = widths / LINE_PROBES * directions * 0.5 ** np.arange(_HALVINGS)[:, None]
        offsets = np.concatenate([-around, 0 * around[:1], around])
        parts.append((region.features[:, None] + offsets).reshape(-1, region.dim))
    x = np.concatenate([*parts, drift_probes(region)])
    return np.asarray(x[((x > outer[:, 0]) & (x < outer[:, 1])).all(axis=1)])


def drift_probes(region: Region, most: int = _MOST_PROBES) -> FloatArray:
    """Return probes where a drift brings data from, if paths go much farther than they spread.

    A narrow feature arrives from there at its full height. So the probes are as dense as in a
    domain that is as wide as the spread of the paths, or else as the domain itself.
    """
    likely = box_at(region, LIKELY)
    spreads = np.abs(box_at(region, UNLIKELY) - likely).sum(axis=1)
    ratios = np.diff(likely)[:, 0] / (np.diff(region.box)[:, 0] + spreads)
    # Spreading alone gives a ratio of up to 1.6, by Chernoff's bound for a diffusion.
    if not ratios.max() > 2:
        return np.empty((0, region.dim))
    count = (LINE_PROBES if region.dim == 1 else _BOX_PROBES) * ratios.clip(1.0).prod()
    return scattered(likely, round(min(count, most)))
