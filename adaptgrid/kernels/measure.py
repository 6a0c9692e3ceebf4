"""The Lévy measure of a kernel: the form in which the rest of the library reads it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from adaptgrid.kernels.densities import Density, Outside, Sum
from adaptgrid.kernels.general import General
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.moments import mean_and_variance
from adaptgrid.kernels.piecewise_density import PiecewiseDensity, mixture
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.singular import SingularMeasure
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import ComplexArray, FloatArray

#: A sum of probability laws, each with its rate.
Parts: TypeAlias = tuple[tuple[float, Law], ...]

# Samples of a measure with an infinite rate are of jumps above this share of its scale.
_SAMPLED_FROM = 0.1


@dataclass(frozen=True, eq=False)
class LevyMeasure:
    """γ(e) de, as the sum of a part with a finite rate and a part that is singular at 0.

    Attributes:
        density: γ at offsets (n, d), as (n,).
        support: The box outside which γ is zero, of shape (d, 2).
        finite_parts: The part with a finite rate. On a line it is at most one law.
        singular: The part with an infinite rate, which holds its own compensation.
        compensated_parts: What there is in `finite_parts` of jumps whose mean is taken out.
        compensated: Whether the mean of all the jumps is taken out.
    """

    density: Density
    support: FloatArray
    finite_parts: Parts
    singular: SingularMeasure | None = None
    compensated_parts: Parts = ()
    compensated: bool = False

    @property
    def dim(self) -> int:
        return len(self.support)

    @property
    def integrable(self) -> bool:
        return self.singular is None

    @property
    def rate(self) -> float:
        return sum(rate for rate, _ in self.finite_parts) if self.integrable else math.inf

    @property
    def error(self) -> float:
        """An estimate of the relative L¹ distance of the laws from the true ones."""
        errors = [law.error for _, law in self.finite_parts]
        return max([self.singular.error if self.singular else 0.0, *errors])

    @property
    def parts(self) -> Parts:
        """All of γ as probability laws, which only a measure with a finite rate has."""
        if not self.integrable:
            raise InputError(
                "the kernel is not integrable, and this needs a finite rate of jumps. Leave the "
                "method to `solve`, or cut the smallest jumps out of the kernel."
            )
        return self.finite_parts

    @property
    def line(self) -> PiecewiseDensity:
        """The law of a jump in one dimension."""
        ((_, law),) = self.parts
        assert isinstance(law, Product)
        return law.factors[0]

    @cached_property
    def regular(self) -> "LevyMeasure | None":
        """The part with a finite rate, as a measure of its own."""
        if self.integrable:
            return self
        if not self.finite_parts:
            return None
        density = _DensityOfParts(self.finite_parts)
        return replace(self, density=density, singular=None)

    @cached_property
    def compensation(self) -> FloatArray:
        """The drift −∫ e γ(e) de of `compensated_parts`, of shape (d,)."""
        drift = np.zeros(self.dim)
        for rate, law in self.compensated_parts:
            if not isinstance(law, Radial):
                drift -= [rate * mean_and_variance(*law.marginal(k))[0] for k in range(self.dim)]
        return drift

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance by axis: of one jump, or per unit time at an infinite rate."""
        if self.singular is None:
            axes = [mean_and_variance(*self.marginal(axis)) for axis in range(self.dim)]
            return np.array(axes)[:, 0], np.array(axes)[:, 1]
        squares = sum(self.singular.moment(2, 0, np.inf, sign) for sign in (-1, 0, 1))
        mean, variance = np.full((self.dim, 2), [self.singular.mean, squares / self.dim]).T
        if self.regular:
            rate, (means, variances) = self.regular.rate, self.regular.moments
            with np.errstate(invalid="ignore"):
                mean = mean + rate * means
            variance = variance + rate * np.where(np.isinf(variances), np.inf, variances + means**2)
        return mean, variance

    def marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets along one axis, and their probabilities."""
        parts = [(rate / self.rate, *law.marginal(axis)) for rate, law in self.parts]
        offsets = np.concatenate([offsets for _, offsets, _ in parts])
        return offsets, np.concatenate([share * weights for share, _, weights in parts])

    def beyond(self, radius: float) -> "LevyMeasure":
        """Return the measure without the singular part's jumps that are shorter than `radius`.

        Its rate is finite, and 0 if no jumps are left. It is not compensated.
        """
        if self.singular is None:
            return self
        density = Outside(self.density, radius, self.regular.density if self.regular else None)
        parts = merged([*self.finite_parts, *self.singular.beyond(radius)])
        return LevyMeasure(density, self.support, parts)

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        """Return `count` offsets from each part, in shape (n, d)."""
        parts = self.singular.beyond(_SAMPLED_FROM * self.singular.scale) if self.singular else []
        laws = (law for _, law in [*self.finite_parts, *parts])
        return np.concatenate([law.sample(count, random) for law in laws])

    def check_principal_value(self) -> None:
        """Refuse a measure whose jump term has no meaning without compensation."""
        if self.singular:
            self.singular.check_principal_value()

    def scaled(self, factor: float) -> "LevyMeasure":
        return LevyMeasure(
            Sum(((factor, 1.0, self.density),)),
            self.support,
            tuple((factor * rate, law) for rate, law in self.finite_parts),
            self.singular and self.singular.scaled(factor),
            tuple((factor * rate, law) for rate, law in self.compensated_parts),
            self.compensated,
        )

    def reflected(self) -> "LevyMeasure":
        return LevyMeasure(
            Sum(((1.0, -1.0, self.density),)),
            -self.support[:, ::-1],
            tuple((rate, law.reflected()) for rate, law in self.finite_parts),
            self.singular and self.singular.reflected(),
            tuple((rate, law.reflected()) for rate, law in self.compensated_parts),
            self.compensated,
        )

    def with_compensation(self) -> "LevyMeasure":
        """Return the same jumps with their mean taken out."""
        singular = self.singular and self.singular.compensated()
        measure = replace(
            self, singular=singular, compensated_parts=self.finite_parts, compensated=True
        )
        if (self.singular and not singular) or not np.isfinite(measure.compensation).all():
            raise InputError(
                "the kernel cannot be compensated: its tail is too heavy for the jumps to have a "
                "mean. Cut it off at a horizon, or compensate only a kernel of its short jumps and "
                "add a second kernel for the long ones."
            )
        return measure

    def __add__(self, other: "LevyMeasure") -> "LevyMeasure":
        ends = np.hstack([self.support, other.support])
        first, second = self.singular, other.singular
        return LevyMeasure(
            Sum(((1.0, 1.0, self.density), (1.0, 1.0, other.density))),
            np.column_stack([ends.min(axis=1), ends.max(axis=1)]),
            merged(self.finite_parts + other.finite_parts),
            first + second if first and second else first or second,
            self.compensated_parts + other.compensated_parts,
            self.compensated and other.compensated,
        )


def merged(parts: Sequence[tuple[float, Law]]) -> Parts:
    """Return the same sum of laws, which on a line becomes one law."""
    if len(parts) < 2 or parts[0][1].dim > 1:
        return tuple(parts)
    total = sum(rate for rate, _ in parts)
    lines = [law.factors[0] for _, law in parts if isinstance(law, Product)]
    return ((total, Product((mixture(lines, [rate / total for rate, _ in parts]),))),)


@dataclass(frozen=True, eq=False)
class _DensityOfParts:
    parts: Parts

    def __call__(self, e: FloatArray) -> FloatArray:
        return sum((rate * law.density(e) for rate, law in self.parts), np.zeros(len(e)))


def symbol_at(measure: LevyMeasure, k: FloatArray) -> ComplexArray:
    """Return the eigenvalue of the jump term on exp(i k·x), at wave vectors of shape (n, d).

    The drift `measure.compensation` is left out, since a problem holds it as a term of its own.
    """
    symbol = np.zeros(len(k), complex)
    for rate, law in measure.finite_parts:
        symbol += rate * law.symbol(k)
    if measure.singular:
        symbol += measure.singular.symbol(k)
    return symbol


def symbol_on_grid(measure: LevyMeasure, axes: Sequence[FloatArray]) -> ComplexArray:
    """Return the symbol on the tensor grid that has the given wave numbers along its axes."""
    symbol = np.zeros([len(k) for k in axes], complex)
    for rate, law in measure.finite_parts:
        symbol += rate * law.symbol_on_grid(axes)
    if measure.singular:
        symbol += measure.singular.symbol_on_grid(axes)
    return symbol


def has_fast_symbol(measure: LevyMeasure) -> bool:
    """Return whether the symbol needs no cubature rule, which is slow and may be inaccurate."""
    laws = (law for _, law in measure.finite_parts)
    return all(law.expansion is not None for law in laws if isinstance(law, General))
