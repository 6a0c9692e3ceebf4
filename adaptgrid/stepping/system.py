"""The method of lines: du/dt = A(t) u + g(t, x, u, inputs) at the nodes of one mesh."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import InputOperator, TimeDependentSum
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.linearisation import Coupling, Linearisation


class BoundaryValues(Protocol):
    """Dirichlet values f that `System.expectation` leaves out, for a scheme to add after it."""

    def constrain(
        self, values: FloatArray, share: float, weight: float, guess: FloatArray
    ) -> FloatArray:
        """Return an expectation with the values share · f − weight · g(guess) on the walls."""

    def implicit_part(
        self, known: FloatArray, weight: float, guess: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return `known` and weights of its shape, such that known + weights · g is f on walls."""

    def after_solve(self, values: FloatArray) -> FloatArray:
        """Return the solution of the implicit step with the values f on the walls."""


class System:
    """The ordinary differential equations for the nodal values. All values have shape (n, q).

    Attributes:
        generator: A, as a function of time.
    """

    def __init__(
        self,
        discretisation: Discretisation[Mesh],
        generator: TimeDependentSum,
        inputs: Sequence[InputOperator] = (),
    ) -> None:
        self.discretisation, self.generator, self.input_operators = (
            discretisation,
            generator,
            inputs,
        )
        self.model, self.mesh = discretisation.model, discretisation.mesh
        self.free, self.given = discretisation.free, discretisation.given

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        """Return the further arguments of the forcing at all nodes, if it has any."""
        if not self.input_operators:
            return None
        return np.hstack([entry(t, self.mesh.points, values) for entry in self.input_operators])

    def given_values(self, t: float) -> FloatArray:
        """Return the exterior's values at the nodes `given`."""
        if self.model.given is None:
            return np.empty((0, self.model.components))
        return self.model.given(self.mesh.points[self.given], t)

    def boundary_sources(self, t: float) -> FloatArray:
        """Return what the g of the Robin sides add to du/dt, at all nodes."""
        total = np.zeros((len(self.mesh.points), self.model.components))
        for component, operator in self.generator(t).summands:
            if (source := operator.source(t)) is not None:
                total[:, component or 0] += source
        return total

    def projected(self, t: float, values: FloatArray) -> FloatArray:
        """Return the values, raised to the obstacle where they are below it."""
        if not self.model.obstacle:
            return values
        return np.maximum(values, self.model.lower_bound(t, self.mesh.points))

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        """Return the solution of du/dt = A(t) u, by the exponential midpoint rule."""
        return self.generator(start + duration / 2).exponential(duration, values)

    def walls(self, t: float, duration: float) -> BoundaryValues | None:
        """Return what an `expectation` of that duration, up to time t, has left out, if any."""
        return None

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        """Return du/dt at the free nodes, finite or not."""
        model, free = self.model, self.free
        rates = self.generator(t)(values)[free]
        if model.boundary.has_sources:
            rates += self.boundary_sources(t)[free]
        if model.forcing:
            inputs = rows_of(self.inputs(t, values), free)
            rates += model.unchecked_forcing(t, self.mesh.points[free], values[free], inputs)
        return rates

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        """Return `slope` at several times at once, for values of shape (times, n, q)."""
        model, free = self.model, self.free
        if model.steady:
            columns = path.swapaxes(0, 1).reshape(path.shape[1], -1)
            rates = self.generator(times[0])(columns)[free]
            rates = rates.reshape(len(rates), len(times), -1).swapaxes(0, 1)
        else:
            rates = np.array([self.generator(t)(u)[free] for t, u in zip(times, path, strict=True)])
        if model.boundary.has_sources:
            rates += [self.boundary_sources(t)[free] for t in times[: model.autonomous or None]]
        if not model.forcing:
            return rates
        x, inputs = self.mesh.points[free], list(map(self.inputs, times, path))
        if model.autonomous:  # One call serves all the times.
            x, u = np.tile(x, (len(times), 1)), path[:, free].reshape(-1, path.shape[2])
            joined = (
                np.concatenate([w[free] for w in inputs if w is not None])
                if self.input_operators
                else None
            )
            return rates + model.unchecked_forcing(times[0], x, u, joined).reshape(rates.shape)
        triples = zip(times, path, inputs, strict=True)
        return rates + [
            model.unchecked_forcing(t, x, u[free], rows_of(w, free)) for t, u, w in triples
        ]

    @property
    def is_linearised_exactly(self) -> bool:
        """Whether `linearisation` holds all the inputs, which a subclass may apply by itself."""
        return len(self.input_operators) == len(self.model.inputs)

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        """Return a cheap approximation of r ↦ (shift − J)⁻¹ r, for GMRES."""
        if all(isinstance(c.operator.local_part, float) for c in jacobian.couplings):
            return lambda r: r
        solve = jacobian.local_solver(np.array([shift], dtype=complex))
        return lambda r: solve(r[None].astype(complex))[0].real

    def linearisation(self, t: float, values: FloatArray) -> Linearisation:
        """Return the derivative of du/dt by the values at the free nodes."""
        model, free = self.model, self.free
        x, u, inputs = self.mesh.points[free], values[free], rows_of(self.inputs(t, values), free)
        g = model.checked_forcing(t, x, u, inputs)
        identity = np.eye(model.components)[None]
        couplings = [
            Coupling.of(identity, operator, identity, component)
            for component, operator in self.generator(t).summands
        ]
        if inputs is not None:
            by_input, start = model.input_jacobian(t, x, u, g, inputs), 0
            for entry in self.input_operators:
                right, axes = entry.operand_jacobian(t, x, u), len(entry.operators)
                stop = start + right.shape[1] * axes
                couplings += [
                    Coupling.of(by_input[:, :, start + axis : stop : axes], operator, right, part)
                    for axis, at in enumerate(entry.operators)
                    for part, operator in at(t).summands
                ]
                start = stop
        return Linearisation(model.jacobian(t, x, u, g, inputs), couplings, free, len(values))
