"""A smooth kernel from observed jumps: a sum of Gaussians that has their mean and covariance.

This is a kernel density estimate with Silverman's bandwidth, which widens in the tails. It is then
contracted about its mean, by as much as the smoothing has widened it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels import construction, table
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import FloatArray

# Silverman's rule: bandwidth = FACTOR · spread · n^(−1/(d + 4)).
_SILVERMAN_FACTOR = 0.9

# The interquartile range of a Gaussian, in standard deviations.
_QUARTILE_RANGE = 1.349

# From so many spreads on, the bandwidth grows like the distance from the median, so that a lone
# long jump does not become a spike.
_TAIL_SPREADS = 3.0

# Observations within this share of a bandwidth are merged, so the cost does not grow with n.
_MERGED_SHARE = 0.5

# Beyond this many standard deviations a Gaussian has less than 1e-24 of its mass.
_REACH = 10.5

# The correlation matrix of jumps that fill the space has no eigenvalue below this.
_LEAST_EIGENVALUE = 1e-10

# The most dimensions of vectors: beyond, a law that is no product is only integrated at random.
_MAX_VECTOR_DIM = 3

# The points at which a sum is evaluated at a time, which bounds its memory.
_BATCH = 1024


def from_samples(jumps: ArrayLike, rate: float, weights: ArrayLike | None, dim: int) -> LevyMeasure:
    """Return the measure of `Kernel.from_samples`."""
    rate, dim = checks.positive(rate, "rate"), checks.integer(dim, "dim", 1, table.MAX_DIM)
    e = checks.floats(jumps, "jumps")
    e = e[:, None] if e.ndim == 1 else e
    if e.ndim != 2 or not 1 <= e.shape[1] <= _MAX_VECTOR_DIM:
        raise InputError(
            f"`jumps` has shape {e.shape}. Give one number for each observation, or one row with "
            f"up to {_MAX_VECTOR_DIM} coordinates."
        )
    if e.shape[1] > 1 and dim not in (1, e.shape[1]):
        raise InputError(f"`jumps` has {e.shape[1]} coordinates, but `dim` is {dim}. Leave it out.")
    masses = np.ones(len(e)) if weights is None else checks.floats(weights, "weights")
    if masses.shape != (len(e),):
        raise InputError(f"`weights` has shape {masses.shape}. Give one for each jump.")
    rows = np.flatnonzero(~np.isnan(e).any(axis=1) & ~np.isnan(masses))
    try:
        measure = of_samples(e[rows], masses[rows], dim, lambda row: f"index {rows[row]}")
    except InputError as error:
        raise InputError(f"`jumps`: {error}") from None
    if len(rows) < len(e):
        warn_inaccurate(f"left out {len(e) - len(rows)} of {len(e)} `jumps` as missing (NaN).")
    return table.with_rate(measure, rate)


def of_samples(e: FloatArray, weights: FloatArray, dim: int, name: table.RowName) -> LevyMeasure:
    """Return the law of jumps (n, d). With d = 1 and `dim` > 1 they are distances."""
    radial = dim > e.shape[1]
    table.check_finite({"jump": np.abs(e).max(axis=1), "weight": weights}, name)
    if len(e):
        table.check_nonnegative(weights, "weight", name)
    if radial and (e < 0).any():
        row = int(e.argmin())
        raise InputError(
            f"{name(row)}: the distance {e[row, 0]:g} is negative. Jumps with a sign need `dim=1`."
        )
    # With equal jumps merged, a weight of 2 gives the same kernel as a repeated row.
    e, same = np.unique(e[weights > 0], axis=0, return_inverse=True)
    if len(e) < 2:
        raise InputError("a kernel needs at least two different jumps, each with a weight above 0.")
    shares = np.bincount(same.ravel(), weights[weights > 0] / weights.max()).astype(float)
    shares /= shares.sum()
    measure = _of_distances(e, shares, dim) if radial else _of_vectors(e, shares)
    return table.with_rate(measure, 1.0)


def _of_distances(r: FloatArray, shares: FloatArray, dim: int) -> LevyMeasure:
    unit = float(r.max())
    centres, widths, masses = _components(r / unit, shares)
    radii = centres[:, 0]
    # Smoothing adds dim · width² to the mean of |e|².
    unit *= math.sqrt(shares @ (r[:, 0] / unit) ** 2 / (masses @ (radii**2 + dim * widths**2)))
    profile = _SmoothedSpheres(unit * radii, unit * widths, masses, dim)
    return construction.from_profile(profile, unit * float(np.max(radii + _REACH * widths)), dim)


def _of_vectors(e: FloatArray, shares: FloatArray) -> LevyMeasure:
    mean, dim = shares @ e, e.shape[1]
    unit = np.abs(e - mean).max(axis=0)
    scaled = (e - mean) / np.where(unit > 0, unit, 1.0)
    covariance = scaled.T * shares @ scaled
    deviations = np.sqrt(np.diag(covariance))
    if not deviations.all() or (
        np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0] < _LEAST_EIGENVALUE
    ):
        raise InputError(
            f"the jumps do not fill {dim} dimensions, so they have no density. Give more of them, "
            "or fewer coordinates."
        )
    root = np.linalg.cholesky(covariance)
    centres, widths, masses = _components(np.linalg.solve(root, scaled.T).T, shares)
    smoothed = centres.T * masses @ centres + masses @ widths**2 * np.eye(dim)
    matrix = unit[:, None] * root @ np.linalg.inv(np.linalg.cholesky(smoothed))
    places = mean + centres @ matrix.T
    margins = _REACH * np.outer(widths, np.linalg.norm(matrix, axis=1))
    box = np.column_stack([(places - margins).min(axis=0), (places + margins).max(axis=0)])
    density = _Gaussians(mean, np.linalg.inv(matrix), centres, widths, masses)
    return construction.from_density(density, box, (), None)


def _components(z: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the centres (k, d), the widths and the masses of the Gaussians for points (n, d)."""
    low, median, high = np.quantile(
        z, [0.25, 0.5, 0.75], axis=0, weights=shares, method="inverted_cdf"
    )
    deviation = math.sqrt((shares @ (z - shares @ z) ** 2).mean())
    spread = min(deviation, float((high - low).mean()) / _QUARTILE_RANGE or deviation)
    count = 1 / (shares @ shares)  # Kish's effective sample size.
    bandwidth = _SILVERMAN_FACTOR * spread * count ** (-1 / (z.shape[1] + 4))
    tail = _TAIL_SPREADS * spread
    cells = np.floor(tail * np.arcsinh((z - median) / tail) / (_MERGED_SHARE * bandwidth))
    cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    masses = np.bincount(cell, shares).astype(float)
    centres = np.column_stack([np.bincount(cell, shares * axis) / masses for axis in z.T])
    return centres, bandwidth * np.hypot(1, np.linalg.norm(centres - median, axis=1) / tail), masses


