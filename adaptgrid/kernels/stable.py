"""Ready-made kernels with an infinite rate: the fractional Laplacian and the CGMY model."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.kernels import closed_forms
from adaptgrid.kernels.closed_forms import ClosedForm
from adaptgrid.kernels.construction import MAX_RADIAL_DIM, checked_radius
from adaptgrid.kernels.densities import OfLength
from adaptgrid.kernels.kernel import Kernel, kernel_of
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.power_law import INNER_OCTAVES, PowerLaw
from adaptgrid.kernels.radial import sphere_area
from adaptgrid.kernels.singular import Side, SingularMeasure
from adaptgrid.kernels.singular_density import SingularDensity
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.numerics.underflow import allowing_underflow


@allowing_underflow
def fractional(s: float, dim: int = 1, horizon: float = math.inf) -> Kernel:
    """Return the kernel C |e|^(−dim − 2s), whose jump term is −(−Δ)^s. Its rate is infinite.

    Args:
        s: The order, between 0 and 1.
        dim: The number of space dimensions.
        horizon: Longer jumps are left out. C stays the same.
    """
    s, dim = checks.real(s, "s"), checks.integer(dim, "dim", 1, MAX_RADIAL_DIM)
    if not 0 < s < 1:
        raise InputError(
            f"`s` must lie strictly between 0 and 1, not {s:g}. An α-stable law has s = α/2, and "
            "s = 1 is `diffusion=1`."
        )
    horizon = checked_radius(horizon, "horizon")
    constant = 4**s * math.gamma(dim / 2 + s) / (math.pi ** (dim / 2) * abs(math.gamma(-s)))
    lengths = _TemperedPower(1.0, -1 - 2 * s, 0.0, horizon).as_singular()
    sides: tuple[Side, ...] = (Side(constant * sphere_area(dim), 0, lengths),)
    if dim == 1:
        sides = (Side(constant, -1, lengths), Side(constant, 1, lengths))
    forms = (ClosedForm(partial(closed_forms.stable, s)),) if horizon == math.inf else ()
    density = OfLength(_TemperedPower(constant, -dim - 2 * s, 0.0, horizon))
    support = np.tile([-horizon, horizon], (dim, 1))
    return kernel_of(LevyMeasure(density, support, (), SingularMeasure(dim, sides, forms)))


@allowing_underflow
def cgmy(c: float, g: float, m: float, y: float) -> Kernel:
    """Return the tempered stable kernel of Carr, Geman, Madan and Yor.

    It is c exp(−g|e|) / |e|^(1 + y) for e < 0, and the same with m in place of g for e > 0.

    Args:
        c: The overall activity.
        g: The rate of decay of the jumps down.
        m: The rate of decay of the jumps up.
        y: Below 2. From 0 on the rate is infinite, and 0 itself is the variance gamma model.
    """
    c, g, m = checks.positive(c, "c"), checks.positive(g, "g"), checks.positive(m, "m")
    y = checks.real(y, "y")
    if y >= 2:
        raise InputError(
            f"`y` must be below 2, not {y:g}: the small jumps would have infinite variance. For "
            "the limit of ever smaller jumps, use `diffusion`."
        )
    below, above = (_TemperedPower(c, -1 - y, decay, math.inf) for decay in (g, m))
    density, support = _TwoSided(below, above), np.array([[-np.inf, np.inf]])
    if y < 0:
        return Kernel(density, support)
    formula = partial(closed_forms.cgmy_compensated, g, m, y)
    symbol = ClosedForm(formula, weight=c, mean=closed_forms.cgmy_mean(g, m, y))
    up = above.as_singular()
    sides = Side(1.0, -1, up if g == m else below.as_singular()), Side(1.0, 1, up)
    return kernel_of(LevyMeasure(density, support, (), SingularMeasure(1, sides, (symbol,))))


@dataclass(frozen=True)
class _TemperedPower:
    """coefficient · r^exponent · exp(−decay · r) within the horizon, for r of (n,) or (n, 1)."""

    coefficient: float
    exponent: float
    decay: float
    horizon: float

    def __call__(self, r: FloatArray) -> FloatArray:
        r = r.ravel()
        with np.errstate(all="ignore"):
            tempering = np.exp(-self.decay * r) if self.decay else 1.0
            values = self.coefficient * r**self.exponent * tempering
        return np.where((r <= self.horizon) & (tempering > 0), values, 0.0)

    def as_singular(self) -> SingularDensity:
        scale = 1 / self.decay if self.decay else self.horizon if self.horizon < math.inf else 1.0
        head = PowerLaw(self.coefficient, self.exponent, scale * 2.0**-INNER_OCTAVES)
        return SingularDensity(self, self.horizon, head, scale)


@dataclass(frozen=True)
class _TwoSided:
    below: _TemperedPower
    above: _TemperedPower

    def __call__(self, e: FloatArray) -> FloatArray:
        return np.where(e.ravel() < 0, self.below(np.abs(e)), self.above(np.abs(e)))
