"""The symbol of a radial kernel, as a Hankel transform of the density f of the jumps' length.

The symbol is ∫ (Λ(kr) − 1) f(r) dr, where Λ(z) = Γ(ν + 1) (2/z)^ν J_ν(z) with ν = d/2 − 1 is the
mean of exp(iz cos θ) over the sphere. Product integration takes the part with small kr. On the
rest, Hankel's asymptotic expansion of J_ν leaves Fourier integrals for Filon's method.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np
from numpy.polynomial.polynomial import polyval

from adaptgrid.kernels.filon import fourier_integrals
from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import EPS, FloatArray

# Hankel's expansion is used for kr > _ASYMPTOTIC_FROM + ν², where its terms fall quickly.
_ASYMPTOTIC_FROM = 32.0

# The terms that reach round-off there.
_ASYMPTOTIC_TERMS = 14

# The terms of the polynomial that follows Λ to round-off on a panel of product integration.
_PRODUCT_TERMS = 32

# The radians of kr across one panel of product integration.
_PRODUCT_PHASE = 16.0

# The terms that follow f(r) r^−p to round-off on a panel of Filon's method.
_FILON_TERMS = 24

# The ratio of the ends of such a panel, which keeps the pole of r^−p far from it.
_FILON_RATIO = 1.5

# The terms per panel when the symbol is interpolated in |k|.
_TABLE_TERMS = 24

# The radians of k · radius across such a panel, which those terms follow to round-off.
_TABLE_PHASE = 7.0

# The relative tolerance of that interpolation: just above the noise of the values.
_TABLE_TOLERANCE = 2e-13

# Terms of the Taylor series of Λ, which then reaches round-off for z < 1.
_TAYLOR_TERMS = 9

# A table of so many values is made for however few lengths: a call costs about as much anyway.
_CHEAP_VALUES = 600

#: The values of a symbol at the Gauss nodes of panels, by the ends of each.
PanelValues = dict[tuple[float, float], FloatArray]


def radial_symbol(f: Piecewise, dim: int, k: FloatArray) -> FloatArray:
    """Return the symbol at lengths k ≥ 0 of shape (n,). Outside its panels f counts as zero."""
    symbol, pending = np.zeros(len(k)), k > 0
    start, stop = f.edges[[0, -1]]
    while pending.any():
        # One octave of wave numbers shares the radius at which the two methods meet.
        top = k[pending].max()
        radius = min(max(2 * (_ASYMPTOTIC_FROM + (dim / 2 - 1) ** 2) / top, start), stop)
        group = pending & (k > top / 2) if radius < stop else pending
        if radius > start:
            symbol[group] = _near_part(f, dim, k[group], radius)
        if radius < stop:
            symbol[group] += _far_part(f, dim, k[group], radius)
        pending = pending & ~group
    return symbol


def spherical_mean_less_one(dim: int, z: FloatArray) -> FloatArray:
    """Return Λ(z) − 1."""
    from scipy import special

    large = np.maximum(z, 1.0)
    if dim == 2:
        values = special.j0(large) - 1
    elif dim == 3:
        values = np.sin(large) / large - 1
    else:
        order = dim / 2 - 1
        values = math.gamma(dim / 2) * (2 / large) ** order * special.jv(order, large) - 1
    values[z < 1] = polyval(z[z < 1] ** 2, taylor_series(dim))
    return np.asarray(values)


@cache
def taylor_series(dim: int) -> FloatArray:
    """Return the coefficients of Λ(z) − 1 in powers of z²."""
    n = np.arange(1, _TAYLOR_TERMS + 1)
    return np.append(0.0, np.cumprod(-1 / (4 * n * (n + dim / 2 - 1))))


def on_grid(
    symbol: Callable[[FloatArray], FloatArray],
    axes: Sequence[FloatArray],
    radius: float,
    known: PanelValues | None = None,
) -> FloatArray:
    """Return a function of |k| on a tensor grid, from its values at few lengths.

    `radius` is a typical length of the longer jumps, which says how fast the function oscillates.
    `known` keeps those values for later grids.
    """
    folded = [np.unique(np.abs(k), return_inverse=True) for k in axes]
    lengths = np.sqrt(reduce(np.add.outer, [k**2 for k, _ in folded]))
    values, positive = np.zeros(lengths.shape), lengths > 0
    if positive.any():
        known = {} if known is None else known
        values[positive] = _interpolated(symbol, lengths[positive], radius, known)
    for axis, (_, inverse) in enumerate(folded):
        values = values.take(inverse, axis)
    return values


def _interpolated(
    symbol: Callable[[FloatArray], FloatArray], k: FloatArray, radius: float, known: PanelValues
) -> FloatArray:
    """Return symbol(k) by adaptive piecewise interpolation, unless that takes more values."""
    # The panels are octaves and their equal parts, so that all grids share them.
    edges = 2.0 ** np.arange(math.floor(math.log2(k.min())), math.floor(math.log2(k.max())) + 2)
    if radius:
        width = 2.0 ** math.floor(math.log2(max(_TABLE_PHASE / radius, k.max() / len(k))))
        edges = np.union1d(edges, width * np.arange(1 + edges[0] // width, 2 + k.max() // width))
        edges = edges[: 1 + np.searchsorted(edges, k.max(), side="right")]
    low, high, z, top = edges[:-1], edges[1:], legendre.gauss(_TABLE_TERMS)[0], edges[-1]
    starts, rows, budget = [], [], max(len(k) / 2, _CHEAP_VALUES)
    sizes = None
    while 0 < len(low) * _TABLE_TERMS < budget:
        budget -= len(low) * _TABLE_TERMS
        panels = list(zip(low.tolist(), high.tolist(), strict=True))
        if new := [panel for panel in panels if panel not in known]:
            nodes = np.array(new) @ [(1 - z) / 2, (1 + z) / 2]
            known.update(zip(new, symbol(nodes.ravel()).reshape(nodes.shape), strict=True))
        values = np.array([known[panel] for panel in panels])
        fit = values @ legendre.from_gauss(_TABLE_TERMS).T
        if sizes is None:
            # Where the parts of a signed weight cancel, its round-off is that of longer waves.
            sizes = np.maximum.accumulate(np.abs(values).max(axis=1))
        done = np.abs(fit[:, -2:]).sum(axis=1) <= _TABLE_TOLERANCE * sizes
        starts.append(low[done])
        rows.append(fit[done])
        middle = (low + high)[~done] / 2
        low, high = np.append(low[~done], middle), np.append(middle, high[~done])
        sizes = np.tile(sizes[~done], 2)
    if len(low) or not rows:
        distinct, inverse = np.unique(k, return_inverse=True)
        return symbol(distinct)[inverse]
    low = np.concatenate(starts)
    order = np.argsort(low)
    return Piecewise(np.append(low[order], top), np.concatenate(rows)[order, :, None])(k)[:, 0]


def _near_part(f: Piecewise, dim: int, k: FloatArray, radius: float) -> FloatArray:
    """Return the integral over r < radius, with (Λ(kr) − 1) / r² interpolated on a few panels."""
    count = math.ceil(k.max() * radius / _PRODUCT_PHASE)
    coarse, width = np.linspace(0, radius, count + 1), radius / count
    edges = np.union1d(f.edges[f.edges < radius], coarse[coarse > f.edges[0]])
    r, weights = legendre.gauss_nodes(edges, _PRODUCT_TERMS)
    masses = weights * r**2 * f(r).reshape(r.shape)
    parent = np.searchsorted(coarse, edges[:-1], side="right") - 1
    basis = legendre.vandermonde(2 * (r - coarse[parent, None]) / width - 1, _PRODUCT_TERMS)
    moments = np.zeros((count, _PRODUCT_TERMS))
    np.add.at(moments, parent, np.einsum("pi,pin->pn", masses, basis))
    nodes = legendre.gauss_nodes(coarse, _PRODUCT_TERMS)[0].ravel()
    weights = (moments @ legendre.from_gauss(_PRODUCT_TERMS)).ravel() / nodes**2
    blocks = np.array_split(k, 1 + len(k) * len(nodes) // 2**20)
    return np.concatenate(
        [spherical_mean_less_one(dim, np.outer(block, nodes)) @ weights for block in blocks]
    )


def _far_part(f: Piecewise, dim: int, k: FloatArray, radius: float) -> FloatArray:
    """Return the integral over r > radius, by the asymptotic expansion of Λ."""
    order = dim / 2 - 1
    steps = np.arange(math.log(f.edges[-1] / radius, _FILON_RATIO))
    edges = np.union1d(f.edges[f.edges > radius], radius * _FILON_RATIO**steps)
    r, weights = legendre.gauss_nodes(edges, _FILON_TERMS)
    values = f(r).reshape(r.shape)
    # A panel's Fourier integral is of the order of its integrand over k, so far ones drop out.
    bounds = np.abs(values).max(axis=1) * (radius / edges[:-1]) ** (order + 0.5)
    kept = max(1, np.count_nonzero(np.cumsum(bounds[::-1]) > EPS * bounds.max()))
    m = np.arange(1, _ASYMPTOTIC_TERMS)
    series = np.cumprod(np.append(1.0, 1j * (4 * order**2 - (2 * m - 1) ** 2) / (8 * m)))
    series = series[series != 0]  # It ends in odd dimensions.
    powers = order + 0.5 + np.arange(len(series))
    integrands = values[:kept, None] * (radius / r[:kept, None]) ** powers[:, None]
    coefficients = integrands @ legendre.from_gauss(_FILON_TERMS).T
    integrals = fourier_integrals(edges, coefficients, k) / (k[:, None] * radius) ** powers
    factor = math.gamma(dim / 2) * 2**order * math.sqrt(2 / math.pi)
    phase = np.exp(-0.5j * math.pi * (order + 0.5))
    return np.asarray(factor * (phase * integrals @ series).real - (weights * values).sum())
