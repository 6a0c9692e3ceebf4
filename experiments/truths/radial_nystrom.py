"""A reference for radial problems in the plane with Gaussian jumps: Nyström's method in the radius.

A jump from the radius r lands at ρ with the density (ρ/σ²) exp(−(r² + ρ²)/2σ²) I₀(rρ/σ²). Gauss
panels end at the discontinuities. Any other radius is solved for as one more equation, which
depends on the nodes and not they on it, so nothing is interpolated. It reaches about 1e-11.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

# The Gauss nodes of a panel, which is no wider than the kernel's deviation.
_NODES = 12


@dataclass(frozen=True)
class RadialSolution:
    """u as a function of (t, x).

    Attributes:
        initial: A function of the radius.
        forcing: A function of (t, radius, u).
        edges: The radii at which the data jump, and last the radius at which the panels end.
        wall: What becomes of a jump past the last edge. u is 0 there if it is "absorbed".
    """

    centre: Sequence[float]
    sigma: float
    rate: float
    initial: Callable[..., Any]
    edges: Sequence[float]
    forcing: Callable[..., Any] = lambda t, r, u: 0.0
    wall: Literal["absorbed", "refused"] = "absorbed"

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        nodes, weights = self._rule()
        asked, which = np.unique(np.linalg.norm(x - self.centre, axis=1), return_inverse=True)
        r = np.append(nodes, asked)
        spread = np.exp(-((r[:, None] - nodes) ** 2) / (2 * self.sigma**2)) / self.sigma**2
        jumps = self.rate * spread * special.i0e(np.outer(r, nodes) / self.sigma**2)
        jumps *= nodes * weights
        loss = jumps.sum(axis=1) if self.wall == "refused" else self.rate

        def slope(time: float, u: np.ndarray) -> Any:
            return jumps @ u[: len(nodes)] - loss * u + self.forcing(time, r, u)

        start = np.asarray(self.initial(r), dtype=float)
        run = solve_ivp(slope, (0, t), start, "DOP853", rtol=1e-12, atol=1e-14)
        return np.where(asked < self.edges[-1], run.y[len(nodes) :, -1], 0.0)[which]

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        pieces = [
            np.linspace(low, high, 2 + int((high - low) / self.sigma))
            for low, high in pairwise([0.0, *self.edges])
        ]
        ends, (z, weights) = np.unique(np.concatenate(pieces)), special.roots_legendre(_NODES)
        halves = np.diff(ends)[:, None] / 2
        return (ends[:-1, None] + halves * (1 + z)).ravel(), (halves * weights).ravel()
