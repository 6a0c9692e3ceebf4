"""What is about to enter u, for a mesh to resolve: the sources, and shifted copies of u."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.inputs.operators import IntegralOperator
from adaptgrid.integrals.inputs.projection import ProjectedInput, ProjectedIntegrand
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.weights import jump_matrix, line_basis
from adaptgrid.integrals.operator import InputOperator
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import HUGE, BoolArray, FloatArray, Sampler
from adaptgrid.stepping.system import System

# Only the highest so many peaks are followed, or the probing would cost more than the step.
_MOST_PEAKS = 16

# For the same reason the probes are thinned to so many.
_MOST_PROBES = 2_000

# A peak of less probability shifts nothing above round-off.
_LEAST_MASS = 1e-14

# A peak shifts a feature clear of itself from this many of its widths off 0.
_WIDTHS_APART = 2

# The same in several dimensions, in standard deviations.
_DEVIATIONS_APART = 3

# In several dimensions a copy is not smoothed by the kernel, so it is only resolved far enough to
# be found: at this share of its height.
_UNSMOOTHED_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class _Integrand:
    """G, and the factor by which an error in each of its columns enters u.

    Attributes:
        box: Where G is integrated. Beyond it, G is taken at the nearest place.
    """

    function: Callback
    factors: FloatArray
    box: FloatArray

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        values = self.function.unchecked(x.clip(*self.box.T), t, u)
        return self.factors * np.where(np.abs(values) < HUGE, values, 0.0)


@dataclass(frozen=True, eq=False)
class _BrokenIntegrand:
    """G, less the breaks that its `projection` at the nodal values `u` has taken care of."""

    whole: _Integrand
    projection: ProjectedIntegrand
    u: FloatArray

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        mesh, panels, values = self.projection.mesh, self.projection.panels, self.whole(t, x, u)
        # A panel with a break shows a polynomial with the surplus of its pieces.
        tails = np.zeros((len(mesh.edges) - 1, mesh.terms, values.shape[1]))
        tails[panels, -1] = self.whole.factors * self.projection.surpluses
        broken = np.isin(mesh.panel_of(x[:, 0]), panels)
        values[broken] = Piecewise(mesh.edges, tails)(x[broken])
        # At a constant u, G shows its detail in y on those panels too.
        levels = (np.broadcast_to(level, u.shape) for level in (self.u.min(0), self.u.max(0)))
        return np.hstack([values, *(self.whole(t, x, level) for level in levels)])


class Sources:
    """The forcing times the `duration` for which it accumulates, and the integrands of its inputs.

    Attributes:
        arguments: u and the inputs at the nodes, side by side.
    """

    def __init__(self, system: System, t: float, values: FloatArray, duration: float) -> None:
        self._system, self._model, self._t, self._duration = system, system.model, t, duration
        self._integrands: list[_Integrand | _BrokenIntegrand] = []
        self._integrals: list[tuple[slice, Sampler]] = []
        inputs = system.inputs(t, values)
        self.arguments = values if inputs is None else np.hstack([values, inputs])
        if inputs is not None:
            self._add_inputs(values, inputs)

    def at_nodes(self) -> FloatArray:
        return self._columns(self._system.mesh.points, self.arguments)

    def __call__(self, x: FloatArray, arguments: FloatArray) -> FloatArray:
        """Return the sources at x, from the interpolant of `arguments` there."""
        if self._integrals:
            # A weight or a limit can have detail in x that no nodal value shows yet.
            model, arguments = self._model, arguments.copy()
            rows = model.is_free(x)
            for columns, integral in self._integrals if rows.any() else ():
                arguments[rows, columns] = integral(x[rows])
        return self._columns(x, arguments)

    def _columns(self, x: FloatArray, arguments: FloatArray) -> FloatArray:
        u, inputs = np.hsplit(arguments, [self._model.components])
        columns = [self._model.sources(self._t, x, u, self._duration, inputs)]
        return np.hstack([*columns, *(integrand(self._t, x, u) for integrand in self._integrands)])

    def _add_inputs(self, values: FloatArray, inputs: FloatArray) -> None:
        system, model, t = self._system, self._model, self._t
        x, free, slopes = system.mesh.points, system.free, np.zeros(self.arguments.shape[1])
        if any(model.integrands):
            point = t, x[free], values[free]
            g = model.unchecked_forcing(*point, inputs[free])
            jacobian = model.input_jacobian(*point, g, inputs[free])
            slopes[model.components :] = np.abs(jacobian).max(axis=(0, 1))
        ends = np.cumsum([model.components, *map(math.prod, model.input_shapes)])
        for entry, start, stop in zip(system.input_operators, ends, ends[1:], strict=False):
            self._add_input(entry, values, slice(start, stop), slopes[start:stop])

    def _add_input(
        self, entry: InputOperator, values: FloatArray, columns: slice, slopes: FloatArray
    ) -> None:
        model, t, x = self._model, self._t, self._system.mesh.points
        projection = entry.projection(t, values) if isinstance(entry, ProjectedInput) else None
        if projection:
            # The integral's kinks move with the breaks, so u is smoother, and shows what remains.
            self.arguments[:, columns] = self.arguments[:, columns].mean(axis=0)
        box = np.tile([-np.inf, np.inf], (model.dim, 1))
        for _, operator in entry.operators[0](t).summands:
            if isinstance(operator, IntegralOperator):
                box = model.box
                operand = projection.levelled() if projection else entry.operand(t, x, values)
                if integral := operator.between_nodes(operand):
                    self._integrals.append((columns, integral))
            if entry.integrand:
                whole = _Integrand(entry.integrand, self._duration * operator.norm * slopes, box)
                self._integrands.append(
                    _BrokenIntegrand(whole, projection, values) if projection else whole
                )


class ShiftedFeatures:
    """The shifts that one kernel, or the weight of one convolution, makes.

    A narrow peak of it copies a narrow feature of u elsewhere. The copy can fall between the nodes
    of a coarse cell, where no surplus sees it. But its place is known: that of the feature, less
    that of the peak.
    """

    def __init__(self, measure: SignedMeasure, extension: Extension) -> None:
        self._measure, self._extension = measure, extension
        if len(measure.support) == 1:
            self._offsets, self._widths, self._distinct = _peaks(self._measure.line)
            self._refine = self._by_exact_jump
        else:
            self._offsets, self._refine = _mean_jumps(self._measure), self._by_translation

    def refine(self, mesh: ProductMesh, values: FloatArray, duration: float) -> ProductMesh:
        """Return the mesh refined to hold the copies of `values` that arise within `duration`."""
        if not len(self._offsets):
            return mesh
        return self._refine(mesh, min(1.0, self._measure.norm * duration) * values)

    def _by_translation(self, mesh: ProductMesh, values: FloatArray) -> ProductMesh:
        function, place = mesh.interpolant(_UNSMOOTHED_SHARE * values), self._extension.points
        return mesh.resolve(lambda x: np.hstack([function(place(x + e)) for e in self._offsets]))

    def _by_exact_jump(self, mesh: ProductMesh, values: FloatArray) -> ProductMesh:
        basis = line_basis(mesh)
        edges, widths = basis.edges, np.diff(basis.edges)
        x = self._extension.points((edges[:-1] + widths / 2)[:, None] - self._offsets.T)
        cell = np.clip(np.searchsorted(edges, x) - 1, 0, len(widths) - 1)
        # A cell sees a copy that is as wide as about four of its nodes' spacings.
        hidden = widths[cell] > (1 + basis.terms / 4) * np.maximum(widths[:, None], self._widths)
        if isinstance(mesh, DiscontinuousMesh):
            hidden &= self._distinct
        probes = np.unique(x[hidden & (x > edges[0]) & (x < edges[-1])])
        if not len(probes):
            return mesh
        coefficients = mesh.coefficients(values)
        line, basis = self._extension.along(0, self._measure.line, basis)
        probes = probes[:: 1 + len(probes) // _MOST_PROBES, None]
        return mesh.resolve(lambda x: jump_matrix(line, basis, x[:, 0]) @ coefficients, probes)


@lru_cache(maxsize=8)
def _peaks(line: PiecewiseDensity) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the peaks of a density that stand apart from 0, their widths, and which are distinct.

    The others are among the many ripples of a noisy table, whose copies no panel can miss.
    """
    widths = np.diff(line.edges)
    heights = np.concatenate([[0.0], line.masses / widths, [0.0]])
    tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    tops = tops[line.masses[tops] > _LEAST_MASS]
    if not len(tops):
        return np.empty((0, 1)), np.empty(0), np.empty(0, bool)
    offsets = line.edges[tops] + widths[tops] / 2
    # Panels shrink towards a kink or a pole, so a peak is as wide as its upper half is.
    nearest = np.searchsorted(tops[:-1] + np.diff(tops) / 2, np.arange(len(widths)))
    upper = heights[1:-1] >= heights[1 + tops][nearest] / 2
    spans = np.bincount(nearest, widths * upper, len(tops)).astype(float)
    apart = np.flatnonzero(np.abs(offsets) > _WIDTHS_APART * spans)
    apart = apart[np.argsort(-heights[1 + tops[apart]], kind="stable")[:_MOST_PEAKS]]
    distinct = (np.bincount(nearest, ~upper, len(tops)) > 0) | (len(tops) <= _MOST_PEAKS)
    return offsets[apart, None], spans[apart], distinct[apart]


def _mean_jumps(measure: SignedMeasure) -> FloatArray:
    """Return the mean jumps of those of a kernel's parts that stand apart from 0."""
    dim, shifts = len(measure.support), []
    for _, law in measure.parts:
        marginals = [law.marginal(axis) for axis in range(dim)]
        mean = np.array([offsets @ weights for offsets, weights in marginals])
        squares = np.array([offsets**2 @ weights for offsets, weights in marginals])
        deviation = np.sqrt(np.maximum(squares - mean**2, 0.0))
        if (np.abs(mean) > _DEVIATIONS_APART * deviation).any():
            shifts.append(mean)
    return np.reshape(shifts, (-1, dim))
