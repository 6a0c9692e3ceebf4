"""The ends of a fit: the power laws that stand for a density next to a pole and far out in a tail.

Their exponents are slopes of log f against log r, from one sample per octave. An end of finite
mass becomes a `ConstantPanel`. The ends of a density with an infinite rate stay `PowerLaw`s.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.densities import Density
from adaptgrid.numerics import legendre
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import BoolArray, FloatArray

#: An exponent within this of −1, −2 or −3 counts as equal to it.
EXPONENT_TOLERANCE = 1e-7

#: Panels stop at 2⁻⁶⁰ of the scale from a pole, where a smooth factor is constant to round-off.
INNER_OCTAVES = 60

# The exponent at 0 is sought down to 2⁻²⁰⁰, where r⁻⁵ is about to overflow.
_OCTAVES_BELOW = 200

# The scale of a kernel is sought up to 2¹⁰⁰ ≈ 1e30, as far as any density is sampled.
_OCTAVES_ABOVE = 100

# The octaves of quadrature beyond the panels. After them r^−1.1 has 1e-9 of its mass left.
_END_OCTAVES = 300

# The octaves over which a slope must be constant: enough that noise does not agree by chance.
_BASELINE = 4

# The round-off in such a slope.
_SETTLED = 1e-14

# The octaves of each of the two slopes that give a tail's exponent and its uncertainty.
_TAIL_BASELINE = 8

# The scale is the radius at which the slope has moved this far from the exponent.
_SLOPE_DEPARTURE = 0.5

# A value above this is about to overflow, and one below its inverse has lost digits to underflow.
_LARGEST = 1e290

# An integral of which more than this share is uncertain counts as infinite.
_MAX_UNCERTAIN_SHARE = 0.02

# The largest exponent of a tail of finite mass: −1, less the accuracy to which it is measured.
_TAIL_LIMIT = -1.001

# The least exponent of a pole away from 0, where floating point leaves few octaves to measure it.
_POLE_LIMIT = -0.9995

# The panel at such a pole spans at least so many floating-point numbers, for those octaves.
_POLE_FLOATS = 2.0**12

# A pole rises by this factor at every halving of the distance. Noise and nearby jumps do not.
_POLE_RISE = 1.0005


@dataclass(frozen=True)
class PowerLaw:
    """coefficient · r^exponent, which stands for a density on one side of `radius`.

    Attributes:
        uncertainty: Of the exponent.
    """

    coefficient: float
    exponent: float
    radius: float
    uncertainty: float = 0.0

    def moment(self, n: float, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return the integral of r^n times the power law from `low` to `high`."""
        power = self.exponent + n + 1
        with np.errstate(all="ignore"):
            span = np.log(high / low)
            if power == 0:
                return np.where(high > low, self.coefficient * span, 0.0)
            largest = (high if power > 0 else low) ** power
            integral = self.coefficient * largest * -np.expm1(-abs(power) * span) / abs(power)
        return np.where(high > low, integral, 0.0)


@dataclass(frozen=True)
class ConstantPanel:
    """A panel that holds a mass evenly. `error` is how far that mass may be off."""

    low: float
    high: float
    mass: float
    error: float


def head_law(
    density: Density, reach: float, expected: float | None = None
) -> tuple[PowerLaw, float] | None:
    """Return the power law at 0 and the length up to which it roughly holds.

    Return None if the density is integrable at 0, or follows no power law there.
    An exponent that agrees with `expected`, or with a round number, is taken to be that.
    """
    # Not powers of two, on which formulas that cancel, like 1 − exp(−r), hide their round-off.
    r = min(reach, 1.0) / np.sqrt(2) * 2.0 ** np.arange(-_OCTAVES_BELOW, _OCTAVES_ABOVE)
    r = r[r < reach]
    values = density(r)
    if abs(values[0]) < 1 / _LARGEST:
        return None
    values = np.where(_in_range(values), values, np.nan)
    with np.errstate(all="ignore"):
        slopes = np.log2(values[1:] / values[:-1])
    changes = np.ptp(np.lib.stride_tricks.sliding_window_view(slopes, _BASELINE + 1), axis=1)
    changes = np.nan_to_num(changes[: _OCTAVES_BELOW - 2 * _BASELINE], nan=np.inf)
    if np.isinf(changes.min()):
        return None
    # The smallest radius at which the formula still works, as far as its slope shows.
    first = int(np.argmax(changes <= max(10 * changes.min(), _SETTLED)))
    departed = ~(np.abs(slopes[first:] - slopes[first]) < _SLOPE_DEPARTURE)
    scale = r[first + departed.argmax()] if departed.any() else reach if reach < np.inf else 1.0
    drifted = ~(np.abs(slopes[first:] - slopes[first]) <= _SETTLED)
    drifted |= r[first + 1 :] > scale * 2.0**-INNER_OCTAVES
    last = first + int(drifted.argmax())
    slope = float(slopes[first : max(last, first + _BASELINE)].mean())
    exponent = _rounded(slope, max(10 * changes[first], _SETTLED), expected)
    if exponent > -1 + EXPONENT_TOLERANCE:
        return None
    coefficient = float(values[last] * r[last] ** -exponent)
    uncertainty = float(changes[first]) if changes[first] > _SETTLED else 0.0
    return PowerLaw(coefficient, exponent, float(r[last]), uncertainty), float(scale)


