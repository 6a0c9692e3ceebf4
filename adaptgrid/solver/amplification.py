"""What a mesh has to resolve besides u itself, and how closely.

A node that is added late inherits the error of the interpolant that it replaces. So the mesh also
resolves what is about to enter u, times the span over which that will pile up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import FloatArray, Sampler
from adaptgrid.grids.mesh import Mesh
from adaptgrid.problem.model import Model

_MAX_GAIN, _MAX_SLACK = 1e30, 1e6
_MULTIPLES = 4.0 ** np.arange(50)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the forcing will make of the present values, to first order.

    Attributes:
        horizon: The time over which the forcing piles up in u.
        gain: For each node, by how much an error there will have grown at the end.
        growth: The fastest rate at which the forcing makes a disturbance grow.
    """

    horizon: float
    gain: FloatArray
    growth: float = 0.0

    @classmethod
    def of(cls, model: Model, x: FloatArray, t: float, u: FloatArray, left: float) -> "Outlook":
        """Return the outlook from the values `u` at time t, with the time `left` to go."""
        if not model.forcing:
            return cls(left, np.ones(len(x)))
        g = model.unchecked_forcing(t, x, u)
        jacobian = model.jacobian(t, x, u, g)
        stiffness = np.abs(jacobian).sum(axis=2).max(axis=1)
        # Stiff forcing is balanced long before the end, and it magnifies the noise in u.
        horizon = float(1 / max(1 / left + stiffness.min(), stiffness.max() / 100))
        if u.shape[1] == 1:
            growth = jacobian[:, 0, 0]
        else:
            growth = np.linalg.eigvals(jacobian).real.max(axis=1)
        if not growth.max() > 0:
            return cls(horizon, np.ones(len(x)))
        gain = np.exp(np.clip(growth * left, 0.0, np.log(_MAX_GAIN)))
        # An error grows no more than u's own distance from the unstable state can.
        with np.errstate(all="ignore"):
            away = np.where(gain[:, None] > 2, np.nan_to_num(g / growth[:, None]), 0.0)
            size = max(np.abs(u).max(), _outgrowth(model, x, t, u, away, gain))
            room = 100 * size * growth / np.abs(g).max(axis=1)
        gain = np.maximum(np.fmin(gain, room), 1.0)
        # A peak that feeds on itself is about to blow up, and then no absolute tolerance can hold.
        peak = np.abs(u).max(axis=1).argmax()
        feeds = growth[peak] * (u[peak] @ u[peak]) > 1.1 * (u[peak] @ g[peak]) > 0
        if feeds and (slack := min(growth[peak] * left / 10, _MAX_SLACK) ** 1.5) > 1:
            gain = np.minimum(gain, min(gain[peak], 200)) / slack
        return cls(horizon, gain, float(growth.max()))


def _outgrowth(
    model: Model, x: FloatArray, t: float, u: FloatArray, away: FloatArray, gain: FloatArray
) -> float:
    """Return how far from its unstable state u can get, if it is now `away` from it.

    It gets there by a factor of `gain`, unless the forcing turns against it first.
    """
    node = (np.abs(away).max(axis=1) * gain).argmax()
    steps = np.outer(_MULTIPLES[gain[node] > _MULTIPLES], away[node])
    if not steps.any():
        return 0.0
    pushes = model.sources(t, np.tile(x[node], (len(steps), 1)), u[node] + steps, 1.0)
    onward = np.logical_and.accumulate(pushes @ away[node] > 0)
    return float(np.abs(steps[onward]).max(initial=0.0))


def sources(
    model: Model, mesh: Mesh, states: Sequence[tuple[float, FloatArray]], horizon: float
) -> Sampler:
    """Return the forcing and the exterior as functions of x, for times and their nodal values."""
    times, values = zip(*states, strict=True)
    together = mesh.interpolant(np.hstack(values))

    def sample(x: FloatArray) -> FloatArray:
        pairs = zip(times, np.hsplit(together(x), len(times)), strict=True)
        return np.hstack([model.sources(t, x, u, horizon) for t, u in pairs])

    return sample
