"""Spectral elements that reach far enough for an algebraic tail, solved by fast diagonalisation.

The elements widen geometrically, so a thousand times the reach costs a few more of them. From run
to run the degree, the reach, the steps and the rule for rough data all change.
"""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.methods.box_elements.stretched.resolution import Resolver
from adaptgrid.methods.box_elements.stretched.start import InitialMeshes
from adaptgrid.methods.box_elements.stretched.steps import ExponentialSteps
from adaptgrid.numerics.sampling import scattered
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.terms import Diffusion
from adaptgrid.stepping.method import History, Method, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run
from adaptgrid.stepping.time_loop import Plan

# The first accuracy as a share of `tol`, and the least and the most factor from run to run.
_FIRST_SHARE, _REDUCTIONS = 1.0, (6.0, 100.0)

# The degree at no digits of accuracy, what each digit adds, and the most.
_BASE_DEGREE, _DEGREES_PER_DIGIT, _MAX_DEGREE = 3, 1.0, 20

# By dimension, the most nodes. The first run leaves the second twice as many.
_MAX_NODES = {2: 2**20, 3: 2**22}

# The most nodes times steps, which take a few minutes.
_MAX_WORK = 1e8

# A diffusion may be this many times larger on the mesh than at so many points of the domain.
_DIFFUSION_RATIO, _DIFFUSION_POINTS = 30, 1024

# The first step is the forcing's time scale times this power of the relative error: one over the
# order of a step's error.
_FIRST_POWER = 0.2

# With a drift, steps get this share of the accuracy: they are many, and their errors add up.
_DRIFT_SHARE = 0.1

# The loosest accuracy, as a share of |u|.
_LOOSEST = 0.1


class StretchedMethod(Method):
    """Periodic images of an algebraic tail would never become negligible, so there are none."""

    name = "elements"

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._influence = Influence(request.survey.reach, request.norm)
        self._initial = InitialMeshes(request, self._influence)

    @staticmethod
    def limitation(request: Request) -> str | None:
        return _limitation(request, WholeSpace)

    def first_accuracy(self) -> float:
        return max(
            _FIRST_SHARE * self.request.tolerance_for(self._initial.size),
            _REDUCTIONS[1] * self.finest_accuracy,
        )

    def next_accuracy(self, history: History) -> float | None:
        if super().next_accuracy(history) is None:
            return None
        excess = history.estimates[-1].error / history.estimates[-1].tol if history.estimates else 1
        return history.runs[-1].accuracy / float(np.clip(excess, *_REDUCTIONS))

    def plan(self, accuracy: float, index: int) -> Plan:
        model, survey = self.model, self.survey
        relative = min(accuracy / self._initial.size, _LOOSEST)
        digits = -math.log10(min(self.first_accuracy() / self._initial.size, _LOOSEST))
        degree = min(round(_BASE_DEGREE + _DEGREES_PER_DIGIT * digits) + index, _MAX_DEGREE)
        most = _MAX_NODES[model.dim] // (1 if index else 2)
        resolver = Resolver(self._influence, degree, accuracy, most)
        mesh, adaptation = self._initial(resolver, relative, index)
        self._check_diffusion(mesh)
        region = replace(Region.bare(model.box), features=model.features)
        events = survey.events(region, accuracy)
        integrator = ExponentialSteps(
            self._influence,
            accuracy * (_DRIFT_SHARE if self._influence.carried else 1.0),
            relative=relative,
            first=model.t_end
            if model.homogeneous
            else survey.forcing_time * relative**_FIRST_POWER,
        )
        return Plan(
            mesh, region, adaptation.nodal.system, integrator, adaptation, _MAX_WORK, events
        )

    def remaining_error(self, history: History) -> float:
        return self._initial.changes_to_come * super().remaining_error(history)

    def shared_error(self, run: Run) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        if self._initial.truncation > error:
            cause = "the kernel's tail is so heavy that data beyond any mesh still count"
        return error + self._initial.truncation, cause

    def _check_diffusion(self, mesh: StretchedMesh) -> None:
        """Refuse a diffusion whose largest value, which steps take exactly, is far too large."""
        samples = mesh.points, scattered(self.model.box, _DIFFUSION_POINTS)
        for term in self.model.terms:
            if isinstance(term, Diffusion) and not term.constant:
                far, near = (np.abs(term(0.0, x)).max() for x in samples)
                if far > _DIFFUSION_RATIO * near:
                    raise Unresolved("takes no `diffusion` that grows far outside the domain")


class PeriodicElementMethod(StretchedMethod):
    """The same elements on one period, for data that are too rough for a Fourier series."""

    name = "elements"

    @staticmethod
    def limitation(request: Request) -> str | None:
        return _limitation(request, Periodic)


def _limitation(request: Request, exterior: type) -> str | None:
    model = request.model
    if not isinstance(model.exterior, exterior):
        return f"does not take {type(model.exterior).__name__}()"
    if any(isinstance(entry, Integral) and entry.weight for entry in model.inputs):
        return "takes an Integral only with no `weight`"
    return None
