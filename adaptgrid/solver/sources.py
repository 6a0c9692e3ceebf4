"""What is about to enter u, as a function of x for a mesh to resolve."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.core.callbacks import Callback
from adaptgrid.core.types import HUGE, FloatArray, Sampler
from adaptgrid.operators.integrals.operators import IntegralOperator
from adaptgrid.operators.integrals.projection import ProjectedInput
from adaptgrid.operators.system import System


@dataclass(frozen=True, eq=False)
class _Integrand:
    """G, and the factor by which an error in each of its columns enters u.

    Attributes:
        box: Where G is integrated. Beyond it, G is taken at the nearest place.
    """

    function: Callback
    factors: FloatArray
    box: FloatArray


class Sources:
    """The forcing times the `duration` for which it accumulates, and the integrands of its inputs.

    Attributes:
        arguments: u and the inputs at the nodes, side by side.
    """

    def __init__(self, system: System, t: float, values: FloatArray, duration: float) -> None:
        self._system, self._model, self._t, self._duration = system, system.model, t, duration
        self._integrands: list[_Integrand] = []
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
        for integrand in self._integrands:
            values = integrand.function.unchecked(x.clip(*integrand.box.T), self._t, u)
            columns.append(integrand.factors * np.where(np.abs(values) < HUGE, values, 0.0))
        return np.hstack(columns)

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
            if isinstance(entry, ProjectedInput):
                # Its kinks move with the jump of G, so u is smoother, and shows what remains.
                self.arguments[:, start:stop] = self.arguments[:, start:stop].mean(axis=0)
                continue
            box = np.tile([-np.inf, np.inf], (model.dim, 1))
            for _, operator in entry.operators[0](t).summands:
                if isinstance(operator, IntegralOperator):
                    box = model.box
                    if integral := operator.between_nodes(entry.operand(t, x, values)):
                        self._integrals.append((slice(start, stop), integral))
                if entry.integrand:
                    factors = self._duration * operator.norm * slopes[start:stop]
                    self._integrands.append(_Integrand(entry.integrand, factors, box))
