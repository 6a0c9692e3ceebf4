"""The wrapped law of a jump on a circle: the sum of a density's translates by whole periods.

Narrow panels are summed directly. Those that span many periods, as in a fat tail, are summed by
the Euler–Maclaurin formula, which is exact for polynomials.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre as series
from numpy.polynomial import polynomial

from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import BoolArray, FloatArray

# From this many periods in a panel on, the terms of the Euler–Maclaurin formula do not cancel.
_WIDE_PANEL = 16


def wrap(offsets: FloatArray, period: float | FloatArray) -> FloatArray:
    """Return the offsets less the nearest whole number of periods."""
    return np.asarray(offsets - period * np.round(offsets / period))


@lru_cache(maxsize=16)
def wrapped_density(line: PiecewiseDensity, period: float) -> PiecewiseDensity:
    """Return the law of a jump modulo `period`, within half a period of 0."""
    half = period / 2
    if -half <= line.edges[0] and line.edges[-1] <= half:
        return line
    wide = np.diff(line.edges) > _WIDE_PANEL * period
    # Between two wide panels the density is smooth on the scale of a period, unless it is rough.
    needed = line.rough | np.append(~wide, False) | np.append(False, ~wide)
    edges = np.union1d(np.clip(wrap(line.edges[needed], period), -half, half), [-half, half])
    offsets, _ = legendre.gauss_nodes(edges, TERMS)
    density = _direct_sum(line, ~wide, offsets, period)
    if wide.any():
        density += _euler_maclaurin_sum(line, wide, offsets, period)
    rough = np.isin(edges, [-half, half, *wrap(line.edges[line.rough], period)])
    poles = {float(wrap(np.array(at), period)): power for at, power in line.singularities.items()}
    coefficients = density @ legendre.from_gauss(TERMS).T
    return PiecewiseDensity(edges, coefficients, rough, poles, line.error, signed=line.signed)


def _direct_sum(
    line: PiecewiseDensity, panels: BoolArray, offsets: FloatArray, period: float
) -> FloatArray:
    part = replace(line, coefficients=line.coefficients * panels[:, None])
    first, last = (np.round(ends[panels] / period) for ends in (line.edges[:-1], line.edges[1:]))
    turns = first[:, None] + np.arange(_WIDE_PANEL + 2)
    total = np.zeros(offsets.shape)
    for turn in np.unique(turns[turns <= last[:, None]]):
        total += part(offsets + turn * period)
    return total


def _euler_maclaurin_sum(
    line: PiecewiseDensity, panels: BoolArray, offsets: FloatArray, period: float
) -> FloatArray:
    from scipy.special import bernoulli

    widths, coefficients = np.diff(line.edges)[panels], line.coefficients[panels]
    ends = np.stack([line.edges[:-1][panels], line.edges[1:][panels]], axis=1)
    total, numbers = np.full(offsets.shape, coefficients[:, 0] @ widths / period), bernoulli(TERMS)
    # By end: the coefficients of the sum of Bernoulli polynomials that stands for it.
    corrections = np.zeros((*ends.shape, TERMS + 1))
    for order in range(1, TERMS + 1):
        derivatives = coefficients @ legendre.at_ends(coefficients.shape[1]).T * [-1, 1]
        scaled = [
            numbers[order - k] / math.factorial(order - k) / math.factorial(k)
            for k in range(order + 1)
        ]
        corrections[..., : order + 1] += derivatives[..., None] * scaled
        coefficients = series.legder(coefficients, axis=1) * (2 * period / widths[:, None])
    for end, correction in zip(ends.ravel(), corrections.reshape(ends.size, -1), strict=True):
        total += polynomial.polyval((offsets - math.fmod(end, period)) / period % 1, correction)
    return total
