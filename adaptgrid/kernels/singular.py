"""The part of a Lévy measure that has an infinite rate, in the Lévy–Khintchine form.

For any cutoff c > 0 its jump term is ∫ (u(x + e) − u(x) − e·∇u [|e| < c]) γ(e) de + drift(c) u′.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels import hankel
from adaptgrid.kernels.closed_forms import ClosedForm, transformed
from adaptgrid.kernels.filon import cutoff
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.power_law import EXPONENT_TOLERANCE
from adaptgrid.kernels.principal_value import principal_value
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.singular_density import SingularDensity
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import ComplexArray, FloatArray

# A principal value with a larger error, relative to the first moment nearby, gets a warning.
_ACCEPTED_MEAN_ERROR = 1e-7


@dataclass(frozen=True)
class Side:
    """`weight` times a density of lengths, for jumps up (sign 1), down (−1), or any way (0)."""

    weight: float
    sign: int
    density: SingularDensity
    compensated: bool = False


@dataclass(frozen=True, eq=False)
class SingularMeasure:
    """A sum of sides. In more than one dimension it is radial, and every sign is 0.

    Attributes:
        closed_forms: Their sum is the symbol, as a function of k or |k|. Empty if there is none.
    """

    dim: int
    sides: tuple[Side, ...]
    closed_forms: tuple[ClosedForm, ...] = ()

    @property
    def scale(self) -> float:
        """The length below which every side is close to a power law."""
        return min(side.density.scale for side in self.sides)

    @property
    def error(self) -> float:
        """An estimate of the relative error of the fits. Named kernels are fitted to round-off."""
        return 0.0 if self.closed_forms else max(side.density.fit.error for side in self.sides)

    @property
    def order(self) -> float:
        """The α for which the strongest side is like r^(−1−α) at 0."""
        return -1 - min(side.density.exponent for side in self.sides)

    @property
    def symmetric(self) -> bool:
        return not _odd_part(self.sides)

    def density(self, r: ArrayLike, sign: int) -> FloatArray:
        """Return the density of the lengths r on one side."""
        terms = (side.weight * side.density(r) for side in self._on(sign))
        return sum(terms, np.zeros(np.shape(r)))

    def moment(self, n: float, low: ArrayLike, high: ArrayLike, sign: int) -> FloatArray:
        """Return ∫ r^n density(r, sign) dr from `low` to `high`. It is inf if it diverges."""
        terms = (side.weight * side.density.moment(n, low, high) for side in self._on(sign))
        return sum(terms, np.zeros(np.broadcast(low, high).shape))

    def breaks(self, sign: int) -> FloatArray:
        """Return the lengths at which the density on one side has a jump or a kink."""
        return np.unique([r for side in self._on(sign) for r in side.density.fit.breaks])

    def reach(self, sign: int) -> float:
        """Return the length of the longest jump on one side."""
        fits = (side.density.fit for side in self._on(sign))
        return max((math.inf if f.tail else float(f.panels.edges[-1]) for f in fits), default=0.0)

    def exponent(self, sign: int) -> float | None:
        """Return the exponent at 0 of the density on one side, unless that side is empty."""
        return min((side.density.exponent for side in self._on(sign)), default=None)

    def drift(self, radius: ArrayLike) -> FloatArray:
        """Return the drift that goes with cutting the compensation off at `radius`."""
        self.check_principal_value()
        drift = self._uncompensated.below(np.asarray(radius, dtype=float))
        for density, weight in _odd_part([s for s in self.sides if s.compensated]).items():
            drift = drift - weight * density.moment(1, radius, np.inf)
        return drift

    def check_principal_value(self) -> None:
        """Refuse a measure whose jump term has no meaning."""
        if not math.isfinite(self._uncompensated.divergent_part):
            raise InputError(
                "the kernel's small jumps are so lopsided that ∫ e γ(e) de diverges at 0, even as "
                "a principal value. Use `kernel.compensated()`, which takes their mean out."
            )

    @property
    def mean(self) -> float:
        """The principal value of ∫ e γ(e) de, whether it is compensated or not."""
        with np.errstate(invalid="ignore"):
            return float(_FirstMoment(_odd_part(self.sides)).below(np.array(np.inf)))

    def beyond(self, radius: float) -> list[tuple[float, Law]]:
        """Return the jumps that are longer than `radius`, as laws with their rates."""
        parts: list[tuple[float, Law]] = []
        for side in self.sides:
            if found := side.density.beyond(radius):
                rate, line = found
                law = Product((line.moved(side.sign),)) if side.sign else Radial(line, self.dim)
                parts.append((side.weight * rate, law))
        return parts

    def symbol(self, k: FloatArray) -> ComplexArray:
        """Return the symbol at wave vectors (n, d)."""
        if self.dim > 1:
            return self._radial_symbol(np.linalg.norm(k, axis=1)).astype(complex)
        k = k[:, 0]
        if self.closed_forms:
            return sum((form(k) for form in self.closed_forms), np.zeros(len(k), complex))
        symbol = 1j * k * self.drift(cutoff(k))
        upwards = {f: f.one_sided_symbol(k) for f in {side.density for side in self.sides}}
        for side in self.sides:
            symbol.real += side.weight * upwards[side.density].real
        for density, weight in _odd_part(self.sides).items():
            symbol.imag += weight * upwards[density].imag
        return np.asarray(symbol)

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> FloatArray | ComplexArray:
        """Return the symbol on a tensor grid of wave numbers."""
        if self.dim == 1:
            return self.symbol(axes[0][:, None])
        return hankel.on_grid(self._radial_symbol, axes, 0.0)

    def scaled(self, factor: float) -> "SingularMeasure":
        sides = tuple(replace(side, weight=factor * side.weight) for side in self.sides)
        return SingularMeasure(self.dim, sides, transformed(self.closed_forms, weight=factor))

    def reflected(self) -> "SingularMeasure":
        sides = tuple(replace(side, sign=-side.sign) for side in self.sides)
        return SingularMeasure(self.dim, sides, transformed(self.closed_forms, scale=-1.0))

    def compensated(self) -> "SingularMeasure | None":
        """Return the measure with its mean taken out, or None if its long jumps have no mean."""
        if any(f.tail_exponent > -2 - EXPONENT_TOLERANCE for f in _odd_part(self.sides)):
            return None
        sides = tuple(replace(side, compensated=True) for side in self.sides)
        forms = tuple(replace(form, mean=0.0) for form in self.closed_forms)
        return SingularMeasure(self.dim, sides, forms)

    def __add__(self, other: "SingularMeasure") -> "SingularMeasure":
        both = self.closed_forms and other.closed_forms
        forms = self.closed_forms + other.closed_forms if both else ()
        return SingularMeasure(self.dim, self.sides + other.sides, forms)

    def _on(self, sign: int) -> list[Side]:
        return [side for side in self.sides if side.sign == sign]

    def _radial_symbol(self, k: FloatArray) -> FloatArray:
        terms = [form(k).real for form in self.closed_forms] or [
            side.weight * side.density.radial_symbol(self.dim, k) for side in self.sides
        ]
        return sum(terms, np.zeros(len(k)))

    @cached_property
    def _uncompensated(self) -> "_FirstMoment":
        return _FirstMoment(_odd_part([side for side in self.sides if not side.compensated]))


class _FirstMoment:
    """The principal value of ∫ r Σ w f(r) dr from 0, for densities f with weights w of either sign.

    Attributes:
        divergent_part: The integral, up to a small radius, of the densities whose own
            first moment diverges. It is not finite unless they cancel.
    """

    def __init__(self, weights: dict[SingularDensity, float]) -> None:
        self._divergent = {f: w for f, w in weights.items() if f.exponent < -2 + EXPONENT_TOLERANCE}
        self._convergent = {f: w for f, w in weights.items() if f not in self._divergent}
        smooth = [min(f.scale, f.reach, *f.fit.breaks[:1]) for f in self._divergent]
        self._radius, self.divergent_part = min(smooth, default=0.0) / 2, 0.0
        # Only densities with the same exponent can cancel.
        groups = defaultdict(list)
        for density in self._divergent:
            groups[round(density.exponent, 6)].append(density)
        for group in groups.values():
            terms = [(weights[f], f.function) for f in group]
            value, error = principal_value(terms, group[0].exponent, self._radius)
            self.divergent_part += value
            size = sum(abs(weights[f]) * f(self._radius) for f in group) * self._radius**2
            if error > _ACCEPTED_MEAN_ERROR * max(size, abs(value)):
                warn_inaccurate(
                    f"the principal value of the kernel's mean is known only to about {error:.0e}. "
                    "Use `kernel.compensated()`, and give the mean as `drift`."
                )

    def below(self, radius: FloatArray) -> FloatArray:
        """Return the integral up to `radius`."""
        total = np.full(radius.shape, self.divergent_part)
        low, high = np.minimum(radius, self._radius), np.maximum(radius, self._radius)
        for density, weight in self._divergent.items():
            total += np.where(radius < self._radius, -weight, weight) * density.moment(1, low, high)
        for density, weight in self._convergent.items():
            total += weight * density.moment(1, 0.0, radius)
        return total


def _odd_part(sides: Sequence[Side]) -> dict[SingularDensity, float]:
    """Return the weight of each density in γ(r) − γ(−r), unless it is zero."""
    weights: dict[SingularDensity, float] = defaultdict(float)
    for side in sides:
        weights[side.density] += side.sign * side.weight
    return {density: weight for density, weight in weights.items() if weight}
