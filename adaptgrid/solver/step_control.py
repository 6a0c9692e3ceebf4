"""Clocks: who decides where the next step ends, and takes it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from adaptgrid.core import checks
from adaptgrid.core.errors import InputError
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.problem.model import Model
from adaptgrid.quadrature.rule import Rule
from adaptgrid.schemes.equation import Equation
from adaptgrid.schemes.radau import SWEEP_JUMPS, can_factorise, collocate
from adaptgrid.schemes.scheme import Past, Scheme, step_times
from adaptgrid.solver.amplification import Outlook


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of one step.

    Attributes:
        values: At the end of the step.
        stride: The length to try next.
        signs: Further columns of nodal values that the mesh should resolve.
        culprit: If the step has to be taken again, shorter, the node that is most to blame.
        midway: The values near the middle of the step, if it was long enough to have any.
    """

    values: FloatArray
    stride: float = np.inf
    signs: tuple[FloatArray, ...] = ()
    culprit: int | None = None
    midway: FloatArray | None = None


class Clock(Protocol):
    @property
    def memory(self) -> int:
        """How many past times a step wants to see."""

    @property
    def rule(self) -> Rule | None: ...

    def next(self, t: float, stride: float) -> float:
        """Return the end of the step from t."""

    def glances(self, start: float, end: float) -> list[float]:
        """Return the times at which the mesh should look at the data of a step, in order."""

    def step(self, equation: Equation, past: Past, end: float, outlook: Outlook) -> Attempt:
        """Try the step from the last of `past` to `end`."""


class Fixed:
    """The steps of a user's scheme."""

    def __init__(self, scheme: Scheme, t_end: float) -> None:
        self._scheme, self._times = scheme, step_times(scheme.times(t_end), t_end)
        self.longest = float(np.diff(self._times).max())
        self.memory = checks.integer(getattr(scheme, "memory", 1), "memory", 1)
        self.rule: Rule | None = getattr(scheme, "quadrature", None)

    def next(self, t: float, stride: float) -> float:
        return float(self._times[np.searchsorted(self._times, t, side="right")])

    def glances(self, start: float, end: float) -> list[float]:
        return [end] if start else [start, end]

    def step(self, equation: Equation, past: Past, end: float, outlook: Outlook) -> Attempt:
        start, before = past[-1]
        # A step may be repeated, so a scheme must not write into its past.
        frozen = tuple((t, np.broadcast_to(values, values.shape)) for t, values in past)
        values = checks.floats(self._scheme.step(equation, frozen, end), "the result of step")
        if values.shape != before.shape:
            raise InputError(
                f"`scheme.step` returned shape {values.shape}. Return the shape of the past "
                f"values, {before.shape}."
            )
        # Short steps add a new feature bit by bit; its rate of growth gives it away at once.
        ahead = min(self._times[-1] - end, 1 / equation.rate, outlook.horizon) / (end - start)
        return Attempt(values, signs=(ahead * (values - before),) if ahead > 1 else ())


@dataclass(frozen=True, eq=False)
class _Automatic:
    """Steps of any length that end at each of `stops`, the last of which is the end time."""

    stops: FloatArray

    memory = 1
    rule = None

    def next(self, t: float, stride: float) -> float:
        stop = float(self.stops[np.searchsorted(self.stops, t, side="right")])
        count = np.ceil((stop - t) / stride - 0.05)
        return stop if count <= 1 else float(t + (stop - t) / count)

    def glances(self, start: float, end: float) -> list[float]:
        # Data that switch at either end count with their values inside the step.
        inset = min(4 * float(np.spacing(end)), (end - start) / 4)
        return [start + inset, (start + end) / 2, end - inset]


@dataclass(frozen=True, eq=False)
class Controlled(_Automatic):
    """Radau collocation, with steps as long as a local error of `tol` allows.

    Attributes:
        ceiling: The largest error allowed anywhere, however far outside the domain.
        longest: The longest step.
    """

    tol: float
    ceiling: float
    stages: int
    longest: float

    def next(self, t: float, stride: float) -> float:
        return super().next(t, min(stride, self.longest))

    def step(self, equation: Equation, past: Past, end: float, outlook: Outlook) -> Attempt:
        start, before = past[-1]
        # Too long a step damps even what should grow, and then its error looks small.
        longest = self.stages / max(outlook.growth, 1e-300)
        if end - start > 1.5 * longest:
            return Attempt(before, longest, culprit=int(outlook.gain.argmax()))
        allowed = np.minimum(self.tol / equation._relevance, self.ceiling) / outlook.gain
        path, errors = collocate(equation, start, before, end, self.stages, allowed)
        error = max(float(errors.max()), 1e-30)
        stride = (end - start) * float(np.clip(0.8 * error ** (-1 / (self.stages + 1)), 0.15, 5))
        if not can_factorise(equation, before):
            stride = min(stride, SWEEP_JUMPS * self.stages / equation.rate)
        culprit = int(errors.argmax()) if error > 1 else None
        return Attempt(path[-1], min(stride, longest), (), culprit, path[len(path) // 2])


@dataclass(frozen=True, eq=False)
class Exact(_Automatic):
    """Steps for an equation in which only the jumps move u, so that any step is exact in time.

    One mesh has to serve a whole step, so a step is as long as u keeps its scale and its place.

    Attributes:
        drift: The mean jump along any axis, as a share of its root mean square.
    """

    drift: float

    @classmethod
    def of(cls, model: Model, stops: FloatArray) -> "Exact":
        drift = 0.0
        for _, law in measure_of(model.kernels[0]).parts:
            for axis in range(law.dim):
                offsets, chances = law.marginal(axis)
                # Rare long jumps do not carry a front along.
                order = np.argsort(np.abs(offsets))
                usual = order[: 1 + np.searchsorted(np.cumsum(np.abs(chances[order])), 0.999)]
                offsets, chances = offsets[usual], np.abs(chances[usual])
                drift = max(drift, float(abs(offsets @ chances) / np.sqrt(offsets**2 @ chances)))
        return cls(stops, drift)

    def step(self, equation: Equation, past: Past, end: float, outlook: Outlook) -> Attempt:
        start, values = past[-1]
        path = []
        parts = 1 if equation.rate * (end - start) <= 2 else 4
        for _ in range(parts):
            path.append(values := equation.expect(values, (end - start) / parts))
        jumps = equation.rate * end
        ahead = min(7 * jumps, 8 * np.sqrt(jumps) / max(self.drift, 1e-9))
        return Attempt(values, float(max(ahead, 4) / equation.rate), tuple(path[:-1]))
