"""High-order panels on a line, whose edges lie on the jumps and kinks of u."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adaptgrid.elements.smoothness import Discontinuities
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.methods.line_elements.breakpoints import BreakpointPredictor
from adaptgrid.methods.line_elements.panel_weights import PanelWeights, panel_weights
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.fitting import Allowance, Fitter, surplus
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import EPS, Arrays, BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.survey.kinks import KinkFitter
from adaptgrid.survey.probes import probes_of

# The first panels outside the domain widen by this factor, since they matter less and less.
_MARGIN_RATIO = 3.0

# A margin is at least this many gaps wide, which leaves room for the nodes of a few panels.
_NARROWEST_MARGIN = 4096

#: New operators cost more than a few spare panels do, so a mesh is coarsened only to this share.
WORTH_COARSENING = 0.85

# Panels merge at this share of the tolerance: far enough below it not to be split again.
_MERGING_SHARE = 0.1

# A snapshot merges them at this share, to spare the derivative.
_SNAPSHOT_SHARE = 1e-3

# Round-off in the values, in units of that of u.
_VALUE_NOISE = 100

# Round-off in x on its way through the user's functions, in units of that of x.
_POINT_NOISE = 4

# Below this gain, a threshold stays above that round-off at all but the tightest tolerances.
_LARGE_GAIN = 1e4

# A surplus that grew by r > GROWING in a step is expected to grow by SAFETY · min(r², MOST_GROWTH)
# in the next. Below this it is steady but for noise.
_GROWING = 1.2

# A faster growth is that of a front which has just entered the panel.
_MOST_GROWTH = 300

# As measured on fronts, this leaves one step in eight to be repeated.
_SAFETY = 5


@dataclass(frozen=True, eq=False)
class Panels:
    """Panels of `terms` nodes each, split and merged until the surplus is about `tol`.

    Attributes:
        breakpoints: What is to be expected beside a jump.
        largest_error: The largest error allowed anywhere, however far outside the domain.
        contains: Which points of the domain count as inside, if not all of them do.
        free: At which points u is unknown, if it is given at others.
        smoothing: A length over which errors are averaged. A narrower panel is allowed more.
        compact: Whether snapshots merge their spare panels. A run that is only a check need not.
    """

    tol: float
    terms: int
    max_points: int
    breakpoints: BreakpointPredictor
    largest_error: float = np.inf
    periodic: bool = False
    contains: Callable[[FloatArray], BoolArray] | None = None
    smoothing: float = 0.0
    compact: bool = field(default=True, kw_only=True)
    free: Callable[[FloatArray], BoolArray] | None = field(default=None, kw_only=True)

    @cached_property
    def latest_weights(self) -> dict[object, PanelWeights]:
        """Those of the last mesh for each kernel, which the next mesh updates."""
        return {}

    def mesh(self, region: Region) -> "PanelMesh":
        (low, high), (below, above) = region.box[0], region.margins[0]
        least = _NARROWEST_MARGIN * region.gap(0)
        sides = []
        for falloff in (below, above):
            reach = max(falloff.reach, least) if falloff.reach else 0.0
            distances = (high - low) / 2 * _MARGIN_RATIO ** np.arange(80)
            sides.append(np.append(distances[distances < 2 * reach / _MARGIN_RATIO], reach))
        edges = np.unique(np.concatenate([low - sides[0], [low, high], high + sides[1]]))
        return PanelMesh(self, region, edges, probes_of(region)[:, 0])

    def restore(self, region: Region, arrays: Arrays) -> "PanelMesh":
        return PanelMesh(
            self, region, arrays["edges"], probes_of(region)[:, 0], bool(arrays["exhausted"])
        )


@dataclass(frozen=True, eq=False)
class PanelMesh(DiscontinuousMesh):
    """The panels between `edges`. The ends of the domain are always among the edges."""

    grid: Panels
    region: Region
    edges: FloatArray
    probes: FloatArray
    exhausted: bool = False

    @cached_property
    def points(self) -> FloatArray:
        return self._fitter().nodes(self.edges[:-1], self.edges[1:]).reshape(-1, 1)

    @cached_property
    def inside(self) -> BoolArray:
        return (self.grid.contains or self.region.contains)(self.points)

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        stencils = self.indices.reshape(-1, self.grid.terms)
        return (Basis.lagrange(self.points[:, 0], self.edges, stencils),)

    @property
    def indices(self) -> IntArray:
        return np.arange(len(self.points))[:, None]

    @property
    def terms(self) -> int:
        return self.grid.terms

    @property
    def tol(self) -> float:
        return self.grid.tol

    @property
    def walls(self) -> FloatArray:
        """The edges at which the unknown values end: at given ones, or with the mesh."""
        if self.grid.free is None:
            return self.edges[[0, -1]]
        free = np.pad(self.grid.free(self.points[:: self.grid.terms]), 1)
        return np.asarray(self.edges[free[1:] != free[:-1]])

    def jump_weights(
        self, line: PiecewiseDensity, x: FloatArray, extension: Extension
    ) -> FloatArray:
        latest, key = (
            self.grid.latest_weights,
            (line, self.region, extension.closed, extension.periodic),
        )
        latest[key] = panel_weights(line, self, x, extension, latest.get(key))
        return latest[key].entries

    def coefficients(self, values: FloatArray) -> FloatArray:
        return values

    def interpolant(self, values: FloatArray) -> Piecewise:
        return self.bases[0].combine(values)

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "PanelMesh":
        chosen = self.probes if probes is None else probes[:, 0]
        if gain is not None and gain.max() > _LARGE_GAIN:
            # The function comes from an interpolant, whose round-off is that of a whole panel.
            gain = np.minimum(gain, self.largest_gain(np.abs(function(self.points)).max(axis=1)))
        fitter = self._fitter(gain)
        fit, complete = fitter.fit(lambda x: function(x[:, None]), self.edges, chosen)
        mesh = self.with_edges(fit.edges, exhausted=not complete)
        if mesh is self or not complete:
            return mesh
        new = mesh.discontinuities(fit(mesh.points))
        new = new[self.edges[self.panel_of(new)] != new]
        return mesh.with_edges(self.grid.breakpoints.predict(fitter, mesh.edges, new))

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "PanelMesh":
        fitter, low, high = self._fitter(gain), self.edges[:-1], self.edges[1:]
        by_panel = values.reshape(len(low), self.grid.terms, -1)
        excess = surplus(self.interpolant(values).coefficients) / fitter.allowed(
            low, high, by_panel
        )
        panels = np.flatnonzero((excess > 1) & fitter.divisible(low, high))
        if not len(panels):
            return self
        sources = self.discontinuities(values)
        if self.region.broken:
            sources = np.union1d(sources, self.region.box[0])
        panels = panels[np.argsort(-excess[panels], kind="stable")]
        cuts = self.grid.breakpoints.cuts(fitter, self.edges, panels, sources)
        room = max(fitter.limit - len(low), 0)
        return self.with_edges(np.union1d(self.edges, cuts[:room]), exhausted=len(cuts) > room)

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "PanelMesh":
        fitter = self._fitter(gain, _MERGING_SHARE)
        edges = fitter.merge(self.interpolant(values), self.region.box[0])
        roomy = self.grid.breakpoints.make_room(fitter, edges)
        worthwhile = len(roomy) > len(edges) or len(edges) < WORTH_COARSENING * len(self.edges)
        return self.with_edges(roomy) if worthwhile else self

    def needed_edges(self, values: FloatArray, gain: FloatArray | None = None) -> FloatArray:
        """Return the edges without which the values would not be resolved."""
        fitter = self._fitter(gain, _MERGING_SHARE)
        return fitter.merge(self.interpolant(values), self.region.box[0])

    def jumps(self, values: FloatArray) -> Discontinuities:
        """Return the jumps of the values and of their derivatives at the edges."""
        least = self.grid.tol / self.region.weight(0, self.edges[:-1], self.edges[1:])
        least = np.minimum(least, self.grid.largest_error)
        return Discontinuities.of(self.interpolant(values), least, periodic=self.grid.periodic)

    def discontinuities(self, values: FloatArray) -> FloatArray:
        """Return the inner edges at which the values jump."""
        return np.asarray(self.edges[1:-1][self.jumps(values).orders[1:-1].min(axis=1) == 0])

    def largest_gain(self, sizes: FloatArray) -> FloatArray:
        """Return the gain at which the threshold meets the round-off of values of these sizes."""
        largest = sizes.reshape(-1, self.grid.terms).max(axis=1)
        gains = self.grid.tol / (_VALUE_NOISE * EPS * largest + 1e-100)
        return np.repeat(gains.clip(1.0), self.grid.terms)

    def panel_of(self, x: FloatArray) -> IntArray:
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def cut_at(self, places: FloatArray) -> "PanelMesh":
        """Return the mesh with an edge at each of the places that leaves room for two panels."""
        places = np.unique(places)
        panels, previous = self.panel_of(places), np.append(-np.inf, places)[:-1]
        low, high = np.maximum(self.edges[panels], previous), self.edges[panels + 1]
        clear = self._fitter().clear(places, low, high)
        return self.with_edges(np.union1d(self.edges, places[clear]))

    def halved(self, finer: "PanelMesh") -> bool:
        """Return whether `finer` differs by no more than cuts in the middle of some panels."""
        middles = self.edges[:-1] + np.diff(self.edges) / 2
        return bool(np.isin(finer.edges, np.append(self.edges, middles)).all())

    def anticipate(self, values: FloatArray, gain: FloatArray, before: FloatArray) -> "PanelMesh":
        """Return the mesh for the next step, if the surpluses grow in it as they did in the last.

        That step started from `before`, and ended with the first columns of `values`.
        """
        now, then = (
            surplus(self.interpolant(u).coefficients)
            for u in (values[:, : before.shape[1]], before)
        )
        growth = np.minimum(now, _MOST_GROWTH * then) / (then + 1e-300)
        expected = np.where(growth > _GROWING, _SAFETY * np.minimum(growth**2, _MOST_GROWTH), 1.0)
        gain = gain * np.repeat(expected, self.grid.terms)
        cuts = np.setdiff1d(self.refine(values, gain).edges, self.edges)
        split = np.searchsorted(self.edges, cuts)
        kept = self.coarsen(values, gain).edges
        return self.with_edges(
            np.unique(np.concatenate([kept, cuts, *self.edges[[split - 1, split]]]))
        )

    def snapshot(self, values: FloatArray) -> Snapshot:
        (low, high), fitter = self.region.box[0], self._fitter(share=_SNAPSHOT_SHARE)
        within = self.region.contains(self.points[:: self.grid.terms])
        jumps = self.discontinuities(values)
        edges = self.edges[(self.edges >= low) & (self.edges <= high)]
        whole = Piecewise(edges, self.interpolant(values).coefficients[within])
        if self.grid.compact:
            edges = fitter.merge(whole, np.empty(0))
        coefficients, by_panel = fitter.sample(whole, edges[:-1], edges[1:])
        points = fitter.nodes(edges[:-1], edges[1:])
        spacing = np.repeat(np.diff(edges), self.grid.terms) / (self.grid.terms - 1)
        return Snapshot(
            Piecewise(edges, coefficients),
            points.reshape(-1, 1),
            by_panel.reshape(points.size, -1),
            np.log2((high - low) / spacing).round().astype(np.int64),
            jumps[(jumps > low) & (jumps < high)],
        )

    def arrays(self) -> Arrays:
        return {"edges": self.edges, "exhausted": np.array(self.exhausted)}

    def with_edges(self, edges: FloatArray, *, exhausted: bool = False) -> "PanelMesh":
        if np.array_equal(edges, self.edges) and exhausted <= self.exhausted:
            return self
        return PanelMesh(self.grid, self.region, edges, self.probes, exhausted or self.exhausted)

    def with_grid(self, **changes: Any) -> "PanelMesh":
        """Return the same panels, to be adapted by other rules."""
        mesh = replace(self, grid=replace(self.grid, **changes))
        vars(mesh).update(points=self.points, bases=self.bases)
        return mesh

    def _fitter(self, gain: FloatArray | None = None, share: float = 1.0) -> Fitter:
        terms = self.grid.terms
        limit = self.grid.max_points // terms
        return KinkFitter(terms, self._allowance(gain, share), self.region.gap(0), limit)

    def _allowance(self, gain: FloatArray | None, share: float) -> Allowance:
        def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
            error = np.minimum(
                self.grid.tol / self.region.weight(0, low, high), self.grid.largest_error
            )
            if gain is not None:
                first = np.searchsorted(self.edges, low, side="right") - 1
                spans = np.column_stack([first, np.searchsorted(self.edges, high)]).ravel()
                error /= np.maximum.reduceat(np.append(gain, 0.0), self.grid.terms * spans)[::2]
            top, bottom = values.max(axis=1), values.min(axis=1)
            slope = (top - bottom).max(axis=1) / (high - low)
            noise = _VALUE_NOISE * np.maximum(top, -bottom).max(axis=1)
            noise += _POINT_NOISE * np.maximum(high, -low) * slope
            averaged = np.maximum(self.grid.smoothing / (high - low), 1.0)
            return np.asarray((share * error + EPS * noise) * averaged)

        return allowed
