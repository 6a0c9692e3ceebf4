"""The largest error on a line, with drift or diffusion and data that jump.

Right after such data, a step's error is as high as the jump however short the step is, and only
its width shrinks. So a local error counts by what is left of it at the next kept time.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.norms import NEAR_JUMP
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.adaptive import SparseMesh
from adaptgrid.sparse_grid.forward_adaptation import ForwardStepAdaptation
from adaptgrid.sparse_grid.step_doubling import DoubledSteps
from adaptgrid.stepping.request import DENSE_FROM, Request
from adaptgrid.stepping.system import System

# The points of the domain at which the least diffusion is sought, besides its ends.
_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class LineSmoothing:
    """The least `diffusion` D of any component in the domain, and the times that are `kept`.

    From the time `dense` on, all times are kept.
    """

    diffusion: float
    kept: FloatArray
    dense: float

    @classmethod
    def of(cls, request: Request) -> "LineSmoothing":
        model = request.model
        x = np.vstack([model.box.T, scattered(model.box, _SAMPLES)])
        least = np.zeros(model.components)
        for term in model.terms:
            if isinstance(term, Diffusion):
                own = slice(None) if term.component is None else term.component
                least[own] += min(term(t, x).min() for t in request.survey.reach.times.tolist())
        dense = DENSE_FROM * model.t_end if request.dense else np.inf
        return cls(max(float(least.min()), 0.0), request.save_times, dense)

    def length(self, t: float) -> float:
        """Return √(2Dτ), where τ is the time from t to the next one that is kept."""
        following = self.kept[min(int(np.searchsorted(self.kept, t)), len(self.kept) - 1)]
        return math.sqrt(2 * self.diffusion * max(min(following, self.dense) - t, 0.0))


@dataclass(frozen=True, eq=False)
class LineSteps(DoubledSteps):
    """Doubled steps whose error is measured after `smoothing`, and not within a located jump."""

    smoothing: LineSmoothing

    def sizes(self, system: System, both: FloatArray, end: float) -> list[FloatArray]:
        mesh, setting = system.mesh, system.discretisation
        assert isinstance(mesh, SparseMesh)
        rows = np.argsort(mesh.points[:, 0])
        rows = rows[mesh.inside[rows]] if setting.region.broken else rows
        # A sampled diffusion does not cancel errors of either sign as the true one does.
        x, both = mesh.points[rows, 0], np.abs(both[rows])
        near = max(NEAR_JUMP * mesh.rules.widths[0], 4 * setting.region.gap(0))
        if (length := self.smoothing.length(end)) > near:
            both = np.column_stack([_moving_mean(x, column, length) for column in both.T])
        else:
            both[np.gradient(x) < near] = 0.0
        nodal = both.reshape(len(x), 2, -1).max(axis=2)
        return [(setting.relevance[rows, None] * nodal).max(axis=0)]


class LineAdaptation(ForwardStepAdaptation):
    """The refinement that also finds where a drift has carried a jump after half a step."""

    step_shares = (0.5, 1.0)


def _moving_mean(x: FloatArray, f: FloatArray, length: float) -> FloatArray:
    """Return at each x the lesser of f and its mean within ±`length`, by the trapezoidal rule."""
    integral = np.append(0.0, np.cumsum(np.diff(x) * (f[:-1] + f[1:]) / 2))
    low, high = np.maximum(x - length, x[0]), np.minimum(x + length, x[-1])
    means = (np.interp(high, x, integral) - np.interp(low, x, integral)) / (high - low)
    return np.asarray(np.minimum(means, f))