def _batches(x: FloatArray) -> list[FloatArray]:
    return np.array_split(x, 1 + len(x) // _BATCH)


@dataclass(frozen=True, eq=False)
class _Gaussians:
    """A sum of Gaussians that are isotropic in z = whitening · (e − mean)."""

    mean: FloatArray
    whitening: FloatArray
    centres: FloatArray
    widths: FloatArray
    masses: FloatArray

    def __call__(self, e: FloatArray) -> FloatArray:
        dim = len(self.mean)
        heights = self.masses / (math.sqrt(2 * math.pi) * self.widths) ** dim
        parts = []
        for z in _batches((e.reshape(-1, dim) - self.mean) @ self.whitening.T):
            squares = sum((z[:, [k]] - self.centres[:, k]) ** 2 for k in range(dim))
            parts.append(np.exp(squares / (-2 * self.widths**2)) @ heights)
        return np.asarray(np.concatenate(parts) * abs(np.linalg.det(self.whitening)))


@dataclass(frozen=True, eq=False)
class _SmoothedSpheres:
    """The profile of a sum of uniform laws on spheres, each convolved with a Gaussian."""

    radii: FloatArray
    widths: FloatArray
    masses: FloatArray
    dim: int

    def __call__(self, r: FloatArray) -> FloatArray:
        heights = self.masses / (math.sqrt(2 * math.pi) * self.widths) ** self.dim
        radii, parts = self.radii / self.widths, []
        for batch in _batches(r):
            z = batch[:, None] / self.widths
            terms = np.exp(-((z - radii) ** 2) / 2)
            near = np.abs(z - radii) < 2 * _REACH
            terms[near] *= _mean_over_sphere((z * radii)[near], self.dim)
            parts.append(np.where(near, terms, 0.0) @ heights)
        return np.concatenate(parts)


def _mean_over_sphere(s: FloatArray, dim: int) -> FloatArray:
    """Return the mean of exp(s (cos θ − 1)) over all directions: Γ(ν + 1) (2/s)^ν I_ν(s) e^−s."""
    from scipy.special import ive

    order, s = dim / 2 - 1, np.maximum(s, 1e-20)
    return np.asarray(math.gamma(order + 1) * (2 / s) ** order * ive(order, s))
