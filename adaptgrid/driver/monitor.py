"""What a mesh has to resolve besides u itself, and how closely.

A node that is added late inherits the error of the interpolant that it replaces. So the mesh also
resolves what is about to enter u, times the span over which that will pile up.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.expectation.model import Model
from adaptgrid.grids.mesh import Mesh

_MAX_GAIN, _MAX_SLACK = 1e30, 1e6


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the forcing will make of the present values, to first order.

    Attributes:
        horizon: The time over which the forcing piles up in u.
        gain: For each node, by how much an error there will have grown at the end.
    """

    horizon: float
    gain: FloatArray

    @classmethod
    def of(cls, model: Model, x: FloatArray, t: float, u: FloatArray, left: float) -> "Outlook":
        """Return the outlook from the values `u` at time t, with the time `left` to go."""
        if not model.forcing:
            return cls(left, np.ones(len(x)))
        g = model.trial(t, x, u)
        jacobian = model.jacobian(t, x, u, g)
        stiffness = np.abs(jacobian).sum(axis=2).max(axis=1)
        # Stiff forcing is balanced long before the end, and it magnifies the noise in u.
        horizon = 1 / max(1 / left + stiffness.min(), stiffness.max() / 100)
        if u.shape[1] == 1:
            growth = jacobian[:, 0, 0]
        else:
            growth = np.linalg.eigvals(jacobian).real.max(axis=1)
        gain = np.exp(np.clip(growth * left, 0.0, np.log(_MAX_GAIN)))
        # An error grows no more than u's own distance from the unstable state can.
        with np.errstate(all="ignore"):
            room = 100 * np.abs(u).max() * growth / np.abs(g).max(axis=1)
        gain = np.maximum(np.fmin(gain, room), 1.0)
        # A peak that feeds on itself is about to blow up, and then no absolute tolerance can hold.
        peak = np.abs(u).max(axis=1).argmax()
        if growth[peak] * (u[peak] @ u[peak]) > 1.1 * (u[peak] @ g[peak]) > 0:
            slack = np.clip(growth[peak] * left / 10, 1.0, _MAX_SLACK) ** 1.5
            gain = np.minimum(gain, gain[peak]) / slack if slack > 1 else gain
        return cls(float(horizon), gain)


def anticipate(model: Model, mesh: Mesh, u: FloatArray, times: list[float], horizon: float) -> Mesh:
    """Return the mesh refined until it resolves the forcing and the exterior at `times`."""
    present = mesh.interpolant(u)

    def sources(x: FloatArray) -> FloatArray:
        values = present(x)
        return np.hstack([model.sources(t, x, values, horizon) for t in times])

    return mesh.resolve(sources)
