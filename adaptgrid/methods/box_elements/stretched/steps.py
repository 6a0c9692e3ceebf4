"""Exponential time differencing on a stretched mesh, with steps as long as its estimate allows."""

from collections.abc import Callable
from dataclasses import dataclass

from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.system import StretchedSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrators.exponential import ExponentialIntegrator, Splitting
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification


@dataclass(frozen=True, eq=False)
class ExponentialSteps(ExponentialIntegrator):
    """Steps that take the multiplier exactly, with an error of `tol` each."""

    influence: Influence
    tol: float

    def splitting(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Splitting:
        assert isinstance(system, StretchedSystem)
        mesh, remainder = system.mesh, None if system.diagonal else system.remainder
        return Splitting(system.symbol, mesh.transform(state.values), mesh.inverse, remainder)

    def error_norm(
        self, system: System, state: State, amplification: ErrorAmplification
    ) -> Callable[[FloatArray], float]:
        assert isinstance(system, StretchedSystem)
        return lambda errors: self.influence.size(system.mesh, errors) / self.tol
