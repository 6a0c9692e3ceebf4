"""How fine a lattice has to be for a kernel, and how far the kernel reaches.

A unit jump has the spectrum 1/(πk). The lattice loses the waves above its highest one, and the
splines alias a little of each wave below it. Both count with the kernel's transform.
"""

import numpy as np

from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics.types import FloatArray

# The transform is sampled at wave numbers that grow by this factor.
_WAVE_RATIO = 1.12

# The first wave number is this over the kernel's spread, where the transform is still flat.
_LOWEST = 0.1

# The last has so many waves across the domain or the spread, more than any lattice holds.
_MOST_WAVES = 2500

# The share of the jumps that lies outside the kernel's spread.
_SPREAD_TAIL = 0.05

# The mean error over the domain is smaller, since a wave of number k stays within about 1/k of the
# curves. This stands for their length, in sides of the domain, and for that "about".
_CURVE_LENGTH = 20.0

# For a smooth kernel, splines of _ORDERS[k] are the cheapest for errors below _ORDER_ERRORS[k].
_ORDER_ERRORS = (1e-8, 1e-5)
_ORDERS = (10, 8, 6)

# A kernel is rough if its transform takes this factor in k to fall between the _ROUGH_LEVELS, as
# k⁻ᵖ does for p < 6 and an exponential does not.
_ROUGH_WAVE_RATIO = 3.0

# As multiples of the error.
_ROUGH_LEVELS = np.array([10.0, 0.01])

# That is judged for an error between these: above the transform's noise, and past its shoulder.
_JUDGED_ERRORS = 1e-10, 1e-3


def smooth_order(error: float) -> int:
    """Return the cheapest order of the splines for a smooth kernel."""
    return _ORDERS[int(np.searchsorted(_ORDER_ERRORS, error))]


class Bandwidth:
    """What the lattices need to know of a measure. Lengths are shares of the domain's `widths`.

    Args:
        error: About the error that will be asked for, at a unit jump.

    Attributes:
        rough: Whether the transform decays slowly, as at an edge, a cusp or a singularity.
    """

    def __init__(self, measure: SignedMeasure, widths: FloatArray, norm: str, error: float) -> None:
        self.measure, self.widths = measure, widths
        self._marginals = [self._marginal(axis) for axis in range(2)]
        self._waves, spreads = [], np.diff(self._quantiles(_SPREAD_TAIL))[:, 0]
        for spread in spreads:
            low, high = _LOWEST / spread, 2 * np.pi * _MOST_WAVES / max(spread, 1.0)
            count = max(np.log(high / low) / np.log(_WAVE_RATIO), 1.0)
            self._waves.append(low * _WAVE_RATIO ** np.arange(count))
        first, second = (
            np.append(0.0, k / width) for k, width in zip(self._waves, widths, strict=True)
        )
        sizes = np.abs(measure.transform_on_grid([first, np.append(second, -second)]))
        by_axis = sizes.max(axis=1), sizes.max(axis=0).reshape(2, -1).max(axis=0)
        envelopes = [np.maximum.accumulate(e[:0:-1])[::-1] / measure.norm for e in by_axis]
        levels = np.clip(error, *_JUDGED_ERRORS) * _ROUGH_LEVELS
        self.rough = any(
            envelope[-1] > levels[1]
            or _WAVE_RATIO ** np.ptp(np.searchsorted(-envelope, -levels)) > _ROUGH_WAVE_RATIO
            for envelope in envelopes
        )
        self._spectra = [
            envelope / np.pi * (np.minimum(_CURVE_LENGTH / waves, 1.0) if norm == "mean" else 1.0)
            for waves, envelope in zip(self._waves, envelopes, strict=True)
        ]

    def order(self, error: float) -> int:
        """Return the cheapest order of the splines."""
        return _ORDERS[-1] if self.rough else smooth_order(error)

    def spacing(self, error: float) -> FloatArray:
        """Return the spacings at which a unit jump is convolved to within `error`, or else 0."""
        order, spacings = self.order(error), np.zeros(2)
        for axis, (waves, spectrum) in enumerate(zip(self._waves, self._spectra, strict=True)):
            aliased = 2 * (waves / np.maximum(2 * waves[:, None] - waves, waves)) ** order
            errors = np.minimum(aliased, 1.0) @ spectrum * np.log(_WAVE_RATIO) + spectrum[-1]
            if errors[-1] <= error:
                spacings[axis] = np.pi / np.interp(-np.log(error), -np.log(errors), waves)
        return spacings

    def reach(self, tail: float) -> FloatArray:
        """Return for each axis the distance beyond which a share `tail` of the jumps goes."""
        return np.asarray(np.abs(self._quantiles(tail)).max(axis=1))

    def _quantiles(self, tail: float) -> FloatArray:
        ends = np.empty((2, 2))
        for axis, (offsets, shares) in enumerate(self._marginals):
            below = int(np.searchsorted(np.cumsum(shares), tail)) - 1
            above = int(np.searchsorted(np.cumsum(shares[::-1]), tail)) - 1
            ends[axis] = offsets[max(below, 0)], offsets[-1 - max(above, 0)]
        return ends

    def _marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets in order, from one end of the jumps to the other, and their shares."""
        offsets, shares = [], []
        for mass, law in self.measure.parts:
            places, chances = law.marginal(axis)
            offsets += [places, law.extent()[axis]]
            shares += [np.abs(mass * chances), np.zeros(2)]
        order = np.argsort(joined := np.concatenate(offsets))
        return joined[order] / self.widths[axis], np.concatenate(shares)[order] / self.measure.norm
