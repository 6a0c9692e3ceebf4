"""The jump kernel γ."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels import construction, distributions, samples, table, table_files, view
from adaptgrid.kernels.densities import Separated
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import LevyMeasure, symbol_at
from adaptgrid.kernels.piecewise_density import ATOM_WIDTH, PiecewiseDensity
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.notebook import html_facts
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.numerics.underflow import allowing_underflow

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNED_ADVICE = (
    "A jump kernel must be nonnegative. For a weight of either sign, use inputs=[Convolution("
    "lambda e: k1(e) - k2(e), support)] and take the result in `forcing`."
)


def _at_zero(e: FloatArray) -> FloatArray:
    return np.asarray(np.abs(e[:, 0]) <= ATOM_WIDTH, dtype=float)


# The factor of a product along whose axis nothing jumps.
_STILL = LevyMeasure(
    _at_zero, np.array([[0.0, ATOM_WIDTH]]), ((1.0, Product((PiecewiseDensity.atom(),))),)
)


class NegativeKernelError(InputError, TypeError):
    """A kernel was subtracted or negated. Python raises a TypeError for such an operation."""


@allowing_underflow
class Kernel:
    """A nonnegative kernel γ(e), from any Python function.

    The equation samples u(x + e). A density that disperses by a kernel k needs `k.reflected()`.
    Kernels add, and scale by a positive number.

    At 0, γ may grow like |e|^p for any p > −d − 2 in d dimensions. For p ≤ −d the rate is infinite
    and the jump term is a principal value; such a kernel must be radial unless d = 1.

    Args:
        density: γ, from an array of offsets to an array of values.
        support: A box outside which γ is zero. It may be infinite.
        breaks: Places of kinks, jumps and very narrow peaks. A hint: they are found without it.
        singularities: Places where γ is unbounded, with exponents, as in `{0.0: -0.5}`. The places
            are hints. Exponents are measured, and one that gives an infinite rate must agree.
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
        self._measure = construction.from_density(density, support, breaks, singularities)

    @classmethod
    def from_distribution(cls, frozen: Any, rate: float) -> "Kernel":
        """Return `rate` times the density of `frozen`, a continuous `scipy.stats` distribution.

        It may also be a `multivariate_normal`, a `multivariate_t` or a `gaussian_kde`.
        """
        return kernel_of(distributions.from_distribution(frozen, checks.positive(rate, "rate")))

    @classmethod
    def radial(
        cls,
        profile: Callable[..., Any],
        radius: float,
        dim: int,
        *,
        breaks: ArrayLike = (),
        singularities: Mapping[float, float] | None = None,
    ) -> "Kernel":
        """Return γ(e) = profile(|e|) in `dim` dimensions.

        Args:
            profile: A function of the distance. At 0 it may grow like r^p for p > −dim − 2.
            radius: γ is zero beyond it. It may be infinite.
            dim: The number of space dimensions.
            breaks: Distances at which the profile is rough, as for `Kernel`.
            singularities: Distances at which it is unbounded, with exponents, as for `Kernel`.
        """
        return kernel_of(construction.from_profile(profile, radius, dim, breaks, singularities))

    @classmethod
    def product(cls, factors: Sequence[Any], rate: float) -> "Kernel":
        """Return the kernel with λ = `rate` whose jumps along the axes are independent.

        Each of the `factors` is a distribution, or a kernel of one variable whose rate is ignored.
        None means no jump along that axis. The density is then that on the other axes.
        """
        rate = checks.positive(rate, "rate")
        listed = list(factors) if np.iterable(factors) else []
        kernels = [
            cls.from_distribution(f, 1.0) if hasattr(f, "rvs") or hasattr(f, "pdf") else f
            for f in listed
            if f is not None
        ]
        if not kernels or not all(isinstance(k, Kernel) and k.dim == 1 for k in kernels):
            raise InputError(
                "`factors` must be a list with one kernel of one variable, or one scipy.stats "
                f"distribution, per axis, not {factors!r:.80}. All but one of them may be None."
            )
        measures = [measure_of(kernel) for kernel in kernels]
        if not all(measure.integrable and not measure.compensated_parts for measure in measures):
            raise InputError(
                "`factors` must have finite rates and no compensation. Compensate the product "
                "instead, and use Kernel.radial for an infinite rate in several dimensions."
            )
        given = iter(measures)
        axes = [_STILL if factor is None else next(given) for factor in listed]
        density = Separated(rate, tuple(m.scaled(1 / m.rate).density for m in axes))
        law = Product(tuple(measure.line for measure in axes))
        return kernel_of(LevyMeasure(density, np.vstack([m.support for m in axes]), ((rate, law),)))

    @classmethod
    def from_table(
        cls, offsets: ArrayLike, values: ArrayLike, rate: float | None = None, *, dim: int = 1
    ) -> "Kernel":
        """Return a measured kernel: linear between `values` at `offsets`, and zero outside.

        Args:
            offsets: In any order. The values at a repeated one are replicates, and are averaged.
            values: γ at each offset.
            rate: λ, to which the kernel is scaled. By default it is not scaled.
            dim: The number of space dimensions. In more than one, the offsets are distances, and
                γ is the same in all directions.
        """
        return kernel_of(table.from_table(offsets, values, rate, dim))

    @classmethod
    def from_histogram(
        cls, edges: ArrayLike, weights: ArrayLike, rate: float | None = None, *, dim: int = 1
    ) -> "Kernel":
        """Return the kernel that is constant on each bin, and zero outside them.

        Args:
            edges: The increasing edges of the bins, one more than there are weights.
            weights: The mass of each bin, such as a count. It is not a height.
            rate: λ. The default is the sum of the weights.
            dim: The number of space dimensions. In more than one, bins are rings or shells about 0.
        """
        return kernel_of(table.from_histogram(edges, weights, rate, dim))

    @classmethod
    def from_samples(
        cls, jumps: ArrayLike, rate: float = 1.0, *, weights: ArrayLike | None = None, dim: int = 1
    ) -> "Kernel":
        """Return a smooth kernel with the mean and the variance of observed jumps.

        Args:
            jumps: Shape (n,), or (n, d) for vectors. NaN is left out, with a warning.
            rate: λ.
            weights: How much each jump counts, such as how often it was seen.
            dim: The number of space dimensions. In more than one, jumps of shape (n,) are
                distances, and all directions are alike.
        """
        return kernel_of(samples.from_samples(jumps, rate, weights, dim))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        columns: Sequence[int | str] | None = None,
        decimal: str | None = None,
        kind: str | None = None,
        rate: float | None = None,
        dim: int = 1,
    ) -> "Kernel":
        """Return the kernel that a text file lists.

        Args:
            path: The file. Its encoding, separator, header, row numbers and remarks are detected.
            columns: The columns to read, by header or by number from 1. Needed only if the file
                has further columns of numbers.
            decimal: "." or ",". Needed only if the file leaves it open.
            kind: "offsets" (the default) for offsets and values, as in `from_table`. "distances"
                for distances and the values of γ there, the same in all directions. "bins" for
                masses: lower edge, upper edge and weight, or weights alone on unit bins from 0.
                "centres" for the centres of equal bins and their weights, or weights alone on
                bins about 0, 1, 2, … "samples" for observed jumps, with or without a column of
                weights, as in `from_samples`.
            rate: λ, to which the kernel is scaled. By default it is not scaled; samples get 1.
            dim: The number of space dimensions, for distances. In more than one, bins are rings
                or shells about 0, and samples are distances.
        """
        return kernel_of(table_files.from_csv(path, columns, decimal, kind, rate, dim))

    @property
    def rate(self) -> float:
        """λ = ∫ γ, the mean number of jumps per unit of time. It may be inf."""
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

        It is ±inf if one tail is too heavy for a mean, and nan if both are. At an infinite rate it
        is the mean per unit of time, the principal value of ∫ e γ(e) de.
        """
        return self._by_axis(self._measure.moments[0])

    @property
    def variance(self) -> Any:
        """The variance of one jump, in the shape of `mean`. It is inf if a tail is too heavy.

        At an infinite rate it is the variance per unit of time, ∫ e² γ(e) de.
        """
        return self._by_axis(self._measure.moments[1])

    def _by_axis(self, values: FloatArray) -> Any:
        return float(values[0]) if self.dim == 1 else values.copy()

    def __call__(self, e: ArrayLike) -> FloatArray:
        """Return γ at the offsets `e`."""
        offsets, shape = checks.points(e, self.dim, "e")
        return self._measure.density(offsets).reshape(shape)[()]

    def symbol(self, k: ArrayLike) -> ComplexArray:
        """Return the eigenvalue of the jump term on exp(i k·x): ∫ (exp(i k·e) − 1) γ(e) de.

        For a compensated kernel the integrand has the further term −i k·e.

        Args:
            k: Wave numbers of any shape on a line, and of shape (..., d) in more dimensions.
        """
        waves, shape = checks.points(k, self.dim, "k")
        if np.isinf(waves).any():
            raise InputError("`k` must be finite.")
        symbol = symbol_at(self._measure, waves) + 1j * (waves @ self._measure.compensation)
        return np.asarray(symbol).reshape(shape)[()]

    def compensated(self) -> "Kernel":
        """Return the same jumps with their mean taken out.

        The jump term is then ∫ (u(x + β) − u(x) − β·∇u) γ(e) de. The values of γ, `rate`, `mean`
        and `variance` stay as they are.
        """
        return kernel_of(self._measure.with_compensation())

    def reflected(self) -> "Kernel":
        """Return the kernel e ↦ γ(−e)."""
        return kernel_of(self._measure.reflected())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw γ where its mass lies, into `ax` or a new figure, and return the axes."""
        # Imported here, because Matplotlib takes longer to load than most solves take to run.
        from adaptgrid.plotting.kernel import plot_curve, plot_slices

        window = view.window(self._measure)
        if self.dim == 1:
            ax = plot_curve(*view.curve(self._measure, *window[0]), ax)
        else:
            ax = plot_slices(self, window, view.slice_points(self._measure), ax)
        ax.set_title(view.title(self._measure, window))
        return ax

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if factor < 0:
            raise InputError(f"the factor of a kernel is {factor}. {_SIGNED_ADVICE}")
        return kernel_of(self._measure.scaled(checks.positive(factor, "the factor of a kernel")))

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
        return kernel_of(self._measure + measure_of(other))

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # `sum` starts from 0.

    def __sub__(self, other: object) -> NoReturn:
        raise NegativeKernelError(f"kernels cannot be subtracted. {_SIGNED_ADVICE}")

    __rsub__ = __sub__

    def __neg__(self) -> NoReturn:
        raise NegativeKernelError(f"a kernel cannot be negated. {_SIGNED_ADVICE}")

    def __repr__(self) -> str:
        remark = ", compensated" if self._measure.compensated else ""
        return f"<Kernel: dim {self.dim}, rate {self.rate:.6g}{remark}>"

    def _repr_html_(self) -> str:
        return html_facts(f"Kernel in {self.dim} dimension(s)", view.facts(self._measure))


def measure_of(kernel: Kernel) -> LevyMeasure:
    """Return what a kernel holds. This is a function, so that `Kernel` does not publish it."""
    return kernel._measure  # noqa: SLF001 - of this module


def kernel_of(measure: LevyMeasure) -> Kernel:
    """Return the kernel that holds a measure."""
    kernel = Kernel.__new__(Kernel)
    kernel._measure = measure  # noqa: SLF001 - of this module
    return kernel
