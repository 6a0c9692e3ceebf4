"""Elements on the pixels of a `Raster`, for jumps and convolutions.

u jumps at every edge of a pixel and is smooth within it. From run to run the degree rises, or the
cells are halved, and the margins, the steps and the samples of rough cells all change.
"""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.methods.box_elements.pixels.cover import FEW_CELLS, PixelCover, RunCells
from adaptgrid.methods.box_elements.pixels.lattice import PixelLattice
from adaptgrid.methods.box_elements.pixels.mesh import PixelMesh
from adaptgrid.methods.box_elements.pixels.system import (
    CellConvolution,
    PixelStart,
    PixelSteps,
    PixelSystem,
)
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution
from adaptgrid.problem.model import CONSERVATIVE
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.integrators.dormand_prince import STABILITY_LIMIT, growth_span
from adaptgrid.stepping.method import SAFETY, History, Inefficient, Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun, RunKey
from adaptgrid.stepping.time_loop import Plan, WorkLimitExceeded

# By dimension, the most nodes across a cell. A product costs their number to the power 2d.
_MAX_TERMS = {2: 5, 3: 3}

# On a line, the nodes of a cell: an order of 6 reaches round-off within a few runs.
_LINE_TERMS = 6

# Each run there cuts the cells into so many parts. A jump of the kernel leaves kinks of u within
# them, and the error then falls only like their width.
_LINE_PARTS = 4

# The memory of a run, in bytes: for each value so much, with the stages of a step,
_BYTES_PER_VALUE = 240
# and at most this in all,
_MAX_BYTES = 2.2e9
# or this for the first two runs, without which there is no result.
_MAX_FIRST_BYTES = 6.5e9

# The most nodes times steps, which take some minutes.
_MAX_WORK = 3e8

# The probes, which give a mean error to about a tenth even where u has spread over 2 % of the map.
_PROBES = 4096

# The samples of a rough cell in the first run. Each run has three times as many as the last,
_FIRST_SAMPLES = 43
# up to so many on all rough cells.
_MAX_SAMPLES = 2**20

# With up to so many cells, a method that follows the jumps of the data is the better one.
_FEW_PIXELS = {1: 2000, 2: 24**2, 3: 0}

# A step's error may be this share of the accuracy, since those of several steps add up.
_STEP_SHARE = 0.5


