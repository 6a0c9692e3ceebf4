"""Steps on fixed panels: a rational exponential if the equation is affine, or else Radau's."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.methods.line_elements.galerkin.system import real_solver
from adaptgrid.methods.line_elements.layers import Layers, by_component
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.methods.line_elements.upwinding import UpwindSystem, check_for_shock
from adaptgrid.numerics.callbacks import is_unread
from adaptgrid.numerics.linalg.rational import ORDER, pade_shift, pade_steps
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step, lobatto_shares
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.amplification import ErrorAmplification

# An affine step is taken in so many equal parts. For data of any roughness, unless they travel, the
# error is below 3e-9 |u| after half of them, and 1e-5 |u| after a quarter.
_PARTS = 16

# The parts double below this tolerance, as a share of |u|.
_DOUBLING_SHARE = 1e-7

# A step that passes kept times has this many times the parts. Among n parts, those nearest to
# Lobatto's nodes interpolate stably up to the degree 2√n.
_DENSE_RATIO = 2

# The mesh has to resolve u at so many equally spaced times of an affine step.
_CHECKED_TIMES = 4

# An affine step may let u grow by e to this power. Too long a step would damp it instead.
_MOST_GROWTH = 4.0

# Round-off in the estimate of its error, in units of that of u.
_ESTIMATE_NOISE = 1000

# Round-off in the matrix of a diffusion, in units of that of its entries.
_MATRIX_NOISE = 64

# In an affine step the drift may carry a layer by so many of its widths.
_LAYER_WIDTHS = 5

# If that takes less than this share of the run, no one mesh can hold the layer's way.
_LEAST_SHARE = 1 / 8

# Nodes that count for less than this in the domain do not limit an affine step.
_RELEVANT = 1e-2

# The details of u at an earlier time count by this power of its share of the time so far.
_FADING = 3

# A step may be this many times the one that was asked for, since steps divide the run evenly.
_SLACK = 1.5

# Boundary data count as constant in a step if they are so at as many times as Radau's stages see.
_BOUNDARY_SAMPLES = 10

_AFFINE = "affine"


@dataclass(frozen=True, eq=False)
class AffineSteps(RadauSteps):
    """Steps of du/dt = J u + c, which take one real factorisation and need no short start.

    Where the equation is not of that form, they are Radau's. Errors count by `Layers.lasting`.

    Attributes:
        size: A typical |u|.
    """

    layers: Layers
    size: float

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        growth, factors = amplification.growth_rate, amplification.factors
        if self.takes_affine_step(system, state.time, end):
            shares = self.layers.lasting(state.mesh, state.time, end, growth)
            weighted = replace(amplification, factors=factors * shares)
            if step := self.affine_step(system, state, end, weighted):
                return step
        shares = self.layers.of_estimate(state.mesh, state.time, end, growth)
        return super().attempt(system, state, end, replace(amplification, factors=factors * shares))

    def first_dt(self, model: Model) -> float:
        """Return the first kept time, since no polynomial in t follows the birth of a layer."""
        return float(self.layers.smoothing.kept[0])

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        if self.may_be_affine:
            return _MOST_GROWTH / max(amplification.growth_rate, 1e-300)
        return super().longest(system, state, amplification)

    @property
    def may_be_affine(self) -> bool:
        model = self.layers.model
        steady = model.steady and (not model.forcing or is_unread(model.forcing.function, 0))
        return steady and self.layers.smoothing.affine and not model.inputs

    def takes_affine_step(self, system: System, start: float, end: float) -> bool:
        """Return whether to try one. Boundary data may switch between steps, as a pulse does."""
        if self.repeats is not None and self.repeats != _AFFINE:
            return False
        if not self.may_be_affine or system.model.autonomous:
            return self.may_be_affine
        times = inside_step(start, end, lobatto_shares(_BOUNDARY_SAMPLES - 1)).tolist()
        first = _boundary_data(system, times[0])
        return all(np.array_equal(_boundary_data(system, t), first) for t in times[:0:-1])

    def affine_step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step | None:
        """Return the step by Padé's approximant, or None if that is not safe."""
        start, kept, free = state.time, self.layers.smoothing.kept, system.free
        parts = _PARTS * (2 if self.tol < _DOUBLING_SHARE * self.size else 1)
        parts *= _DENSE_RATIO if ((kept > start) & (kept < end)).any() else 1
        if (result := self._path(system, state, end, parts)) is None:
            return None
        (path, estimate), times = result, np.linspace(start, end, parts + 1)
        allowed = self.allowed_errors(system, amplification)(path[-1] - state.values)[free, None]
        errors = (estimate / (allowed + _ESTIMATE_NOISE * EPS * abs(path[-1, free]))).max(axis=1)
        nodes = np.unique((parts * lobatto_shares(round(2 * parts**0.5))).round().astype(int))
        slowing = end / start if start else 1.0  # What is left of rough data changes like a power.
        checked = range(parts // _CHECKED_TIMES, parts, parts // _CHECKED_TIMES)
        return Step(
            path[-1],
            float(np.nan_to_num(errors, nan=np.inf).max()),
            ORDER,
            worst_node=int(np.arange(len(state.values))[free][errors.argmax()]),
            polynomial=lambda: NodalPolynomial(times[nodes], path[nodes], slowing=slowing),
            interior=tuple((float(times[k]), path[k]) for k in checked),
            variant=_AFFINE,
        )

    def _path(
        self, system: System, state: State, end: float, parts: int
    ) -> tuple[FloatArray, FloatArray] | None:
        """Return u at the start and after each part, and its last error at the free nodes."""
        h, start, t = end - state.time, state.values.copy(), (state.time + end) / 2
        start[system.given] = system.given_values(t)
        free, outside = system.free, start.copy()
        sizes = np.maximum(np.abs(start[free]).max(axis=1), self.size)
        forcing = AffineMap.of_forcing(system.model, 0.0, system.mesh.points[free], sizes)
        jacobian = replace(system.linearisation(0.0, start), pointwise=forcing.slopes)
        if system.model.jump_rate < np.inf:
            # Rounding the matrix puts a source into its narrowest panel, which then spreads.
            noise = _MATRIX_NOISE * EPS * self.size * (jacobian.norm * h) ** 0.5
            if (noise > self.tol and self.repeats is None) or (
                jacobian.remainder_norm and not jacobian.has_matrix
            ):
                return None
        shift, outside[free] = pade_shift(h / parts), 0.0
        solve, source = real_solver(jacobian, shift), system.slope(t, outside)
        values, estimate = pade_steps(solve, shift, start[free], parts, source)
        path = np.repeat(start[None], parts + 1, axis=0)
        path[1:, free] = values
        affine = forcing.holds_at(*path[:: parts // _CHECKED_TIMES, free])
        return (path, estimate) if affine else None


@dataclass(frozen=True, eq=False)
class LayerSteps(AffineSteps):
    """The same under a finite rate, where a drift may carry the layers of a diffusion away.

    `amplification` already holds the shares that last.
    """

    data: SpatialData

    def first_dt(self, model: Model) -> float:
        diffusive = self.layers.diffusive.any()
        return super().first_dt(model) if diffusive else RadauSteps.first_dt(self, model)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h = end - state.time
        if isinstance(system, UpwindSystem):
            mesh = cast(PanelMesh, state.mesh)
            check_for_shock(system, mesh, self.layers, state.time, state.values)
        affine, age = self.takes_affine_step(system, state.time, end), self._age(state.time)
        if self.repeats is not None:
            step = affine and self.affine_step(system, state, end, amplification)
            return step or RadauSteps.attempt(self, system, state, end, amplification)
        if affine and (longest := self._longest_affine(system, age)):
            if h > _SLACK * longest:
                return Step.too_long(state, longest)
            if step := self.affine_step(system, state, end, amplification):
                longest = min(longest, self.longest(system, state, amplification))
                return replace(self._faded(step, state.time - age, end), longest=longest)
        if h > _SLACK * (dt := self.layer_dt(state)):
            return Step.too_long(state, dt)
        return RadauSteps.attempt(self, system, state, end, amplification)

    def layer_dt(self, state: State) -> float:
        """Return the longest step that suits the layers which are born at this time, if any."""
        if state.time not in self.data.starts:
            return np.inf
        mesh = cast(PanelMesh, state.mesh)
        return self.layers.first_dt(mesh, state.time, state.values, self.tol / self.size)

    def _age(self, t: float) -> float:
        """Return the time since the data last switched."""
        return t - max(start for start in self.data.starts if start <= t)

    @staticmethod
    def _faded(step: Step, born: float, end: float) -> Step:
        """Return the step with u at earlier times weighted by what is left of its details."""
        indicators = tuple(
            ((t - born) / (end - born)) ** _FADING * values for t, values in step.interior
        )
        return replace(step, interior=(), indicators=indicators)

    def _longest_affine(self, system: System, t: float) -> float:
        """Return the longest step in which one mesh holds the layers' way, or 0 if it is short."""
        model, x = system.model, system.mesh.points[system.discretisation.relevance > _RELEVANT]
        drift, diffusion = (by_component(model, kind, 0.0, x) for kind in (Drift, Diffusion))
        crossing = (2 * diffusion[drift != 0] / drift[drift != 0] ** 2).min(initial=np.inf)
        longest = float(_LAYER_WIDTHS**2 * crossing)
        if longest < _LEAST_SHARE * model.t_end:
            return 0.0
        return max(longest, _LAYER_WIDTHS * float(np.sqrt(crossing * (t + 1e-100))))


def _boundary_data(system: System, t: float) -> FloatArray:
    return np.vstack([system.given_values(t), system.boundary_sources(t)])
