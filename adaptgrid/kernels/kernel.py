"""The jump kernel γ."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.core import checks
from adaptgrid.core.callbacks import Callback
from adaptgrid.core.errors import InputError, warn_inaccurate
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.densities import Clipped, Density, OfLength, Separated, Sum
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.moments import mean_and_variance
from adaptgrid.kernels.piecewise_density import mixture
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.structure import fit_law

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: In more dimensions r^(dim − 1) overflows before a profile has been surveyed.
MAX_RADIAL_DIM = 30


class Kernel:
    """A nonnegative, integrable kernel γ(e), from any Python function.

    The equation samples u(x + e). A density that disperses by a kernel k needs `k.reflected()`.
    Kernels add, and scale by a positive number.

    Args:
        density: γ, from an array of offsets to an array of values.
        support: A box outside which γ is zero. It may be infinite.
        breaks: Places of kinks, jumps and very narrow peaks. A hint: they are found without it.
        singularities: Places where γ is unbounded, with exponents, as in `{0.0: -0.5}`. A hint.
    """

    # So that NumPy numbers leave `2.0 * kernel` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        density: Callable[..., Any],
        support: ArrayLike,
        *,
        breaks: ArrayLike = (),
        singularities: Mapping[Any, float] | None = None,
    ) -> None:
        if hasattr(density, "pdf"):
            raise InputError("`density` is a distribution. Use Kernel.from_distribution for it.")
        box = checks.box(support, "support", finite=False)
        clipped = Clipped(Callback(density, "density", shape=()), box)
        hints, poles = _hints(breaks), _places(singularities, len(box))
        if len(box) > 1:
            law, rate = fit_law(clipped, box, hints, poles)
        else:
            (low, high), hints = box[0], np.append(hints, poles)
            line, rate = fit_density(lambda e: clipped(e[:, None]), low, high, hints)
            law = Product((line,))
        self._measure = LevyMeasure(clipped, box, ((rate, law),))

    @classmethod
    def from_distribution(cls, frozen: Any, rate: float) -> "Kernel":
        """Return `rate` times the density of a continuous `scipy.stats` distribution."""
        rate = checks.positive(rate, "rate")
        try:
            density, support, median = frozen.pdf, frozen.support(), float(frozen.median())
        except (AttributeError, TypeError):
            median = np.nan
        if np.isnan(median):
            raise InputError(
                "`frozen` must be a continuous scipy.stats distribution of one variable with valid "
                f"parameters, such as scipy.stats.t(3, scale=0.1), not {frozen!r:.60}."
            )
        kernel = cls(density, support, breaks=median)
        if abs(kernel.rate - 1) > 1e-6:
            warn_inaccurate(
                f"the density of `frozen` was found to have mass {kernel.rate:.7g}, not 1. If it "
                "has narrow peaks, name them: Kernel(frozen.pdf, support, breaks=...)."
            )
        return kernel * (rate / kernel.rate)

    @classmethod
    def radial(
        cls, profile: Callable[..., Any], radius: float, dim: int, *, breaks: ArrayLike = ()
    ) -> "Kernel":
        """Return γ(e) = profile(|e|) within `radius`, which may be infinite.

        The profile may be singular, as long as it grows more slowly than r**−dim at 0.
        """
        dim, hints = checks.integer(dim, "dim", 1, MAX_RADIAL_DIM), _hints(breaks)
        if not (isinstance(radius, float) and radius == np.inf):
            radius = checks.positive(radius, "radius")
        along = Clipped(Callback(profile, "profile", shape=()), np.array([[0.0, radius]]))
        density, support = OfLength(along), np.tile([-radius, radius], (dim, 1))
        if dim == 1:
            line, rate = fit_density(
                lambda e: density(e[:, None]), -radius, radius, np.r_[hints, -hints]
            )
            return kernel_of(density, support, [(rate, Product((line,)))])
        law, rate = Radial.of(along, radius, dim, hints)
        return kernel_of(density, support, [(rate, law)])

    @classmethod
    def product(cls, factors: Sequence[Any], rate: float) -> "Kernel":
        """Return the kernel with λ = `rate` whose jumps along the axes are independent.

        Each factor is a kernel of one variable, whose own rate is ignored, or a distribution.
        """
        rate = checks.positive(rate, "rate")
        listed = list(factors) if np.iterable(factors) else []
        kernels = [cls.from_distribution(f, 1.0) if hasattr(f, "pdf") else f for f in listed]
        if not kernels or not all(isinstance(k, Kernel) and k.dim == 1 for k in kernels):
            raise InputError(
                "`factors` must be a list with one kernel of one variable, or one scipy.stats "
                f"distribution, per axis, not {factors!r:.80}."
            )
        density = Separated(
            rate, tuple(measure_of(kernel / kernel.rate).density for kernel in kernels)
        )
        support = np.vstack([measure_of(kernel).support for kernel in kernels])
        return kernel_of(
            density, support, [(rate, Product(tuple(measure_of(k).line for k in kernels)))]
        )

    @classmethod
    def from_table(cls, offsets: ArrayLike, values: ArrayLike) -> "Kernel":
        """Return a measured kernel: linear between the rows, in any order, and zero outside."""
        from adaptgrid.kernels.table import from_table

        return from_table(offsets, values)

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        columns: Sequence[int | str] | None = None,
        decimal: str | None = None,
    ) -> "Kernel":
        """Return the kernel whose offsets and values a text file lists, as `from_table` would.

        Args:
            path: The file. Its encoding, separator and header are detected.
            columns: The columns of the offsets and of the values, by header or by number from 1.
                Needed only if there are more than two.
            decimal: "." or ",". Needed only if the file leaves it open.
        """
        from adaptgrid.kernels.table import from_csv

        return from_csv(path, columns, decimal)

    @property
    def rate(self) -> float:
        """λ = ∫ γ, the mean number of jumps per unit of time."""
        return self._measure.rate

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self._measure.support)

    @property
    def support(self) -> Any:
        """The box outside which γ is zero: `(low, high)`, or one such pair per dimension."""
        pairs = tuple(map(tuple, self._measure.support.tolist()))
        return pairs[0] if self.dim == 1 else pairs

    @property
    def mean(self) -> Any:
        """The mean of one jump: a number, or an array with one per axis.

        It is ±inf if one tail is too fat for a mean, and nan if both are.
        """
        return self._moments[0]

    @property
    def variance(self) -> Any:
        """The variance of one jump, in the shape of `mean`. It is inf if a tail is too fat."""
        return self._moments[1]

    @property
    def _moments(self) -> tuple[Any, Any]:
        axes = (mean_and_variance(*self._measure.marginal(axis)) for axis in range(self.dim))
        means, variances = zip(*axes, strict=True)
        return (means[0], variances[0]) if self.dim == 1 else (np.array(means), np.array(variances))

    def __call__(self, e: ArrayLike) -> FloatArray:
        """Return γ at the offsets `e`."""
        offsets, shape = checks.points(e, self.dim, "e")
        return self._measure.density(offsets).reshape(shape)[()]

    def reflected(self) -> "Kernel":
        """Return the kernel e ↦ γ(−e)."""
        parts = [(rate, law.reflected()) for rate, law in self._measure.parts]
        return kernel_of(
            Sum(((1.0, -1.0, self._measure.density),)), -self._measure.support[:, ::-1], parts
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw γ, and return the axes."""
        from adaptgrid.plotting import plot_kernel

        return plot_kernel(self, ax)

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = checks.positive(factor, "the factor of a kernel")
        parts = [(factor * rate, law) for rate, law in self._measure.parts]
        return kernel_of(Sum(((factor, 1.0, self._measure.density),)), self._measure.support, parts)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Kernel":
        return self * (1 / checks.positive(divisor, "the divisor of a kernel"))

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        if other.dim != self.dim:
            raise InputError(
                f"a kernel in {self.dim} dimension(s) cannot be added to one in {other.dim}."
            )
        parts = self._measure.parts + measure_of(other).parts
        if self.dim == 1:
            rate = self.rate + other.rate
            line = mixture(
                [self._measure.line, measure_of(other).line], [self.rate / rate, other.rate / rate]
            )
            parts = ((rate, Product((line,))),)
        both = np.hstack([self._measure.support, measure_of(other).support])
        support = np.column_stack([both.min(axis=1), both.max(axis=1)])
        density = Sum(((1.0, 1.0, self._measure.density), (1.0, 1.0, measure_of(other).density)))
        return kernel_of(density, support, parts)

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # `sum` starts from 0.

    def __repr__(self) -> str:
        return f"<Kernel: dim {self.dim}, rate {self.rate:.6g}>"


