"""The law of a jump in several dimensions that has no structure to use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptgrid.core.errors import warn_inaccurate
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.densities import Density, Sum
from adaptgrid.kernels.laws import LATTICE_DIM
from adaptgrid.kernels.probing import check_values
from adaptgrid.kernels.rays import OverBudgetError, Rays

_BUDGET = 5e7  # values of the density for one integral: a few seconds


@dataclass(frozen=True, eq=False)
class General:
    """A density, and a fine rule for it.

    Attributes:
        density: It has mass 1.
        offsets: Shape (n, d).
        chances: Shape (n,), all positive.
        mass_error: The relative error of the rule's mass.
    """

    density: Density
    support: FloatArray
    offsets: FloatArray
    chances: FloatArray
    mass_error: float

    @classmethod
    def of(cls, rays: Rays) -> tuple["General", float]:
        """Return the law and the mass of the density along `rays`."""
        methods = [_adaptively] if len(rays.centre) <= LATTICE_DIM else []
        results: list[tuple[CubatureRule, float]] = []
        for method in [*methods, _at_random, _evenly]:
            if all(error > 2e-4 for _, error in results) and (result := method(rays)):
                results.append(result)
        (offsets, masses), error = min(results, key=lambda result: result[1])
        if error > 1e-3:
            warn_inaccurate(
                f"the kernel is resolved only to about {error:.0e} of its mass. Write it as a sum "
                "of simpler kernels, or use Kernel.radial or Kernel.product."
            )
        mass = float(masses.sum())
        density = Sum(((1 / mass, 1.0, rays.density),))
        return cls(density, rays.support, offsets, masses / mass, error), mass

    @property
    def dim(self) -> int:
        return len(self.support)

    @property
    def error(self) -> float:
        return self.mass_error + (self.few[1] if self.dim > LATTICE_DIM else 0.0)

    @cached_property
    def few(self) -> tuple[CubatureRule, float]:
        """A short rule, and how far off it is on waves as long as the kernel is wide."""
        offsets, chances = cubature.thinned((self.offsets, self.chances))
        spreads = [np.ptp(quantiles(*self.marginal(k), [0.05, 0.95])) for k in range(self.dim)]
        waves = np.random.default_rng(0).normal(size=(self.dim, 16))
        waves *= 2 * np.pi / np.outer(spreads, np.linalg.norm(waves, axis=0))
        misfits = [
            abs(self.chances @ np.exp(1j * (self.offsets @ k)) - chances @ np.exp(1j * offsets @ k))
            for k in waves.T
        ]
        return (offsets, chances), float(np.mean(misfits))

    def marginal(self, axis: int) -> CubatureRule:
        return self._marginals[axis]

    @cached_property
    def _marginals(self) -> list[CubatureRule]:
        marginals = []
        for column in self.offsets.T:
            centre = column[self.chances.argmax()]
            scale = (self.chances @ np.abs(column - centre) ** 0.1) ** 10
            bins = (100 * np.arcsinh((column - centre) / scale)).astype(np.int64)
            marginals.append(cubature.binned(column, self.chances, bins - bins.min()))
        return marginals

    def extent(self) -> FloatArray:
        low, high = self.offsets.min(axis=0), self.offsets.max(axis=0)
        ends = np.column_stack([low, high]) + np.outer(high - low, [-0.02, 0.02])
        return np.asarray(np.clip(ends, self.support[:, :1], self.support[:, 1:]))

    def reflected(self) -> "General":
        density = Sum(((1.0, -1.0, self.density),))
        return replace(self, density=density, support=-self.support[:, ::-1], offsets=-self.offsets)

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        return self.offsets[random.choice(len(self.offsets), count, p=self.chances)]

    def cloud(self, spacing: FloatArray, reach: float) -> CubatureRule:
        return self.offsets, self.chances


def quantiles(offsets: FloatArray, masses: FloatArray, chances: Sequence[float]) -> FloatArray:
    """Return the offsets below which lie the given shares of the masses."""
    order = np.argsort(offsets)
    total = np.cumsum(masses[order])
    return np.asarray(offsets[order[np.searchsorted(total[:-1], np.multiply(chances, total[-1]))]])


def _adaptively(rays: Rays) -> tuple[CubatureRule, float] | None:
    """Return the rule for the tightest tolerance that the budget allows, and its error."""
    best, mass = None, 0.0
    for stage, tol in enumerate((1e-5, 1e-9, 1e-12) if len(rays.centre) == 2 else (1e-5, 1e-8)):
        # A ray that grazes a feature can miss it, so each stage looks in other places.
        trial = replace(rays, budget=_BUDGET, stagger=0.07 * stage, mass=mass or rays.mass)
        try:
            cloud = trial.to_faces(tol)
        except OverBudgetError:
            break
        before, mass = mass, float(cloud[1].sum())
        best = cloud, max(10 * tol, abs(before / mass - 1) if before else 0.0)
        if trial.budget < _BUDGET / 2:
            break
    return best


def _evenly(rays: Rays) -> tuple[CubatureRule, float] | None:
    """Return a rule on Sobol' points that fill a finite support, and an error as `_at_random`."""
    from scipy.stats import qmc

    low, widths = rays.support[:, 0], np.diff(rays.support).ravel()
    if not np.isfinite(widths).all():
        return None
    parts = []
    for seed in range(8):
        offsets = low + widths * qmc.Sobol(len(low), seed=seed).random(2**16)
        values = rays.density(offsets)
        check_values(offsets, values)
        parts.append((offsets[values > 0], values[values > 0] * widths.prod() / len(values)))
    return _average(parts) if all(len(masses) for _, masses in parts) else None


def _at_random(rays: Rays) -> tuple[CubatureRule, float]:
    """Return a rule on random directions, and an error from the scatter of its eight parts."""
    count = max(2, 160 // len(rays.centre))
    for seed in (8, 9):
        cloud = rays.at_random(2 * count, seed, 1e-5)
        rays = Rays.through(rays.density, rays.support, rays.centre, cloud)
    return _average([rays.at_random(count, seed, 1e-7) for seed in range(8)])


def _average(parts: Sequence[CubatureRule]) -> tuple[CubatureRule, float]:
    totals = np.array([masses.sum() for _, masses in parts])
    offsets, masses = cubature.joined(parts)
    return (offsets, masses / len(parts)), float(totals.std() / totals.mean())
