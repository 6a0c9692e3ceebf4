"""A part of a snapshot on panels, moved along the line or round a period."""

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray


def window(
    snapshot: Snapshot, ends: FloatArray, shift: float = 0.0, *, periodic: bool = False
) -> Snapshot:
    """Return x ↦ u(x + shift) between the `ends`, which are one period apart if u is `periodic`."""
    function, (low, high) = snapshot.function, ends
    assert isinstance(function, Piecewise)

    def placed(x: FloatArray) -> FloatArray:
        return np.asarray(low + (x - low) % (high - low) if periodic else x)

    terms = function.coefficients.shape[1]
    fitter = Fitter(terms, lambda *_: ends, Region.bare(ends[None]).gap(0), 0)
    cuts = np.unique(placed(function.edges - shift))
    # Rounding may have brought an edge too near to an end, or to the edge before it.
    cuts = cuts[np.minimum(np.diff(cuts, prepend=-np.inf), cuts - low) > terms * fitter.gap]
    edges = np.concatenate([[low], cuts[high - cuts > terms * fitter.gap], [high]])
    widths = np.diff(edges)
    x = edges[:-1, None] + widths[:, None] * (1 + legendre.gauss(terms)[0]) / 2
    values = function(placed(x + shift)).reshape(*x.shape, -1)
    moved = Piecewise(edges, legendre.from_gauss(terms) @ values)
    points = fitter.nodes(edges[:-1], edges[1:]).reshape(-1, 1)
    levels = np.log2((high - low) * (terms - 1) / np.repeat(widths, terms)).round()
    jumps = np.sort(placed(snapshot.discontinuities - shift))
    jumps = jumps[(jumps > low) & (jumps < high)]
    return Snapshot(moved, points, moved(points), levels.astype(np.int64), jumps)
