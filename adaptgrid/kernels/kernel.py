"""The jump kernel γ."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.core import checks
from adaptgrid.core.callbacks import Callback
from adaptgrid.core.errors import InputError
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.line import Line, mixture
from adaptgrid.kernels.moments import mean_and_variance
from adaptgrid.kernels.parts import Law, Product
from adaptgrid.kernels.survey import survey

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    #: γ at offsets (n, d), as (n,).
    _density: Callable[[FloatArray], FloatArray]
    #: The box outside which γ is zero, of shape (d, 2).
    _support: FloatArray
    #: γ as a sum of laws, each with its rate. In one dimension there is only one.
    _parts: tuple[tuple[float, Law], ...]

    def __init__(
        self,
        density: Callable[..., Any],
        support: ArrayLike,
        *,
        breaks: ArrayLike = (),
        singularities: Mapping[Any, float] | None = None,
    ) -> None:
        self._support = checks.box(support, "support", finite=False)
        self._density = _Clipped(Callback(density, "density", shape=()), self._support)
        hints = np.concatenate([checks.floats(breaks, "breaks").ravel(), _places(singularities)])
        low, high = self._support[0]
        line, rate = survey(lambda e: self._density(e[:, None]), low, high, hints)
        self._parts = ((rate, Product((line,))),)

    @classmethod
    def _of(
        cls,
        density: Callable[[FloatArray], FloatArray],
        support: FloatArray,
        parts: Sequence[tuple[float, Law]],
    ) -> "Kernel":
        kernel = cls.__new__(cls)
        kernel._density, kernel._support, kernel._parts = density, support, tuple(parts)
        return kernel

    @classmethod
    def from_distribution(cls, frozen: Any, rate: float) -> "Kernel":
        """Return `rate` times the density of a continuous `scipy.stats` distribution."""
        rate = checks.positive(rate, "rate")
        try:
            density, support, median = frozen.pdf, frozen.support(), frozen.median()
        except (AttributeError, TypeError) as error:
            raise InputError(
                "`frozen` must be a continuous scipy.stats distribution of one variable with its "
                f"parameters set, such as scipy.stats.t(3, scale=0.1), not {frozen!r:.60}."
            ) from error
        kernel = cls(density, support, breaks=median)
        return kernel * (rate / kernel.rate)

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
        return sum(rate for rate, _ in self._parts)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self._support)

    @property
    def support(self) -> Any:
        """The box outside which γ is zero: `(low, high)`, or one such pair per dimension."""
        pairs = tuple(map(tuple, self._support.tolist()))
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
        axes = (mean_and_variance(*self._marginal(axis)) for axis in range(self.dim))
        means, variances = zip(*axes, strict=True)
        return (means[0], variances[0]) if self.dim == 1 else (np.array(means), np.array(variances))

    def _marginal(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return offsets along one axis, and their probabilities."""
        parts = [(rate / self.rate, *law.marginal(axis)) for rate, law in self._parts]
        offsets = np.concatenate([offsets for _, offsets, _ in parts])
        return offsets, np.concatenate([share * chances for share, _, chances in parts])

    @property
    def _line(self) -> Line:
        """The law of a jump in one dimension."""
        ((_, law),) = self._parts
        assert isinstance(law, Product)
        return law.factors[0]

    def __call__(self, e: ArrayLike) -> FloatArray:
        """Return γ at the offsets `e`."""
        offsets, shape = checks.points(e, self.dim, "e")
        return self._density(offsets).reshape(shape)[()]

    def reflected(self) -> "Kernel":
        """Return the kernel e ↦ γ(−e)."""
        parts = [(rate, law.reflected()) for rate, law in self._parts]
        return Kernel._of(_Sum(((1.0, -1.0, self._density),)), -self._support[:, ::-1], parts)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw γ, and return the axes."""
        from adaptgrid.plotting import plot_kernel

        return plot_kernel(self, ax)

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = checks.positive(factor, "the factor of a kernel")
        parts = [(factor * rate, law) for rate, law in self._parts]
        return Kernel._of(_Sum(((factor, 1.0, self._density),)), self._support, parts)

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
        parts = self._parts + other._parts
        if self.dim == 1:
            rate = self.rate + other.rate
            line = mixture([self._line, other._line], [self.rate / rate, other.rate / rate])
            parts = ((rate, Product((line,))),)
        both = np.hstack([self._support, other._support])
        support = np.column_stack([both.min(axis=1), both.max(axis=1)])
        density = _Sum(((1.0, 1.0, self._density), (1.0, 1.0, other._density)))
        return Kernel._of(density, support, parts)

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # `sum` starts from 0.

    def __repr__(self) -> str:
        return f"<Kernel: dim {self.dim}, rate {self.rate:.6g}>"


class _Clipped:
    """A user's density, called only within its support."""

    def __init__(self, function: Callback, support: FloatArray) -> None:
        self.function, self.support = function, support

    def __call__(self, e: FloatArray) -> FloatArray:
        within = ((e >= self.support[:, 0]) & (e <= self.support[:, 1])).all(axis=1)
        values = np.zeros(len(e))
        values[within] = self.function.unchecked(e[within])[:, 0]
        return values


class _Sum:
    """The sum of factor · density(sign · e) over its terms. Unlike a closure, it pickles."""

    def __init__(
        self, terms: tuple[tuple[float, float, Callable[[FloatArray], FloatArray]], ...]
    ) -> None:
        self.terms = terms

    def __call__(self, e: FloatArray) -> FloatArray:
        values = np.zeros(len(e))
        for factor, sign, density in self.terms:
            values += factor * density(sign * e)
        return values


def _places(singularities: Mapping[Any, float] | None) -> FloatArray:
    if singularities is None:
        return np.empty(0)
    if not isinstance(singularities, Mapping):
        raise InputError("`singularities` must map places to exponents, as in {0.0: -0.5}.")
    for exponent in singularities.values():
        if checks.real(exponent, "singularities") <= -1:
            raise InputError(
                f"`singularities` has the exponent {exponent:g}, so the kernel is not integrable. "
                "An exponent must be above −1."
            )
    return checks.floats(list(singularities), "singularities").ravel()
