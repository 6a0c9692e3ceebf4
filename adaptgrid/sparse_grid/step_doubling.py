"""Automatic steps from conditional expectations alone: step doubling of the trapezoidal rule.

One step is compared with two of half its length, which estimates the error of the splitting and of
the weak step along with that of the forcing. Richardson's extrapolation then removes it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model, failure
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.algorithm import theta_step
from adaptgrid.sparse_grid.grid.nodes import SparseNodes
from adaptgrid.stepping.integrator import Integrator, NodalPolynomial, Step, inside_step
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.stepping.scheme import Equation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.reach import outer_box

# The local error of the trapezoidal rule is O(h³).
_ERROR_ORDER = 3

# The first step, as a share of the end time. A rejection costs less than the steps it would save.
_FIRST_SHARE = 1 / 4

# The points at which a mean is taken, in the domain and as many again in the whole region.
_SAMPLES = 1024

# The two results also differ by their errors of interpolation, which no shorter step removes. So
# this share of the mesh's own estimate of those is allowed on top.
_INTERPOLATION_SHARE = 1 / 8

# The share of the allowed error that an implicit solve may leave.
_ITERATION_SHARE = 1 / 4

# A step is at most this many e-folding times of the forcing: at 2 the trapezoidal rule has a pole.
_GROWTH_TIMES = 1.0

# The extrapolation is faded out where the step is this many relaxation times of the forcing. It
# would multiply a stiff component by 5/3.
_STIFF_TIMES = 4.0

# With no diffusion, an implicit solve that fails on this share of the time so far has met a shock.
_SHOCK_SHARE = 1 / 50


@dataclass(frozen=True, eq=False)
class SingleSteps(Integrator):
    """One expectation from each stop to the next, for a problem where that has no error in time."""

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        return Step(system.expectation(state.values, state.time, end - state.time))


@dataclass(frozen=True, eq=False)
class DoubledSteps(Integrator):
    """Steps to a local error of `tol` in that `norm`."""

    tol: float
    norm: ErrorNorm

    def first_dt(self, model: Model) -> float:
        return _FIRST_SHARE * model.t_end

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return _GROWTH_TIMES / max(amplification.growth_rate, 1e-300)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        start, u, h = state.time, state.values, end - state.time
        trapezoidal_step = partial(_trapezoidal_step, system, _ITERATION_SHARE * self.tol)
        try:
            whole = trapezoidal_step(start, u, end, u)
            middle = trapezoidal_step(start, u, start + h / 2, (u + whole) / 2)
            halves = trapezoidal_step(start + h / 2, middle, end, whole)
        except ConvergenceError:
            if h < _SHOCK_SHARE * start:
                _check_for_a_shock(system, start, u)
            return Step(u, np.inf, _ERROR_ORDER)
        error = (halves - whole) / 3
        ratio = self._error_ratio(system, error, halves, end)
        if not self.accepts(ratio):
            worst = int(np.nan_to_num(np.abs(error).max(axis=1)).argmax())
            return Step(u, ratio, _ERROR_ORDER, worst_node=worst)
        if system.model.forcing:
            stiffness = np.abs(system.linearisation(end, halves).pointwise).sum(axis=2).max(axis=1)
            error[system.free] /= 1 + (h * stiffness[:, None] / _STIFF_TIMES) ** 2
        path = np.array([u, middle + error / 2, halves + error])
        polynomial = partial(NodalPolynomial.over, start, end, np.array([0.0, 0.5, 1.0]), path)
        return Step(path[-1], ratio, _ERROR_ORDER, polynomial=polynomial, midpoint=middle)

    def _error_ratio(
        self, system: System, error: FloatArray, values: FloatArray, end: float
    ) -> float:
        """Return the error as a multiple of the allowed one."""
        assert isinstance(system.mesh, SparseNodes | TensorMesh)
        if not np.isfinite(error).all():
            return np.inf
        sizes = self.sizes(
            system, np.hstack([error, system.mesh.interpolation_errors(values)]), end
        )
        return float(max(size / (self.tol + _INTERPOLATION_SHARE * noise) for size, noise in sizes))

    def sizes(self, system: System, both: FloatArray, end: float) -> list[FloatArray]:
        """Return each norm of the errors of a step to `end` and of the mesh, side by side."""
        mesh, region = system.mesh, system.discretisation.region
        boxes = [region.box] if region.broken else [region.box, outer_box(region)]
        x = np.concatenate([scattered(box, _SAMPLES) for box in boxes])
        weights = np.prod([region.weight(axis, y, y) for axis, y in enumerate(x.T)], axis=0)
        samples = np.abs(mesh.interpolant(both)(x)).reshape(len(x), 2, -1).max(axis=2)
        sizes = [weights @ samples / weights.sum()]
        if self.norm == "max":
            nodal = np.abs(both).reshape(len(both), 2, -1).max(axis=2)
            relevance = mesh.inside if region.broken else system.discretisation.relevance
            sizes.append((relevance[:, None] * nodal).max(axis=0))
        return sizes


def _check_for_a_shock(system: System, t: float, u: FloatArray) -> None:
    """End a run in which the forcing of a gradient has no diffusion to keep it bounded."""
    model, inputs = system.model, system.inputs(t, u)
    diffuses = any(isinstance(term, Diffusion) for term in model.terms)
    if inputs is None or diffuses or not any(isinstance(e, Gradient) for e in model.inputs):
        return
    place = system.mesh.points[np.abs(inputs).max(axis=1).argmax()]
    advice = "A shock may have formed; add a `diffusion`, or end earlier."
    raise failure("the gradient is too steep for the implicit step", t, place, advice)


def _trapezoidal_step(
    system: System, tol: float, start: float, u: FloatArray, end: float, guess: FloatArray
) -> FloatArray:
    """Take the step of `Theta`, with the forcing of the inner side where it switches at an end."""
    first, last = inside_step(start, end, np.array([0.0, 1.0])).tolist()
    return theta_step(Equation(system, last, tol), first, u, last, 0.5, guess=guess)
