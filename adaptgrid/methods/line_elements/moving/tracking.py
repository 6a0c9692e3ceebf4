"""Front tracking: the paths of the jumps and kinks of u and of the data, for edges to follow.

Where a component does not diffuse, each of its jumps and kinks travels along a characteristic. An
edge that holds several of them, or that lies on a wall, splits into one edge for each path.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.smoothness import SMOOTH
from adaptgrid.methods.line_elements.layers import by_component
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.methods.line_elements.moving.motion import Motion, least_width
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.integrators.radau import Collocation
from adaptgrid.stepping.state import State

# The iterations for a characteristic. If they do not reach round-off, the step is too long.
_MAX_ITERATIONS = 40

# The kinks that a kernel's edges leave beside a jump are followed for so many jumps of a path.
_KINK_GENERATIONS = 2

# More kinks than these would meet so often that each step is short.
_MOST_KINKS = 12

# An edge is such a kink within so many of the distances at which edges meet, since each meeting
# moves one a little.
_SAME_WIDTHS = 8

# A layer is followed if its narrowest panel has this Péclet number.
_LEAST_PECLET = 5

# It also has to be carried over so many of that panel's widths, and to be as far from a wall.
_LEAST_WIDTHS = 20

# A diffusion is weak if √(DT) is below this share of the domain, so that its layers need panels.
_THIN_SHARE = 0.01

# A jump of the data is followed while it keeps this share of its height from one step's start on.
_PERSISTING_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Fronts:
    """What has to be followed from the start of one step.

    Attributes:
        fixed: The edges that stay in place.
        rough: The edges from which characteristics start.
        jumps: Those of them at which a value jumps.
        breaks: The edges at which data jump that may move, and their `heights`.
        inviscid: Shape (2, edges, q): which components are carried below and above each edge.
        speeds: The same shape: those of the characteristics.
    """

    mesh: PanelMesh
    state: State
    data: SpatialData
    fixed: IntArray
    rough: IntArray
    jumps: BoolArray
    breaks: IntArray
    heights: FloatArray
    inviscid: BoolArray
    speeds: FloatArray

    @classmethod
    def of(cls, state: State, mesh: PanelMesh, data: SpatialData, t: float) -> "Fronts":
        """Find them in the values of `state`, which are on `mesh`, just after the time t."""
        model, count, terms = data.model, len(mesh.edges), mesh.grid.terms
        beside = np.array([[-1], [0]]) + terms * np.arange(count)
        free = model.is_free(mesh.points, mesh.inside)
        exists = (beside >= 0) & (beside < len(free))
        beside %= len(free)
        drift, diffusion = (
            by_component(model, kind, t, mesh.points[beside.ravel()]).reshape(2, count, -1)
            for kind in (Drift, Diffusion)
        )
        # Against an edge that sweeps over the domain, a weak diffusion leaves kinks as they are.
        sweep = data.edges_move * float(np.ptp(model.box)) / model.t_end
        weak = diffusion <= (_THIN_SHARE * sweep) ** 2 * model.t_end
        inviscid = weak & (free[beside] & exists)[:, :, None]
        orders = np.where(inviscid.any(axis=0), mesh.jumps(state.values).orders, SMOOTH).min(axis=1)
        walls = np.isin(mesh.edges, mesh.walls)
        sources: BoolArray = np.zeros(count, dtype=bool)
        heights = np.zeros(count)
        if data.exist:
            found = mesh.jumps(data.function(state, [t])(_inset_nodes(mesh)))
            sources = np.asarray((found.orders < SMOOTH - 1).any(axis=1))
            heights = np.abs(found.heights[0] * (found.orders == 0)).max(axis=1)
        moving = (heights > 0) & ~walls & data.edges_move
        # At a wall the slope always jumps, and only the start of the data sets off a kink there.
        rough = np.where(walls & (not mesh.grid.periodic), orders == 0, orders < SMOOTH)
        if state.time in data.starts:
            rough |= sources | (walls & (not mesh.grid.periodic))
        fixed = walls | (sources & ~moving) | np.isin(mesh.edges, model.box) | ~exists.all(axis=0)
        for offset in _kink_offsets(mesh) if model.kernels else ():
            for wall in mesh.walls if mesh.region.broken or mesh.grid.breakpoints.walls else ():
                fixed |= np.abs(mesh.edges - wall - offset) < least_width(mesh)
        # A thin layer of a diffusion needs one edge to follow it, and the next ones come along.
        speeds = np.abs(drift[1, :-1]) + sweep * weak[1, :-1]
        thin = _thin_layers(mesh, fixed, speeds, diffusion[1, :-1], model.t_end)
        thin &= ~_beside(mesh.edges[moving], mesh)[:, None]
        inviscid[:, :-1] |= thin
        rough[:-1] |= thin.any(axis=1)
        jumps, breaks = (orders == 0)[rough], np.flatnonzero(moving)
        indices = np.flatnonzero(fixed), np.flatnonzero(rough)
        return cls(mesh, state, data, *indices, jumps, breaks, heights[breaks], inviscid, -drift)

    def paths(
        self, scheme: Collocation, times: FloatArray, h: float
    ) -> tuple[IntArray, FloatArray, BoolArray]:
        """Return each path's first edge, its shifts at the `times`, and whether it is the data's.

        The shifts have shape (times, paths). They are NaN for a path that was not found.
        """
        edges = self.mesh.edges
        starts, shifts, jumps = self._characteristics(scheme, times, h)
        parts = [(self.fixed, np.zeros((len(times), len(self.fixed))))]
        if len(self.breaks):
            parts.append((self.breaks, self._data_edges(times) - edges[self.breaks]))
        parts.append((starts, shifts))
        for offset in _kink_offsets(self.mesh):
            distances = np.abs(edges[:, None] - edges[starts] - offset)
            nearest = distances.argmin(axis=0)
            met = jumps & (distances.min(axis=0) < _SAME_WIDTHS * least_width(self.mesh))
            met &= self.inviscid[(shifts[1] > 0).astype(int), nearest].any(axis=1)
            parts.append((nearest[met], shifts[:, met]))
        starts = np.concatenate([own for own, _ in parts])
        of_data = np.arange(len(starts)) < len(self.fixed) + len(self.breaks)
        return starts, np.hstack([own for _, own in parts]), of_data

    def entering(self, motion: Motion, values: FloatArray, times: FloatArray) -> FloatArray:
        """Return the `values` from which the panels start, with what flows into the new ones.

        That is the value of an inlet, or in conservative form the one that keeps the flux.
        """
        model, panels = self.data.model, values.reshape(len(motion.born), self.mesh.terms, -1)
        for panel in np.flatnonzero(motion.born) if model.conservative else ():
            edge, shift = motion.origins[panel], motion.shifts[1, panel : panel + 2].sum()
            side, speeds = int(shift > 0), self.speeds[:, edge]
            reached = self.inviscid[side, edge] & (speeds[side] * shift > 0)
            reached &= np.abs(speeds[side]) * (times[1] - times[0]) > np.abs(shift) / 2
            if edge in (0, len(self.mesh.edges) - 1):
                panels[panel, :, reached & model.boundary.no_flux[0, 1 - side]] = 0.0
            crossed = reached & self.inviscid[1 - side, edge]
            panels[panel][:, crossed] *= speeds[1 - side, crossed] / speeds[side, crossed]
        for robin in model.boundary.robins:
            a, b, g = (part[0] for part in robin(times[0], self.mesh.points[:1]))
            if motion.born[-robin.side]:
                inflow = (b == 0) & (
                    (1 - 2 * robin.side) * self.speeds[1 - robin.side, -robin.side] > 0
                )
                panels[-robin.side][:, inflow] = g[inflow] / a[inflow]
        return panels.reshape(values.shape)

    def _characteristics(
        self, scheme: Collocation, times: FloatArray, h: float
    ) -> tuple[IntArray, FloatArray, BoolArray]:
        """Solve X′ = −b by the step's own collocation, so that no drift is left across the edge."""
        mesh, model = self.mesh, self.data.model
        side, which, component = np.nonzero(self.inviscid[:, self.rough])
        starts, outward = self.rough[which], 2 * side - 1
        # Each stays between two fixed edges, at which the drift may jump.
        above = np.searchsorted(self.fixed, starts + outward / 2)
        low, high = mesh.edges[self.fixed[[above - 1, above]]]
        gaps = 4 * np.spacing(np.maximum(np.maximum(-low, high), np.abs(model.box).max()))
        origin, integral = mesh.edges[starts], h * np.linalg.inv(scheme.derivative)
        shifts, paths = np.zeros((len(times), len(starts))), np.arange(len(starts))
        for _ in range(_MAX_ITERATIONS):
            x = (origin + shifts).clip(low + gaps, high - gaps)[:, :, None]
            drifts = [by_component(model, Drift, t, own) for t, own in zip(times, x, strict=True)]
            moved = -integral @ np.array(drifts)[1:, paths, component]
            settled = (np.abs(moved - shifts[1:]) <= gaps).all()
            shifts[1:] = moved
            if settled:
                break
        else:
            shifts[1:] = np.nan
        # Of the two sides of an edge, a path takes the one into which it heads.
        heads = ~(outward * shifts[1] < 0)
        return starts[heads], shifts[:, heads], self.jumps[which[heads]]

    def _data_edges(self, times: FloatArray) -> FloatArray:
        """Locate each jump of the data at each time, near where it was heading.

        One that heads past a wall or another jump goes straight on, so that the step ends there.
        """
        mesh, edges = self.mesh, self.mesh.edges
        fitter = Fitter(mesh.grid.terms, lambda low, *_: low, mesh.region.gap(0), 0)
        barriers, least = np.union1d(mesh.walls, edges[[0, -1]]), _PERSISTING_SHARE * self.heights
        places = np.tile(edges[self.breaks], (len(times), 1))
        above = np.searchsorted(barriers, places[0])
        first, last = barriers[above - 1] + fitter.gap, barriers[above] - fitter.gap
        ahead, spans = places[0].copy(), np.diff(times, append=times[-1])
        for k, t in enumerate(times[1:], 1):
            bounds = np.concatenate([[-np.inf], (ahead[1:] + ahead[:-1]) / 2, [np.inf]])
            curve = partial(_on_a_line, self.data.function(self.state, [t]))
            low, high = np.clip([bounds[:-1], bounds[1:]], first, last)
            found = fitter.locate(curve, low, high, least)
            crossed = np.pad(np.diff(ahead) < 0, 1)
            gone = (ahead < first) | (ahead > last) | crossed[1:] | crossed[:-1]
            places[k] = np.where(gone, ahead, found)
            if np.isnan(places[k]).any():
                break
            ahead = places[k] + (places[k] - places[k - 1]) * spans[k] / (spans[k - 1] + 1e-300)
        return places


