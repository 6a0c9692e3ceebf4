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
from adaptgrid.grids.fitting import Fitter
from adaptgrid.grids.panels.mesh import PanelMesh
from adaptgrid.operators.system import InputOperator
from adaptgrid.problem.model import Model

# The search for a jump in u: at so many points, between values of u that span these multiples of
# its initial size with either sign, by so many bisections.
_POINTS, _MULTIPLES, _BISECTIONS = 6, np.geomspace(1e-6, 1e6, 81), 40

# A difference is that of a smooth function once it falls below this share of the first one; and
# round-off if it is below this share of G.
_DECAYED_SHARE, _NOISE_SHARE = 1 / 8, 1e-10

# A fit may cut each panel into about so many pieces.
_MOST_PIECES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedInput(InputOperator):
    """An input whose integrand is projected onto the panels of `mesh` where they miss its detail."""

    mesh: PanelMesh

    def operand(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        mesh, values, sample = self.mesh, super().operand(t, x, u), super().operand
        if not np.isfinite(values[mesh.inside]).all():
            return values
        terms, edges, function = mesh.grid.terms, mesh.edges, mesh.interpolant(u)
        noise = _NOISE_SHARE * float(np.abs(np.nan_to_num(values)).max()) + 1e-300
        fitter = Fitter(
            terms,
            lambda low, high, _: np.full(len(low), noise),
            mesh.region.gap(0),
            _MOST_PIECES * len(edges),
        )
        fit, _ = fitter.fit(
            lambda y: np.nan_to_num(sample(t, y[:, None], function(y))), edges, mesh.probes
        )
        panels = np.searchsorted(edges, fit.edges[:-1], side="right") - 1
        (z, w), half = legendre.gauss(terms), np.diff(fit.edges)[:, None] / 2
        widths = np.diff(edges)[panels, None]
        local = 2 * ((fit.edges[:-1] - edges[panels])[:, None] + half * (1 + z)) / widths - 1
        weighted = (
            legendre.vandermonde(z, terms) @ fit.coefficients * (w * half / widths)[..., None]
        )
        moments = legendre.vandermonde(local, terms).swapaxes(1, 2) @ weighted
        moments = np.add.reduceat(moments, np.searchsorted(fit.edges, edges[:-1]))
        to_nodes = legendre.vandermonde(legendre.lobatto(terms), terms) * (2 * np.arange(terms) + 1)
        return np.asarray((to_nodes @ moments).reshape(values.shape))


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
