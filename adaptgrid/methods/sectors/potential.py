"""The jump term of a radial kernel in the plane, in divergence form: div (G * ∇u).

With T(r) the rate of the jumps that are longer than r, the potential has G′(r) = −T(r) / (2πr). Its
Laplacian is γ, and it is integrable at 0 however singular γ is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.laws import Law
from adaptgrid.kernels.measure import Parts
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.singular import SingularMeasure
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray

#: The table of G starts at r² = 2^FIRST_OCTAVE, far below the depth of the thinnest layer.
FIRST_OCTAVE = -84

#: It has 2^CELL_BITS cells per octave, on which cubics follow a power of r to 1e-8.
CELL_BITS = 6

# The angles along which a density is compared: an axis or two, and some of no symmetry.
_DIRECTIONS = np.array([0.0, 0.4, 1.1, np.pi / 2, 2.5, 3.5, 5.0])

# A law is radial if they differ by less than this share, which is the error of a fit.
_RADIAL_SHARE = 1e-9

# Jumps whose rate is below this share of that at a tenth of their length do not count.
_NEGLIGIBLE = 1e-13


def is_radial(law: Law) -> bool:
    """Return whether a law in the plane is the same in all directions."""
    if isinstance(law, Radial):
        return True
    radii = np.abs(law.extent()).max() * np.geomspace(1e-4, 0.99, 60)
    circle = np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)])
    values = law.density((radii[:, None, None] * circle).reshape(-1, 2)).reshape(len(radii), -1)
    return bool(np.ptp(values, axis=1).max() <= _RADIAL_SHARE * np.abs(values).max())


@dataclass(frozen=True, eq=False)
class Potential:
    """G in unit coordinates, where the length `scale` is 1. It is 0 at the distance `farthest`."""

    singular: SingularMeasure | None
    parts: Parts
    scale: float
    farthest: float

    def __call__(self, r: FloatArray) -> FloatArray:
        """Return G."""
        knots = self._knots
        cells = (np.searchsorted(knots, r**2, side="right") - 1).clip(0, len(knots) - 2)
        z = (r**2 - knots[cells]) / (knots[cells + 1] - knots[cells])
        return np.asarray((self.table[cells] * z[..., None] ** np.arange(4)).sum(axis=-1))

    def tail(self, r: FloatArray) -> FloatArray:
        """Return T."""
        total = np.zeros(r.shape)
        if self.singular:
            total += self.singular.moment(0, self.scale * r, np.inf, 0)
        for rate, law in self.parts:
            total += rate * (law.total - _mass_within(law, self.scale * r.ravel())).reshape(r.shape)
        return total

    def density(self, r: FloatArray) -> FloatArray:
        """Return γ."""
        lengths = self.scale * r.ravel()
        total = np.zeros(len(lengths))
        if self.singular:
            total += self.singular.density(lengths, 0) / (2 * np.pi * lengths)
        for rate, law in self.parts:
            total += rate * law.density(np.outer(lengths, [1.0, 0.0]))
        return self.scale**2 * total.reshape(r.shape)

    def mean_within(self, r: FloatArray) -> FloatArray:
        """Return the mean of G over small discs."""
        squares = np.geomspace(self._knots[0], 1.0, 1000)
        radii = np.sqrt(squares)
        excess = self.tail(radii)
        if self.singular:
            excess += self.singular.moment(2, 0.0, self.scale * radii, 0) / (
                self.scale**2 * squares
            )
        sign, logs = np.sign(excess[0]), np.log(np.abs(excess) + 1e-300)
        return np.asarray(
            self(r) + sign * np.exp(np.interp(np.log(r), np.log(radii), logs)) / (4 * np.pi)
        )

    @cached_property
    def table(self) -> FloatArray:
        """For each cell of r², G as a cubic in the share of the cell, by Hermite interpolation."""
        knots, widths = self._knots, np.diff(self._knots)
        squares = np.append(knots, knots[:-1] + widths / 2)
        slopes, middles = np.split(
            -self.tail(np.sqrt(squares)) / (4 * np.pi * squares), [len(knots)]
        )
        first, last = widths * slopes[:-1], widths * slopes[1:]
        changes = (first + 4 * widths * middles + last) / 6
        values = -np.cumsum(changes[::-1])[::-1]
        higher = 3 * changes - 2 * first - last, first + last - 2 * changes
        return np.column_stack([values, first, *higher])

    @cached_property
    def reach(self) -> float:
        """The distance beyond which G is 0 but for round-off, or else `farthest`."""
        sizes, radii = np.abs(self.table[:, 0]), np.sqrt(self._knots[:-1])
        counts = sizes > _NEGLIGIBLE * np.interp(radii / 10, radii, sizes)
        return float(np.sqrt(self._knots[1 + np.flatnonzero(counts).max(initial=0)]))

    @cached_property
    def breaks(self) -> FloatArray:
        """The distances at which γ has a jump or a kink."""
        found: list[Sequence[float] | FloatArray] = [[]]
        if self.singular:
            found += [self.singular.breaks(0), [self.singular.reach(0)]]
        found += [law.length.breaks for _, law in self.parts if isinstance(law, Radial)]
        radii = np.unique(np.concatenate(found)) / self.scale
        return np.asarray(radii[(radii > 0) & (radii < np.inf)])

    @cached_property
    def _knots(self) -> FloatArray:
        octaves = 2.0 ** np.arange(FIRST_OCTAVE, math.ceil(2 * math.log2(self.farthest)))
        cells = np.outer(octaves, 1 + np.arange(2**CELL_BITS) / 2**CELL_BITS)
        return np.append(cells, 2 * octaves[-1])


def _mass_within(law: Law, radii: FloatArray) -> FloatArray:
    """Return the probability of the jumps that are shorter than `radii`."""
    if isinstance(law, Radial):
        return law.length.below(radii)
    # A radial law that is held otherwise is a Gaussian or the like, and so is smooth.
    longest = float(np.abs(law.extent()).max())
    ends = np.union1d(radii.clip(max=longest), longest * np.linspace(0.0, 1.0, 200))
    z, weights = legendre.gauss(4)
    r = ends[:-1, None] + np.outer(np.diff(ends), (1 + z) / 2)
    shells = 2 * np.pi * r * law.density(np.outer(r, [1.0, 0.0])).reshape(r.shape)
    masses = np.append(0.0, np.cumsum(np.diff(ends) / 2 * (shells @ weights)))
    return np.asarray(
        masses[np.searchsorted(ends, radii.clip(max=longest))] * law.total / masses[-1]
    )
