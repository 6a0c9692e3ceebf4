"""How a mesh follows the solution from step to step."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: Returns the system on a mesh. It keeps the latest, so a second call costs nothing.
SystemOn: TypeAlias = Callable[[Mesh], System]


class MeshAdaptation:
    """The hooks of the loop over steps. As they stand here, they leave the mesh as it is.

    Each returns the very mesh that it was given if nothing changes. `times` are the step's
    `sample_times`.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        """Return a mesh that resolves the initial values."""
        return coarsest

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        """Return how much the errors of a step to time t will grow."""
        return ErrorAmplification(self.model.t_end - state.time, np.ones(len(state.values)))

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        """Return the mesh on which to try a step."""
        return state.mesh

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        """Return the mesh to go on with, and whether the step has to be repeated on it."""
        return state.mesh, False

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        """Return whether the mesh holds the end of a step within `slack` times what is allowed."""
        return True

    def displaced(self, arrays: Arrays, then: Arrays, now: Mesh) -> Arrays | None:
        """Return an earlier run's mesh, moved as its predecessor was from `then` to `now`.

        None means that those two do not correspond.
        """
        return arrays

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        """Return the values on another mesh. Whatever the problem gives is sampled afresh."""
        if not t:
            return self.initial_values(new)
        values = old.interpolant(values)(new.points)
        return self.model.with_given(t, new, values)

    def initial_values(self, mesh: Mesh) -> FloatArray:
        return self.model.initial(mesh.points)
