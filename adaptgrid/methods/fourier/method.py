"""The Fourier pseudospectral method: the first choice, for as long as u is smooth.

Neighbouring runs differ in their nodes, their steps and their periodic cells, so their difference
measures all those errors as the equation amplified them. The first run is the cheaper one.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.fourier import adaptation, limits, steps
from adaptgrid.methods.fourier.allowance import Allowance
from adaptgrid.methods.fourier.blow_up import ForeseenBlowUp
from adaptgrid.methods.fourier.cell import Cell, MirroredCell, window_sharpness
from adaptgrid.methods.fourier.differences import DifferenceSystem
from adaptgrid.methods.fourier.far_field import SPARE_EXPONENT, leading_edge
from adaptgrid.methods.fourier.inputs import InputMaps
from adaptgrid.methods.fourier.mesh import FourierGrid, FourierMesh
from adaptgrid.methods.fourier.period import MAX_EXPONENT, Surroundings
from adaptgrid.methods.fourier.resolution import PersistentResolver, Resolver
from adaptgrid.methods.fourier.survey import NodeDensity
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.types import FORMULA_NOISE
from adaptgrid.problem.exteriors import NoFlux, WholeSpace
from adaptgrid.stepping.method import History, Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run, RunKey
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.events import NO_EVENTS, Events

# The first accuracy as a multiple of `tol`, and the least factor from each run to the next. Local
# estimates are pessimistic: as measured, the first run then mostly comes out within `tol`.
_FIRST_RATIO, _REDUCTION = 1.0, 6.0

# A further run aims at this share of `tol`, and is at most this many times tighter than the last.
_AIM, _MOST_REDUCTION = 0.4, 1e3

# Growth is left to the comparison of runs while it keeps their errors below this share of |u|.
_LINEAR_SHARE = 1e-3

# After faster growth than expected, a run starts again for this multiple of it; at most so often.
_GROWTH_SAFETY, _MAX_RESTARTS = 1.5, 5

# Runs take turns to shorten their first step by this factor. Two runs of few steps would otherwise
# take the same ones, and hide their error.
_SHORTENING = 0.9

# Where stability limits the steps, each run shortens them by this factor, down to a floor. Their
# errors would otherwise be the same in both runs, and not show.
_CAUTION, _LEAST_CAUTION = 0.87, 0.4

# Its multiples modulo 1 shift the nodes of each run against those of the last.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class _Parts:
    system: type[FourierSystem]
    steps: type[steps.ExplicitSteps]
    adaptation: type[adaptation.SpectralAdaptation]


_TRANSFORMS = _Parts(FourierSystem, steps.FourierSteps, adaptation.SpectralAdaptation)
_DIFFERENCES = _Parts(DifferenceSystem, steps.ExplicitSteps, adaptation.DifferenceAdaptation)


class FourierMethod(Method):
    """It hands over as soon as another method promises to do better."""

    name = "Fourier"
    budgets: ClassVar[dict[int, limits.Budget]] = limits.QUICK
    resolver: ClassVar[type[Resolver]] = Resolver

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._maps, self._rates = InputMaps(self.model), self.survey.rates
        self._growth, self._parts, self._restarts = self._rates.growth, _TRANSFORMS, 0
        self._surroundings: Surroundings | None = None
        self._density: NodeDensity | None = None

    @staticmethod
    def limitation(request: Request) -> str | None:
        reason = limits.beyond_fourier(request) or limits.slow_symbol(request.model)
        return reason or limits.plainly_rough(request)

    def run(self, runner: Runner, accuracy: float, index: int) -> Run:
        try:
            return self._restarted_run(runner, accuracy, index)
        except ForeseenBlowUp:
            raise
        except ConvergenceError as error:
            raise Unresolved(f"gave up: {error}") from None
        except InputError as error:
            # The cell reaches past the margins, where a diffusion such as x / 2 is not defined.
            if all(term.constant for term in self.model.terms):
                raise
            raise Unresolved(f"needs the terms beyond the domain: {error}") from None

    def first_accuracy(self) -> float:
        return max(_FIRST_RATIO * self.request.tol, _REDUCTION**2 * self.finest_accuracy)

    def next_accuracy(self, history: History) -> float | None:
        accuracy = self._tighter_accuracy(history)
        if accuracy is None:
            raise Unresolved("does not converge")
        return accuracy

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        accuracy = super().retry_accuracy(history, failed)
        if accuracy and isinstance(history.failures[-1], ForeseenBlowUp):
            return max(accuracy, failed / _REDUCTION)  # A far finer mesh would not get so near.
        return accuracy

    def plan(self, accuracy: float, index: int) -> Plan:
        model, survey, first = self.model, self.survey, self.first_accuracy()
        # u is taken to grow until `tol` is a small share of it.
        size, budget = max(survey.size, first / _LINEAR_SHARE), self.budgets[model.dim]
        allowance = Allowance.of(self.request, accuracy, first)
        faintest = allowance.largest / _REDUCTION
        if model.dim == 1:
            seed = accuracy * math.exp(-min(self._exponent, MAX_EXPONENT))
            faintest = min(faintest, max(seed, FORMULA_NOISE * survey.size))
        region, cell = self._space(allowance.least, faintest)
        shift = (0.5 + _GOLDEN * index) % 1
        grid = FourierGrid(cell, shift, allowance.least / _REDUCTION)
        resolver = self.resolver(cell, region, limits.max_nodes(model, budget, index))
        if self._density is None:
            strict = allowance / (allowance.largest / faintest)
            self._density = NodeDensity.of(model, resolver, grid.mesh(region), strict)
            if cell.overlaps.any():  # They may now be cut.
                return self.plan(accuracy, index)
        # The spectrum does not show a leading edge, where u is tiny. A stencil needs one node for
        # each of its e-foldings.
        edge = leading_edge(model, self._rates.growth) if self._parts is _DIFFERENCES else 0.0
        grid = replace(grid, density=np.maximum(edge, self._density.faintest))

        events = NO_EVENTS if model.autonomous else self._events(region)
        times = 1 / (self._rates.variation + (not model.autonomous) / model.t_end + 1e-300)
        caution = max(_CAUTION**index, _LEAST_CAUTION)
        integrator = self._parts.steps(
            allowance,
            accuracy / size,
            times,
            _SHORTENING ** (index % 2),
            caution,
            limits.most_stiff_steps(model, budget),
        )
        sealed = not isinstance(model.exterior, WholeSpace) or (cell.box == model.box).all()
        constant = all(term.constant for term in model.terms)
        if not (sealed or constant) and self._exponent > MAX_EXPONENT:
            raise Unresolved("cannot bound how far so fast a growth spreads")
        follower = self._parts.adaptation(
            model,
            resolver,
            allowance,
            self._density,
            faintest=faintest,
            tol=self.request.tol,
            size=size,
            lead_time=min(integrator.first_dt(model), survey.forcing_time) / 2,
            free_gain=_LINEAR_SHARE * size / first,
            fastest_growth=np.inf if sealed else self._growth + SPARE_EXPONENT / model.t_end,
        )

        def discretise(mesh: FourierMesh) -> FourierSystem:
            return self._parts.system(Discretisation(model, region, mesh, False), self._maps(mesh))

        return Plan(grid, region, discretise, integrator, follower, budget.work, events)

    @property
    def _exponent(self) -> float:
        """The most e-foldings of a disturbance."""
        return self._growth * self.model.t_end

    def _restarted_run(self, runner: Runner, accuracy: float, index: int) -> Run:
        """Return the run. It starts again if it meets what its plan did not allow for."""
        while self._restarts <= _MAX_RESTARTS:
            key = RunKey(self.name, self.revision, index + self._restarts * self.max_runs, accuracy)
            try:
                return runner(self.plan(accuracy, index), key)
            except adaptation.FasterGrowth as faster:
                self._growth = _GROWTH_SAFETY * faster.rate
            except adaptation.AmplifiedRoundOff:
                local = all(map(DifferenceSystem.takes, self.model.terms))
                if self._parts is _DIFFERENCES or not local:
                    raise
                self._parts = _DIFFERENCES
            self._restarts += 1
        raise Unresolved("takes no forcing whose growth keeps rising")

    def _tighter_accuracy(self, history: History) -> float | None:
        last, reduction, tol = history.runs[-1], _REDUCTION, self.request.tol
        if history.estimates:
            if super().next_accuracy(history) is None:
                return None
            # The last run is to check the next, unless it is too far off for that.
            tol, error = history.estimates[-1].tol, history.estimates[-1].error
            if error > _REDUCTION**2 * tol:
                reduction = min(error / (_REDUCTION * _AIM * tol), _MOST_REDUCTION)
        return max(min(last.accuracy / reduction, tol), self.finest_accuracy)

    def _events(self, region: Region) -> Events:
        return self.survey.events(region, self.request.tol / 2)

    def _space(self, error: float, faintest: float) -> tuple[Region, Cell]:
        """Return the margins and the cell for an `error` in the domain."""
        model, size = self.model, self.survey.size
        if not isinstance(model.exterior, WholeSpace):
            kind = MirroredCell if isinstance(model.exterior, NoFlux) else Cell
            return self.survey.reach.region(1.0, stops=False), kind.of(model.box)
        exponent, density, known = self._exponent, self._density, self._surroundings
        seed = error * math.exp(-min(exponent, MAX_EXPONENT))
        if known is None or known.error > seed or known.exponent < exponent:
            self._surroundings = Surroundings(
                self.survey.reach,
                error / _REDUCTION,
                size,
                exponent,
                lambda region: self._events(region).times,
            )
        assert self._surroundings
        sharpness = window_sharpness(min(seed, faintest) / size)
        return self._surroundings.cell(error, sharpness, density.visible if density else None)


class PersistentFourierMethod(FourierMethod):
    """The same where no other method is left: it ends in a result or in the run's own error."""

    budgets: ClassVar[dict[int, limits.Budget]] = limits.PERSISTENT
    resolver: ClassVar[type[Resolver]] = PersistentResolver

    @staticmethod
    def limitation(request: Request) -> str | None:
        return limits.beyond_fourier(request)

    def run(self, runner: Runner, accuracy: float, index: int) -> Run:
        return self._restarted_run(runner, accuracy, index)

    def next_accuracy(self, history: History) -> float | None:
        if history.runs[-1].exhausted and not history.estimates:
            return history.runs[-1].accuracy / _REDUCTION
        return self._tighter_accuracy(history)
