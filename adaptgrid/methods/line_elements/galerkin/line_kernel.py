"""A non-integrable kernel on a line or on a circle, in the form that Galerkin's method needs.

Of the two divergent integrals ∫ e γ(±e), the difference is a drift, which the principal value or
the compensation makes finite. The sum multiplies the discontinuities of u, so the exact solution
does not feel it, and a finite penalty takes its place, as in the interior penalty method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.integrals.jumps.wrapping import wrapped_density
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.methods.line_elements.galerkin.half_kernel import HalfKernel
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray

#: The shortest jump that is tabulated, in widths of the domain. No cell is 1e-16 of it.
SHORTEST_JUMP = 1e-22

#: The longest, which is further than any mesh reaches.
LONGEST_JUMP = 1e60

# Jumps within a cell act as diffusion does, and the interior penalty method is stable from a
# penalty of about terms² times the diffusivity per width. This is the factor on that.
_PENALTY = 4.0

# Below an order of 1 plus this the penalty is as good as the exact integral, and no larger.
_LEAST_EXCESS_ORDER = 0.2

# Two edges that differ by this share are the same but for round-off.
_SAME_EDGE = 1e-13


@dataclass(frozen=True, eq=False)
class LineKernel:
    """The jumps up and down.

    Attributes:
        order: α, for which γ is like |e|^(−1−α) at 0.
        cutoff: A length c.
        drift_at_cutoff: The b in ∫ (u(x + e) − u(x) − e u′(x) 1{|e| < c}) γ(e) de + b u′(x).
    """

    up: HalfKernel
    down: HalfKernel
    order: float
    cutoff: float
    drift_at_cutoff: float

    @property
    def reach(self) -> float:
        return max(self.up.reach, self.down.reach)

    def drift(self, cutoffs: FloatArray) -> FloatArray:
        """Return b for other cutoffs."""
        known = np.full(len(cutoffs), self.cutoff)
        change = self.up.moment(1, known, cutoffs) - self.down.moment(1, known, cutoffs)
        return np.asarray(self.drift_at_cutoff + change)

    def penalty(self, widths: FloatArray, terms: int) -> FloatArray:
        """Return what stands for ½ ∫ |e| γ over the jumps up to the `widths` of cells."""
        excess = max(self.order - 1, _LEAST_EXCESS_ORDER)
        short = np.maximum(widths * (_PENALTY * terms**2) ** (-1 / excess), self.up.edges[0])
        total = np.abs(self.drift(short))
        for half in (self.up, self.down):
            total += half.moment(1, short, widths) + half.variance(short) / short
        return np.asarray(total / 2)


@lru_cache(maxsize=16)
def line_kernel(measure: LevyMeasure, width: float, period: float | None = None) -> LineKernel:
    """Return the kernel for a domain of the given `width`. With a `period` it is wrapped."""
    singular = measure.singular
    assert singular is not None
    up, down = (_half(measure, sign, width) for sign in (1, -1))
    # At the scale of the domain no large parts cancel in the drift.
    cutoff = width / 2
    drift = float(singular.drift(cutoff))
    if measure.regular is not None:
        offsets, chances = measure.regular.line.split(np.array([-cutoff, cutoff])).rule()
        drift += measure.regular.rate * float((offsets * (np.abs(offsets) < cutoff)) @ chances)
    if period is not None:
        ends = np.array([SHORTEST_JUMP * width]), np.array([cutoff])
        (up, added_up), (down, added_down) = _wrapped(up, period), _wrapped(down, period)
        drift += float((added_up.moment(1, *ends) - added_down.moment(1, *ends))[0])
    return LineKernel(up, down, singular.order, cutoff, drift)


def _half(measure: LevyMeasure, sign: int, width: float) -> HalfKernel:
    """Return the jumps up (+1) or down (−1), the integrable ones among them."""
    singular, regular = measure.singular, measure.regular
    assert singular is not None
    shortest, longest = SHORTEST_JUMP * width, LONGEST_JUMP * width
    edges = [side.density.panels.edges for side in singular.sides if side.sign == sign]
    breaks = [singular.breaks(sign)]
    if regular is not None:
        edges.append(sign * regular.line.edges)
        breaks.append(sign * regular.line.breaks)
        breaks.append(sign * regular.line.edges[regular.line.rough])

    def density(e: FloatArray) -> FloatArray:
        ordinary = 0.0 if regular is None else regular.rate * regular.line(sign * e)
        return np.asarray(singular.density(e, sign) + ordinary)

    rough = np.concatenate(breaks)
    return _sampled(
        density,
        _at_most_doubling(np.concatenate([rough, *edges]), shortest, longest),
        rough,
        float(singular.moment(2, 0.0, shortest, sign)),
        float(singular.moment(0, longest, np.inf, sign)),
    )


def _wrapped(half: HalfKernel, period: float) -> tuple[HalfKernel, HalfKernel]:
    """Return the jumps modulo `period`, and the part of them that was longer than it."""
    edges = np.append(period, half.edges[half.edges > period * (1 + _SAME_EDGE)])
    long = _sampled(half, edges, half.breaks, 0.0, 0.0)
    rough = np.isin(edges, [period, *half.breaks])
    # Less half a period, the lengths that are wanted lie within half a period of 0.
    law = PiecewiseDensity(edges - period / 2, long.coefficients, rough)
    around = wrapped_density(law, period)

    def added(e: FloatArray) -> FloatArray:
        return around(np.clip(e - period / 2, *around.edges[[0, -1]])) + half.outer_rate / period

    breaks = np.append(half.breaks, around.edges[around.rough] + period / 2)
    edges = np.append(half.edges, around.edges + period / 2)
    edges = _at_most_doubling(edges, half.edges[0], period)
    return (
        _sampled(lambda e: half(e) + added(e), edges, breaks, half.inner_variance, 0.0),
        _sampled(added, edges, breaks, 0.0, 0.0),
    )


def _sampled(
    density: Callable[[FloatArray], FloatArray],
    edges: FloatArray,
    breaks: FloatArray,
    inner_variance: float,
    outer_rate: float,
) -> HalfKernel:
    lengths = edges[:-1, None] + np.diff(edges)[:, None] * (1 + legendre.gauss(TERMS)[0]) / 2
    coefficients = density(lengths) @ legendre.from_gauss(TERMS).T
    breaks = np.union1d(breaks[(breaks > edges[0]) & (breaks < edges[-1])], edges[-1:])
    return HalfKernel(edges, coefficients, breaks, inner_variance, outer_rate)


def _at_most_doubling(marks: FloatArray, first: float, last: float) -> FloatArray:
    """Return edges from `first` to `last`: the `marks`, and more where those lie too far apart."""
    marks = np.unique(marks[(marks > first) & (marks < last)])
    logs = np.log2(marks := np.concatenate([[first], marks, [last]]))
    counts = np.ceil(np.diff(logs) * (1 - _SAME_EDGE)).astype(int)
    between = [
        np.geomspace(marks[k], marks[k + 1], counts[k] + 1)[1:-1]
        for k in np.flatnonzero(counts > 1)
    ]
    return np.unique(np.concatenate([marks, *between]))