class PixelMethod(Method):
    """The first run has as few nodes as can say anything: in the mean, one for each pixel."""

    name = "elements"
    extras = frozenset({"`region`", CONSERVATIVE})
    decisions = ("_layout",)
    resolves_initial_values = False

    # The first run is by far the cheapest, so its steps need not limit the estimate.
    first_ratio = 0.5

    # Steps of order 8 are then clearly better, and a seventh shorter.
    reduction = 4.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        pixels = PixelLattice.of(self.model)
        assert pixels
        self._cover = PixelCover(request, pixels)
        self._interpolation_errors: dict[RunKey, float] = {}
        self._layout: tuple[RunCells, int]
        self._is_rough, self._out_of_memory = False, False

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        plain = all(isinstance(term, Jumps) and term.constant for term in model.terms)
        if not plain or not all(isinstance(entry, Convolution) for entry in model.inputs):
            return "takes only jumps and Convolution on the pixels of a Raster"
        if request.scheme is not None:
            return "takes no `scheme`"
        if PixelLattice.of(model) is None:
            return "needs the walls and all rasters to line up with one grid of pixels"
        return None

    def plan(self, accuracy: float, index: int) -> Plan:
        model, survey = self.model, self.survey
        cells, aliases = self._layout = (
            self._layout if self.repeats else self._lay_out(accuracy, index)
        )
        region, lattice, pixels = cells.region, cells.lattice, self._cover.pixels
        if not np.array_equal([lattice.origin, lattice.width], [pixels.origin, pixels.width]):
            raise Unresolved("has other pixels than the earlier solve")
        if (events := survey.events(region, accuracy)).moving_edge:
            raise Unresolved("takes no edge that moves across the pixels of a Raster")
        mesh = self._mesh(cells, self._resolution(index)[1], accuracy, index)

        def convolution(measure: SignedMeasure) -> CellConvolution:
            return CellConvolution(measure, mesh, cells.period, aliases)

        def discretise(mesh: PixelMesh) -> PixelSystem:
            return PixelSystem(Discretisation(model, region, mesh, model.stops), convolution)

        span = growth_span(min(accuracy / survey.size, 1.0))
        rate = max(2 * model.jump_rate / STABILITY_LIMIT, survey.rates.growth / span, 1e-300)
        power = np.inf if self.request.norm == "max" else 2
        count, first = len(mesh.points) * model.components, min(1 / rate, model.t_end) / 2
        steps = PixelSteps(_STEP_SHARE * accuracy, power, 1 / rate, count, first=first)
        return Plan(mesh, region, discretise, steps, PixelStart(model), _MAX_WORK, events)

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        """Read the error of the polynomials at the samples and the probes, and then drop those."""
        plan = self.plan(accuracy, index)
        assert isinstance(plan.grid, PixelMesh)
        run = runner(plan, RunKey(self.name, self.revision, index, accuracy))
        weights, kept = plan.grid.check_weights, run.kept
        errors = [_interpolation_errors(kept[t], len(weights)) for t in kept.sample_times() if t]
        self._interpolation_errors[run.key] = max(
            float(weights @ own if self.request.norm == "mean" else own.max(initial=0.0))
            for own in errors
        )

        def bare(own: Snapshot) -> Snapshot:
            rows = slice(len(own.points) - len(weights))
            return replace(
                own, points=own.points[rows], values=own.values[rows], levels=own.levels[rows]
            )

        snapshots = {t: bare(own) for t, own in kept.snapshots.items()}
        polynomials = tuple(replace(own, snapshot=bare(own.snapshot)) for own in kept.polynomials)
        return replace(run, kept=Trajectory(snapshots, polynomials))

    def distance(self, one: FinishedRun, other: FinishedRun) -> float:
        """In the mean, runs are compared at the coarser nodes, where interpolation adds nothing."""
        distances = []
        for t in one.kept:
            coarse, fine = one.kept[t], other.kept[t]
            if self.request.norm == "mean":
                errors = np.abs(fine.function(coarse.points) - coarse.values)
                distances.append(errors.max(axis=1).mean())
            else:
                x = fine.check_points()
                distances.append(np.abs(x.values(fine.function) - x.values(coarse.function)).max())
        return float(max(distances))

    def remaining_error(self, history: History) -> float:
        within_cells = self._interpolation_errors[history.finer.key]
        return super().remaining_error(history) + SAFETY * within_cells

    def next_accuracy(self, history: History) -> float | None:
        """The cells limit the error, so the steps only need to get somewhat better."""
        last = history.runs[-1]
        accuracy = max(last.accuracy / self.reduction, self.finest_accuracy)
        self._out_of_memory = not self._fits(accuracy, last.key.index + 1)
        is_last = last.key.index + 1 == self.max_runs or super().next_accuracy(history) is None
        if not (self._out_of_memory or is_last):
            return accuracy
        self._hand_over("does not converge on the pixels of a Raster")
        return None

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        truncation = self._layout[0].truncation * run.size
        if truncation > error:
            cause = "the kernel reaches too far beyond the map"
        return error + truncation, cause

    def slow_convergence(self) -> str:
        if self._is_rough:
            return "the data jump within pixels; give those data as a Raster on the same pixels"
        if self._out_of_memory:
            return "more nodes on each pixel would take too much memory"
        return super().slow_convergence()

    def _hand_over(self, reason: str) -> None:
        if not self.last_resort and self._cover.pixels.size <= _FEW_PIXELS[self.model.dim]:
            raise Inefficient(reason)

    def _resolution(self, index: int) -> tuple[int, int]:
        """Return into how many parts the coarsest cells are cut, and the nodes across each."""
        if self.model.dim == 1:
            return (_LINE_PARTS ** (index - 1), _LINE_TERMS) if index else (1, _LINE_TERMS - 2)
        # A largest error is only known from a run that is itself within the tolerance.
        parts, terms, most = 1, 1 if self.request.norm == "mean" else 2, _MAX_TERMS[self.model.dim]
        for _ in range(index):
            parts, terms = (parts, terms + 1) if terms < most else (2 * parts, most - 1)
        return parts, terms

    def _lay_out(self, accuracy: float, index: int) -> tuple[RunCells, int]:
        """Return the cells of a run, and the aliases of its convolutions."""
        if not self._fits(accuracy / self.reduction if not index else accuracy, max(index, 1)):
            reason = "would need too much memory on the pixels of a Raster"
            if index:
                raise WorkLimitExceeded(f"a further run {reason}.")
            if self.last_resort or self._cover.pixels.size > FEW_CELLS / 2**self.model.dim:
                raise InputError(f"the solve {reason}. Use fewer pixels, or a smaller `domain`.")
            raise Inefficient(reason)
        parts, terms = self._resolution(index)
        cells = self._cover.cells(accuracy, parts)
        # Short of the bound, the waves that are kept rise with each run, so two runs show the rest.
        return cells, self._cover.aliases(cells.lattice, accuracy, terms + 1)

    def _fits(self, accuracy: float, index: int) -> bool:
        parts, terms = self._resolution(index)
        cells, nodes = self._cover.cells(accuracy, parts), terms**self.model.dim
        values = _BYTES_PER_VALUE * cells.lattice.size * nodes * self.model.components
        matrices = 8 * nodes**2 * math.prod(cells.period) * len(self._cover.measures)
        return bool(values + matrices <= (_MAX_BYTES if index > 1 else _MAX_FIRST_BYTES))

    def _mesh(self, cells: RunCells, terms: int, accuracy: float, index: int) -> PixelMesh:
        model, lattice, covered = self.model, cells.lattice, self._cover.covered(cells.lattice)
        rough = self._cover.rough(cells, covered, accuracy)
        samples = min(_FIRST_SAMPLES * 3**index, _MAX_SAMPLES // max(len(rough), 1))
        if len(rough):
            self._is_rough = True
            self._hand_over("takes no data that jump within the pixels of a small Raster")
            if samples < 2 * terms**model.dim or 2 * len(rough) > covered.sum():
                raise Unresolved("takes no data that jump within most pixels of a Raster")
        probes = scattered(model.box, _PROBES)[: _PROBES if self.request.norm == "mean" else 0]
        places = lattice.cells_of(probes)
        probes = probes[covered[places] & ~np.isin(places, rough)]
        return PixelMesh(
            lattice, model.box, terms, covered, rough, samples, probes, self.request.tol
        )


def _interpolation_errors(snapshot: Snapshot, count: int) -> FloatArray:
    """Return the error of the interpolant at the last `count` points."""
    rows = slice(len(snapshot.points) - count, None)
    errors = snapshot.function(snapshot.points[rows]) - snapshot.values[rows]
    return np.asarray(np.abs(errors).max(axis=1))
