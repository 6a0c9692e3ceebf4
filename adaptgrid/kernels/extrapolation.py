"""The mass of a density beside a pole and far out in a tail, by power-law extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

Density = Callable[[FloatArray], FloatArray]

# The density is integrated in log |e| over this many octaves beyond the panels.
_OCTAVES = 300

# An integral of which more than this share is uncertain counts as infinite.
_MAX_UNCERTAIN_SHARE = 0.02

# The exponents that count as integrable: of a tail, of a pole at 0, and of a pole elsewhere.
# The margin beside −1 is the accuracy to which each can be measured.
_TAIL_LIMIT, _ORIGIN_LIMIT, _POLE_LIMIT = -1.001, -1 + 1e-7, -0.9995

# The panel at a pole is this share of the scale wide, or this many floating-point numbers.
_POLE_WIDTH, _POLE_FLOATS = 2.0**-60, 2.0**12

# A pole rises by this factor at every halving of the distance. Noise and nearby jumps do not.
_POLE_RISE = 1.0005

# Values outside this range have lost digits to underflow, or are about to overflow.
_SMALLEST, _LARGEST = 1e-280, 1e280


@dataclass(frozen=True)
class ConstantPanel:
    """A panel that holds a mass evenly. `error` is how far that mass may be off."""

    low: float
    high: float
    mass: float
    error: float


def tail(density: Density, end: float, mass: float) -> ConstantPanel:
    """Return the panel for all that lies beyond `end`. `mass` is about that of the rest."""
    beyond, error, power = _remainder(density, 0.0, end * 2.0 ** np.arange(-1, _OCTAVES), 1)
    if power > _TAIL_LIMIT or error > _MAX_UNCERTAIN_SHARE * (mass + abs(beyond)):
        raise InputError(
            f"the kernel is not integrable: it falls off like |e|^{power + 0.0:.3g} towards "
            f"{np.copysign(np.inf, end)}. `density` must fall clearly faster than 1/|e|; or give "
            "a finite `support`."
        )
    return ConstantPanel(min(end, 2 * end), max(end, 2 * end), beyond, error)


def poles(
    density: Density, anchors: FloatArray, scale: float, mass: float
) -> tuple[dict[float, float], list[ConstantPanel]]:
    """Return the anchors at which the density blows up, with exponents, and the panels beside."""
    at = np.concatenate([anchors[:-1], anchors[1:]])
    side = np.repeat([1.0, -1.0], len(anchors) - 1)
    least = np.maximum(scale * _POLE_WIDTH, _POLE_FLOATS * np.spacing(np.abs(at)))
    step = side * 2.0 ** np.round(np.log2(least))
    distances = at[:, None] + step[:, None] * 2.0 ** np.arange(-4, 3)
    values = np.abs(density(distances.ravel())).reshape(distances.shape)
    rising = (values[:, :-1] > _POLE_RISE * values[:, 1:]).all(axis=1) & (values[:, -1] > 0)
    exponents: dict[float, float] = {}
    panels = []
    for place, width in zip(at[rising].tolist(), step[rising].tolist(), strict=True):
        # Only beside the origin is there room, in floating point, to go much closer.
        octaves = np.arange(-1, _OCTAVES) if place == 0 else np.arange(-8, 1)
        beside, error, power = _remainder(density, place, width / 2.0**octaves, -octaves[0])
        uncertain = error > _MAX_UNCERTAIN_SHARE * (mass + abs(beside))
        if uncertain or power < (_POLE_LIMIT if place else _ORIGIN_LIMIT):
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
    count = int(np.logical_and.accumulate((values > _SMALLEST) & (values < _LARGEST)).sum())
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
