"""Weights for local errors under a non-integrable kernel, as in goal-oriented error control.

The generator damps what is finer than the spread of its paths, so an error on a narrow panel is
mostly gone by the next time that is kept. Without such weights, rough data would have to be
resolved on every scale at every early time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.operators.fractional.line_kernel import LineKernel, line_kernel
from adaptgrid.operators.system import System
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps

#: As a share of the domain, how near a wall the promise of a tolerance ends. There u is like
#: distance^s, which for a small s changes by a tenth within one unit of round-off in x.
NEAR_WALL = 1e-6

# Wavelengths over 2π at which the damping is tabulated, in widths of the domain. Nothing wider
# counts as damped, since a bounded domain may keep its slowest modes.
_LENGTHS = 2.0 ** -np.arange(3, 52)

# 1 − cos(z) exceeds this share of min(z², 1), on average over any octave of z.
_DAMPING_SHARE = 0.4

# Radau's method leaves at most this much, divided by |z|, of a mode with the large exponent z.
_STIFF_REMAINDER = 10.0

# The last sample time of a step lies a few units of round-off from its end.
_SAME_TIME = 1e-14


@dataclass(frozen=True, eq=False)
class ErrorWeights:
    """The shares of local errors that count. Each method returns one for each node.

    Attributes:
        save_times: The times at which errors count.
    """

    model: Model
    save_times: FloatArray

    @cached_property
    def wall_exponent(self) -> float:
        """The s for which u is like distance^s at a wall; the least, if they differ."""
        return min(kernel.order for _, kernel in self._kernels) / 2

    def beside_walls(self, distances: FloatArray) -> FloatArray:
        """Return what an error at those distances from a wall causes where the promise begins."""
        shares = np.minimum(np.abs(distances) / (NEAR_WALL * self._width), 1.0)
        return np.asarray(shares ** (1 - self.wall_exponent))

    def of_mesh(self, system: System, t: float, growth_rate: float) -> FloatArray:
        """Return the shares of an error that is made at time t."""
        x, widths = system.mesh.points, _cell_widths(system)
        later = max(self.save_times[self.save_times >= t * (1 - _SAME_TIME)][0] - t, 0.0)
        # An unstable forcing sustains whatever outlives its time scale.
        later = min(later, 1 / growth_rate) if growth_rate > 0 else later
        rates, all_damped = self._rates(system, t)
        # A Galerkin error has no mass, so its share in a longer wave is of the second order. A
        # component that nothing damps takes up the others' errors, to the first order.
        shares = np.minimum(widths[:, None] / (self._width * _LENGTHS), 1.0) ** (1 + all_damped)
        shares[:, 1:] *= np.exp(-later * rates[:, 1:])
        lasting: FloatArray = shares.max(axis=1)
        if self.model.stops:
            lasting *= self.beside_walls(np.abs(x - self.model.box).min(axis=1) + widths)
        return lasting

    def of_step(self, system: System, start: float, end: float, growth_rate: float) -> FloatArray:
        """Return the shares of Radau's error estimate, which overstates what is very stiff."""
        rates, _ = self._rates(system, end)
        longer = self._width * _LENGTHS >= _cell_widths(system)[:, None]
        exponents = (end - start) * (rates * longer).max(axis=1)
        stiff = _STIFF_REMAINDER / np.maximum(exponents, _STIFF_REMAINDER)
        return np.asarray(self.of_mesh(system, end, growth_rate) * stiff)

    def _rates(self, system: System, t: float) -> tuple[FloatArray, bool]:
        """Return the rates of damping by node and length, and whether all components have one."""
        x, moving = system.mesh.points, system.discretisation.moving
        rates = np.zeros((self.model.components, len(x), len(_LENGTHS)))
        for component, damping in self._jump_rates:
            rates[_entries(component)] += damping
        for term in self.model.terms:
            if isinstance(term, Diffusion):
                damping = term(t, x[moving])[:, 0] / (self._width * _LENGTHS) ** 2
                rates[_entries(term.component), moving] += damping
        damped = rates.any(axis=(1, 2))
        return rates[damped].min(axis=0), bool(damped.all())

    @cached_property
    def _jump_rates(self) -> list[tuple[int | None, FloatArray]]:
        lengths, found = self._width * _LENGTHS, []
        for component, kernel in self._kernels:
            halves = (
                h.variance(lengths) / lengths**2 + h.tail(lengths) for h in (kernel.up, kernel.down)
            )
            found.append((component, _DAMPING_SHARE * np.add(*halves)))
        return found

    @cached_property
    def _kernels(self) -> list[tuple[int | None, LineKernel]]:
        return [
            (term.component, line_kernel(measure_of(term.kernel), self._width, None))
            for term in self.model.terms
            if isinstance(term, Jumps) and term.kernel.rate == np.inf
        ]

    @property
    def _width(self) -> float:
        return float(np.ptp(self.model.box))


def _cell_widths(system: System) -> FloatArray:
    """Return the width of each node's panel, or of its stencil on a grid with a cell per node."""
    (basis,) = cast(ProductMesh, system.mesh).bases
    widths = np.diff(basis.edges)
    x, cells_per_stencil = system.mesh.points[:, 0], basis.terms * len(widths) / len(basis.nodes)
    below, above = (
        widths[np.searchsorted(basis.edges[1:-1], x, side)] for side in ("left", "right")
    )
    return np.asarray(np.maximum(below, above) * cells_per_stencil)


def _entries(component: int | None) -> int | slice:
    return slice(None) if component is None else component
