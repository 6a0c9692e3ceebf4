"""How far a Lévy process gets with a given probability: Chernoff's bound and Doob's inequality.

With the cumulant function ψ(θ) = bθ + Dθ² + ∫ (exp(θe) − 1) γ(e) de, for every θ > 0

    P(sup X_s ≥ R for s ≤ t) ≤ exp(t max(ψ(θ), 0) − θR).

Half of each chance is spent on leaving out the rarest jumps, so that ψ is finite for any tail.
"""

from collections.abc import Sequence

import numpy as np

from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.terms import LevyTriplet

# The least exponent θ that is tried, times the spread of all the jumps and the diffusion together.
_SLOWEST = 0.1

# The largest, times the shortest of their lengths.
_FASTEST = 64

# The ratio of one θ to the next. It can be coarse, since the bound is flat near its minimum.
_EXPONENT_RATIO = 1.6

# The largest argument of an exponential: sums of such values do not overflow.
_MAX_EXPONENT = 300.0


def one_jump_distances(
    triplets: Sequence[LevyTriplet], span: float, chances: FloatArray
) -> FloatArray:
    """Return for each chance the length above which even one jump is half as likely as that."""
    return np.asarray(np.max([_Jumps(t, span, chances).longest for t in triplets], axis=0))


def path_distances(triplets: Sequence[LevyTriplet], span: float, chances: FloatArray) -> FloatArray:
    """Return for each chance a distance that a path exceeds, within `span`, no more often.

    The path may switch between the `triplets`, as it does between the components of a system.
    """
    jumps = [_Jumps(triplet, span, chances) for triplet in triplets]
    longest = np.max([own.longest for own in jumps], axis=0)
    spread = np.sqrt(span * max(triplet.diffusion for triplet in triplets))
    shift = max(span * max(triplet.drift for triplet in triplets), 0.0)
    if not longest[-1] and not spread:
        return np.full(len(chances), shift)
    count = max(own.counts.sum() for own in jumps)
    lengths = np.append(longest, spread)
    slowest = _SLOWEST / (longest[-1] * (1 + np.sqrt(count)) + spread)
    fastest = _FASTEST / lengths[lengths > 0].min()
    steps = np.arange(np.log(fastest / slowest) / np.log(_EXPONENT_RATIO))[:, None]
    exponents = slowest * _EXPONENT_RATIO**steps
    cumulants = [
        own.cumulants(exponents) + span * exponents * (t.drift + exponents * t.diffusion)
        for own, t in zip(jumps, triplets, strict=True)
    ]
    with np.errstate(over="ignore"):
        bounds = (np.maximum(np.max(cumulants, axis=0), 0.0) + np.log(2 / chances)) / exponents
    return np.where((longest > 0) | (spread > 0), np.maximum(bounds.min(axis=0), longest), shift)


class _Jumps:
    """Jumps by length, less those that are rarer than half of each chance.

    Attributes:
        counts: The expected number of jumps of each length.
        kept: For each chance, how many of the lengths remain.
        longest: For each chance, a bound on the lengths that remain.
    """

    def __init__(self, triplet: LevyTriplet, span: float, chances: FloatArray) -> None:
        order = np.argsort(triplet.offsets)
        self.offsets, self.counts = triplet.offsets[order], span * triplet.rates[order]
        rare = np.searchsorted(np.cumsum(self.counts[::-1]), chances / 2, side="right")
        self.kept: IntArray = len(order) - np.minimum(rare, len(order))
        bounds = np.append(self.offsets[1:], [triplet.longest] * 2)[self.kept]
        self.longest: FloatArray = np.where(self.kept > 0, bounds, 0.0).clip(0.0, None)

    def cumulants(self, exponents: FloatArray) -> FloatArray:
        """Return the cumulant generating function of their sum, by exponent and chance."""
        terms = self.counts * np.expm1(np.minimum(exponents * self.offsets, _MAX_EXPONENT))
        return np.hstack([np.zeros_like(exponents), np.cumsum(terms, axis=1)])[:, self.kept]
