"""The law of a jump in several dimensions that is neither radial nor a product.

It is integrated adaptively in polar coordinates, or else by randomised quasi-Monte Carlo.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.densities import Density, Sum
from adaptgrid.kernels.laws import LATTICE_DIM
from adaptgrid.kernels.moments import quantiles
from adaptgrid.kernels.polar import EvaluationLimitExceeded, PolarIntegrator
from adaptgrid.kernels.sampling import check_values
from adaptgrid.kernels.tensor_transform import LegendreExpansion, rule_symbol, rule_symbol_on_grid
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.types import ComplexArray, FloatArray

# A rule for the symbol is made in the plane for at most this many radians across the density.
_MAX_PHASE = 120.0

# Such a rule has this tolerance, and need not resolve waves in a tail with less mass.
_WAVE_TOLERANCE = 1e-12

# Values of the density for one integral: a few seconds.
_BUDGET = 5e7

# By dimension, the tolerances of the adaptive rule. Each is tried while the budget lasts.
_TOLERANCES = {2: (1e-5, 1e-9, 1e-12), 3: (1e-5, 1e-8)}

# A ray that grazes a feature can miss it, so each tolerance shifts log t by this much.
_SHIFT = 0.07

# With a larger relative error in the mass, the next method is tried.
_GOOD_ERROR = 2e-4

# If the best method leaves a larger one, there is a warning.
_ACCEPTED_MASS_ERROR = 1e-3

# A randomised rule is the mean of so many, whose scatter estimates the error.
_REPLICATES = 8

# The points of a replicate that fills a box: a power of 2, as Sobol' points need.
_SOBOL_POINTS = 2**16

# The directions of a replicate along rays. Each is taken both ways.
_DIRECTIONS = 160

# The tolerance along the rays of a pilot run, which only finds the frame.
_PILOT_TOLERANCE = 1e-5

# That of a final run: well below the scatter between directions.
_RAY_TOLERANCE = 1e-7

# Bins of a marginal per unit of asinh(offset / scale), so 1 % wide in the tails.
_MARGINAL_BINS = 100

# The plane waves over which the error of a short rule is averaged.
_TEST_WAVES = 16

# The nodes of a rule stop short of the support, so its box is widened by this share.
_EXTENT_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class General:
    """A density, and a fine rule for it.

    Attributes:
        density: It has mass 1.
        offsets: Shape (n, d).
        probabilities: Shape (n,), all positive.
        mass_error: The relative error of the rule's mass.
        polar: The integrator that made the rule.
    """

    density: Density
    support: FloatArray
    offsets: FloatArray
    probabilities: FloatArray
    mass_error: float
    polar: PolarIntegrator

    @classmethod
    def of(cls, polar: PolarIntegrator) -> tuple["General", float]:
        """Return the law and the mass of the density that `polar` integrates."""
        methods = [_adaptively] if len(polar.centre) <= LATTICE_DIM else []
        results: list[tuple[CubatureRule, float]] = []
        for method in [*methods, _at_random, _evenly]:
            if all(error > _GOOD_ERROR for _, error in results) and (result := method(polar)):
                results.append(result)
        (offsets, masses), error = min(results, key=lambda result: result[1])
        if error > _ACCEPTED_MASS_ERROR:
            warn_inaccurate(
                f"the kernel is resolved only to about {error:.0e} of its mass. Write it as a sum "
                "of simpler kernels, or use Kernel.radial or Kernel.product."
            )
        mass = float(masses.sum())
        density = Sum(((1 / mass, 1.0, polar.density),))
        return cls(
            density,
            polar.support,
            offsets,
            masses / mass,
            error,
            replace(polar, density=density, mass=1.0),
        ), mass

    @property
    def dim(self) -> int:
        return len(self.support)

    @property
    def error(self) -> float:
        return self.mass_error + (self.short_rule[1] if self.dim > LATTICE_DIM else 0.0)

    @property
    def total(self) -> float:
        return 1.0

    @cached_property
    def expansion(self) -> LegendreExpansion | None:
        """The density in Legendre polynomials, if it is smooth and has no heavy tail."""
        found = LegendreExpansion.fit(self.density, self.extent())
        # An expansion whose nodes missed a narrow peak has too little mass.
        return found if found and abs(found.total - 1) <= 10 * self.mass_error else None

    def symbol(self, k: FloatArray) -> ComplexArray:
        if self.expansion:
            return self.expansion.symbol(k)
        return rule_symbol(self._rule_for_waves(np.linalg.norm(k, axis=1).max(initial=0.0)), k)

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> ComplexArray:
        if self.expansion:
            return self.expansion.symbol_on_grid(axes)
        largest = math.hypot(*(np.abs(k).max() for k in axes))
        return rule_symbol_on_grid(self._rule_for_waves(largest), axes)

    def _rule_for_waves(self, wave_number: float) -> CubatureRule:
        """Return a rule that integrates exp(i k·e) up to |k| = `wave_number`, or warn."""
        if not wave_number:
            return self.offsets, self.probabilities
        distances = np.linalg.norm(self.offsets - self.polar.centre, axis=1)
        radius = -quantiles(-distances, self.probabilities, [_WAVE_TOLERANCE])[0]
        if self.dim == 2 and wave_number * radius <= _MAX_PHASE:
            polar = replace(self.polar, budget=_BUDGET, wave_number=wave_number, radius=radius)
            with suppress(EvaluationLimitExceeded):
                return polar.to_faces(_WAVE_TOLERANCE)
        warn_inaccurate(
            f"the symbol of this kernel is only approximate for |k| up to {wave_number:.3g}: the "
            "kernel is not smooth, not radial and no product. Write it as a sum of kernels that "
            "are one of these."
        )
        return self.offsets, self.probabilities

    @cached_property
    def short_rule(self) -> tuple[CubatureRule, float]:
        """A short rule, and how far off it is on waves as long as the kernel is wide."""
        offsets, probabilities = cubature.compressed((self.offsets, self.probabilities))
        spreads = [np.ptp(quantiles(*self.marginal(k), [0.05, 0.95])) for k in range(self.dim)]
        waves = np.random.default_rng(0).normal(size=(self.dim, _TEST_WAVES))
        waves *= 2 * np.pi / np.outer(spreads, np.linalg.norm(waves, axis=0))
        misfits = [
            abs(
                self.probabilities @ np.exp(1j * (self.offsets @ k))
                - probabilities @ np.exp(1j * offsets @ k)
            )
            for k in waves.T
        ]
        return (offsets, probabilities), float(np.mean(misfits))

    def marginal(self, axis: int) -> CubatureRule:
        return self._marginals[axis]

    @cached_property
    def _marginals(self) -> list[CubatureRule]:
        marginals = []
        for column in self.offsets.T:
            centre = column[self.probabilities.argmax()]
            scale = (self.probabilities @ np.abs(column - centre) ** 0.1) ** 10
            bins = (_MARGINAL_BINS * np.arcsinh((column - centre) / scale)).astype(np.int64)
            marginals.append(cubature.binned(column, self.probabilities, bins - bins.min()))
        return marginals

    def extent(self) -> FloatArray:
        low, high = self.offsets.min(axis=0), self.offsets.max(axis=0)
        ends = np.column_stack([low, high]) + np.outer(
            high - low, [-_EXTENT_MARGIN, _EXTENT_MARGIN]
        )
        return np.asarray(np.clip(ends, self.support[:, :1], self.support[:, 1:]))

    def reflected(self) -> "General":
        density = Sum(((1.0, -1.0, self.density),))
        support, centre, frame = -self.support[:, ::-1], -self.polar.centre, -self.polar.frame
        polar = replace(self.polar, density=density, support=support, centre=centre, frame=frame)
        return replace(self, density=density, support=support, offsets=-self.offsets, polar=polar)

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        return self.offsets[random.choice(len(self.offsets), count, p=self.probabilities)]

    def rule(self, spacing: FloatArray, reach: float) -> CubatureRule:
        return self.offsets, self.probabilities


def _adaptively(polar: PolarIntegrator) -> tuple[CubatureRule, float] | None:
    """Return the rule for the tightest tolerance that the budget allows, and its error."""
    best, mass = None, 0.0
    for stage, tol in enumerate(_TOLERANCES[len(polar.centre)]):
        trial = replace(polar, budget=_BUDGET, shift=_SHIFT * stage, mass=mass or polar.mass)
        try:
            rule = trial.to_faces(tol)
        except EvaluationLimitExceeded:
            break
        before, mass = mass, float(rule[1].sum())
        best = rule, max(10 * tol, abs(before / mass - 1) if before else 0.0)
        if trial.budget < _BUDGET / 2:
            break
    return best


def _evenly(polar: PolarIntegrator) -> tuple[CubatureRule, float] | None:
    """Return a rule on Sobol' points that fill a finite support, and an error as `_at_random`."""
    from scipy.stats import qmc

    low, widths = polar.support[:, 0], np.diff(polar.support).ravel()
    if not np.isfinite(widths).all():
        return None
    parts = []
    for seed in range(_REPLICATES):
        offsets = low + widths * qmc.Sobol(len(low), seed=seed).random(_SOBOL_POINTS)
        values = polar.density(offsets)
        check_values(offsets, values)
        parts.append((offsets[values > 0], values[values > 0] * widths.prod() / len(values)))
    return _average(parts) if all(len(masses) for _, masses in parts) else None


def _at_random(polar: PolarIntegrator) -> tuple[CubatureRule, float]:
    """Return a rule on random directions, and an error from the scatter of its replicates."""
    count = max(2, _DIRECTIONS // len(polar.centre))
    for seed in (_REPLICATES, _REPLICATES + 1):
        rule = polar.at_random(2 * count, seed, _PILOT_TOLERANCE)
        polar = PolarIntegrator.through(polar.density, polar.support, polar.centre, rule)
    return _average([polar.at_random(count, seed, _RAY_TOLERANCE) for seed in range(_REPLICATES)])


def _average(parts: Sequence[CubatureRule]) -> tuple[CubatureRule, float]:
    totals = np.array([masses.sum() for _, masses in parts])
    offsets, masses = cubature.joined(parts)
    return (offsets, masses / len(parts)), float(totals.std() / totals.mean())
