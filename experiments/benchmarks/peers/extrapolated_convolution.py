"""A front on a line by `np.convolve` and DOP853, extrapolated to order 4 in the width of a cell.

A transform would not do: the front amplifies its round-off. The jumps of the data must lie on the
edges of cells, and the kinks of the kernel on multiples of their width.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from experiments.benchmarks.peers.fft_lines import integrate
from experiments.benchmarks.peers.task import Array

# The result is interpolated by a spline of this degree, which adds next to no error.
_SPLINE_DEGREE = 7


@dataclass(frozen=True)
class Invasion:
    """u_t = density ∗ u − u + reaction(t, u), for a density of mass 1 that ends at ±`reach`."""

    density: Callable[[Array], Array]
    reach: float
    initial: Callable[[Array], Array]
    reaction: Callable[[float, Array], Array]
    side: tuple[float, float]
    t_end: float

    def __call__(self, width: float, padding: float, tol: float) -> Callable[[Array], Array]:
        """Return u at the end, from cells of this `width` and of half of it."""
        coarse, fine = (self._on_cells(h, padding, tol) for h in (width, width / 2))
        return lambda x: (4 * fine(x) - coarse(x)) / 3

    def _on_cells(self, h: float, padding: float, tol: float) -> Callable[[Array], Array]:
        x = np.arange(self.side[0] - padding + h / 2, self.side[1] + padding, h)
        count = round(self.reach / h)
        weights = h * self.density(np.linspace(-self.reach, self.reach, 2 * count + 1))
        weights[count] -= 1

        def slope(t: float, u: Array) -> Array:
            return np.convolve(u, weights, "same") + self.reaction(t, u)

        u = integrate(slope, self.initial(x), self.t_end, tol, 0.1)
        return make_interp_spline(x, u, _SPLINE_DEGREE)  # type: ignore[no-any-return]
