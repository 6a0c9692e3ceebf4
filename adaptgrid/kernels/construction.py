"""From a user's function to a Lévy measure, with a finite rate or an infinite one."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels.densities import Along, Clipped, Density, OfLength
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.power_law import EXPONENT_TOLERANCE, head_law
from adaptgrid.kernels.radial import Radial, Shell
from adaptgrid.kernels.sampling import ZeroDensityError
from adaptgrid.kernels.singular import Side, SingularMeasure
from adaptgrid.kernels.singular_density import SingularDensity
from adaptgrid.kernels.structure import fit_law, inner_radius, is_radial
from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

#: In more dimensions r^(dim − 1) overflows within the range in which a profile is sampled.
MAX_RADIAL_DIM = 30

# A stated exponent may be off by this much: rounding, or a logarithmic factor, explains it.
_EXPONENT_MISMATCH = 0.05

Singularities = Mapping[Any, float] | None


def from_density(
    function: Callable[..., Any],
    support: ArrayLike,
    breaks: ArrayLike,
    singularities: Singularities,
) -> LevyMeasure:
    """Return the measure of `Kernel(function, support, ...)`."""
    box = checks.box(support, "support", finite=False)
    density = Clipped(Callback(function, "density", shape=()), box)
    hints, (poles, stated) = _hints(breaks), _poles(singularities, len(box))
    if len(box) == 1:
        return _on_line(density, box, np.append(hints, poles), stated)
    dim, radius = len(box), inner_radius(box)
    profile = Along(density, np.eye(dim)[0])
    lengths = None
    if radius > 0:
        lengths = _singular_density(Shell(profile, dim), radius, np.abs(hints), stated, dim)
    _check_stated(stated, [lengths], dim)
    if lengths is None:
        law, rate = fit_law(density, box, hints, poles)
        return LevyMeasure(density, box, ((rate, law),))
    if not is_radial(density, box, lengths.scale):
        raise InputError(
            f"the kernel is not integrable, and in {dim} dimensions such a kernel must be radial, "
            "with a `support` that holds its whole ball. Use Kernel.radial; kernels with a finite "
            "rate can be added to it."
        )
    return LevyMeasure(density, box, (), SingularMeasure(dim, (Side(1.0, 0, lengths),)))


def from_profile(
    function: Callable[..., Any],
    radius: float,
    dim: int,
    breaks: ArrayLike = (),
    singularities: Singularities = None,
) -> LevyMeasure:
    """Return the measure of `Kernel.radial(function, radius, dim, ...)`."""
    dim, radius = checks.integer(dim, "dim", 1, MAX_RADIAL_DIM), checked_radius(radius, "radius")
    poles, stated = _poles(singularities, 1, dim)
    hints = np.append(_hints(breaks), poles)
    profile = Clipped(Callback(function, "profile", shape=()), np.array([[0.0, radius]]))
    density, support = OfLength(profile), np.tile([-radius, radius], (dim, 1))
    if dim == 1:
        return _on_line(density, support, np.r_[hints, -hints], stated)
    along = Along(profile, np.ones(1))
    lengths = _singular_density(Shell(along, dim), radius, hints, stated, dim)
    _check_stated(stated, [lengths], dim)
    if lengths:
        return LevyMeasure(density, support, (), SingularMeasure(dim, (Side(1.0, 0, lengths),)))
    law, rate = Radial.of(along, radius, dim, hints)
    return LevyMeasure(density, support, ((rate, law),))


def checked_radius(value: float, name: str) -> float:
    """Return a positive length, which may be infinite."""
    return value if isinstance(value, float) and value == np.inf else checks.positive(value, name)


def _on_line(
    density: Density, box: FloatArray, hints: FloatArray, stated: float | None
) -> LevyMeasure:
    (low, high), line = box[0].tolist(), Along(density, np.ones(1))
    found = {
        sign: _singular_density(Along(density, np.array([sign])), reach, sign * hints, stated, 1)
        for sign, reach in ((-1, -low), (1, high))
        if low <= 0 <= high and reach > 0
    }
    _check_stated(stated, list(found.values()), 1)
    singular = {sign: lengths for sign, lengths in found.items() if lengths}
    if not singular:
        law, rate = fit_density(line, low, high, hints)
        return LevyMeasure(density, box, ((rate, Product((law,))),))
    if len(singular) == 2 and _same(singular[-1], singular[1]):
        singular[-1] = singular[1]
    parts: list[tuple[float, Law]] = []
    for sign in found.keys() - singular.keys():
        with suppress(ZeroDensityError):
            start, stop = (0.0, high) if sign > 0 else (low, 0.0)
            law, rate = fit_density(line, start, stop, hints)
            parts.append((rate, Product((law,))))
    sides = tuple(Side(1.0, sign, lengths) for sign, lengths in singular.items())
    return LevyMeasure(density, box, tuple(parts), SingularMeasure(1, sides))


def _singular_density(
    lengths: Density, reach: float, hints: FloatArray, stated: float | None, dim: int
) -> SingularDensity | None:
    """Return the fitted density of the jumps' length, unless it is integrable at 0."""
    found = head_law(lengths, reach, None if stated is None else stated + dim - 1)
    if found is None:
        return None
    head, scale = found
    if head.exponent < -3 + EXPONENT_TOLERANCE:
        raise _too_singular(head.exponent - dim + 1, dim)
    density = SingularDensity(lengths, reach, head, scale, hints[hints > 0])
    _ = density.fit  # Made now, so that a bad density is refused now.
    return density


