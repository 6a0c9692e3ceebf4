"""The layers of u on a line, and the weights of local errors in them.

A kink or a jump in the data is smoothed at once: by a diffusion in a layer of width √(Dt), and by
jumps of infinite rate and order 2s in one of width t^(1/2s). `Smoothing` says how little is left of
an error in such a layer at the next kept time.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from adaptgrid.elements.smoothing import FINEST_WAVE, LEAST_SHARE, Smoothing
from adaptgrid.elements.smoothness import SMOOTH
from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.assembly import coefficient
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import SAME_TIME, BoolArray, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.request import Request

#: As a share of the domain, how near a wall the promise of a tolerance ends. There u is like
#: distance^s, which for a small s changes by a tenth within one unit of round-off in x.
NEAR_WALL = 1e-6

# The points at which the coefficients are sampled.
_SAMPLES = 64

# Radau's method leaves at most this much, divided by |z|, of a mode with the large exponent z.
_STIFF_REMAINDER = 10.0

# Cuts beside a kink or a jump, in units of √(Dt). They suit the error function.
_CUTS = np.array([2.5, 5.5, 10.0, 18.0, 45.0])

# Further cuts for short jumps, as shares of the nearest.
_FINER_CUTS = 4.0 ** -np.arange(1, 5)

# They end at so many spreads of the kernel, which the nodes of one panel resolve.
_SPREADS = 2

# An edge within this share of its distance from the kink serves as well as such a cut.
_CUT_SLACK = 0.3

# The first step is this share of one whose whole layer would be within the tolerance.
_FIRST_SHARE = 0.05

# A boundary layer against the drift is about this many times D / |b| wide.
_BOUNDARY_LAYER = 10

# A first step of the share s of a layer's memory errs by s^((p + order of its jump) / 2), with this
# p. A nonlinear forcing turns an unresolved layer into an error of its width times its age.
_POWER = 3

# A forcing of the gradient, or a component that does not diffuse, makes that its age alone.
_LOWER_POWER = 2


def by_component(
    model: Model, kind: type[Drift | Diffusion], t: float, x: FloatArray
) -> FloatArray:
    """Return the drift or diffusion, in shape (n, q). It is 0 where u is given."""
    values = np.zeros((len(x), model.components))
    rows = model.is_free(x) if model.given else slice(None)
    for k in range(model.components):
        values[rows, k] = coefficient(model, kind, k, t, x[rows])
    return values


@dataclass(frozen=True, eq=False)
class Layers:
    """What is known of a problem's layers before any step.

    Attributes:
        diffusive: Which components diffuse anywhere.
        inviscid: Which components fail to diffuse somewhere.
        least_diffusion: Of any component in the domain.
        boundary_layer: The narrowest that the drift can make.
        crossing: The shortest time D / b² from which the drift outruns the diffusion.
    """

    model: Model
    smoothing: Smoothing
    diffusive: BoolArray
    inviscid: BoolArray
    least_diffusion: float
    boundary_layer: float
    crossing: float

    @classmethod
    def of(cls, request: Request) -> "Layers":
        model, survey, kept = request.model, request.survey, request.save_times
        x = scattered(model.box, _SAMPLES)
        x = x[model.contains(x)] if model.contains(x).any() else x
        times = [0.0] if all(term.steady for term in model.terms) else survey.reach.times
        diffusion, drift = (
            np.vstack([by_component(model, kind, t, x) for t in times])
            for kind in (Diffusion, Drift)
        )
        widths = diffusion[diffusion > 0] / (np.abs(drift[diffusion > 0]) + 1e-100)
        return cls(
            model,
            Smoothing(
                model,
                kept[kept > 0],
                np.zeros(1),
                survey.size,
                survey.forcing.affine,
                survey.reach.times,
            ),
            diffusion.max(axis=0) > 0,
            diffusion.min(axis=0) == 0,
            float(diffusion.min()),
            _BOUNDARY_LAYER * float(widths.min(initial=1e100)),
            float((diffusion[drift != 0] / (drift[drift != 0] ** 2 + 1e-300)).min(initial=np.inf)),
        )

    @property
    def steered(self) -> BoolArray:
        """The components on whose gradient the forcing depends."""
        return self.smoothing.forcing.speeds > 0

    @property
    def averaging(self) -> float:
        """A length over which every component is averaged before any kept time."""
        gap, least = np.diff(self.smoothing.kept, prepend=0.0).min(), self.least_diffusion
        return float(np.sqrt(least * self.smoothing.memory(least, gap)))

    def lasting(
        self, mesh: Mesh, start: float, t: float, growth: float, birth: float = 0.0
    ) -> FloatArray:
        """Return by node the share that counts of an error at time t, in a step from `start`.

        `growth` is the rate at which the forcing amplifies errors, and `birth` that of the layers.
        """
        if self.model.jump_rate < np.inf and not self.diffusive.any():
            return np.ones(len(mesh.points))
        return np.asarray(self._by_length(mesh, start, t, growth, birth)[0].max(axis=1))

    def of_estimate(self, mesh: Mesh, start: float, end: float, growth: float) -> FloatArray:
        """Return the same for Radau's error estimate, which overstates what is very stiff."""
        shares, rates = self._by_length(mesh, start, end, growth, 0.0)
        if self.model.autonomous:
            # No step can have gone far wrong in a wave that has hardly begun to change.
            shares *= np.clip(end * (rates + self.smoothing.reaction_rate), LEAST_SHARE, 1.0)
        longer = self.smoothing.lengths >= _cell_widths(mesh)[:, None]
        exponents = (end - start) * (rates * longer).max(axis=1)
        stiff = _STIFF_REMAINDER / np.maximum(exponents, _STIFF_REMAINDER)
        return np.asarray(shares.max(axis=1) * stiff)

    def left_of_jump(self, width: float) -> float:
        """Return the share that counts of what a panel of that width misses of an initial jump."""
        smoothing, centre = self.smoothing, self.model.box.mean(axis=1)[None]
        rates, damped = smoothing.damping(by_component(self.model, Diffusion, 0.0, centre))
        level = np.searchsorted(-smoothing.lengths[:-1], -FINEST_WAVE * width)
        # The panel misses the jump until that has spread to the shortest wave that it holds.
        shares = smoothing.entering(np.array([width]), 1 / max(rates[0, level], 1e-300), damped)
        return float((shares * smoothing.surviving(rates, 0.0, 0.0, 0.0)).max())

    @cached_property
    def wall_exponent(self) -> float:
        """The s for which u is like distance^s at a wall; the least, if they differ."""
        measures = (measure_of(kernel).singular for kernel in self.model.kernels)
        return min(singular.order for singular in measures if singular) / 2

    def beside_walls(self, distances: FloatArray) -> FloatArray:
        """Return what an error at those distances from a wall causes where the promise begins."""
        shares = np.minimum(np.abs(distances) / (NEAR_WALL * np.ptp(self.model.box)), 1.0)
        return np.asarray(shares ** (1 - self.wall_exponent))

    def width(self, t: float, age: float) -> float:
        """Return the width of the narrowest layer of that age, or infinity if there is none."""
        x = scattered(self.model.box, _SAMPLES)
        diffusion = by_component(self.model, Diffusion, t, x)
        least = diffusion[diffusion > 0].min(initial=np.inf)
        return float(
            min(2 * np.sqrt(least * age), self.boundary_layer if least < np.inf else least)
        )

    def orders(self, mesh: PanelMesh, values: FloatArray) -> FloatArray:
        """Return for each edge the lowest derivative in which a diffusion finds a jump."""
        orders = mesh.jumps(values).orders[:, self.diffusive].min(axis=1, initial=SMOOTH)
        if self.diffusive.any():
            walls, boundary = np.isin(mesh.edges, mesh.walls[1:-1]), self.model.boundary
            walls |= np.isin(mesh.edges, mesh.walls[[0, -1]][boundary.given[0]])
            orders[walls] = np.where(orders[walls], SMOOTH - 1, 0)
            orders[-np.flatnonzero(boundary.closed[0])] = 1
            # Where a u outweighs b ∂u/∂n, a new g is as good as a jump.
            orders[[-side.side for side in boundary.robins if not side.a.zero]] = 0
        return np.asarray(orders, dtype=float)

    def first_dt(self, mesh: PanelMesh, t: float, values: FloatArray, share: float) -> float:
        """Return a step from t after which new layers matter by at most that `share` of |u|."""
        kept, order = self.smoothing.kept, self.orders(mesh, values).min()
        diffusion = by_component(self.model, Diffusion, t * (1 + SAME_TIME), mesh.points).max()
        # At later times a wall or a kink is mostly an old one, which has no new layer.
        if order >= (1 if t else SMOOTH) or not diffusion:
            return np.inf
        lower = self.steered.any() or (self.inviscid.any() and self.model.components > 1)
        power = (_LOWER_POWER if lower else _POWER) + order
        dt = self.smoothing.memory(diffusion, kept[kept > t][0] - t) * min(share, 1) ** (2 / power)
        return max(float(_FIRST_SHARE * dt), SAME_TIME * t)

    def graded(self, mesh: PanelMesh, places: FloatArray, t: float, age: float) -> PanelMesh:
        """Return the mesh with cuts for the layers of that age on both sides of the places."""
        sides = places[:, None] + mesh.region.gap(0) * np.array([-1024.0, 1024.0])
        x = np.clip(sides, *mesh.edges[[0, -1]]).reshape(-1, 1)
        diffusion = by_component(self.model, Diffusion, t, x)
        widths = np.sqrt(age * np.where(diffusion > 0, diffusion, np.inf).min(axis=1))
        offsets = widths[:, None] * _CUTS
        if self.model.kernels:
            # Jumps are taken at the nodes, which keeps a layer's moments only if they resolve one.
            spread = min(measure_of(kernel).line.spread for kernel in self.model.kernels)
            finer = offsets[:, :1] * _FINER_CUTS
            offsets = np.hstack([offsets, np.where(finer > _SPREADS * spread, finer, np.inf)])
        offsets *= np.tile([-1.0, 1.0], len(places))[:, None]
        cuts, offsets = (np.repeat(places, 2)[:, None] + offsets).ravel(), np.abs(offsets).ravel()
        edges = mesh.edges
        for k in np.argsort(offsets):
            within = edges[0] < cuts[k] < edges[-1]
            if within and np.abs(edges - cuts[k]).min() > _CUT_SLACK * offsets[k]:
                edges = np.append(edges, cuts[k])
                edges[-2:] = edges[-1], edges[-2]
        return mesh.with_edges(mesh.cut_at(np.setdiff1d(edges, mesh.edges)).edges)

    def _by_length(
        self, mesh: Mesh, start: float, t: float, growth: float, birth: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the shares that last in each wave, and its rate of damping, by node and length."""
        model, smoothing, x, widths = self.model, self.smoothing, mesh.points, _cell_widths(mesh)
        diffusion = by_component(model, Diffusion, t, x)
        if isinstance(mesh, PanelMesh):
            least = diffusion.reshape(-1, mesh.terms, model.components).min(axis=1)
            diffusion = np.repeat(least, mesh.terms, axis=0)
        rates, damped = smoothing.damping(diffusion)
        # The error of a step is as wide as the diffusion's layer, however narrow the panels are.
        spread = np.sqrt(diffusion.max(axis=1) * (t - birth)) / FINEST_WAVE
        shares = smoothing.entering(np.maximum(widths, spread), t - birth, damped)
        shares *= smoothing.surviving(rates, start, t, growth)
        if model.stops and model.jump_rate == np.inf:
            distances = np.abs(x - model.box[model.boundary.given]).min(axis=1)
            shares *= self.beside_walls(distances + widths)[:, None]
        return np.maximum(shares, LEAST_SHARE), rates


def _cell_widths(mesh: Mesh) -> FloatArray:
    """Return the width of each node's panel, or of its stencil on a grid with a cell per node."""
    (basis,) = cast(ProductMesh, mesh).bases
    widths = np.diff(basis.edges)
    x, cells_per_stencil = mesh.points[:, 0], basis.terms * len(widths) / len(basis.nodes)
    below, above = (
        widths[np.searchsorted(basis.edges[1:-1], x, side)] for side in ("left", "right")
    )
    return np.asarray(np.maximum(below, above) * cells_per_stencil)
