"""Tests of a density of several variables for product or radial structure, on random offsets.

The offsets come from adaptive multiple importance sampling.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adaptgrid.kernels.densities import Along, Density
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.general import General
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.moments import quantiles
from adaptgrid.kernels.polar import PolarIntegrator
from adaptgrid.kernels.radial import Radial, sphere_area
from adaptgrid.kernels.sampling import ZeroDensityError, check_values
from adaptgrid.numerics.types import FloatArray

# The offsets drawn from each proposal, which see a part with 1e-3 of the mass.
_SAMPLES = 2**14

# The rounds that each add a narrower proposal.
_ROUNDS = 5

# The most poles that get a proposal of their own, which bounds the cost.
_MAX_POLES = 8

# From round to round a proposal narrows by at most this factor, as one sample may mislead.
_MAX_NARROWING = 30

# Such a proposal spans |log(|e − centre| / scale)| ≤ this, about as much as it may narrow.
_LOCAL_LOG_RANGE = 3.0

# The share of the mass by which a structure may be off.
_MISFIT = 1e-11

# A pole is looked for from the offsets with this many of the largest masses.
_HEAVIEST = 256

# So many samples rule out most functions that are not radial, before a profile is fitted.
_FIRST_SAMPLES = 256

# Samples are even out to the radius beyond which a profile has this share of its mass.
_OUTER_MASS = 1e-6

# Distances are sampled within this range of their logarithm: six decades either way.
_LOG_RANGE = 14.0


def fit_law(
    density: Density, support: FloatArray, hints: FloatArray, poles: FloatArray
) -> tuple[Law, float]:
    """Return the law of a jump and the mass of `density`. `poles` has shape (k, d)."""
    samples = _ImportanceSamples.of(density, support, poles)
    for attempt in (_as_product, _as_radial):
        if found := attempt(density, support, samples, np.append(hints, poles)):
            return found
    masses = samples.values * samples.volumes
    centre = _pole(density, support, samples, poles)
    if centre is None:
        centre = np.array([quantiles(column, masses, [0.5])[0] for column in samples.e.T])
    return General.of(PolarIntegrator.through(density, support, centre, (samples.e, masses)))


def fit_signed_law(density: Density, support: FloatArray) -> tuple[Law, float] | None:
    """Return the law and the factor of a function of either sign, if it is radial or a product."""
    dim, radius, hints = len(support), inner_radius(support), np.empty(0)
    profile = Along(density, np.eye(dim)[0])
    if radius > 0 and is_radial(density, support, min(radius, 1.0), _FIRST_SAMPLES):
        with suppress(ZeroDensityError):
            law, mass = Radial.of(profile, radius, dim, hints, signed=True)
            if is_radial(density, support, law.length.extent(_OUTER_MASS)[1]):
                return law, mass
    samples = _ImportanceSamples.of(lambda e: np.abs(density(e)), support, np.empty((0, dim)))
    signs = np.sign(np.nan_to_num(density(samples.e)))
    samples = replace(samples, values=signs * samples.values)
    return _as_product(density, support, samples, hints, signed=True)


def inner_radius(support: FloatArray) -> float:
    """Return the radius of the largest ball about 0 in a box. It is negative if 0 is outside."""
    return float((support * [-1, 1]).min())


def is_radial(density: Density, support: FloatArray, scale: float, count: int = _SAMPLES) -> bool:
    """Return whether a density is a function of |e|, from random offsets on and around `scale`."""
    random, dim = np.random.default_rng(0), len(support)
    even = np.sqrt(dim) * random.random(count // 2) ** (1 / dim)
    lengths = scale * np.append(even, np.exp(random.uniform(-_LOG_RANGE, _LOG_RANGE, count // 2)))
    normal = random.normal(size=(len(lengths), dim))
    e = normal * (lengths / np.linalg.norm(normal, axis=1))[:, None]
    profile = np.where(lengths <= inner_radius(support), Along(density, np.eye(dim)[0])(lengths), 0)
    weights = np.minimum(lengths / scale, 1.0) ** (dim + 2)
    with np.errstate(invalid="ignore"):
        misfits, sizes = weights * np.abs(density(e) - profile), weights * np.abs(profile)
    return bool(np.nansum(misfits) <= _MISFIT * np.nansum(sizes))


@dataclass(frozen=True, eq=False)
class _ImportanceSamples:
    """Random offsets that are dense where the mass is. Their importance weights are volumes."""

    e: FloatArray
    values: FloatArray
    volumes: FloatArray

    @classmethod
    def of(cls, density: Density, support: FloatArray, poles: FloatArray) -> "_ImportanceSamples":
        random, dim, (low, high) = np.random.default_rng(0), len(support), support.T
        widths = np.where(np.isfinite(high - low), high - low, 1.0)
        # A proposal has a centre, a scale per axis, and a range for log |e|.
        centres = np.unique(np.clip(np.vstack([np.zeros(dim), poles]), low, high), axis=0)
        proposals = [(centre, widths, _LOG_RANGE) for centre in centres[:_MAX_POLES]]
        boxed = np.isfinite(high - low).all()
        e = low + widths * random.random((2 * _SAMPLES, dim)) if boxed else np.empty((0, dim))
        values, done = density(e), 0
        for _ in range(_ROUNDS):
            for centre, scale, depth in proposals[done:]:
                normal = random.normal(size=(_SAMPLES, dim))
                lengths = np.exp(random.uniform(-depth, depth, _SAMPLES))
                new = centre + scale * normal * (lengths / np.linalg.norm(normal, axis=1))[:, None]
                new = new[((new > low) & (new < high)).all(axis=1)]
                e, values = np.vstack([e, new]), np.append(values, density(new))
            done = len(proposals)
            values = _checked(e, values, widths)
            sampling_density = np.full(len(e), 2 * boxed / widths.prod())
            for centre, scale, depth in proposals:
                logs = np.log(np.linalg.norm((e - centre) / scale, axis=1) + 1e-300)
                rate = np.exp(-dim * logs.clip(-depth, depth)) * (np.abs(logs) < 1.001 * depth)
                sampling_density += rate / (2 * depth * sphere_area(dim) * scale.prod())
            volumes = 1 / (_SAMPLES * sampling_density)
            marks = np.array([quantiles(c, values * volumes, [0.1, 0.5, 0.9]) for c in e.T])
            # One sample may hold all the mass so far, and then its neighbourhood is next.
            scale = np.maximum(marks[:, 2] - marks[:, 0], proposals[-1][1] / _MAX_NARROWING)
            proposals.append((marks[:, 1], scale, _LOCAL_LOG_RANGE))
        return cls(e, values, volumes)

    def match(self, values: FloatArray) -> bool:
        """Return whether `values` are the density's, as far as its mass goes."""
        misfit = np.abs(np.nan_to_num(values) - self.values) @ self.volumes
        return bool(misfit <= _MISFIT * (np.abs(self.values) @ self.volumes))


