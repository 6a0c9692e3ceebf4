"""Piecewise polynomial fits that locate kinks as well as jumps.

Bisection leaves a sliver around a kink, which would make a diffusion needlessly stiff.
"""

import numpy as np

from adaptgrid.numerics.fitting import Curve, Fitter
from adaptgrid.numerics.types import FORMULA_NOISE, FloatArray

# Each round zooms in on this many sections on either side of the largest second difference.
_WINDOW = 2

# In a round the change of slope across a kink keeps this share at least. That of a smooth
# function falls with the width, to a sixteenth.
_PERSISTING_SHARE = 0.3

# A kink has to persist for so many rounds, after which a steep front would serve as one too.
_LEAST_ROUNDS = 3

# The search ends at a second difference of this share of the allowed error, or at round-off.
_NEGLIGIBLE_SHARE = 1e-3


class KinkFitter(Fitter):
    """A `Fitter` that cuts a panel at a kink if it holds no jump."""

    def _cuts(
        self, curve: Curve, low: FloatArray, high: FloatArray, allowed: FloatArray
    ) -> FloatArray:
        cuts = super()._cuts(curve, low, high, allowed)
        halved = np.flatnonzero(cuts == low + (high - low) / 2)
        low, high = low[halved], high[halved]
        gaps = self.gaps(low, high)
        kinks = self._kinks(curve, low + gaps, high - gaps, _NEGLIGIBLE_SHARE * allowed[halved])
        cuts[halved] = np.where(self.clear(kinks, low, high), kinks, cuts[halved])
        return cuts

    def _kinks(
        self, curve: Curve, low: FloatArray, high: FloatArray, least: FloatArray
    ) -> FloatArray:
        """Return the place of a kink in each interval, or else NaN."""
        found, alive, bends = np.full(len(low), np.nan), np.arange(len(low)), np.zeros(len(low))
        fractions, rounds = np.arange(self.sections + 1) / self.sections, 0
        while len(alive):
            x, rounds = low[:, None] + (high - low)[:, None] * fractions, rounds + 1
            values = curve(x.ravel()).reshape(*x.shape, -1)
            second = np.abs(np.diff(values, 2, axis=1)).max(axis=2)
            rows, peak, spacing = np.arange(len(x)), second.argmax(axis=1), x[:, 1] - x[:, 0]
            height, slope = second[rows, peak], np.ptp(values, axis=1).max(axis=1) / (high - low)
            noise = np.abs(values).max(axis=(1, 2)) + np.maximum(high, -low) * slope
            persists = height > _PERSISTING_SHARE * bends * spacing
            ended = (height < least + FORMULA_NOISE * noise) | (spacing < self.gap)
            if rounds >= _LEAST_ROUNDS:
                # A kink at 0 is common, and there the doubles are dense enough to tell.
                places = np.where(np.abs(x[rows, peak + 1]) < spacing, 0.0, x[rows, peak + 1])
                found[alive[persists & ended]] = places[persists & ended]
            go_on = persists & ~ended
            window = np.clip(peak + 1 + [[-_WINDOW], [_WINDOW]], 0, self.sections)
            low, high = x[rows, window][:, go_on]
            alive, least, bends = alive[go_on], least[go_on], (height / spacing)[go_on]
        return found
