"""An integrand that jumps with u, such as a Heaviside firing rate, by L² projection onto panels.

Its jump moves, so no edge of a panel can stay on it. Every evaluation locates it anew, and replaces
G on that panel by the polynomial with the same moments. The integral then changes smoothly as the
jump moves between the nodes.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.core.callbacks import Callback
from adaptgrid.core.sampling import scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids import legendre
from adaptgrid.grids.fitting import Curve, Fitter, surplus
from adaptgrid.grids.panels.mesh import PanelMesh
from adaptgrid.operators.system import InputOperator
from adaptgrid.problem.model import Model

# The search for a jump in u: at so many points, between values of u that span these multiples of
# its initial size with either sign, by so many bisections.
_POINTS, _MULTIPLES, _BISECTIONS = 6, np.geomspace(1e-6, 1e6, 81), 40

# A difference is that of a smooth function once it falls below this share of the first one; and
# round-off if it is below this share of G.
_DECAYED_SHARE, _NOISE_SHARE = 1 / 8, 1e-10

# A jump leaves more than this share of its height in the last two terms of its panel.
_TAIL_SHARE = 1e-3

# Each round of the search for a jump in x narrows it by this factor. Its cost is mostly per call.
_SECTIONS = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedInput(InputOperator):
    """An input whose integrand is projected onto those panels of `mesh` on which it jumps."""

    mesh: PanelMesh

    def operand(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        mesh, values, sample = self.mesh, super().operand(t, x, u), super().operand
        terms, function = mesh.grid.terms, mesh.interpolant(u)

        def curve(y: FloatArray) -> FloatArray:
            return sample(t, y[:, None], function(y))

        jumps = self._jumps(curve, values)
        if not len(jumps):
            return values
        # The pieces of the panels that hold a jump.
        panels = np.unique(mesh.panel_of(jumps))
        low = np.union1d(mesh.edges[panels], jumps)
        high, own = np.union1d(mesh.edges[panels + 1], jumps), mesh.panel_of(low)
        (z, w), half = legendre.gauss(terms), (high - low)[:, None] / 2
        widths, offsets = np.diff(mesh.edges)[own, None], half * (1 + z)
        local = 2 * ((low - mesh.edges[own])[:, None] + offsets) / widths - 1
        samples = curve((low[:, None] + offsets).ravel()).reshape(*local.shape, -1)
        weighted = samples * (w * half / widths)[..., None]
        moments = legendre.vandermonde(local, terms).swapaxes(1, 2) @ weighted
        moments = np.add.reduceat(moments, np.searchsorted(own, panels))
        to_nodes = legendre.vandermonde(legendre.lobatto(terms), terms) * (2 * np.arange(terms) + 1)
        by_panel = values.reshape(-1, terms, values.shape[1]).copy()
        by_panel[panels] = to_nodes @ moments
        return by_panel.reshape(values.shape)

    def _jumps(self, curve: Curve, values: FloatArray) -> FloatArray:
        """Return where G jumps between two neighbouring nodes of a panel."""
        terms = self.mesh.grid.terms
        x, by_panel = (
            self.mesh.points.reshape(-1, terms),
            values.reshape(-1, terms, values.shape[1]),
        )
        noise = _NOISE_SHARE * float(np.abs(np.nan_to_num(values)).max())
        tails = surplus(self.mesh.interpolant(values).coefficients)[:, None]
        rises = np.abs(np.diff(by_panel, axis=1)).max(axis=2)
        panel, node = np.nonzero((tails > noise + _TAIL_SHARE * rises) & (rises > noise))
        low, high = x[panel, node], x[panel, node + 1]
        fitter = Fitter(terms, lambda low, *_: 0 * low, self.mesh.region.gap(0), 0, _SECTIONS)
        jumps = fitter.locate(curve, low, high, _DECAYED_SHARE * rises[panel, node])
        return jumps[np.isfinite(jumps)]


@lru_cache(maxsize=8)
def jumps_with_u(integrand: Callback, model: Model) -> bool:
    """Return whether G is discontinuous in u, by bisection towards the larger difference."""
    x = scattered(model.box, _POINTS)
    start = model.initial(x)
    levels = (np.abs(start).max() or 1.0) * np.append(-_MULTIPLES[::-1], _MULTIPLES)
    # Every point, with each component in turn between every two neighbouring levels.
    point, component, level = np.indices((_POINTS, start.shape[1], len(levels) - 1)).reshape(3, -1)
    x, ends = x[point], np.array([start[point]] * 2)
    ends[:, np.arange(len(x)), component] = levels[level], levels[level + 1]
    t = min(model.t_end, 1.0) / np.pi
    with np.errstate(all="ignore"):
        values = np.array([integrand.unchecked(x, t, u) for u in ends])
        least = _DECAYED_SHARE * np.abs(values[1] - values[0]).max(axis=1)
        for _ in range(_BISECTIONS):
            rise, size = np.abs(values[1] - values[0]).max(axis=1), np.abs(values).max(axis=(0, 2))
            kept = (rise > least) & (rise > _NOISE_SHARE * size)
            if not kept.any():
                return False
            x, ends, values, least = x[kept], ends[:, kept], values[:, kept], least[kept]
            middle = ends.mean(axis=0)
            between = integrand.unchecked(x, t, middle)
            nearer = np.abs(values - between).max(axis=2).argmin(axis=0), np.arange(len(x))
            ends[nearer], values[nearer] = middle, between
    return True