def _checked(e: FloatArray, values: FloatArray, widths: FloatArray) -> FloatArray:
    # Formulas such as exp(e) / (1 + exp(e))² overflow far out, long after they have decayed.
    distances = np.abs(e / widths).max(axis=1)
    significant = np.isfinite(values) & (
        values > 1e-100 * np.abs(values[np.isfinite(values)]).sum()
    )
    if significant.any():
        values = np.where(
            np.isnan(values) & (distances > 1.5 * distances[significant].max()), 0, values
        )
    check_values(e, values)
    if not significant.any():
        raise ZeroDensityError(
            "the kernel is zero wherever it was sampled. If it is very narrow, give a tighter "
            "`support`."
        )
    return np.maximum(values, 0.0)


def _section(density: Density, base: FloatArray, axis: int, t: FloatArray) -> FloatArray:
    """Return the density on the line through `base` along an axis."""
    e = np.tile(base, (len(t), 1))
    e[:, axis] = t.ravel()
    return density(e)


def _as_product(
    density: Density,
    support: FloatArray,
    samples: _ImportanceSamples,
    hints: FloatArray,
    *,
    signed: bool = False,
) -> tuple[Law, float] | None:
    best = (samples.values**2 * samples.volumes).argmax()
    base, height = samples.e[best], samples.values[best]
    sections = [partial(_section, density, base, axis) for axis in range(len(support))]
    with np.errstate(all="ignore"):
        ratios = [section(t) / height for section, t in zip(sections, samples.e.T, strict=True)]
        if not samples.match(height * np.prod(ratios, axis=0)):
            return None
    lines, masses = zip(
        *(
            fit_density(section, low, high, np.append(hints, at), signed=signed)
            for section, (low, high), at in zip(sections, support, base, strict=True)
        ),
        strict=True,
    )
    return Product(lines), float(height * np.prod(np.array(masses) / height))


def _as_radial(
    density: Density, support: FloatArray, samples: _ImportanceSamples, hints: FloatArray
) -> tuple[Law, float] | None:
    dim, radius = len(support), inner_radius(support)
    profile, lengths = Along(density, np.eye(dim)[0]), np.linalg.norm(samples.e, axis=1)
    if radius <= 0 or not samples.match(np.where(lengths <= radius, profile(lengths), 0.0)):
        return None
    return Radial.of(profile, radius, dim, np.abs(hints))


def _pole(
    density: Density, support: FloatArray, samples: _ImportanceSamples, poles: FloatArray
) -> FloatArray | None:
    """Return the first named singularity, or else a place where the density is unbounded."""
    if len(poles):
        return np.asarray(np.clip(poles[0], *support.T))
    e = samples.e[np.argsort(samples.values * samples.volumes)[-_HEAVIEST:]]

    def unbounded(place: FloatArray) -> bool:
        near, far = (density(place + share * (e - place)).max() for share in (1e-9, 1e-6))
        return bool(near > 1.01 * far > 0)

    if unbounded(origin := np.zeros(len(support))):
        return origin
    top = _local_maximum(density, samples.e[samples.values.argmax()], np.ptp(e, axis=0))
    return top if unbounded(top) else None


def _local_maximum(density: Density, start: FloatArray, scale: FloatArray) -> FloatArray:
    """Return a local maximum near `start`, by random search with a shrinking radius."""
    random, dim = np.random.default_rng(0), len(start)
    for radius in np.geomspace(1.0, 1e-17, 60 * dim):
        e = start + radius * scale * random.normal(size=(64, dim))
        e[0] = start
        start = e[np.nan_to_num(density(e), nan=0.0, posinf=np.inf).argmax()]
    return start
