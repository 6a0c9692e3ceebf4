"""What the loop over steps asks of a time integrator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.trajectory import TimePolynomial, lagrange_weights
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: The next step is this share of the one that would just be accepted.
SAFETY = 0.8

#: The least factor from one step to the next.
MIN_FACTOR = 0.15

#: The largest one, beyond which the estimate's asymptotic order cannot be trusted.
MAX_FACTOR = 5.0

#: The jumps in a first step: with more, the mesh of the initial values no longer serves.
FIRST_JUMPS = 4

# A step may be stretched by this share, if that saves one on the way to the next stop.
_STRETCH = 0.05

# degree = min(BASE_DEGREE + digits, MAX_DEGREE), for a polynomial through partial steps. It then
# follows exp(−λt) over about λh = 6 at any number of digits.
_BASE_DEGREE = 4
_MAX_DEGREE = 16


def step_factor(error: float, order: int) -> float:
    """Return the factor on a step whose error, O(h^order), was `error` times the allowed one."""
    if not error < np.inf:
        return MIN_FACTOR
    return float(min(max(SAFETY * max(error, 1e-30) ** (-1 / order), MIN_FACTOR), MAX_FACTOR))


def inside_step(start: float, end: float, shares: FloatArray) -> FloatArray:
    """Return times at `shares` of a step. Data that switch at an end count with the inner value."""
    inset = _inset(start, end)
    return np.minimum(np.maximum(start + (end - start) * shares, start + inset), end - inset)


def _inset(start: float, end: float) -> float:
    return min(4 * math.ulp(end), (end - start) / 4)


def lobatto_shares(degree: int) -> FloatArray:
    """Return the Gauss–Lobatto nodes on [0, 1] for a polynomial of that degree."""
    return (1 + legendre.lobatto(degree + 1)) / 2


@dataclass(frozen=True, eq=False)
class NodalPolynomial:
    """The polynomial in time through nodal `values`, of shape (times, n, q).

    Attributes:
        noise: An error of the values that varies from time to time, and that no shorter step mends.
        slowing: The factor by which the time scale of u has grown in the step.
    """

    times: FloatArray
    values: FloatArray
    noise: float = field(default=0.0, kw_only=True)
    slowing: float = field(default=1.0, kw_only=True)

    @classmethod
    def over(
        cls, start: float, end: float, shares: FloatArray, values: FloatArray
    ) -> "NodalPolynomial":
        """Return that through `shares` of a step, from 0 to 1."""
        return cls(np.append(start + (end - start) * shares[:-1], end), values)

    def resampled(self, times: FloatArray) -> "NodalPolynomial":
        """Return the polynomial through its values at other times."""
        values = np.tensordot(lagrange_weights(self.times, times), self.values, 1)
        return replace(self, times=times, values=values)

    def in_domain(self, mesh: Mesh) -> FloatArray:
        """Return the values whose error in time counts."""
        return self.values[:, mesh.inside]

    def stored(self, mesh: Mesh, kept: FloatArray) -> TimePolynomial:
        """Return it on the domain, apart from the mesh."""
        columns = self.values.swapaxes(0, 1).reshape(self.values.shape[1], -1)
        return TimePolynomial(self.times, mesh.snapshot(columns), kept)


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of an attempt at a step.

    Attributes:
        values: At the end of the step.
        error: As a multiple of the allowed error. The step is rejected unless it is at most 1.
        order: The error is O(h^order). With None it has no order, and `longest` is the next step.
        longest: The longest next step, if that is not `Integrator.longest`.
        worst_node: The node with the largest error, if it is known.
        polynomial: Returns u over the step. With None it comes from `Integrator.within`.
        indicators: Further columns of nodal values that the mesh should resolve.
        interior: Times within the step, with values that the mesh should resolve.
        midpoint: The values near the middle of the step, if it was long enough to have any.
        mesh: That of `values`, if it has moved in the step.
        variant: Which kind of step it was, if the integrator chooses between several.
    """

    values: FloatArray
    error: float = 0.0
    order: int | None = None
    longest: float | None = None
    worst_node: int | None = None
    polynomial: Callable[[], NodalPolynomial] | None = None
    indicators: tuple[FloatArray, ...] = ()
    interior: tuple[tuple[float, FloatArray], ...] = ()
    midpoint: FloatArray | None = None
    mesh: Mesh | None = None
    variant: str = ""

    @classmethod
    def too_long(cls, state: State, longest: float) -> "Step":
        """Return a step that is rejected for a reason other than its error."""
        return cls(state.values, np.inf, longest=longest)

    @property
    def rejected(self) -> bool:
        return not self.error <= 1

    @property
    def columns(self) -> list[FloatArray]:
        """All the nodal values that the mesh should resolve, those at the end first."""
        return [self.values, *self.indicators, *(values for _, values in self.interior)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Integrator(ABC):
    """A way to take one step. `TimeLoop` chooses the lengths, and accepts or rejects.

    Attributes:
        first: The length of the first step, if it does not follow from the rate of the jumps.
        repeats: If the step is that of an earlier run, its `variant`. It is then taken in the same
            way, and gives its values however large their error.
    """

    first: float | None = None
    repeats: str | None = None

    #: Whether the steps are the user's, so that none is ever rejected.
    fixed_steps: ClassVar[bool] = False

    @property
    def memory(self) -> int:
        """How many past times a step wants to see."""
        return 1

    @property
    def smooth_in_time(self) -> bool:
        """Whether a polynomial can follow the nodal values, so that steps may pass kept times."""
        return True

    @abstractmethod
    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        """Try the step from `state` to `end`."""

    def accepts(self, error: float) -> bool:
        """Return whether a step counts whose error is that multiple of the allowed one."""
        return error <= 1 or (self.repeats is not None and error < np.inf)

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        """Return the longest step that is stable, and whose error estimate can be trusted."""
        return np.inf

    def first_dt(self, model: Model) -> float:
        if self.first is not None:
            return self.first
        return FIRST_JUMPS / model.jump_rate if 0 < model.jump_rate < np.inf else model.t_end

    def next_time(self, t: float, dt: float, stop: float) -> float:
        """Return the end of the first of equal steps, of about `dt`, from t to `stop`."""
        count = np.ceil((stop - t) / dt - _STRETCH)
        return stop if count <= 1 else float(t + (stop - t) / count)

    def sample_times(self, start: float, end: float) -> list[float]:
        """Return the times at which the mesh should resolve the data of a step, in order."""
        inset = _inset(start, end)
        return [start + inset, start + (end - start) / 2, end - inset]

    def degree(self, digits: float) -> int:
        """Return the degree of a polynomial through `within`, for so many digits of accuracy."""
        return min(_BASE_DEGREE + max(round(digits), 0), _MAX_DEGREE)

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        """Return u at times within an accepted step, by partial steps; NaN if one fails."""
        values = np.full((len(times), *state.values.shape), np.nan)
        for index, t in enumerate(times.tolist()):
            step = self.attempt(system, state, t, amplification)
            if not self.accepts(step.error):
                break
            values[index], state = step.values, replace(state, past=((t, step.values),))
        return values
