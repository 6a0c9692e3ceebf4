"""The initial layers of a diffusion, and how little of their detail it remembers.

A kink or a jump in the data is smoothed at once, in a layer of width √(Dt). Galerkin's method and
Radau's keep the moments of a layer that they do not resolve, so an error on the scale w has shrunk
by a power of w / √(DT) at the time T. The tolerance is relaxed by that power.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.elements.assembly import coefficient
from adaptgrid.elements.smoothness import SMOOTH
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.element_mesh import ElementMesh
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.survey.transport import gradient_jacobian

# The points at which the coefficients and the forcing are sampled, and the shares of the run.
_SAMPLES, _TIME_SHARES = 64, (0.0, 1 / np.pi, 0.9)

# The power. A nonlinear forcing turns an unresolved layer into an error of its width times its
# age. A forcing of the gradient, or a component that does not diffuse, makes that its age alone.
_POWER, _LOWER_POWER = 3, 2

# Cuts beside a kink or a jump, in units of √(Dt). They suit the error function.
_CUTS = np.array([2.5, 5.5, 10.0, 18.0, 45.0])

# Further cuts for short jumps, as shares of the nearest, down to so many spreads of a kernel.
_FINER_CUTS, _SPREADS = 4.0 ** -np.arange(1, 5), 2

# An edge within this share of its distance from the kink serves as well as such a cut.
_CUT_SLACK = 0.3

# The first step is this share of one whose whole layer would be within the tolerance.
_FIRST_SHARE = 0.05

# A boundary layer against the drift is about this many times D / |b| wide.
_BOUNDARY_LAYER = 10

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-12


def by_component(
    model: Model, kind: type[Drift | Diffusion], t: float, x: FloatArray
) -> FloatArray:
    """Return the drift or diffusion, in shape (n, q). It is 0 where u is given."""
    values = np.zeros((len(x), model.components))
    rows = model.contains(x) if model.given else slice(None)
    for k in range(model.components):
        values[rows, k] = coefficient(model, kind, k, t, x[rows])
    return values


@dataclass(frozen=True, eq=False)
class Layers:
    """What is known of a problem's layers before any step.

    Attributes:
        kept: The times at which the solution is wanted.
        diffusive: Which components diffuse anywhere.
        inviscid: Which components fail to diffuse somewhere.
        steered: The components on whose gradient the forcing depends.
        least_diffusion: Of any component in the domain.
        boundary_layer: The narrowest that the drift can make.
        crossing: The shortest time D / b² from which the drift outruns the diffusion.
        rate: The largest ∂g/∂u.
        speed: The largest ∂g/∂u′.
    """

    model: Model
    kept: FloatArray
    diffusive: BoolArray
    inviscid: BoolArray
    steered: BoolArray
    least_diffusion: float
    boundary_layer: float
    crossing: float
    rate: float
    speed: float

    @classmethod
    def of(cls, model: Model, save_times: FloatArray, size: float) -> "Layers":
        x = scattered(model.box, _SAMPLES)
        x = x[model.contains(x)] if model.contains(x).any() else x
        shares = _TIME_SHARES[: 1 if all(term.steady for term in model.terms) else None]
        diffusion, drift = (
            np.vstack([by_component(model, kind, share * model.t_end, x) for share in shares])
            for kind in (Diffusion, Drift)
        )
        widths = diffusion[diffusion > 0] / (np.abs(drift[diffusion > 0]) + 1e-100)
        rate, speeds = 0.0, np.zeros(model.components)
        if model.forcing:
            u, t = model.initial(x), model.t_end * _TIME_SHARES[1]
            u[::2] += size / np.pi
            inputs = np.full((len(x), model.input_columns), size / np.ptp(model.box))
            g = model.unchecked_forcing(t, x, u, inputs)
            rate = float(np.abs(model.jacobian(t, x, u, g, inputs)).sum(axis=2).max())
            if any(isinstance(entry, Gradient) for entry in model.inputs):
                speeds = np.abs(gradient_jacobian(model, t, x, u, inputs)).max(axis=(0, 1))
        return cls(
            model,
            save_times[save_times > 0],
            diffusion.max(axis=0) > 0,
            diffusion.min(axis=0) == 0,
            speeds > 0,
            float(diffusion.min()),
            _BOUNDARY_LAYER * float(widths.min(initial=1e100)),
            float((diffusion[drift != 0] / drift[drift != 0] ** 2).min(initial=np.inf)),
            rate,
            float(speeds.max()),
        )

    @property
    def power(self) -> int:
        lower = self.speed or (self.inviscid.any() and self.model.components > 1)
        return _LOWER_POWER if lower else _POWER

    @property
    def smoothing(self) -> float:
        """A length over which every component is averaged before any kept time."""
        gap = np.diff(self.kept, prepend=0.0).min()
        return float(np.sqrt(self.least_diffusion * self._memory(self.least_diffusion, gap)))

    def relaxation(self, mesh: ElementMesh, start: float, t: float) -> FloatArray:
        """Return the share of an error at each node that lasts, in a layer born at `start`."""
        if not self.diffusive.any():
            return np.ones(len(mesh.points))
        diffusion = by_component(self.model, Diffusion, t, mesh.points)[:, self.diffusive]
        diffusion = diffusion.min(axis=1).reshape(-1, mesh.grid.terms).min(axis=1) + 1e-100
        horizon = self.kept[np.searchsorted(self.kept, t * (1 - _SAME_TIME))] - start
        ages = np.maximum(t - start, (np.diff(mesh.edges) / 2) ** 2 / diffusion)
        shares = np.minimum(ages / self._memory(diffusion, horizon), 1.0) ** (self.power / 2)
        return np.repeat(shares, mesh.grid.terms)

    def width(self, t: float, age: float) -> float:
        """Return the width of the narrowest layer of that age, or infinity if there is none."""
        x = scattered(self.model.box, _SAMPLES)
        diffusion = by_component(self.model, Diffusion, t, x)
        least = diffusion[diffusion > 0].min(initial=np.inf)
        return float(
            min(2 * np.sqrt(least * age), self.boundary_layer if least < np.inf else least)
        )

    def orders(self, mesh: ElementMesh, values: FloatArray) -> FloatArray:
        """Return for each edge the lowest derivative in which a diffusion finds a jump."""
        orders = mesh.jumps(values).orders[:, self.diffusive].min(axis=1, initial=SMOOTH)
        if isinstance(self.model.exterior, NoFlux) and self.diffusive.any():
            orders[[0, -1]] = 1
        elif self.model.given and self.diffusive.any():
            walls = np.isin(mesh.edges, mesh.walls)
            orders[walls] = np.where(orders[walls], SMOOTH - 1, 0)
        return np.asarray(orders, dtype=float)

    def first_dt(self, mesh: ElementMesh, t: float, values: FloatArray, share: float) -> float:
        """Return a step from t after which new layers matter by at most that `share` of |u|."""
        order, horizon = self.orders(mesh, values).min(), self.kept[self.kept > t][0] - t
        diffusion = by_component(self.model, Diffusion, t * (1 + _SAME_TIME), mesh.points).max()
        # At later times a wall or a kink is mostly an old one, which has no new layer.
        if order >= (1 if t else SMOOTH) or not diffusion:
            return np.inf
        dt = self._memory(diffusion, horizon) * min(share, 1.0) ** (2 / (self.power + order))
        return max(float(_FIRST_SHARE * dt), _SAME_TIME * t)

    def graded(self, mesh: ElementMesh, places: FloatArray, t: float, age: float) -> ElementMesh:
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

    def _memory(self, diffusion: FloatArray | float, horizon: float) -> FloatArray:
        """Return for how long the diffusion smooths a layer, before the forcing takes over."""
        linear = min(horizon, 1 / max(self.rate, 1e-100))
        return np.asarray(np.minimum(linear, diffusion / max(self.speed, 1e-100) ** 2))
