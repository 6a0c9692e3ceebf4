"""From a user's settings, or from a tolerance, to all the choices of one run."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptgrid.core.errors import InputError
from adaptgrid.core.sampling import scattered
from adaptgrid.core.types import EPS, FloatArray
from adaptgrid.grids.mesh import Grid
from adaptgrid.grids.panels.breakpoints import SPREADING, BreakpointPredictor
from adaptgrid.grids.panels.mesh import Panels
from adaptgrid.grids.region import Region
from adaptgrid.grids.sparse.adaptive import Adaptive
from adaptgrid.grids.tensor.mesh import Tensor, Uniform
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.problem.model import Model
from adaptgrid.problem.reach import cover
from adaptgrid.schemes.scheme import Scheme
from adaptgrid.solver.amplification import Outlook
from adaptgrid.solver.events import events
from adaptgrid.solver.step_control import Clock, Controlled, Exact, Fixed

#: The most nodes of the automatic grid on a line.
LINE_POINTS = 40_000

#: The most work of an automatic run, in nodes times steps: on a line, and in more dimensions.
LINE_WORK, SPACE_WORK = 10_000_000, 30_000_000

#: The times of the first look at the forcing, as shares of the end time.
_GLANCES = np.array([0.0, 1 / np.pi, 0.9])

_LARGEST = 1e100  # |u| at the start: products of such values must not overflow

#: By rank, the nodes of a panel and the stages of a step. The last two take turns.
_ORDERS = ((8, 3), (10, 5), (12, 7), (16, 9), (14, 7), (16, 9))


@dataclass(frozen=True, eq=False)
class Plan:
    """The choices of one run.

    Attributes:
        stops: Whether a path stops when it leaves the domain.
        blow_up: The |u| past which tiny steps mean that u is on its way to infinity.
        nudge: By how much to move u in order to see how the forcing depends on it; 0 for never.
        gain: The factor on every surplus.
        least_gain: The growth of errors to be assumed, even where the forcing shows none yet.
        seed_gain: The factor on the initial values, whose smallest features may grow the most.
        budget: The most work, in nodes times steps.
    """

    grid: Grid
    region: Region
    clock: Clock
    stops: bool
    blow_up: float
    nudge: float
    gain: float = 1.0
    least_gain: float = 1.0
    seed_gain: float = 1.0
    budget: float = np.inf

    #: What a step costs whatever the mesh, in nodes.
    STEP_COST = 300

    @property
    def adapts(self) -> bool:
        return not isinstance(self.grid, Uniform | Tensor)

    @property
    def foresees_growth(self) -> bool:
        """Whether tolerances tighten where the forcing amplifies errors."""
        return isinstance(self.grid, Panels)


class Planner:
    """Plans for one problem, and what they share: a first look at its data.

    Attributes:
        size: A typical |u|.
        detail: An error at which the faintest component of the initial values keeps its shape.
    """

    def __init__(self, model: Model, marks: FloatArray) -> None:
        self._model, self._marks = model, marks
        self._events: tuple[FloatArray, float] | None = None
        x = np.concatenate([scattered(model.box, 1024), model.features])
        u = model.initial(x)
        self._horizon, self._growth, self._reacts = model.t_end, 1.0, False
        self.size = float(np.abs(u).max())
        if model.forcing:
            outlook = Outlook.of(model, x, model.t_end / np.pi, u, model.t_end)
            self._horizon, self._growth = outlook.horizon, max(float(outlook.gain.max()), 1.0)
            times = model.t_end * _GLANCES
            pushes = [model.sources(t, x, u, self._horizon) for t in times]
            self.size = self.size or float(np.abs(pushes).max())
            self._reacts = any(
                not np.array_equal(push, model.sources(t, x, u + self.size + 1, self._horizon))
                for t, push in zip(times, pushes, strict=True)
            )
        self.size = self.size or 1.0
        # A forcing may come to amplify that component in ways that nothing shows at the start.
        spans = np.ptp(u, axis=0) if model.forcing else np.empty(0)
        self.detail = 0.01 * float(spans[spans > 1e4 * EPS * self.size].min(initial=np.inf))
        if self.size > _LARGEST:
            raise InputError(
                f"the values reach {self.size:.3g}, and the limit is {_LARGEST:.0e}. Rescale u."
            )

    def default_tol(self, size: float) -> float:
        """Return the tolerance for a solution of a given size, if the user names none."""
        share = {1: 1e-6, 2: 1e-3}.get(self._model.dim, 1e-2)
        return share * 10.0 ** round(math.log10(size or self.size))

    def rank(self, tol: float) -> int:
        """Return the rank of the cheapest orders for an error of `tol`."""
        return int(np.searchsorted([4.5, 7, 12], np.log10(self.size * self._growth / tol)))

    def data(self, x: FloatArray) -> FloatArray:
        """Return the initial values at x, beside what the forcing adds to them at a few times."""
        model, u = self._model, self._model.initial(x)
        times = model.t_end * _GLANCES if model.forcing else ()
        return np.hstack([u, *(model.sources(t, x, u, self._horizon) for t in times)])

    def on_line(
        self, tol: float, rank: int, scheme: Scheme | None = None, least_gain: float = 1.0
    ) -> Plan:
        """Return a plan for an error of `tol` in one dimension.

        Plans of neighbouring `rank` differ in their orders, so that their errors are unrelated.
        """
        terms, stages = _orders(rank)
        grid = Panels(tol, terms, LINE_POINTS, self._wake, self._ceiling(tol))
        plan = self._plan(tol, self._chance(tol / least_gain), stages, grid, scheme)
        seed_gain, budget = max(self._seed_gain(tol), least_gain), np.inf if scheme else LINE_WORK
        return replace(plan, least_gain=least_gain, seed_gain=seed_gain, budget=budget)

    def in_space(self, tol: float, grid: Adaptive, scheme: Scheme | None) -> Plan:
        """Return a plan on `grid` whose steps and margins suit a mean error of `tol`."""
        plan = self._plan(tol, self._chance(tol), 3, grid, scheme)
        return replace(plan, budget=np.inf if scheme else SPACE_WORK)

    def as_told(self, tol: float, grid: Grid, scheme: Scheme | None) -> Plan:
        """Return a plan on the user's `grid`. Without a `scheme`, the steps suit `tol`."""
        model, chance, stages = self._model, 1e-14, _orders(self.rank(tol))[1]
        if model.dim > 1:
            chance, stages = min(1e-6, 0.1 * getattr(grid, "tol", 1e-7) / self.size), 3
        # Interpolation errors enter once per jump, but mostly cancel.
        gain = max(1.0, model.kernels[0].rate * model.t_end / 10)
        return replace(self._plan(tol, chance, stages, grid, scheme), gain=gain)

    def _plan(
        self, tol: float, chance: float, stages: int, grid: Grid, scheme: Scheme | None
    ) -> Plan:
        """`chance` is that of a path getting past the margins."""
        model = self._model
        stops = model.stops or (model.given is not None and scheme is None)
        fixed, span = None if scheme is None else Fixed(scheme, model.t_end), model.t_end
        if fixed and model.given:
            span = min(span, fixed.memory * fixed.longest)
        region = cover(model, max(min(chance, 1e-4), 1e-40), span, stops=stops)
        clock: Clock
        if fixed:
            clock = fixed
        elif model.homogeneous:
            clock = Exact.of(model, self._marks)
        else:
            if self._events is None:
                least = tol / self._seed_gain(tol)
                self._events = events(model, region, self._marks, self.size, self._horizon, least)
            times, longest = self._events
            times = np.union1d(times, self._marks)
            clock = Controlled(times, 3 * tol, self._ceiling(tol), stages, longest)
        nudge = 30 * tol if model.forcing and not fixed else 0.0
        return Plan(grid, region, clock, stops, 1e6 * self.size, nudge)

    def _seed_gain(self, tol: float) -> float:
        """Return by how much a small feature of the data can grow, short of their round-off."""
        return max(min(self._growth, tol / (1e3 * EPS * self.size)), 1.0)

    def _chance(self, tol: float) -> float:
        return 0.1 * tol / (self.size * self._growth)

    def _ceiling(self, tol: float) -> float:
        """A forcing that depends on u may run away on values that are wrong, however far off."""
        return max(1e-4 * self.size, tol) if self._reacts else np.inf

    @cached_property
    def _wake(self) -> BreakpointPredictor:
        line = measure_of(self._model.kernels[0]).line
        # Only steps without forcing are so long that a front outgrows its panels in each.
        ahead = SPREADING if self._model.homogeneous else np.empty(0)
        return BreakpointPredictor(_kinks(line), 0.0 if line.singularities else line.spread, ahead)


def _orders(rank: int) -> tuple[int, int]:
    return _ORDERS[min(rank, len(_ORDERS) - 2 + rank % 2)]


def _kinks(line: PiecewiseDensity) -> list[FloatArray]:
    """Return the offsets from a jump of u at which one, two, ... jumps of the path leave kinks."""
    groups: list[FloatArray] = []
    seen = np.zeros(1)
    scale = 1e-12 * line.spread
    while len(groups) < 6 and 0 < len(seen) * len(line.breaks) < 4000:
        reached = np.unique(((groups[-1] if groups else seen)[:, None] - line.breaks).ravel())
        reached = reached[np.diff(reached, prepend=-np.inf) > scale]
        new = reached[np.abs(reached[:, None] - seen).min(axis=1) > scale]
        if not len(new):
            break
        groups.append(new)
        seen = np.append(seen, new)
    return groups
