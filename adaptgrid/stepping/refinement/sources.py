"""What is about to enter u, as a function of x for a mesh to resolve."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.integrals.inputs.operators import IntegralOperator
from adaptgrid.integrals.inputs.projection import ProjectedInput, ProjectedIntegrand
from adaptgrid.integrals.operator import InputOperator
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import HUGE, FloatArray, Sampler
from adaptgrid.stepping.system import System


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
            rows = model.contains(x) if model.given else np.ones(len(x), bool)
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
