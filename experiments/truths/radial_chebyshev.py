"""A reference for smooth radial problems in any dimension: Chebyshev collocation in s = ‖x‖².

The Laplacian is 4s u_ss + 2d u_s. After a Gaussian jump of deviation σ, s/σ² has a noncentral χ²
law. It reaches about 1e-9 for data that vary on a tenth of the `radius`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

from adaptgrid.numerics.caching import cached_property

_DEGREE = 64

# The Gauss nodes of the integral over the radius at which a jump lands.
_JUMP_NODES = 60

# That integral covers so many deviations, and √d more above.
_DEVIATIONS = 8


@dataclass(frozen=True)
class SmoothRadialSolution:
    """u as a function of (t, s), for u_t = D Δu + jumps + g(u).

    Attributes:
        initial: A function of s.
        radius: Beyond it, u only follows the forcing. No path from the domain should get there.
    """

    dim: int
    initial: Callable[..., Any]
    forcing: Callable[..., Any]
    t_end: float
    radius: float
    diffusion: float = 0.0
    sigma: float = 0.0
    rate: float = 0.0

    def __call__(self, t: float, s: np.ndarray) -> np.ndarray:
        return np.asarray(self._cardinal(s) @ self._values(t))

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.asarray(self.radius**2 * (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2)

    @cached_property
    def _cardinal(self) -> Any:
        weights = (-1.0) ** np.arange(_DEGREE + 1) * np.r_[0.5, np.ones(_DEGREE - 1), 0.5]
        return BarycentricInterpolator(self._nodes, np.eye(_DEGREE + 1), wi=weights)

    @cached_property
    def _values(self) -> Any:
        s, g, slope = self._nodes, self.forcing, self._cardinal.derivative(self._nodes)
        generator = self.diffusion * (4 * s[:, None] * slope @ slope + 2 * self.dim * slope)
        if self.rate:
            generator += self.rate * (
                np.array([self._after_jump(own) for own in s]) - np.eye(len(s))
            )
        generator[-1] = 0.0
        return solve_ivp(
            lambda t, u: generator @ u + g(u),
            (0.0, self.t_end),
            self.initial(s),
            "Radau",
            jac=lambda t, u: generator + np.diag((g(u + 1e-7) - g(u)) / 1e-7),
            rtol=1e-9,
            atol=1e-11,
            dense_output=True,
        ).sol

    def _after_jump(self, s: float) -> np.ndarray:
        """Return the mean of each cardinal function after a jump from s."""
        start, (z, w) = np.sqrt(s) / self.sigma + 1e-9, special.roots_legendre(_JUMP_NODES)
        r = np.interp(
            z, [-1, 1], [max(start - _DEVIATIONS, 0), start + _DEVIATIONS + self.dim**0.5]
        )
        bessel = special.ive(self.dim / 2 - 1, r * start)
        w = w * r ** (self.dim / 2) * np.exp(-((r - start) ** 2) / 2) * bessel
        return np.asarray(
            w / w.sum() @ self._cardinal(np.minimum(self.sigma * r, self.radius) ** 2)
        )
