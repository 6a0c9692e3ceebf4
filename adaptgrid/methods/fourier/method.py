"""The Fourier pseudospectral method: the first choice, for as long as u is smooth.

Neighbouring runs differ in their nodes, their steps and their periodic cells, so their difference
measures all those errors as the equation amplified them. The first run is the cheaper one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import MAX_DENSE
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import has_fast_symbol
from adaptgrid.methods.fourier.adaptation import AmplifiedRoundOff, FasterGrowth, SpectralAdaptation
from adaptgrid.methods.fourier.blow_up import ForeseenBlowUp
from adaptgrid.methods.fourier.cell import Cell, MirroredCell, window_sharpness
from adaptgrid.methods.fourier.differences import DifferenceSystem, leading_edge, resample_locally
from adaptgrid.methods.fourier.inputs import InputMaps
from adaptgrid.methods.fourier.mesh import FourierGrid, FourierMesh
from adaptgrid.methods.fourier.period import MAX_EXPONENT, SPARE_EXPONENT, Surroundings
from adaptgrid.methods.fourier.resolution import ONLY_SMOOTH, Allowance, NodeDensity, Resolver
from adaptgrid.methods.fourier.roughness import is_rough
from adaptgrid.methods.fourier.steps import FourierSteps, QuadratureSteps
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.types import FORMULA_NOISE
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.terms import Diffusion, Jumps, Term
from adaptgrid.stepping.method import History, Inefficient, Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun, RunKey
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.events import NO_EVENTS, Events


class Budget(NamedTuple):
    """The most `nodes`, nodes times steps, and steps that stiffness may call for."""

    nodes: int
    work: float
    stiff_steps: float = np.inf


#: By dimension. On a line, panels and implicit steps are quicker beyond this. In more dimensions
#: the nodes take about 1 GB, and the work a few minutes.
BUDGETS = {1: Budget(2**15, 3e7, 1000), 2: Budget(2**21, 3e8, 5000), 3: Budget(2**22, 3e8, 5000)}

#: The same as the last resort, with fewer nodes in the plane for data that would take any number.
LAST_BUDGETS = {1: Budget(2**18, 2e8), 2: Budget(2**20, 3e8), 3: Budget(2**22, 3e8)}

# With drift or diffusion, an implicit step costs about this many times as much as with jumps alone.
_LOCAL_COST = 5

# Growth is left to the comparison of runs while it keeps their errors below this share of |u|.
_LINEAR_SHARE = 1e-3

# After faster growth than the margins allow for, a run starts again for this multiple of the rate.
_GROWTH_SAFETY = 1.5

# The most such restarts. A rate that has risen as often has no bound.
_MAX_RESTARTS = 5

# Its multiples modulo 1 shift the nodes of each run against those of the last.
_GOLDEN = (math.sqrt(5) - 1) / 2


class FourierMethod(Method):
    """It is `Inefficient` on rough data, on heavy tails and under a stiff forcing."""

    name = "Fourier"
    decisions = ("_growth", "_system", "_restarts", "_density", "_covered")

    # With spectral accuracy and steps of order 8, a run's error is well below its local estimates.
    first_ratio = 1.0
    reduction = 6.0
    tried_range = 200.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        if not last_resort and (reason := _inefficiency(request)):
            raise Inefficient(reason)
        self._budget = (LAST_BUDGETS if last_resort else BUDGETS)[self.model.dim]
        self._maps, self._growth = InputMaps(self.model), self.survey.rates.growth
        self._system, self._restarts = FourierSystem, 0
        self._surroundings: Surroundings | None = None
        self._density: NodeDensity | None = None

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if request.scheme is not None:
            return "takes no `scheme`"
        if any(isinstance(term, Jumps) and not term.constant for term in model.terms):
            return "takes no `jump_size`"
        if isinstance(model.exterior, NoFlux):
            if model.indicator or model.inputs or not all(map(_reflects, model.terms)):
                return "takes NoFlux() only on a box, with just a constant diffusion along the axes"
        elif not isinstance(model.exterior, WholeSpace | Periodic):
            return f"does not take {type(model.exterior).__name__}()"
        for entry in model.inputs:
            if isinstance(entry, Integral) and (entry.limits or model.exterior != Periodic()):
                return "takes an Integral only under Periodic(), and with no `limits`"
        return None

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        """Return the run. It starts again if it meets what its plan did not allow for."""
        terms = self.model.terms
        while self._restarts <= _MAX_RESTARTS:
            key = RunKey(self.name, self.revision, index + self._restarts * self.max_runs, accuracy)
            try:
                return runner(self.plan(accuracy, index), key)
            except FasterGrowth as faster:
                self._growth = _GROWTH_SAFETY * faster.rate
            except AmplifiedRoundOff:
                if self._system is DifferenceSystem or not all(map(DifferenceSystem.takes, terms)):
                    raise
                self._system = DifferenceSystem
            except ConvergenceError as error:
                if self.last_resort or isinstance(error, ForeseenBlowUp):
                    raise
                raise Inefficient(f"gave up: {error}") from None
            except InputError as error:
                # The cell reaches past the margins, where a diffusion such as x / 2 is not defined.
                if self.last_resort or all(term.constant for term in terms):
                    raise
                raise Inefficient(f"needs the terms beyond the domain: {error}") from None
            self._restarts += 1
        raise Unresolved("takes no forcing whose growth keeps rising")

    def next_accuracy(self, history: History) -> float | None:
        """Follow the common rule, but hand over where it ends."""
        if (accuracy := super().next_accuracy(history)) is None and not self.last_resort:
            raise Inefficient("does not converge")
        return accuracy

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        accuracy = super().retry_accuracy(history, failed)
        if accuracy and isinstance(history.failures[-1], ForeseenBlowUp):
            return max(accuracy, failed / self.reduction)  # A far finer mesh would not get so near.
        return accuracy

    def plan(self, accuracy: float, index: int) -> Plan:
        model, survey, first = self.model, self.survey, self.first_accuracy()
        # u is taken to grow until `tol` is a small share of it.
        size = max(survey.size, first / _LINEAR_SHARE)
        allowance = Allowance.of(self.request, accuracy, first)
        faintest = allowance.largest / self.reduction
        if model.dim == 1:
            faintest = min(faintest, max(self._seed(accuracy), FORMULA_NOISE * survey.size))
        if not self.repeats:
            self._covered = self._space(allowance.least, faintest)
        region, cell = self._covered
        grid = FourierGrid(cell, (0.5 + _GOLDEN * index) % 1, allowance.least / self.reduction)
        resolver = Resolver(cell, region, self._max_nodes(index), self.last_resort)
        if self._density is None:
            strict = allowance / (allowance.largest / faintest)
            self._density = NodeDensity.of(model, resolver, grid.mesh(region), strict)
            if cell.overlaps.any():  # They may now be cut.
                return self.plan(accuracy, index)
        # The spectrum does not show a leading edge, where u is tiny. A stencil needs one node for
        # each of its e-foldings.
        stencils = self._system is DifferenceSystem
        edge = leading_edge(model, survey.rates.growth) if stencils else 0.0
        grid = replace(grid, density=np.maximum(edge, self._density.faintest))

        jumps_alone = all(isinstance(term, Jumps) for term in model.terms)
        rate = survey.rates.variation + (not model.autonomous) / model.t_end
        integrator = FourierSteps(
            relative=accuracy / size,
            allowance=allowance,
            index=index,
            forcing_time=1 / (rate + 1e-300),
            most_steps=self._budget.stiff_steps * (1 if jumps_alone else _LOCAL_COST),
        )
        adaptation = SpectralAdaptation(
            model,
            resolver,
            allowance,
            self._density,
            faintest=faintest,
            tol=self.request.tol,
            size=size,
            lead_time=min(integrator.first_dt(model), survey.forcing_time) / 2,
            free_gain=_LINEAR_SHARE * size / first,
            fastest_growth=np.inf if self.repeats else self._fastest_growth(cell),
            resample=resample_locally if stencils else FourierMesh.resample,
        )

        def discretise(mesh: FourierMesh) -> FourierSystem:
            return self._system(Discretisation(model, region, mesh, False), self._maps(mesh))

        events = self._events(region)
        steps = QuadratureSteps(allowance=allowance) if QuadratureSteps.suits(model) else integrator
        return Plan(grid, region, discretise, steps, adaptation, self._budget.work, events)

    @property
    def _exponent(self) -> float:
        """The most e-foldings of a disturbance."""
        return self._growth * self.model.t_end

    def _seed(self, error: float) -> float:
        """Return the least disturbance that can grow to `error`."""
        return error * math.exp(-min(self._exponent, MAX_EXPONENT))

    def _events(self, region: Region) -> Events:
        return (
            NO_EVENTS if self.model.autonomous else self.survey.events(region, self.request.tol / 2)
        )

    def _max_nodes(self, index: int) -> int:
        """The first run has fewer, so that the next can improve on it."""
        dense = any(isinstance(entry, Integral) and entry.weight for entry in self.model.inputs)
        return (MAX_DENSE if dense else self._budget.nodes) // (1 if index else 2)

    def _fastest_growth(self, cell: Cell) -> float:
        """Return the rate up to which the margins keep the cell's ends out of the domain."""
        model = self.model
        if not isinstance(model.exterior, WholeSpace) or (cell.box == model.box).all():
            return np.inf
        if self._exponent > MAX_EXPONENT and not all(term.constant for term in model.terms):
            raise Unresolved("cannot bound how far so fast a growth spreads")
        return self._growth + SPARE_EXPONENT / model.t_end

    def _space(self, error: float, faintest: float) -> tuple[Region, Cell]:
        """Return the margins and the cell for an `error` in the domain."""
        model, reach, size = self.model, self.survey.reach, self.survey.size
        if not isinstance(model.exterior, WholeSpace):
            kind = MirroredCell if isinstance(model.exterior, NoFlux) else Cell
            return reach.region(1.0, stops=False), kind.of(model.box)
        known, seed = self._surroundings, self._seed(error)
        if known and known.widening < reach.widening:
            known = None
        if known is None or known.error > seed or known.exponent < self._exponent:
            # They serve the next run too.
            known = Surroundings(reach, error / self.reduction, size, self._exponent, self._events)
        self._surroundings, sharpness = known, window_sharpness(min(seed, faintest) / size)
        return known.cell(error, sharpness, self._density.visible if self._density else None)


def _inefficiency(request: Request) -> str | None:
    """Return why another method is quicker, if that is plain before any mesh is made."""
    model = request.model
    if not all(has_fast_symbol(measure_of(kernel)) for kernel in model.kernels):
        return "is slow on a rough kernel that is neither radial nor a product"
    if model.dim > 1:
        heavy = math.isinf(model.jump_rate) and isinstance(model.exterior, WholeSpace)
        return "would need a very wide cell for the tail of the kernel" if heavy else None
    low, high = model.box[0]
    finest = (high - low) / BUDGETS[1].nodes
    rough = is_rough(lambda x: model.initial(x[:, None]), low, high, finest, request.tol)
    return ONLY_SMOOTH if rough else None


def _reflects(term: Term) -> bool:
    """Return whether a term commutes with the reflection in each wall."""
    return isinstance(term, Diffusion) and term.constant and len(term.coefficient.shape) < 2
