"""Dirichlet values, added after a step as the boundary layer that they cause (Duhamel's principle).

The expectation holds the values on a wall fixed. What they lack at the end of the step is taken to
have grown linearly in time. The lack is that of the values before the implicit part of the step, so
the forcing leaves no jump at the wall, which would cost the splitting its order.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.sparse_grid.expectation.first_passage import BoundaryLayer, boundary_layer
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms, is_gaussian
from adaptgrid.sparse_grid.expectation.sampling import SampledStep
from adaptgrid.stepping.system import System
from adaptgrid.survey.transport import gradient_jacobian


class Walls:
    """The faces of a domain with given values outside, in a step of `duration` to the time t."""

    def __init__(
        self,
        system: System,
        setting: Discretisation[ProductMesh],
        local_terms: list[LocalTerms],
        t: float,
        duration: float,
    ) -> None:
        model, self._setting = system.model, setting
        assert model.given
        self._system, self._given, self._t, self._duration = system, model.given, t, duration
        self._inside = np.flatnonzero(system.mesh.inside)
        layers = [
            (terms.columns, self._layer(terms, wall))
            for wall in itertools.product(range(model.dim), (0, 1))
            for terms in (local_terms if duration else ())
        ]
        self._layers = [(columns, layer) for columns, layer in layers if len(layer.rows)]

    def constrain(
        self, values: FloatArray, share: float, weight: float, guess: FloatArray
    ) -> FloatArray:
        """Return an expectation with the values share · f − weight · g on the walls.

        g is taken at the inputs of `guess`. Where paths do not stop, nothing is lacking.
        """
        system, model, t, half = self._system, self._system.model, self._t, self._duration / 2
        if not (model.stops and self._layers):
            return values
        inputs = system.inputs(t, guess) if weight else None
        at_inputs = None if inputs is None else system.mesh.interpolant(inputs)

        def wanted(x: FloatArray) -> FloatArray:
            f, further = self._given(x, t), None if at_inputs is None else at_inputs(x)
            return share * f - (weight * model.checked_forcing(t, x, f, further) if weight else 0)

        lifted = self._lifted(values, wanted, share if t <= self._duration else 0.0)
        if not model.kernels:
            return lifted
        # The layers belong before the last half of the jumps.
        lifted = values + system.generator(t - half / 2).exponential(half, lifted - values)
        return self._lifted(lifted, wanted)

    def implicit_part(
        self, known: FloatArray, weight: float, guess: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return `known` and weights of its shape, such that known + weights · g is f on walls."""
        system, weights = self._system, np.full(known.shape, float(weight))
        known = self.constrain(known, 1.0, weight, guess).copy()
        if weight and any(isinstance(entry, Gradient) for entry in system.model.inputs):
            inflow = self._inflow(guess)
            rows = inflow.any(axis=1)
            known[inflow] = self._given(system.mesh.points[rows], self._t)[inflow[rows]]
            weights[inflow] = 0.0
        return known, weights

    def after_solve(self, values: FloatArray) -> FloatArray:
        """Return `values` with what they still lack: of the order of the step's own error."""
        if self._system.model.stops and not self._system.model.inputs:
            return values
        return self._lifted(values, lambda x: self._given(x, self._t))

    def _layer(self, terms: LocalTerms, wall: tuple[int, int]) -> BoundaryLayer:
        model, t, h = self._system.model, self._t, self._duration
        points = self._system.mesh.points[self._inside]
        layer = boundary_layer(terms, points, model.box, wall, t - h / 2, h)
        if not (model.stops and layer.diffusive.any()) or is_gaussian(terms, model):
            return layer
        step, ramp = SampledStep(terms, self._setting), layer.ramp.copy()
        x, feet = points[layer.rows[layer.diffusive]], layer.feet[layer.diffusive]
        feet, own = np.unique(feet, axis=0, return_inverse=True)
        response = step.wall_response(np.vstack([x, feet]), wall, t - h, h)
        # The response is largest on the wall, where it is to be 1.
        on_wall = np.maximum(
            response[len(x) :][own.ravel()], np.maximum(response[: len(x)], 1e-300)
        )
        ramp[layer.diffusive] = response[: len(x)] / on_wall
        return replace(layer, ramp=ramp)

    def _lifted(
        self, values: FloatArray, wanted: Callable[[FloatArray], FloatArray], initial: float = 0.0
    ) -> FloatArray:
        """Add the layers. What the share of the `initial` values lacks was lacking all the time."""
        values, model = values.copy(), self._system.model
        for columns, layer in self._layers:
            lack = wanted(layer.feet) - self._system.mesh.interpolant(values)(layer.feet)
            effect = layer.ramp[:, None] * lack
            if initial:
                at_once = self._given(layer.feet, 0.0) - model.initial(layer.feet)
                effect += initial * (layer.step - layer.ramp)[:, None] * at_once
            values[self._inside[layer.rows], columns] += effect[:, columns]
        return values

    def _inflow(self, values: FloatArray) -> BoolArray:
        """Return the entries on the faces at which the forcing's gradient carries values inwards.

        The implicit solve is one of transport there, which needs the boundary value. Where it
        carries them outwards, a boundary value would make central differences oscillate.
        """
        model, mesh, inflow = self._system.model, self._system.mesh, np.zeros(values.shape, bool)
        normals = np.equal(mesh.points, model.box[:, 1]) * 1.0 - (mesh.points == model.box[:, 0])
        rows = np.flatnonzero(mesh.inside & normals.any(axis=1))
        inputs = self._system.inputs(self._t, values)
        assert inputs is not None
        jacobian = gradient_jacobian(model, self._t, mesh.points[rows], values[rows], inputs[rows])
        size = model.components
        speeds = np.einsum("nqqd->nqd", jacobian.reshape(-1, size, size, model.dim))
        inflow[rows] = (speeds * normals[rows, None] > 0).any(axis=2)
        return inflow