def _inset_nodes(mesh: PanelMesh) -> FloatArray:
    """Return the nodes, clear of each edge: a jump that has met one is not exactly on it."""
    insets = np.minimum(_SAME_WIDTHS * least_width(mesh), np.diff(mesh.edges) / _SAME_WIDTHS)
    low, high = (mesh.edges[:-1] + insets)[:, None], (mesh.edges[1:] - insets)[:, None]
    return mesh.points.reshape(len(insets), -1).clip(low, high).reshape(-1, 1)


def _thin_layers(
    mesh: PanelMesh, fixed: BoolArray, speeds: FloatArray, diffusion: FloatArray, t_end: float
) -> BoolArray:
    """Return for each panel and component whether it is the core of a layer that travels."""
    widths = np.diff(mesh.edges)
    narrowest = widths <= np.minimum(np.roll(widths, 1), np.roll(widths, -1))
    walls = mesh.walls[: 0 if mesh.grid.periodic else None]
    candidates = (narrowest & ~fixed[1:] & ~fixed[:-1] & ~_beside(walls, mesh))[:, None]
    carried = (diffusion > 0) & (speeds * widths[:, None] > _LEAST_PECLET * diffusion)
    return np.asarray(candidates & carried & (_LEAST_WIDTHS * widths[:, None] < speeds * t_end))


def _beside(places: FloatArray, mesh: PanelMesh) -> BoolArray:
    """Return which panels may belong to the boundary layers of walls or edges at the `places`."""
    distances = np.abs(mesh.edges[:-1, None] - places).min(axis=1, initial=np.inf)
    return np.asarray(distances < _LEAST_WIDTHS * np.diff(mesh.edges))


def _on_a_line(function: Sampler, x: FloatArray) -> FloatArray:
    return function(x[:, None])


def _kink_offsets(mesh: PanelMesh) -> FloatArray:
    offsets = np.concatenate([np.empty(0), *mesh.grid.breakpoints.kinks[:_KINK_GENERATIONS]])
    return offsets if len(offsets) <= _MOST_KINKS else offsets[:0]
