"""A function of either sign as a measure: the weight of a convolution, or η·γ."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels.densities import Along, Clipped, Density, PositivePart, Sum, Weighted
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import Parts
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.sampling import ZeroDensityError
from adaptgrid.kernels.structure import fit_law, fit_signed_law
from adaptgrid.kernels.tensor_transform import LegendreExpansion
from adaptgrid.numerics import checks
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import ComplexArray, FloatArray


@dataclass(frozen=True, eq=False)
class SignedMeasure:
    """w(e) de, as a sum of multiples of laws.

    Attributes:
        parts: A product or radial w is one law of either sign, whose absolute value has mass 1.
            Any other is its positive part less its negative part. There are none if w is zero.
    """

    density: Density
    support: FloatArray
    parts: Parts

    @classmethod
    def of(cls, kernel: Kernel) -> "SignedMeasure":
        """Return the measure of a kernel with a finite rate."""
        measure = measure_of(kernel)
        if not measure.integrable:
            raise InputError(
                "the weight of a convolution must be integrable, and this kernel has an infinite "
                "rate. Pass it as the `kernel` of the problem instead."
            )
        return cls(measure.density, measure.support, measure.parts)

    @property
    def norm(self) -> float:
        """∫ |w|."""
        return sum(abs(mass) for mass, _ in self.parts)

    @property
    def total(self) -> float:
        """∫ w."""
        return sum(mass * law.total for mass, law in self.parts)

    @property
    def error(self) -> float:
        """An estimate of the L¹ error of the parts, relative to `norm`."""
        return max((law.error for _, law in self.parts), default=0.0)

    @property
    def line(self) -> PiecewiseDensity:
        """w / `norm`, in one dimension."""
        ((_, law),) = self.parts
        assert isinstance(law, Product)
        return law.factors[0]

    def reflected(self) -> "SignedMeasure":
        """Return the measure of w(−e)."""
        parts = tuple((mass, law.reflected()) for mass, law in self.parts)
        return SignedMeasure(Sum(((1.0, -1.0, self.density),)), -self.support[:, ::-1], parts)

    def transform_on_grid(self, axes: Sequence[FloatArray]) -> ComplexArray:
        """Return ∫ w(e) exp(i k·e) de on a tensor grid of wave numbers."""
        if self._expansion:
            return self._expansion.total + self._expansion.symbol_on_grid(axes)
        transform = np.full([len(k) for k in axes], self.total, complex)
        for mass, law in self.parts:
            transform += mass * law.symbol_on_grid(axes)
        return transform

    @cached_property
    def _expansion(self) -> LegendreExpansion | None:
        """The expansion of a smooth w whose two parts have kinks where it changes sign."""
        if not any(mass < 0 and isinstance(law, General) for mass, law in self.parts):
            return None
        ends = np.hstack([law.extent() for _, law in self.parts])
        return LegendreExpansion.fit(self.density, np.column_stack([ends.min(1), ends.max(1)]))


def signed_measure(function: Callable[..., Any], support: ArrayLike, name: str) -> SignedMeasure:
    """Return the measure of a user's function on a box. `name` is its argument in messages."""
    box = checks.box(support, "support", finite=False)
    return _fitted(Clipped(Callback(function, name, shape=()), box), box, np.empty(0), name)


def weighted_measure(kernel: Kernel, weight: Callable[..., Any], name: str) -> SignedMeasure:
    """Return the measure of η·γ, for a user's function η. It must be integrable."""
    measure, hints = measure_of(kernel), np.empty(0)
    if measure.dim == 1 and measure.regular:
        line = measure.regular.line
        # The median is named, so that a narrow kernel far from 0 is found again.
        hints = np.append(line.breaks, line.quantile(np.array([0.5])))
    density = Weighted(measure.density, Clipped(Callback(weight, name, shape=()), measure.support))
    try:
        return _fitted(density, measure.support, hints, name)
    except InputError as error:
        raise InputError(
            f"the `weight` of a JumpIntegral must be a bounded function of e. With it, {error}"
        ) from error


def _fitted(density: Density, box: FloatArray, hints: FloatArray, name: str) -> SignedMeasure:
    try:
        return SignedMeasure(density, box, _parts(density, box, hints))
    except ZeroDensityError:
        return SignedMeasure(density, box, ())
    except InputError as error:
        raise InputError(f"`{name}`: {error}") from None


def _parts(density: Density, box: FloatArray, hints: FloatArray) -> Parts:
    if len(box) == 1:
        line, mass = fit_density(
            Along(density, np.ones(1)), box[0, 0], box[0, 1], hints, signed=True
        )
        return ((mass, Product((line,))),)
    if found := fit_signed_law(density, box):
        return ((found[1], found[0]),)
    parts = []
    for sign in (1.0, -1.0):
        with suppress(ZeroDensityError):
            law, mass = fit_law(PositivePart(density, sign), box, hints, np.empty((0, len(box))))
            parts.append((sign * mass, law))
    return tuple(parts)
