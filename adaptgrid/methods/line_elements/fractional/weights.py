"""Weights for local errors under a non-integrable kernel, as in goal-oriented error control.

The generator damps what is finer than the spread of its paths, so an error on a narrow panel is
mostly gone by the next time that is kept. Without such weights, rough data would have to be
resolved on every scale at every early time.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.exteriors import WholeSpace
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.system import System

#: As a share of the domain, how near a wall the promise of a tolerance ends. There u is like
#: distance^s, which for a small s changes by a tenth within one unit of round-off in x.
NEAR_WALL = 1e-6

# The damping is tabulated at wavelengths over 2π that are powers of 2 in widths of the domain, from
# the first of these down to the last. A bounded domain may keep its slowest modes, so there they
# begin with the second.
_LONGEST_OCTAVE, _BOUNDED_OCTAVE, _SHORTEST_OCTAVE = 60, -3, -51

# The shortest wave that a panel holds beside its end: its length in that sense over the width.
_FINEST_WAVE = 1 / 8

# Galerkin's error is orthogonal to polynomials, so it enters a longer wave with this power of the
# ratio of the lengths.
_ORTHOGONAL_POWER = 5

# Radau's method leaves at most this much, divided by |z|, of a mode with the large exponent z.
_STIFF_REMAINDER = 10.0

# The points at which the slope of the forcing is sampled.
_POINTS = 256

# Errors are divided by their shares, so none is smaller than this.
_LEAST_SHARE = 1e-50

# The last sample time of a step lies a few units of round-off from its end.
_SAME_TIME = 1e-14


@dataclass(frozen=True, eq=False)
class ErrorWeights:
    """The shares of local errors that count. Each method returns one for each node.

    Attributes:
        save_times: The times at which errors count.
        linear: Whether the forcing is an affine function of u.
        reaction_rate: About the largest |∂g/∂u|.
    """

    model: Model
    save_times: FloatArray
    linear: bool
    reaction_rate: float

    @classmethod
    def of(cls, request: Request) -> "ErrorWeights":
        model, size = request.model, request.survey.size
        x = scattered(model.box, _POINTS)
        if not model.forcing:
            return cls(model, request.save_times, True, 0.0)
        g = _along_rays(model, x, size)
        rate = float(np.nan_to_num(2 * np.abs(np.diff(g, axis=0)).max() / size, nan=np.inf))
        if any(model.integrands) or any(isinstance(entry, Gradient) for entry in model.inputs):
            rate = np.inf
        return cls(model, request.save_times, request.survey.forcing.affine, rate)

    @cached_property
    def wall_exponent(self) -> float:
        """The s for which u is like distance^s at a wall; the least, if they differ."""
        measures = (measure_of(kernel).singular for kernel in self.model.kernels)
        return min(singular.order for singular in measures if singular) / 2

    def beside_walls(self, distances: FloatArray) -> FloatArray:
        """Return what an error at those distances from a wall causes where the promise begins."""
        shares = np.minimum(np.abs(distances) / (NEAR_WALL * self._width), 1.0)
        return np.asarray(shares ** (1 - self.wall_exponent))

    def left_of_jump(self, width: float) -> float:
        """Return the share that counts of what a panel of that width misses of an initial jump."""
        rates, all_damped = self._rates(self.model.box.mean(axis=1)[None], 0.0)
        level = np.searchsorted(-self._lengths[:-1], -_FINEST_WAVE * width)
        # The panel misses the jump until that has spread to the shortest wave that it holds.
        shares = self._entering(np.array([width]), 1 / max(rates[0, level], 1e-300), all_damped)
        return float((shares * np.exp(-rates * self.save_times[self.save_times > 0][0])).max())

    def of_mesh(self, system: System, t: float, growth_rate: float) -> FloatArray:
        """Return the shares of an error that is made at time t."""
        return np.asarray(self._by_length(system, t, growth_rate)[0].max(axis=1))

    def of_step(self, system: System, start: float, end: float, growth_rate: float) -> FloatArray:
        """Return the shares of Radau's error estimate, which overstates what is very stiff."""
        shares, rates = self._by_length(system, end, growth_rate)
        if self.model.autonomous:
            # No step can have gone far wrong in a wave that has hardly begun to change.
            shares *= np.clip(end * (rates + self.reaction_rate), _LEAST_SHARE, 1.0)
        longer = self._lengths >= _cell_widths(system)[:, None]
        exponents = (end - start) * (rates * longer).max(axis=1)
        stiff = _STIFF_REMAINDER / np.maximum(exponents, _STIFF_REMAINDER)
        return np.asarray(shares.max(axis=1) * stiff)

    def _by_length(
        self, system: System, t: float, growth_rate: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the shares that last in each wave, and its rate of damping, by node and length."""
        x, widths = system.mesh.points, _cell_widths(system)
        later = max(self.save_times[self.save_times >= t * (1 - _SAME_TIME)][0] - t, 0.0)
        # An unstable forcing sustains whatever outlives its time scale.
        later = min(later, 1 / growth_rate) if growth_rate > 0 else later
        rates, all_damped = self._rates(x, t, system.discretisation.moving)
        shares = self._entering(widths, t, all_damped)
        shares[:, 1:] *= np.exp(-later * rates[:, 1:])
        if self.model.stops:
            shares *= self.beside_walls(np.abs(x - self.model.box).min(axis=1) + widths)[:, None]
        return np.maximum(shares, _LEAST_SHARE), rates

    def _entering(self, widths: FloatArray, t: float, all_damped: bool) -> FloatArray:
        """Return the share with which an error on each panel enters each wave by the time t."""
        ratios = widths[:, None] / self._lengths
        shares = np.minimum(_FINEST_WAVE * ratios, 1.0) ** _ORTHOGONAL_POWER
        if self.linear and all_damped:
            return np.asarray(shares)
        # A nonlinear forcing turns the error into mass, which an undamped component keeps.
        reacted = min(self.reaction_rate * max(t, 1e-300), 1.0)
        mass = np.minimum(ratios, 1.0) * (np.minimum(ratios, reacted) if all_damped else reacted)
        return np.asarray(np.maximum(shares, mass))

    def _rates(
        self, x: FloatArray, t: float, moving: IntArray | slice = slice(None)
    ) -> tuple[FloatArray, bool]:
        """Return the rates of damping by node and length, and whether all components have one."""
        rates = np.zeros((self.model.components, len(x), len(self._lengths)))
        for component, damping in self._jump_rates:
            rates[_entries(component)] += damping
        for term in self.model.terms:
            if isinstance(term, Diffusion):
                damping = term(t, x[moving])[:, 0] / self._lengths**2
                rates[_entries(term.component), moving] += damping
        damped = rates.any(axis=(1, 2))
        return rates[damped].min(axis=0), bool(damped.all())

    @cached_property
    def _jump_rates(self) -> list[tuple[int | None, FloatArray]]:
        """By kernel, the least rate at which it damps a wave of each length or a shorter one."""
        waves = 1 / (self._lengths[::-1, None])
        return [
            (term.component, np.minimum.accumulate(-singular.symbol(waves).real)[::-1])
            for term in self.model.terms
            if isinstance(term, Jumps) and (singular := measure_of(term.kernel).singular)
        ]

    @cached_property
    def _lengths(self) -> FloatArray:
        first = _LONGEST_OCTAVE if isinstance(self.model.exterior, WholeSpace) else _BOUNDED_OCTAVE
        return self._width * 2.0 ** np.arange(first, _SHORTEST_OCTAVE - 1, -1)

    @property
    def _width(self) -> float:
        return float(np.ptp(self.model.box))


def _along_rays(model: Model, x: FloatArray, size: float) -> FloatArray:
    """Return the forcing at 0, ½ and 1 times values of either sign, up to that `size`."""
    ends = size * (2 * kronecker(len(x), model.components + model.input_columns) - 1)
    (u, inputs), t = np.hsplit(ends, [model.components]), model.t_end / np.pi
    with np.errstate(all="ignore"):
        return np.array([model.unchecked_forcing(t, x, k * u, k * inputs) for k in (0, 0.5, 1)])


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