def tail_law(density: Density, radius: float) -> PowerLaw | None:
    """Return the power law beyond `radius`, or None if the density has ended before it."""
    first, middle, last = density(radius * 2.0 ** (_TAIL_BASELINE * np.arange(-2, 1))).tolist()
    if not min(first, middle, last) > 0:
        return None
    slope = math.log2(last / middle) / _TAIL_BASELINE
    uncertainty = abs(slope - math.log2(middle / first) / _TAIL_BASELINE)
    exponent = _rounded(slope, _SETTLED)
    if exponent > -1 - EXPONENT_TOLERANCE or uncertainty > _MAX_UNCERTAIN_SHARE * (-1 - exponent):
        raise InputError(
            "the rate of the kernel's long jumps cannot be found: the density of their length "
            f"falls off like |e|^{exponent + 0.0:.3g}. It must settle on a power of |e| clearly "
            "below −1, or fall faster; or give a finite `support`."
        )
    return PowerLaw(last / radius**exponent, exponent, radius, uncertainty)


def tail_panel(density: Density, end: float, mass: float) -> ConstantPanel:
    """Return the panel for all that lies beyond `end`. `mass` is about that of the rest."""
    beyond, error, power = _remainder(density, 0.0, end * 2.0 ** np.arange(-1, _END_OCTAVES), 1)
    if power > _TAIL_LIMIT or error > _MAX_UNCERTAIN_SHARE * (mass + abs(beyond)):
        raise InputError(
            f"the kernel is not integrable: it falls off like |e|^{power + 0.0:.3g} towards "
            f"{np.copysign(np.inf, end)}. `density` must fall clearly faster than 1/|e|; or give "
            "a finite `support`."
        )
    return ConstantPanel(min(end, 2 * end), max(end, 2 * end), beyond, error)


def pole_panels(
    density: Density, anchors: FloatArray, scale: float, mass: float
) -> tuple[dict[float, float], list[ConstantPanel]]:
    """Return the anchors at which the density blows up, with exponents, and the panels beside."""
    at = np.concatenate([anchors[:-1], anchors[1:]])
    side = np.repeat([1.0, -1.0], len(anchors) - 1)
    least = np.maximum(scale * 2.0**-INNER_OCTAVES, _POLE_FLOATS * np.spacing(np.abs(at)))
    step = side * 2.0 ** np.round(np.log2(least))
    distances = at[:, None] + step[:, None] * 2.0 ** np.arange(-4, 3)
    values = np.abs(density(distances.ravel())).reshape(distances.shape)
    rising = (values[:, :-1] > _POLE_RISE * values[:, 1:]).all(axis=1) & (values[:, -1] > 0)
    exponents: dict[float, float] = {}
    panels = []
    for place, width in zip(at[rising].tolist(), step[rising].tolist(), strict=True):
        # Only beside the origin is there room, in floating point, to go much closer.
        octaves = np.arange(-1, _END_OCTAVES) if place == 0 else np.arange(-8, 1)
        beside, error, power = _remainder(density, place, width / 2.0**octaves, -octaves[0])
        uncertain = error > _MAX_UNCERTAIN_SHARE * (mass + abs(beside))
        if uncertain or power < (_POLE_LIMIT if place else -1 + EXPONENT_TOLERANCE):
            raise InputError(
                f"the kernel is not integrable: it grows like |e − {place:.6g}|^{power:.3g}. "
                "Only a jump kernel may have an exponent of −1 or below: at 0, and there it must "
                "be close to a power of |e|."
            )
        exponents[place] = min(exponents.get(place, 0.0), power)
        panels.append(
            ConstantPanel(min(place, place + width), max(place, place + width), beside, error)
        )
    return exponents, panels


def _remainder(
    density: Density, origin: float, distances: FloatArray, first: int
) -> tuple[float, float, float]:
    """Return the mass past origin + distances[first], its error, and the density's last exponent.

    The distances double or halve. Past the last one the density is taken to follow a power law, and
    the error is by how much the result changes if that law is trusted from halfway on.
    """
    values = density(origin + distances)
    sign = -1.0 if values[first] < 0 else 1.0
    values = sign * values
    count = int(np.logical_and.accumulate(_in_range(values)).sum())
    if count <= first:
        return 0.0, 0.0, float(np.copysign(np.inf, abs(distances[0]) - abs(distances[1])))
    distances, shares = distances[:count], np.abs(distances[:count]) * values[:count]
    z, weights = legendre.gauss(8)
    e = distances[:-1, None] * (distances[1] / distances[0]) ** ((1 + z) / 2)
    e = (origin + e) - origin  # as the density will see them
    octaves = (
        np.log(2) / 2 * sign * np.abs(e) * density((origin + e).ravel()).reshape(e.shape) @ weights
    )
    so_far = np.append(0.0, np.cumsum(octaves))

    def total(start: int, stop: int) -> tuple[float, float]:
        decay = float(np.log2(shares[start] / shares[stop]) / (stop - start))
        rest = shares[stop] / decay if decay > 0 else np.inf
        return float(so_far[stop] - so_far[first] + rest), decay

    last, half = count - 1, max(1, count // 2 - 1)
    (mass, decay), (earlier, _) = total(3 * last // 4, last), total(3 * half // 4, half)
    power = decay - 1 if abs(distances[1]) < abs(distances[0]) else -decay - 1
    return sign * mass, abs(mass - earlier), power


def _rounded(slope: float, error: float, expected: float | None = None) -> float:
    """Return the `expected` exponent or one of three decimals, if the slope is within `error`."""
    candidates = (p for p in (expected, round(slope, 3)) if p is not None)
    return next((p for p in candidates if abs(p - slope) <= error), slope)


def _in_range(values: FloatArray) -> BoolArray:
    return (values > 1 / _LARGEST) & (values < _LARGEST)
