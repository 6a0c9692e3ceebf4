"""Runs on cut cells, which differ in their cells, their order, their lattices and their margins."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.cut_cells.adaptation import LongerGrowth, TailAdaptation, TailTolerance
from adaptgrid.methods.cut_cells.assembly import assemble
from adaptgrid.methods.cut_cells.data import ProblemData
from adaptgrid.methods.cut_cells.lattices import ROUGH_REDUCTION, Lattices, root_cells
from adaptgrid.methods.cut_cells.mesh import CutCellMesh, CutCells
from adaptgrid.methods.cut_cells.steps import ExactCutCellSteps, SwitchingSteps
from adaptgrid.numerics.caching import cached_property
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.integrators.given import GivenSteps
from adaptgrid.stepping.limitations import beyond_plain_jumps
from adaptgrid.stepping.method import History, Inefficient, Method, Runner, Unresolved
from adaptgrid.stepping.negligible import NEGLIGIBLE_SHARE, NegligibleTerms
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.breaks import BreakFinder, TooManyCurves
from adaptgrid.survey.curves.graphs import Tolerances
from adaptgrid.survey.curves.locator import CurveLocator
from adaptgrid.survey.curves.partition import Partition
from adaptgrid.survey.events import NO_EVENTS
from adaptgrid.survey.reach import outer_box

#: The most nodes, margins included, which take under 1 GB.
MAX_POINTS = 800_000

#: The most nodes times steps: 75 steps on the largest mesh.
MAX_WORK = 60_000_000

# By norm, the most cut cells to examine. For the mean the sparse grid soon becomes cheaper.
_MOST_CELLS = {"max": 30_000, "mean": 12_000}

# The nodes along a patch in the first run. From _ORDER_DIGITS[k] digits on, _ORDERS[k + 1] is the
# cheapest.
_ORDERS = (7, 9, 11, 13)
_ORDER_DIGITS = (4.0, 7.0, 9.5)

# If u is smooth, the last terms of a series are about this multiple of its error.
_SMOOTH_TAIL_RATIO = 3.0

# At the weak singularities that a rough kernel leaves in u, the error itself is measured.
_ROUGH_TAIL_RATIO = 1.0

# The error of a run with a rough kernel, as a share of its difference from the last one. It would
# be a third, if the errors fell by exactly `ROUGH_REDUCTION`.
_ROUGH_SAFETY = 0.5

# Near the finest accuracy that the lattices allow, runs differ by as little as this factor.
_LEAST_REDUCTION = 2.0

# A further run is made if its lattices can be this many times more accurate.
_LEAST_HEADROOM = 3.0

# At a moving kink the largest error falls so slowly that further runs gain at most this factor.
_SWITCHING_HEADROOM = 2.0

# The stages of Radau's method, for order 9.
_STAGES = 5

# The local tolerance of a step over the accuracy: the estimate of a step is pessimistic.
_STEP_ERROR_RATIO = 3

# The bounds on the probability of getting past the margins, as on other grids.
_ESCAPE_BOUNDS = 1e-40, 1e-4

# A jump in u is reported from this many times the accuracy on.
_JUMP_RATIO = 10

# Errors grow only until a front has filled the domain, which the survey's bound cannot foresee. So
# they are first taken to grow by this factor, and a run that meets more starts again at its square.
_FIRST_GAIN = 1e4


class CutCellMethod(Method):
    """For jumps and integrals alone: a discontinuity then stays where the data put it."""

    name = "cut cells"
    extras = frozenset({"`region`"})
    decisions = ("_tolerances", "_switches", "_most_gain")
    max_runs = 5
    first_ratio = 1.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        self._local, self._left_out = NegligibleTerms(request), 0.0
        if self._local.negligible:
            request = replace(request, model=request.model.with_jumps_alone())
        super().__init__(request, last_resort)
        self._most_gain = _FIRST_GAIN
        region = self._region(request.tol)
        self._lattices = Lattices(request, region, root_cells(region, 0))
        if self.finest_accuracy == np.inf:
            raise Unresolved("takes no kernel that is so narrow or so singular")
        room = max(math.sqrt(request.tol / self.finest_accuracy), _LEAST_REDUCTION)
        self.reduction = min(ROUGH_REDUCTION if self._lattices.rough else self.reduction, room)
        # Whether a run has shown that the forcing switches from node to node.
        self._switches = False

    @staticmethod
    def limitation(request: Request) -> str | None:
        if not request.model.has_densities:
            return "takes no jumps along one axis alone"
        model = request.model
        if NegligibleTerms(request).negligible:
            model = model.with_jumps_alone()
        if not all(isinstance(term, Jumps) and term.constant for term in model.terms):
            return "takes no `drift`, `diffusion`, `jump_size` or compensated kernel"
        if any(isinstance(entry, Gradient) for entry in model.inputs):
            return "takes no Gradient"
        if request.scheme is not None and model.indicator is None:
            return "takes a `scheme` only with a `region`"
        return None

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        try:
            run = super().run(runner, accuracy, index)
        except LongerGrowth:
            self._most_gain *= self._most_gain
            return self.run(runner, accuracy, index)
        except TooManyCurves:
            kind = Inefficient if self._sparse_grid_may_be_cheaper else Unresolved
            raise kind("finds more curves in the data than it can follow") from None
        if run.exhausted and self._sparse_grid_may_be_cheaper:
            raise Inefficient("runs out of points")
        if self._local.negligible:
            self._left_out = self._local.effect([run.kept[t] for t in run.kept.sample_times()])
            if self._left_out > NEGLIGIBLE_SHARE * self.request.tolerance_for(run.size):
                raise Unresolved("takes no `drift` or `diffusion` that may count")
        if not self._switches and self._data.switches_before(run.kept[max(run.kept)]):
            self._switches, self.reduction = True, min(self.reduction, ROUGH_REDUCTION)
        return run

    def plan(self, accuracy: float, index: int) -> Plan:
        model, survey, lattices = self.model, self.survey, self._lattices
        region = self._region(accuracy)
        roots = root_cells(region, index)
        bound = 1.0 if lattices.rough else survey.initial_gain(accuracy)
        gain = min(bound, self._most_gain)
        convolutions = lattices.convolutions(accuracy / gain, index, region, roots)

        def partition(region: Region) -> Partition:
            cells, trapezoids = self._locator.cut(roots, lattices.largest_cut_cell(convolutions))
            return Partition(model.box, cells, trapezoids)

        def discretise(mesh: CutCellMesh) -> System:
            return assemble(
                Discretisation(model, region, mesh, model.given is not None), convolutions
            )

        grid = CutCells(
            partition,
            self._order(index),
            model.contains,
            isinstance(model.exterior, NoFlux),
            MAX_POINTS // model.components,
            self._tolerances.floor,
            _JUMP_RATIO * accuracy,
        )
        tail = accuracy * (_ROUGH_TAIL_RATIO if lattices.rough else _SMOOTH_TAIL_RATIO)
        tolerance = TailTolerance(region, tail, survey.largest_error(tail), gain, self.request.norm)
        adaptation = TailAdaptation(self._data, tolerance, gain if gain < bound else np.inf)
        timed = self.request.scheme is None and not model.homogeneous
        events = survey.events(region, accuracy) if timed else NO_EVENTS
        integrator = self._integrator(accuracy)
        return Plan(grid, region, discretise, integrator, adaptation, MAX_WORK, events)

    @property
    def finest_accuracy(self) -> float:
        return self._lattices.finest_accuracy

    def next_accuracy(self, history: History) -> float | None:
        """Follow the shared rule, but stop where a further run would gain too little."""
        last = history.runs[-1]
        if self._lattices.headroom(last.accuracy, last.key.index) < _LEAST_HEADROOM:
            return None
        excess = history.estimates[-1].error / self.request.tol if history.estimates else 1.0
        if self._switches and self.request.norm == "max" and excess > _SWITCHING_HEADROOM:
            return None
        return super().next_accuracy(history)

    def remaining_error(self, history: History) -> float:
        if self._lattices.rough and not (self._switches or history.finer.exhausted):
            return _ROUGH_SAFETY * history.differences[-1] + history.finer.accuracy / 2
        return super().remaining_error(history)

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        left_out = self._left_out, "the drift and the diffusion were left out"
        return error + self._left_out, max((error, cause), left_out)[1]

    def slow_convergence(self) -> str:
        if self._switches:
            return "the forcing switches along an edge that moves, which no cell follows"
        if self._lattices.rough:
            return "the kernel's edge or singularity is too sharp to resolve so closely"
        return super().slow_convergence()

    def _order(self, index: int) -> int:
        digits = np.log10(self.survey.size / self.request.tol)
        rank = 0 if self._lattices.rough else int(np.searchsorted(_ORDER_DIGITS, digits))
        return _ORDERS[rank] + index

    def _region(self, accuracy: float) -> Region:
        escape = float(np.clip(self.survey.escape_probability(accuracy), *_ESCAPE_BOUNDS))
        return self.survey.reach.region(escape, stops=self.model.given is not None)

    def _integrator(self, accuracy: float) -> Integrator:
        request, model = self.request, self.model
        if request.scheme is not None:
            return GivenSteps.of(request.scheme, model.t_end)
        if model.homogeneous:
            return ExactCutCellSteps.of(model)
        largest = self.survey.largest_error(accuracy)
        return SwitchingSteps(_STEP_ERROR_RATIO * accuracy, largest, _STAGES, self._data.moving)

    @cached_property
    def _data(self) -> ProblemData:
        data, tol = ProblemData.of(self.model, self.survey), self.request.tol
        if data.edges_move(tol):
            if not self.model.forcing or self.request.scheme is not None:
                raise Unresolved("takes no edge of the exterior that moves")
            return replace(data, times=np.zeros(1), moving=True)
        if len(data.times) > 1:
            return data.between(self.survey.events(self._region(tol), tol).times)
        return data

    @cached_property
    def _finder(self) -> BreakFinder:
        return self._data.finder(outer_box(self._region(self.request.tol)), self.request.tol)

    @cached_property
    def _tolerances(self) -> Tolerances:
        return Tolerances.of(self._finder.resolution)

    @cached_property
    def _locator(self) -> CurveLocator:
        box = self.model.box
        features = (self.model.features - box[:, 0]) / (box[:, 1] - box[:, 0])
        most = _MOST_CELLS["mean" if self._sparse_grid_may_be_cheaper else "max"]
        return CurveLocator(self._finder, features, most)

    @property
    def _sparse_grid_may_be_cheaper(self) -> bool:
        if self.last_resort or self.request.norm == "max":
            return False
        return beyond_plain_jumps(self.model) is None
