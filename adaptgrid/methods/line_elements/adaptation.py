"""Refinement and coarsening of Galerkin panels by the surplus of u, and of the problem's data."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.smoothness import SMOOTH
from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.mesh import WORTH_COARSENING, PanelMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray
from adaptgrid.problem.inputs import Convolution, Integral
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import Step, inside_step
from adaptgrid.stepping.refinement.sources import Sources
from adaptgrid.stepping.refinement.surplus_adaptation import EXCESS_SHARE, SurplusAdaptation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-14


class PanelAdaptation(SurplusAdaptation):
    """Panels, with thresholds that tighten where the forcing amplifies errors."""

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        amplification = super().amplification(system_on, state, t)
        assert isinstance(state.mesh, PanelMesh)
        sizes = amplification.magnification * np.abs(state.values).max(axis=1)
        factors = np.minimum(amplification.factors, state.mesh.largest_gain(sizes))
        return replace(amplification, factors=factors)

    def displaced(self, arrays: Arrays, then: Arrays, now: Mesh) -> Arrays | None:
        old, new = then["edges"], cast(PanelMesh, now).edges
        if np.array_equal(old, new):
            return arrays
        if len(old) != len(new):
            return None
        return arrays | {"edges": np.interp(arrays["edges"], old, new)}

    def axes(self, mesh: Mesh) -> list[FloatArray]:
        return [mesh.points[:, 0]]

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        return amplification.factors

    def refine_for_repeat(
        self, mesh: ProductMesh, finer: ProductMesh, watched: FloatArray, gains: FloatArray
    ) -> ProductMesh:
        if isinstance(mesh, PanelMesh) and isinstance(finer, PanelMesh) and mesh.halved(finer):
            # The sources are smooth, so u may as well be refined for the same repeat.
            return finer.cut_at(np.setdiff1d(mesh.refine(watched, gains).edges, finer.edges))
        return finer

    def refine_for_obstacle(self, mesh: ProductMesh, t: float, values: FloatArray) -> ProductMesh:
        """Return the mesh that resolves the obstacle on the panels where it rises above u."""
        model = self.model
        if not (model.obstacle and isinstance(mesh, PanelMesh)):
            return mesh
        x = mesh.probes[:, None]
        excess = (model.lower_bound(t, x) - mesh.interpolant(values)(x)).max(axis=1)
        excess *= EXCESS_SHARE * mesh.region.weight(0, mesh.probes, mesh.probes)
        if not len(panels := mesh.panel_of(mesh.probes[excess > mesh.tol])):
            return mesh
        return mesh.resolve(lambda y: np.isin(mesh.panel_of(y), panels) * model.obstacle_data(t, y))

    def next_mesh(
        self, mesh: ProductMesh, watched: FloatArray, gains: FloatArray, before: FloatArray
    ) -> ProductMesh:
        if isinstance(mesh, PanelMesh) and not self.model.homogeneous:
            return mesh.anticipate(watched, gains, before)
        return mesh.coarsen(watched, gains)


@dataclass(eq=False, kw_only=True)
class ElementAdaptation(PanelAdaptation):
    """A mesh that resolves u, except for what a diffusion will have erased by the next kept time.

    Attributes:
        keeps_start: Whether the initial values are themselves wanted.
        growth: The most by which the forcing amplifies errors where u is flat.
        grading: New layers get the panels of this share of their age after the first step.
    """

    layers: Layers
    data: SpatialData
    keeps_start: bool
    growth: float
    grading: float

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        mesh = cast(PanelMesh, coarsest)
        if self.model.indicator:
            mesh = _adopted(
                mesh,
                mesh.resolve(
                    lambda x: np.where(self.model.contains(x)[:, None], self.data.size, 0.0)
                ),
            )
        length = 0.0 if self.keeps_start else self.layers.averaging
        return _adopted(mesh, super().initial_mesh(mesh.with_grid(smoothing=length)))

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        amplification = super().amplification(system_on, state, t)
        lasting = self._relaxation(cast(PanelMesh, state.mesh), state.time, t)
        factors = amplification.factors
        if self.layers.steered.any():
            # At a steep front ∂g/∂u is large, but the flow through it carries an error off.
            factors = np.minimum(factors, max(self.growth, self.least_factor))
        return replace(amplification, factors=factors).weighted(lasting)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        mesh, rough = cast(PanelMesh, state.mesh), np.empty(0)
        born = state.time in self.data.starts and self.layers.diffusive.any()
        if born:
            rough = mesh.edges[self.layers.orders(mesh, state.values) < SMOOTH]
        if self.data.exist:
            data = self.data.function(state, self._data_times(state.time, times))
            mesh = _adopted(mesh, mesh.with_grid(smoothing=self.layers.averaging).resolve(data))
            if born and not self.data.edges_move:  # A source that moves on leaves a mere kink.
                orders = mesh.jumps(data(mesh.points)).orders.min(axis=1)
                rough = np.union1d(rough, mesh.edges[orders == 0])
        if len(rough):
            return self.layers.graded(
                mesh, rough, times[-1], self.grading * (times[-1] - state.time)
            )
        return mesh

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh, end = cast(PanelMesh, state.mesh), times[-1]
        lasting, guided = self._relaxation(mesh, state.time, end), self._guided(mesh, state, end)
        gains = amplification.after(step.values - state.values).factors
        watched = np.hstack(step.columns)
        relaxed = np.tile(self.layers.diffusive, len(step.columns))
        # What does not diffuse keeps its errors.
        weighted = watched / np.where(relaxed, 1.0, lasting[:, None])
        finer: Mesh = _adopted(mesh, guided.refine(weighted, gains))
        if finer is mesh and self._integrates:
            # An integrand's error is averaged as that of a source is.
            widths = np.repeat(np.diff(mesh.edges), mesh.grid.terms)
            factors = gains * np.minimum(widths / (self.layers.averaging + 1e-100), 1.0)
            samples = [(end, step.values)]
            finer = self.resolve_sources(system, samples, replace(amplification, factors=factors))
        if finer is mesh and lasting.min() == 1:
            finer = self.refine_for_shifted_features(
                mesh, replace(state, past=((end, step.values),)), watched
            )
        if finer is mesh:
            finer = self.refine_for_obstacle(mesh, end, step.values)
        finer = _adopted(mesh, finer)
        if len(finer.edges) != len(mesh.edges):
            return finer, True
        if end >= (1 - _SAME_TIME) * self.model.t_end:
            return finer, False
        return self._coarsened(system, guided, state, step.values, gains, lasting, end), False

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        if not t:
            return self.initial_values(new)
        old, new = cast(PanelMesh, old), cast(PanelMesh, new)
        values = _project(old.interpolant(values), new.edges)(new.points)
        return self.model.with_given(t, new, values)

    @property
    def _integrates(self) -> bool:
        return any(isinstance(entry, Convolution | Integral) for entry in self.model.inputs)

    def _data_times(self, start: float, times: list[float]) -> list[float]:
        """Return the times at which the mesh has to resolve the data for a step.

        An edge that moves takes an edge of the mesh along. The two coincide at the last stage of
        the previous step, and a few units of round-off later they would call for slivers.
        """
        if not self.data.edges_move:
            return times
        if start in self.data.starts:
            return times[:1]
        return [float(inside_step(0.0, start, np.ones(1))[0])]

    def _relaxation(self, mesh: PanelMesh, time: float, end: float) -> FloatArray:
        return self.layers.lasting(mesh, time, end, 0.0, self._start(time))

    def _start(self, time: float) -> float:
        return max(start for start in self.data.starts if start <= time)

    def _guided(self, mesh: PanelMesh, state: State, end: float) -> PanelMesh:
        """Return the mesh that grades its cuts for the layers of the present age."""
        known, width = mesh.grid.breakpoints, self.layers.width(end, end - self._start(state.time))
        if self.model.kernels and self.layers.inviscid.any():
            width = min(width, known.layer)
        spreading = bool(self._relaxation(mesh, state.time, end).min() < 1)
        walls = (*known.walls, *(mesh.walls if self.model.indicator else ()))
        return mesh.with_grid(
            breakpoints=replace(known, layer=width, spreading=spreading, walls=walls)
        )

    def _coarsened(
        self,
        system: System,
        guided: PanelMesh,
        state: State,
        values: FloatArray,
        gains: FloatArray,
        lasting: FloatArray,
        end: float,
    ) -> PanelMesh:
        mesh, diffusive, parts = cast(PanelMesh, system.mesh), self.layers.diffusive, []
        averaged = mesh.with_grid(smoothing=self.layers.averaging)
        if diffusive.any():
            parts.append(
                guided.anticipate(values[:, diffusive], gains, state.values[:, diffusive]).edges
            )
        if not diffusive.all():
            parts.append(mesh.needed_edges(values[:, ~diffusive], gains / lasting))
        if self.data.exist:
            data = self.data.function(state, [end])(mesh.points)
            parts.append(averaged.needed_edges(data))
        if self._integrates:
            sources = Sources(system, end, values, self.data.duration).at_nodes()
            parts.append(averaged.needed_edges(sources, gains))
        edges = np.unique(np.concatenate(parts))
        # Two parts may ask for the same new edge but for round-off.
        old = np.isin(edges, mesh.edges)
        edges = mesh.with_edges(edges[old]).cut_at(edges[~old]).edges
        worthwhile = len(edges) < WORTH_COARSENING * len(mesh.edges)
        return (
            mesh.with_edges(edges) if worthwhile or not np.isin(edges, mesh.edges).all() else mesh
        )


def _adopted(mesh: PanelMesh, other: Mesh) -> PanelMesh:
    """Return the mesh with the edges of another, which was adapted by other rules."""
    return mesh.with_edges(cast(PanelMesh, other).edges, exhausted=other.exhausted)


def _project(function: Piecewise, edges: FloatArray) -> Piecewise:
    """Return the L² projection onto the panels between `edges`.

    It keeps the moments of a layer that they do not resolve, which are all that a diffusion keeps.
    """
    terms, cells = function.coefficients.shape[1], np.union1d(function.edges, edges)
    z, weights = legendre.gauss(terms)
    halves = np.diff(cells)[:, None] / 2

    def polynomials(own: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the panel of each cell, and its Legendre polynomials at the cell's nodes."""
        panel = np.searchsorted(own[1:-1], cells[:-1], side="right")
        places = (cells[:-1] - own[panel])[:, None] + halves * (1 + z)
        return panel, legendre.vandermonde(2 * places / np.diff(own)[panel, None] - 1, terms)

    (old, at_old), (new, at_new) = polynomials(function.edges), polynomials(edges)
    values = (halves * weights)[:, :, None] * (at_old @ function.coefficients[old])
    starts = np.searchsorted(new, np.arange(len(edges) - 1))
    moments = np.add.reduceat(at_new.swapaxes(1, 2) @ values, starts)
    norms = (2 * np.arange(terms) + 1) / np.diff(edges)[:, None]
    return Piecewise(edges, moments * norms[:, :, None])
