"""A disc that spreads under Gaussian jumps, and one measure of error for all methods on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

import adaptgrid as ag
from adaptgrid.numerics.caching import cached_property
from experiments.cases import problems
from experiments.support.norms import Array
from experiments.truths.radial_nystrom import RadialSolution

CENTRE = 0.5
RADIUS = 0.3
SIGMA = 0.1
RATE = 2.0
T_END = 0.5

#: The largest error is taken at more than this from the circle.
NEAR = 1e-7

# Half of the points for the mean lie within this distance of the circle, where the error is.
_RING = 0.003

# The points in each half.
_SAMPLES = 40_000


@dataclass(frozen=True)
class SpreadingDisc:
    """u starts at `height` on the disc and at 0 elsewhere, under the forcing growth · u(1 − u)."""

    height: float = 1.0
    growth: float = 0.0

    def problem(self) -> ag.Problem:
        plain = problems.ball(2, RADIUS, CENTRE, SIGMA, RATE, T_END)
        return replace(
            plain,
            initial=lambda x: self.height * plain.initial(x),
            forcing=self._forcing if self.growth else None,
            exact=None,
        )

    def errors(self, u: Callable[[Array], Array]) -> tuple[float, float]:
        """Return the largest and the mean error on the unit square, against the radial solve."""
        x, weights, truth = self._samples
        errors = np.abs(u(x) - truth)
        return float(errors.max()), float(weights @ errors)

    def _forcing(self, t: float, x: Array, u: Array) -> Array:
        return self.growth * u * (1 - u)

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """Points, their weights in the mean, and the solution there."""
        random = np.random.default_rng(0)
        even = random.random((_SAMPLES, 2))
        even = even[np.abs(np.linalg.norm(even - CENTRE, axis=1) - RADIUS) > _RING]
        ring = RADIUS + _RING * ((2 * np.arange(_SAMPLES) + 1) / _SAMPLES - 1)
        ring = ring[np.abs(ring - RADIUS) > NEAR]
        angles = 2 * np.pi * random.random(len(ring))
        x = np.vstack([even, CENTRE + (ring * [np.cos(angles), np.sin(angles)]).T])
        weights = np.append(np.ones(len(even)), 4 * np.pi * _RING * ring) / _SAMPLES
        return x, weights, self._truth(np.linalg.norm(x - CENTRE, axis=1))

    def _truth(self, r: Array) -> Array:
        radial = RadialSolution(
            (0, 0), SIGMA, RATE, lambda r: self.height * (r < RADIUS), [RADIUS, 2], self._forcing
        )
        sides = np.linspace(0, RADIUS - NEAR, 1000), np.linspace(RADIUS + NEAR, 0.71, 1000)
        inner, outer = (CubicSpline(s, radial(T_END, np.outer(s, [1, 0]))) for s in sides)
        return np.asarray(np.where(r < RADIUS, inner(r), outer(r)))
