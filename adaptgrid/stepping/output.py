"""Output between steps: the kept times within a step come from its polynomial in time.

The polynomial is of a lower order than the step's end, so its error is controlled too.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import EPS, SAME_TIME, FloatArray
from adaptgrid.stepping.integrator import (
    Integrator,
    NodalPolynomial,
    Step,
    lobatto_shares,
    step_factor,
)
from adaptgrid.stepping.request import DENSE_FROM, Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# Right after the data switch, u may be no polynomial on any scale. So dense output shortens no step
# to less than this share of the run.
_SHORTEST_SHARE = 1e-4

# Round-off in a Legendre coefficient, in units of that of u. Radau's stages lose three digits.
_NOISE_UNITS = 4000


@dataclass(frozen=True, eq=False)
class StepOutput:
    """What a step gives besides its end.

    Attributes:
        kept: The kept times within it.
        polynomial: u over the step, or else None, and `values` holds u at those times.
        rejected: Whether the step is too long for its polynomial.
        longest: The longest next step that suits one.
    """

    kept: FloatArray
    polynomial: NodalPolynomial | None = None
    values: FloatArray = field(default_factory=lambda: np.empty(0))
    rejected: bool = False
    longest: float = np.inf

    @property
    def interior(self) -> tuple[tuple[float, FloatArray], ...]:
        """The first and the middle kept time, with their values."""
        if not len(self.kept):
            return ()
        rows = np.unique([0, len(self.kept) // 2])
        times = self.kept[rows]
        values = self.polynomial.resampled(times).values if self.polynomial else self.values[rows]
        return tuple(zip(times.tolist(), values, strict=True))


@dataclass(frozen=True, eq=False)
class Output:
    """The output of one run, to an error of `accuracy`."""

    request: Request
    integrator: Integrator
    accuracy: float

    def stop(self, t: float, dt: float) -> float:
        """Return the kept time at which a step of about `dt` should end, or else the end time.

        For a single kept time, one more step is cheaper than the shorter steps of a polynomial.
        """
        request, times = self.request, self.request.save_times
        first, beyond = np.searchsorted(times, [t, t + dt], side="right")
        if request.dense and t >= DENSE_FROM * times[-1]:
            return float(times[-1])
        passes = beyond - first > 1 and self.integrator.smooth_in_time
        return float(times[-1] if passes else times[first])

    def of_step(
        self,
        system: System,
        state: State,
        end: float,
        step: Step,
        amplification: ErrorAmplification,
    ) -> StepOutput:
        start, kept, integrator = state.time, self._between(state.time, end), self.integrator
        if not (len(kept) or self.request.dense):
            return StepOutput(kept)
        degree = integrator.degree(math.log10(self.request.survey.size / self.accuracy))
        by_partial_steps = step.polynomial is None or integrator.fixed_steps
        if by_partial_steps and len(kept) <= degree and not self.request.dense:
            values = integrator.within(system, state, kept, amplification)
            if integrator.fixed_steps or np.isfinite(values).all():
                return StepOutput(kept, values=values)
            return StepOutput(kept, rejected=True, longest=kept[0] - start)
        if step.polynomial:
            polynomial = step.polynomial()
        else:
            shares = lobatto_shares(degree)
            times = start + (end - start) * shares[1:-1]
            values = integrator.within(system, state, times, amplification)
            values = np.array([state.values, *values, step.values])
            polynomial = NodalPolynomial.over(start, end, shares, values)
        if self.request.dense and start >= DENSE_FROM * self.request.model.t_end:
            shortest = _SHORTEST_SHARE * self.request.model.t_end
            exempt = end - start < 2 * shortest
        else:
            shortest, exempt = float(kept.min(initial=end) - start), not len(kept)
        if exempt or integrator.fixed_steps or integrator.repeats is not None:
            return StepOutput(kept, polynomial)
        error = self._error(polynomial, step.mesh or state.mesh)
        longest = (end - start) * step_factor(error, len(polynomial.times))
        if not error <= 1:
            return StepOutput(kept, rejected=True, longest=max(longest, shortest))
        return StepOutput(kept, polynomial, longest=longest * polynomial.slowing)

    def recorded(
        self, state: State, mesh: Mesh, end: float, values: FloatArray, output: StepOutput
    ) -> Trajectory:
        """Return the state's trajectory with a step to `values` on `mesh` added."""
        times, kept, polynomial = self.request.save_times, output.kept, output.polynomial
        low, high = np.searchsorted(times, [state.time, end], side="right")
        if low == high and polynomial is None:
            return state.kept
        snapshots = {}
        for t in np.setdiff1d(times[low:high], kept).tolist():  # At an end, but for round-off.
            late = end - t <= t - state.time
            snapshots[t] = mesh.snapshot(values) if late else state.mesh.snapshot(state.values)
        if polynomial is None:
            within = zip(kept.tolist(), map(mesh.snapshot, output.values), strict=True)
            return state.kept.extended(snapshots | dict(within))
        if len(kept) < len(polynomial.times) and not self.request.dense:
            polynomial = polynomial.resampled(kept)  # Fewer values to store.
        return state.kept.extended(snapshots, polynomial.stored(mesh, kept))

    def _between(self, start: float, end: float) -> FloatArray:
        times, slack = self.request.save_times, SAME_TIME * end
        low, high = np.searchsorted(times, [start + slack, end - slack], side="right")
        return times[low:high]

    def _error(self, polynomial: NodalPolynomial, mesh: Mesh) -> float:
        """Return the error of the polynomial in the domain, as a multiple of the allowed one.

        With Legendre coefficients of norms a_0, ..., a_p that fall by the ratio r, it is 2 r a_p.
        """
        times, values = polynomial.times, polynomial.in_domain(mesh)
        to_series = legendre.from_values(2 * (times - times[0]) / np.ptp(times) - 1)[-3:]
        sizes = np.abs(np.tensordot(to_series, values, 1)).max(axis=2)
        norms = sizes.max(axis=1) if self.request.norm == "max" else sizes.mean(axis=1)
        ratio = min((norms[1:] / (norms[:-1] + 1e-300)).max(), 1.0)
        error = 2 * ratio * max(norms[2], ratio * norms[1])
        noise = polynomial.noise + _NOISE_UNITS * EPS * np.abs(values).max()
        return float(error / (self.accuracy + noise))