def measure_of(kernel: Kernel) -> LevyMeasure:
    """Return what a kernel holds. This is a function, so that `Kernel` does not publish it."""
    return kernel._measure


def kernel_of(density: Density, support: FloatArray, parts: Sequence[tuple[float, Law]]) -> Kernel:
    """Return the kernel whose laws are already known."""
    kernel = Kernel.__new__(Kernel)
    kernel._measure = LevyMeasure(density, support, tuple(parts))
    return kernel


def _hints(breaks: ArrayLike) -> FloatArray:
    hints = checks.floats(breaks, "breaks").ravel()
    if np.isnan(hints).any():
        raise InputError("`breaks` holds nan. List the offsets at which the kernel is rough.")
    return hints


def _places(singularities: Mapping[Any, float] | None, dim: int) -> FloatArray:
    """Return the places of the singularities, in shape (k, d)."""
    if singularities is None:
        return np.empty((0, dim))
    if not isinstance(singularities, Mapping):
        raise InputError("`singularities` must map places to exponents, as in {0.0: -0.5}.")
    places = np.empty((len(singularities), dim))
    for row, (place, exponent) in zip(places, singularities.items(), strict=True):
        if checks.real(exponent, "singularities") <= -dim:
            raise InputError(
                f"`singularities` has the exponent {exponent:g}, so the kernel is not integrable. "
                f"An exponent must be above −{dim}."
            )
        point = checks.floats(place, "singularities")
        if point.shape not in ((), (dim,)) or not np.isfinite(point).all():
            raise InputError(f"`singularities` names {place!r}, which is no point of `support`.")
        row[:] = point
    return places
