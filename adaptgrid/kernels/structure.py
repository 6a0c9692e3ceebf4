"""Turn any density of several variables into a law, with the structure that it proves to have."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.core.errors import InputError
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.general import General, quantiles
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.probing import check_values
from adaptgrid.kernels.radial import Radial, sphere_area
from adaptgrid.kernels.rays import Rays

_PROBES = 2**14  # in each round
_MISFIT = 1e-11  # the share of the mass by which a structure may be off


def fit_law(
    density: Density, support: FloatArray, hints: FloatArray, poles: FloatArray
) -> tuple[Law, float]:
    """Return the law of a jump and the mass of `density`. `poles` has shape (k, d)."""
    probes = _Probes.of(density, support, poles)
    for attempt in (_as_product, _as_radial):
        if found := attempt(density, support, probes, np.append(hints, poles)):
            return found
    masses = probes.values * probes.volumes
    centre = _pole(density, support, probes, poles)
    if centre is None:
        centre = np.array([quantiles(column, masses, [0.5])[0] for column in probes.e.T])
    return General.of(Rays.through(density, support, centre, (probes.e, masses)))


@dataclass(frozen=True, eq=False)
class _Probes:
    """Random offsets that gather where the mass is, each with the volume that it stands for."""

    e: FloatArray
    values: FloatArray
    volumes: FloatArray

    @classmethod
    def of(cls, density: Density, support: FloatArray, poles: FloatArray) -> "_Probes":
        random, dim, (low, high) = np.random.default_rng(0), len(support), support.T
        widths = np.where(np.isfinite(high - low), high - low, 1.0)
        # A star has a centre, a scale per axis, and the range of the logarithm of its distances.
        centres = np.unique(np.clip(np.vstack([np.zeros(dim), poles]), low, high), axis=0)
        stars = [(centre, widths, 14.0) for centre in centres[:8]]
        boxed = np.isfinite(high - low).all()
        e = low + widths * random.random((2 * _PROBES, dim)) if boxed else np.empty((0, dim))
        values, done = density(e), 0
        for _ in range(5):
            for centre, scale, depth in stars[done:]:
                normal = random.normal(size=(_PROBES, dim))
                lengths = np.exp(random.uniform(-depth, depth, _PROBES))
                new = centre + scale * normal * (lengths / np.linalg.norm(normal, axis=1))[:, None]
                new = new[((new > low) & (new < high)).all(axis=1)]
                e, values = np.vstack([e, new]), np.append(values, density(new))
            done = len(stars)
            values = _checked(e, values, widths)
            crowding = np.full(len(e), 2 * boxed / widths.prod())
            for centre, scale, depth in stars:
                logs = np.log(np.linalg.norm((e - centre) / scale, axis=1) + 1e-300)
                rate = np.exp(-dim * logs.clip(-depth, depth)) * (np.abs(logs) < 1.001 * depth)
                crowding += rate / (2 * depth * sphere_area(dim) * scale.prod())
            volumes = 1 / (_PROBES * crowding)
            marks = np.array([quantiles(c, values * volumes, [0.1, 0.5, 0.9]) for c in e.T])
            # One probe may hold all the mass so far, and then its neighbourhood is next.
            scale = np.maximum(marks[:, 2] - marks[:, 0], stars[-1][1] / 30)
            stars.append((marks[:, 1], scale, 3.0))
        return cls(e, values, volumes)

    def match(self, values: FloatArray) -> bool:
        """Return whether `values` are the density's, as far as its mass goes."""
        misfit = np.abs(np.nan_to_num(values) - self.values) @ self.volumes
        return bool(misfit <= _MISFIT * (self.values @ self.volumes))


def _checked(e: FloatArray, values: FloatArray, widths: FloatArray) -> FloatArray:
    # Formulas such as exp(e) / (1 + exp(e))² overflow far out, long after they have died away.
    distances = np.abs(e / widths).max(axis=1)
    alive = np.isfinite(values) & (values > 1e-100 * np.abs(values[np.isfinite(values)]).sum())
    if alive.any():
        values = np.where(np.isnan(values) & (distances > 1.5 * distances[alive].max()), 0, values)
    check_values(e, values)
    if not alive.any():
        raise InputError(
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
    density: Density, support: FloatArray, probes: _Probes, hints: FloatArray
) -> tuple[Law, float] | None:
    best = (probes.values**2 * probes.volumes).argmax()
    base, height = probes.e[best], probes.values[best]
    sections = [partial(_section, density, base, axis) for axis in range(len(support))]
    with np.errstate(all="ignore"):
        ratios = [section(t) / height for section, t in zip(sections, probes.e.T, strict=True)]
        if not probes.match(height * np.prod(ratios, axis=0)):
            return None
    lines, masses = zip(
        *(
            fit_density(section, low, high, np.append(hints, at))
            for section, (low, high), at in zip(sections, support, base, strict=True)
        ),
        strict=True,
    )
    return Product(lines), float(height * np.prod(np.array(masses) / height))


def _as_radial(
    density: Density, support: FloatArray, probes: _Probes, hints: FloatArray
) -> tuple[Law, float] | None:
    dim, radius = len(support), float((support * [-1, 1]).min())
    profile, lengths = (
        partial(_section, density, np.zeros(dim), 0),
        np.linalg.norm(probes.e, axis=1),
    )
    if radius <= 0 or not probes.match(np.where(lengths <= radius, profile(lengths), 0.0)):
        return None
    return Radial.of(profile, radius, dim, np.abs(hints))


def _pole(
    density: Density, support: FloatArray, probes: _Probes, poles: FloatArray
) -> FloatArray | None:
    """Return the first named singularity, or else a place where the density is unbounded."""
    if len(poles):
        return np.asarray(np.clip(poles[0], *support.T))
    e = probes.e[np.argsort(probes.values * probes.volumes)[-256:]]

    def unbounded(place: FloatArray) -> bool:
        near, far = (density(place + share * (e - place)).max() for share in (1e-9, 1e-6))
        return bool(near > 1.01 * far > 0)

    if unbounded(origin := np.zeros(len(support))):
        return origin
    top = _summit(density, probes.e[probes.values.argmax()], np.ptp(e, axis=0))
    return top if unbounded(top) else None


def _summit(density: Density, start: FloatArray, scale: FloatArray) -> FloatArray:
    """Return a local maximum near `start`, from ever smaller random clouds."""
    random, dim = np.random.default_rng(0), len(start)
    for radius in np.geomspace(1.0, 1e-17, 60 * dim):
        e = start + radius * scale * random.normal(size=(64, dim))
        e[0] = start
        start = e[np.nan_to_num(density(e), nan=0.0, posinf=np.inf).argmax()]
    return start
