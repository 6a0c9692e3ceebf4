"""Weights for local errors under a non-integrable kernel, as in goal-oriented error control.

The generator damps what is finer than the spread of its paths, so an error on a narrow panel is
mostly gone by the next time that is kept. Without such weights, rough data would have to be
resolved on every scale at every early time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from adaptgrid.core.sampling import kronecker, scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.operators.system import System
from adaptgrid.problem.exteriors import WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.solver.request import Request

#: As a share of the domain, how near a wall the promise of a tolerance ends. There u is like
#: distance^s, which for a small s changes by a tenth within one unit of round-off in x.
NEAR_WALL = 1e-6

# The damping is tabulated at wavelengths over 2π that are powers of 2 in widths of the domain, from
# the first of these down to the last. A bounded domain may keep its slowest modes, so there they
# begin with the second.
_LONGEST_OCTAVE, _BOUNDED_OCTAVE, _SHORTEST_OCTAVE = 60, -3, -51

# The shortest wave that a panel holds beside its end: its length in that sense over the width.
_FINEST_WAVE = 1 / 8

# The power of its width over a wavelength with which a panel's error enters that wave. Galerkin's
# error is orthogonal to polynomials, but that of a nonlinear forcing is hardly so.
_LINEAR_POWER, _NONLINEAR_POWER = 5, 2

# Radau's method leaves at most this much, divided by |z|, of a mode with the large exponent z.
_STIFF_REMAINDER = 10.0

#: A forcing is affine if it departs from that by less than this share of its size.
AFFINE_NOISE = 1e-13

# The points at which that is tested beforehand.
_POINTS = 256

# The last sample time of a step lies a few units of round-off from its end.
_SAME_TIME = 1e-14


@dataclass(frozen=True, eq=False)
class ErrorWeights:
    """The shares of local errors that count. Each method returns one for each node.

    Attributes:
        save_times: The times at which errors count.
        linear: Whether the forcing is an affine function of u.
    """

    model: Model
    save_times: FloatArray
    linear: bool

    @classmethod
    def of(cls, request: Request) -> "ErrorWeights":
        model = request.model
        x = scattered(model.box, _POINTS)
        return cls(model, request.save_times, is_affine(model, x, request.scales.size))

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
        """Return the share of an initial jump that a panel of that width beside it will miss."""
        level = np.searchsorted(-self._lengths[:-1], -_FINEST_WAVE * width)
        rate = min(rates[level] for _, rates in self._jump_rates)
        diffusions = [term for term in self.model.terms if isinstance(term, Diffusion)]
        centre, length = self.model.box.mean(axis=1)[None], self._lengths[level]
        rate += sum(term(0.0, centre).item() for term in diffusions) / length**2
        return float(np.exp(-rate * self.save_times[self.save_times > 0][0]))

    def of_mesh(self, system: System, t: float, growth_rate: float) -> FloatArray:
        """Return the shares of an error that is made at time t."""
        x, widths = system.mesh.points, _cell_widths(system)
        later = max(self.save_times[self.save_times >= t * (1 - _SAME_TIME)][0] - t, 0.0)
        # An unstable forcing sustains whatever outlives its time scale.
        later = min(later, 1 / growth_rate) if growth_rate > 0 else later
        rates, all_damped = self._rates(system, t)
        ratios = widths[:, None] / self._lengths
        if all_damped and self.linear:
            shares = np.minimum(_FINEST_WAVE * ratios, 1.0) ** _LINEAR_POWER
        else:
            # A component that nothing damps takes up the others' errors, to the first order.
            shares = np.minimum(ratios, 1.0) ** (_NONLINEAR_POWER if all_damped else 1)
        shares[:, 1:] *= np.exp(-later * rates[:, 1:])
        lasting: FloatArray = np.maximum(shares.max(axis=1), 1e-100)
        if self.model.stops:
            lasting *= self.beside_walls(np.abs(x - self.model.box).min(axis=1) + widths)
        return lasting

    def of_step(self, system: System, start: float, end: float, growth_rate: float) -> FloatArray:
        """Return the shares of Radau's error estimate, which overstates what is very stiff."""
        rates, _ = self._rates(system, end)
        longer = self._lengths >= _cell_widths(system)[:, None]
        exponents = (end - start) * (rates * longer).max(axis=1)
        stiff = _STIFF_REMAINDER / np.maximum(exponents, _STIFF_REMAINDER)
        return np.asarray(self.of_mesh(system, end, growth_rate) * stiff)

    def _rates(self, system: System, t: float) -> tuple[FloatArray, bool]:
        """Return the rates of damping by node and length, and whether all components have one."""
        x, moving = system.mesh.points, system.discretisation.moving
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


def is_affine(model: Model, x: FloatArray, size: float) -> bool:
    """Return whether the forcing is affine in u and its inputs at x, for values of that `size`."""
    if not model.forcing or any(model.integrands):
        return not model.forcing
    columns = model.components + model.input_columns
    u, inputs = np.hsplit(size * (2 * kronecker(len(x), columns) - 1), [model.components])
    with np.errstate(all="ignore"):
        t = model.t_end / np.pi
        g = np.array([model.unchecked_forcing(t, x, k * u, k * inputs) for k in (0.0, 0.5, 1.0)])
        return bool(np.abs(np.diff(g, 2, axis=0)).max() <= AFFINE_NOISE * np.abs(g).max())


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
