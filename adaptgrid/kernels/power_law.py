"""The power law that a density follows as r tends to 0, from its slopes on a log-log scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import FloatArray

#: A function of lengths r > 0, of shape (n,).
HalfLineDensity = Callable[[FloatArray], FloatArray]

#: An exponent within this of −1, −2 or −3 counts as equal to it.
EXPONENT_TOLERANCE = 1e-7

# The density is sampled once per octave, down to 2^−200: there r^−5 is about to overflow.
_OCTAVES_BELOW, _OCTAVES_ABOVE = 200, 100

#: The power law stands for the density below 2^−60 of its scale, where a smooth factor is constant.
INNER_OCTAVES = 60

# A slope is settled if it changes by no more than round-off over this many octaves.
_BASELINE, _SETTLED = 4, 1e-14

# The scale is the radius at which the slope has moved this far from the exponent.
_SLOPE_DEPARTURE = 0.5

# Values outside this range have lost digits to underflow, or are about to overflow.
_SMALLEST, _LARGEST = 1e-290, 1e290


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


def non_integrable_power(
    density: HalfLineDensity, reach: float, expected: float | None = None
) -> tuple[PowerLaw, float] | None:
    """Return the power law at 0 and the length up to which it roughly holds.

    Return None if the density is integrable at 0, or follows no power law there.
    An exponent that agrees with `expected`, or with a round number, is taken to be that.
    """
    # Not powers of two, on which formulas that cancel, like 1 − exp(−r), hide their round-off.
    r = min(reach, 1.0) / np.sqrt(2) * 2.0 ** np.arange(-_OCTAVES_BELOW, _OCTAVES_ABOVE)
    r = r[r < reach]
    values = density(r)
    if abs(values[0]) < _SMALLEST:
        return None
    logs = np.where((values > _SMALLEST) & (values < _LARGEST), values, np.nan)
    with np.errstate(all="ignore"):
        slopes = np.log2(logs[1:] / logs[:-1])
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
    exponent = float(slopes[first : max(last, first + _BASELINE)].mean())
    for exact in (expected, round(exponent, 3)):
        if exact is not None and abs(exact - exponent) <= max(10 * changes[first], _SETTLED):
            exponent = exact
            break
    if exponent > -1 + EXPONENT_TOLERANCE:
        return None
    coefficient = float(values[last] * r[last] ** -exponent)
    uncertainty = float(changes[first]) if changes[first] > _SETTLED else 0.0
    return PowerLaw(coefficient, exponent, float(r[last]), uncertainty), float(scale)
