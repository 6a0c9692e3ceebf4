"""Dirichlet values, added after a step as the boundary layer that they cause (Duhamel's principle).

The expectation holds the values on a wall fixed. What they lack at the end of the step is taken to
have grown linearly in time. The lack is that of the values before the implicit part of the step, so
the forcing leaves no jump at the wall, which would cost the splitting its order.
"""

import itertools
from collections.abc import Callable

import numpy as np

from adaptgrid.core.types import BoolArray, FloatArray
from adaptgrid.operators.forward_step.first_passage import boundary_layer
from adaptgrid.operators.forward_step.system import ForwardStepSystem
from adaptgrid.problem.inputs import Gradient


class Walls:
    """The faces of a domain with given values outside, in a step of `duration` to the time t."""

    def __init__(self, system: ForwardStepSystem, t: float, duration: float) -> None:
        model = system.model
        assert model.given
        self._system, self._given, self._t, self._first = system, model.given, t, t <= duration
        self._inside = np.flatnonzero(system.mesh.inside)
        points, middle = system.mesh.points[self._inside], t - duration / 2
        layers = [
            (terms.columns, boundary_layer(terms, points, model.box, wall, middle, duration))
            for wall in itertools.product(range(model.dim), (0, 1))
            for terms in (system.local_terms if duration else ())
        ]
        self._layers = [(columns, layer) for columns, layer in layers if len(layer.rows)]

    def before_solve(
        self, known: FloatArray, weight: float, guess: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return `known` and weights of its shape, for which u = known + weights · g is f on walls.

        That holds at the inputs of `guess`.
        """
        system, model, t = self._system, self._system.model, self._t
        inputs = system.inputs(t, guess) if weight else None
        at_inputs = None if inputs is None else system.mesh.interpolant(inputs)

        def wanted(x: FloatArray) -> FloatArray:
            f, further = self._given(x, t), None if at_inputs is None else at_inputs(x)
            return f - weight * model.checked_forcing(t, x, f, further) if weight else f

        known = self._lifted(known, wanted, initial=self._first and model.stops)
        weights = np.full(known.shape, float(weight))
        if inputs is not None:
            inflow = self._inflow(guess, inputs)
            rows = inflow.any(axis=1)
            known[inflow] = self._given(system.mesh.points[rows], t)[inflow[rows]]
            weights[inflow] = 0.0
        return known, weights

    def after_solve(self, values: FloatArray) -> FloatArray:
        """Return `values` with what they lack because the inputs have changed in the solve."""
        if not self._system.model.inputs:
            return values
        return self._lifted(values, lambda x: self._given(x, self._t), initial=False)

    def _lifted(
        self, values: FloatArray, wanted: Callable[[FloatArray], FloatArray], *, initial: bool
    ) -> FloatArray:
        """Add the layers. After the `initial` values, part of the lack was there all the time."""
        values, model = values.copy(), self._system.model
        for columns, layer in self._layers:
            lack = wanted(layer.feet) - self._system.mesh.interpolant(values)(layer.feet)
            effect = layer.ramp[:, None] * lack
            if initial:
                at_once = self._given(layer.feet, 0.0) - model.initial(layer.feet)
                effect += (layer.step - layer.ramp)[:, None] * at_once
            values[self._inside[layer.rows], columns] += effect[:, columns]
        return values

    def _inflow(self, values: FloatArray, inputs: FloatArray) -> BoolArray:
        """Return the entries on the faces at which the forcing's gradient carries values inwards.

        The implicit solve is one of transport there, which needs the boundary value. Where it
        carries them outwards, a boundary value would make central differences oscillate.
        """
        model, mesh, inflow = self._system.model, self._system.mesh, np.zeros(values.shape, bool)
        normals = np.equal(mesh.points, model.box[:, 1]) * 1.0 - (mesh.points == model.box[:, 0])
        rows = np.flatnonzero(mesh.inside & normals.any(axis=1))
        arguments = self._t, mesh.points[rows], values[rows]
        g = model.unchecked_forcing(*arguments, inputs[rows])
        jacobian, size = model.input_jacobian(*arguments, g, inputs[rows]), model.components
        starts = np.cumsum([0, *map(np.prod, model.input_shapes)]).astype(int)
        for entry, start in zip(model.inputs, starts, strict=False):
            if isinstance(entry, Gradient):
                by_gradient = jacobian[:, :, start : start + size * model.dim]
                speeds = np.einsum("nqqd->nqd", by_gradient.reshape(-1, size, size, model.dim))
                inflow[rows] |= (speeds * normals[rows, None] > 0).any(axis=2)
        return inflow
