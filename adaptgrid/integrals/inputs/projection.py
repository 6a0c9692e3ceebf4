"""An integrand with a jump or a kink that moves, by L² projection onto panels.

Examples are a Heaviside firing rate, max(u, 0), and a window that travels. No edge of a panel can
stay on such a break. Every evaluation locates it anew, and replaces G on that panel by the
polynomial with the same moments. The integral then changes smoothly as the break passes the nodes.
"""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.inputs.breaks import NOISE_SHARE, find_breaks
from adaptgrid.integrals.operator import InputOperator
from adaptgrid.numerics import legendre
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, FloatArray, IntArray
from adaptgrid.problem.model import Model

# A break in u is sought at so many points x. Few do, as it is usually there at every x.
_POINTS = 6

# A break in y is located at so many times, to see whether it moves.
_TIMES = 6

# It is sought on so many intervals: a prime, so that no end is a round number.
_INTERVALS = 17

# u = _LEAST_MULTIPLE · (initial size) · sinh(s), which is logarithmic down to this multiple.
_LEAST_MULTIPLE = 1e-6

# The intervals of s: up to about 1e6 times the initial size, of either sign, and with no end at 0.
_SPANS = np.linspace(-28.0, 28.0, 29, dtype=float) + 1 / np.pi

# Misplacing a break may add this share of the mesh's tolerance, which no iteration notices.
_PLACING_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class ProjectedIntegrand:
    """G at the nodes, projected on the `panels` that hold a break.

    Attributes:
        surpluses: For each of those panels and each column, the largest surplus of its pieces.
    """

    mesh: DiscontinuousMesh
    values: FloatArray
    panels: IntArray
    surpluses: FloatArray

    def levelled(self) -> FloatArray:
        """Return constants of the size of G. An integral of them shows its own detail in x."""
        return np.tile(np.abs(np.nan_to_num(self.values)).mean(axis=0), (len(self.values), 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedInput(InputOperator):
    """An input whose integrand is projected onto those panels of `mesh` on which it has a break."""

    mesh: DiscontinuousMesh

    def operand(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        projection = self.projection(t, u)
        return projection.values if projection else super().operand(t, x, u)

    def projection(self, t: float, u: FloatArray) -> ProjectedIntegrand | None:
        """Return the projection of G, or None if it has no break within a panel."""
        mesh, sample = self.mesh, super().operand
        terms, function, values = mesh.terms, mesh.interpolant(u), sample(t, mesh.points, u)

        def curve(y: FloatArray) -> FloatArray:
            return sample(t, y[:, None], function(y))

        noise = NOISE_SHARE * np.abs(values).max(where=np.isfinite(values), initial=0.0)
        ends = mesh.points.reshape(-1, terms)[
            surplus(mesh.interpolant(values).coefficients) > noise
        ]
        precision = max(_PLACING_SHARE * mesh.tol / (np.abs(u).max() or 1.0), EPS)
        cuts = find_breaks(curve, ends[:, 0], ends[:, -1], precision) if len(ends) else ends[:, 0]
        panels = np.unique(mesh.panel_of(cuts))
        if not len(panels):
            return None
        # The pieces of those panels.
        low = np.sort(np.append(mesh.edges[panels], cuts))
        high, own = np.sort(np.append(mesh.edges[panels + 1], cuts)), mesh.panel_of(low)
        (z, w), half = legendre.gauss(terms), (high - low)[:, None] / 2
        widths, offsets = (mesh.edges[own + 1] - mesh.edges[own])[:, None], half * (1 + z)
        local = 2 * ((low - mesh.edges[own])[:, None] + offsets) / widths - 1
        samples = curve((low[:, None] + offsets).ravel()).reshape(*local.shape, -1)
        weighted = samples * (w * half / widths)[..., None]
        moments = legendre.vandermonde(local, terms).swapaxes(1, 2) @ weighted
        starts = np.searchsorted(own, panels)
        to_nodes = legendre.vandermonde(legendre.lobatto(terms), terms) * (2 * np.arange(terms) + 1)
        by_panel = values.reshape(-1, terms, values.shape[1]).copy()
        by_panel[panels] = to_nodes @ np.add.reduceat(moments, starts)
        tails = np.abs(legendre.from_gauss(terms)[-2:] @ samples).sum(axis=1) * 2 * half / widths
        return ProjectedIntegrand(
            mesh, by_panel.reshape(values.shape), panels, np.maximum.reduceat(tails, starts)
        )


@lru_cache(maxsize=8)
def has_moving_break(integrand: Callback, model: Model) -> bool:
    """Return whether G has a jump or a kink in u, or one in y whose place changes with time."""
    x, size = scattered(model.box, _POINTS), model.components
    start = model.initial(x)
    scale = np.abs(model.initial(scattered(model.box, _INTERVALS))).max() or 1.0
    times = scattered(np.array([[0.0, model.t_end if model.t_end < np.inf else 1.0]]), _TIMES)[:, 0]
    # Every point, with each component in turn.
    point, component = np.indices(start.shape).reshape(2, -1)

    def along_u(s: FloatArray) -> FloatArray:
        u = np.tile(start[point], (len(s), 1, 1))
        u[:, np.arange(len(point)), component] = _LEAST_MULTIPLE * scale * np.sinh(s)[:, None]
        values = integrand.unchecked(np.tile(x[point], (len(s), 1)), times[1], u.reshape(-1, size))
        return np.where(np.isfinite(values), values, 0.0).reshape(len(s), -1)

    def along_y(t: float, y: FloatArray) -> FloatArray:
        return integrand.unchecked(y[:, None], t, np.full((len(y), size), scale))

    if len(find_breaks(along_u, _SPANS[:-1], _SPANS[1:], 1.0)):
        return True
    if any(is_unread(integrand.function, argument) for argument in (0, 1)):
        return False
    edges = np.linspace(model.box[0, 0], model.box[0, 1], _INTERVALS + 1)
    places = [find_breaks(partial(along_y, t), edges[:-1], edges[1:], 1.0) for t in times]
    return any(not np.array_equal(places[0], later) for later in places)
