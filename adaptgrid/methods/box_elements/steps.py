"""Radau steps on product elements, with the error in the norm of the tolerance."""

from dataclasses import dataclass, field
from functools import reduce
from typing import cast

import numpy as np

from adaptgrid.elements.galerkin import Line
from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrators.radau import radau_step
from adaptgrid.stepping.integrators.step_size import step_factor
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.stepping.state import State
from adaptgrid.stepping.step_control import RadauSteps, Step
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# In the mean norm a step's error counts this many times, since those of all steps add up.
_MEAN_SAFETY = 3


@dataclass(frozen=True, eq=False)
class ProductSteps(RadauSteps):
    """The first step has the length `first`."""

    first: float
    norm: ErrorNorm
    _errors: dict[tuple[float, float], float] = field(default_factory=dict)

    def first_dt(self, model: Model) -> float:
        return self.first

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, longest = end - state.time, self.stages / max(amplification.growth_rate, 1e-300)
        if h > longest:
            return Step(state.values, longest / 2, worst_node=int(amplification.factors.argmax()))
        allowed = self.allowed_errors(system, amplification)
        result = radau_step(system, state.time, state.values, end, self.stages, allowed)
        error = float(result.errors.max())
        if error < np.inf:
            if self.norm == "mean":
                mesh = cast(ProductElementMesh, state.mesh)
                weights = (Line(edges, mesh.grid.terms).weights for edges in mesh.edges)
                volumes = reduce(np.multiply.outer, weights).ravel()
                mean = volumes @ result.errors / (volumes @ system.discretisation.relevance)
                error = min(error, _MEAN_SAFETY * float(mean))
            # A step that is repeated on a finer mesh starts with stiff modes out of balance. It
            # damps them, though the estimate does not, so the coarser mesh's estimate stands.
            error = min(error, self._errors.get((state.time, end), np.inf))
            self._errors.clear()
            self._errors[state.time, end] = error
        dt = min(h * step_factor(error, self.stages + 1), longest / 2)
        return Step(result.path[-1], dt, (), int(result.errors.argmax()) if error > 1 else None)