def _same(first: SingularDensity, second: SingularDensity) -> bool:
    one, other = first.panels, second.panels
    same_edges = np.array_equal(one.edges, other.edges)
    return same_edges and np.array_equal(one.coefficients, other.coefficients)


def _check_stated(stated: float | None, sides: list[SingularDensity | None], dim: int) -> None:
    """Refuse an exponent at 0 that claims an infinite rate and fits neither side."""
    if stated is None or stated > -dim:
        return
    exponents = [side.exponent - dim + 1 for side in sides if side]
    if all(abs(exponent - stated) > _EXPONENT_MISMATCH for exponent in exponents):
        found = f"grows like |e|^{min(exponents):.4g}" if exponents else "is integrable"
        raise InputError(
            f"`singularities` gives the exponent {stated:g} at 0, but the kernel {found} there. "
            "Correct the exponent or the function, or leave `singularities` out."
        )


def _too_singular(exponent: float, dim: int) -> InputError:
    return InputError(
        f"the kernel has the exponent {exponent:.4g} at 0, so its small jumps have infinite "
        f"variance. An exponent at 0 must be above −{dim + 2}. For the limit of ever smaller "
        "jumps, use `diffusion`."
    )


def _hints(breaks: ArrayLike) -> FloatArray:
    hints = checks.floats(breaks, "breaks").ravel()
    if np.isnan(hints).any():
        raise InputError("`breaks` holds nan. List the offsets at which the kernel is rough.")
    return hints


def _poles(
    singularities: Singularities, size: int, dim: int | None = None
) -> tuple[FloatArray, float | None]:
    """Return the places of the singularities, in shape (k, size), and the exponent given at 0."""
    if singularities is None:
        return np.empty((0, size)), None
    if not isinstance(singularities, Mapping):
        raise InputError("`singularities` must map places to exponents, as in {0.0: -0.5}.")
    places, stated = np.empty((len(singularities), size)), None
    for row, (place, given) in zip(places, singularities.items(), strict=True):
        exponent, point = checks.real(given, "singularities"), checks.floats(place, "singularities")
        if point.shape not in ((), (size,)) or not np.isfinite(point).all():
            raise InputError(f"`singularities` names {place!r}, which is no point of `support`.")
        row[:] = point
        if not row.any():
            stated = exponent
        elif exponent <= -size:
            raise InputError(
                f"`singularities` has the exponent {exponent:g} at {place!r}, so the kernel is not "
                f"integrable there. Away from 0 an exponent must be above −{size}."
            )
    if stated is not None and stated <= -2 - (dim or size):
        raise _too_singular(stated, dim or size)
    return places, stated
