"""Ready-made kernels. Where there is a `rate`, it is λ, the kernel's integral."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels import closed_forms
from adaptgrid.kernels.closed_forms import ClosedForm
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.kernel import Kernel, kernel_of, measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.numerics.underflow import allowing_underflow

_UNIT_UNIFORM = ClosedForm(closed_forms.centred_uniform, scale=0.5, shift=0.5)

# A kernel must span this many floating-point numbers, or rounding its offsets would deform it.
_MIN_WIDTH = 1e6


@allowing_underflow
def uniform(low: float, high: float, rate: float) -> Kernel:
    """Return the kernel that is constant on [`low`, `high`], with the integral `rate`."""
    ((low, high),) = checks.box((low, high), "(low, high)")
    kernel = _scaled(_Shape(_flat, 0.0, 1.0, symbol=_UNIT_UNIFORM), [high - low], [low], rate)
    return kernel_of(replace(measure_of(kernel), support=np.array([[low, high]])))


@allowing_underflow
def gaussian(sigma: ArrayLike, rate: float, mean: ArrayLike = 0.0, dim: int = 1) -> Kernel:
    """Return a Gaussian kernel in `dim` dimensions, with the integral `rate`.

    The standard deviation `sigma` and the `mean` are numbers, or hold one number per axis.
    """
    dim = checks.integer(dim, "dim", 1)
    sigmas, means = checks.floats(sigma, "sigma"), checks.floats(mean, "mean")
    if dim == 1:
        dim = max(sigmas.size, means.size, 1)
    for name, array in (("sigma", sigmas), ("mean", means)):
        if array.shape not in ((), (dim,)):
            raise InputError(
                f"`{name}` must be a number or have shape ({dim},), not {array.shape}."
            )
    scales = [checks.positive(value, "sigma") for value in np.broadcast_to(sigmas, dim)]
    shifts = [checks.real(value, "mean") for value in np.broadcast_to(means, dim)]
    return _scaled(
        _Shape(_normal, -math.inf, math.inf, symbol=ClosedForm(closed_forms.normal)),
        scales,
        shifts,
        rate,
    )


@allowing_underflow
def laplace(scale: float, rate: float) -> Kernel:
    """Return the kernel proportional to exp(−|e| / `scale`), with the integral `rate`."""
    shape = _Shape(
        _two_sided_exponential,
        -math.inf,
        math.inf,
        symbol=ClosedForm(closed_forms.two_sided_exponential),
    )
    return _scaled(shape, [checks.positive(scale, "scale")], [0.0], rate)


@allowing_underflow
def power(exponent: float, horizon: float, rate: float) -> Kernel:
    """Return a multiple of |e|**`exponent` within `horizon`, with the integral `rate`.

    The exponent must be above −1.
    """
    exponent = checks.real(exponent, "exponent")
    if exponent <= -1:
        raise InputError(
            f"`exponent` must be above −1, not {exponent:g}: the kernel would have no finite "
            "`rate`. Use kernels.fractional(s, horizon=...), whose exponent is −1 − 2s."
        )
    shape = _Shape(_power_law, -1.0, 1.0, (exponent,))
    return _scaled(shape, [checks.positive(horizon, "horizon")], [0.0], rate)


def _flat(z: FloatArray) -> FloatArray:
    return np.ones_like(z)


def _normal(z: FloatArray) -> FloatArray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _two_sided_exponential(z: FloatArray) -> FloatArray:
    return np.exp(-np.abs(z)) / 2


def _power_law(z: FloatArray, exponent: float) -> FloatArray:
    return (1 + exponent) / 2 * np.abs(z) ** exponent


@dataclass(frozen=True)
class _Shape:
    """A probability density in standard units."""

    formula: Callable[..., FloatArray]
    low: float
    high: float
    parameters: tuple[float, ...] = ()
    symbol: ClosedForm | None = None

    def __call__(self, z: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", over="ignore"):
            values = self.formula(z, *self.parameters)
        return np.where((z >= self.low) & (z <= self.high), values, 0.0)


@dataclass(frozen=True, eq=False)
class _Scaled:
    shape: _Shape
    scales: FloatArray
    shifts: FloatArray
    rate: float

    def __call__(self, e: FloatArray) -> FloatArray:
        factors = self.shape((e - self.shifts) / self.scales) / self.scales
        density: FloatArray = self.rate * factors.prod(axis=1)
        return density


@lru_cache(maxsize=32)
def _standard_line(shape: _Shape) -> PiecewiseDensity:
    line, _ = fit_density(shape, shape.low, shape.high, np.empty(0))
    return replace(line, closed_forms=(shape.symbol,) if shape.symbol else ())


def _scaled(shape: _Shape, scales: list[float], shifts: list[float], rate: float) -> Kernel:
    if (np.array(scales) < _MIN_WIDTH * np.spacing(np.abs(shifts))).any():
        raise InputError(
            "the kernel is too narrow for floating point at that distance from 0. Widen it."
        )
    density = _Scaled(shape, np.array(scales), np.array(shifts), checks.positive(rate, "rate"))
    support = np.outer(scales, [shape.low, shape.high]) + density.shifts[:, None]
    # Equal axes share one law, and with it whatever has been computed for that law.
    lines = map(cache(_standard_line(shape).moved), scales, shifts)
    return kernel_of(LevyMeasure(density, support, ((density.rate, Product(tuple(lines))),)))
