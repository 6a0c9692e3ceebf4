"""Radau steps on product elements, with the error in the norm of the tolerance."""

from dataclasses import dataclass, field
from functools import reduce
from typing import cast

import numpy as np

from adaptgrid.elements.galerkin import Line
from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# In the mean norm a step's error counts this many times, since those of all steps add up.
_MEAN_SAFETY = 3


@dataclass(frozen=True, eq=False)
class ProductSteps(RadauSteps):
    """Radau steps whose error is taken in that `norm`."""

    norm: ErrorNorm
    _errors: dict[tuple[float, float], float] = field(default_factory=dict)

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return super().longest(system, state, amplification) / 2

    def error_norm(self, system: System, state: State, end: float, errors: FloatArray) -> float:
        error = float(errors.max())
        if error == np.inf:
            return error
        if self.norm == "mean":
            mesh = cast(ProductElementMesh, state.mesh)
            weights = (Line(edges, mesh.grid.terms).weights for edges in mesh.edges)
            volumes = reduce(np.multiply.outer, weights).ravel()
            mean = volumes @ errors / (volumes @ system.discretisation.relevance)
            error = min(error, _MEAN_SAFETY * float(mean))
        # A step that is repeated on a finer mesh starts with stiff modes out of balance. It damps
        # them, though the estimate does not, so the coarser mesh's estimate stands.
        error = min(error, self._errors.get((state.time, end), np.inf))
        self._errors.clear()
        self._errors[state.time, end] = error
        return error
