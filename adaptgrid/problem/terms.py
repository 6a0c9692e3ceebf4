"""The terms of the generator: jumps, drift and diffusion."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import Parts, symbol_at
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.problem.coefficients import Coefficient, diffusion_matrices
from adaptgrid.quadrature.assembly import by_axis
from adaptgrid.quadrature.displacement import DisplacedJumps, Displacement

# β is not asked for marks that are rarer than this share of the jumps: there it may overflow.
_NEGLIGIBLE_SHARE = 1e-40

# The jumps of a non-integrable kernel count as short below this share of its scale.
_SHORT_SHARE = 0.01

# The points at which coefficients are checked before any step. Later calls are checked too.
_CHECKED_POINTS = 128

# The times at which they are: enough to catch most mistakes before any work is spent.
_CHECKED_TIMES = 33

# The most that a coefficient times `t_end` may be: its square must not overflow.
_LARGEST_EFFECT = 1e100

# The nodes of the product of Gauss rules for the mean of β: 20 per axis in the plane.
_MEAN_NODES = 400

# The fewest nodes along an axis, which are exact for a β of degree 5.
_LEAST_PER_AXIS = 3

# β is called on about so many pairs of point and mark at a time, which bounds the memory.
_PAIRS = 2**20


class PerComponent:
    """A `kernel`, `drift` or `diffusion` that differs between the components of a system.

    Args:
        entries: One for each component. None leaves that component without the term.
    """

    def __init__(self, *entries: Any) -> None:
        self.entries = entries

    def __repr__(self) -> str:
        return f"PerComponent({', '.join(map(repr, self.entries))})"


def entries_of(given: Any) -> Iterator[tuple[int | None, Any]]:
    """Yield each entry that is not None with its component, which is None for all of them."""
    pairs = enumerate(given.entries) if isinstance(given, PerComponent) else [(None, given)]
    yield from ((component, entry) for component, entry in pairs if entry is not None)


@dataclass(frozen=True, eq=False)
class LevyTriplet:
    """The drift, diffusion and jumps along one direction, each the largest over some points.

    Attributes:
        offsets: Lengths of jumps, signed.
        rates: How often each of them happens.
        longest: The end of the support of the jumps.
    """

    drift: float = 0.0
    diffusion: float = 0.0
    offsets: FloatArray = field(default_factory=lambda: np.empty(0))
    rates: FloatArray = field(default_factory=lambda: np.empty(0))
    longest: float = -np.inf

    def __add__(self, other: "LevyTriplet") -> "LevyTriplet":
        return LevyTriplet(
            self.drift + other.drift,
            self.diffusion + other.diffusion,
            np.append(self.offsets, other.offsets),
            np.append(self.rates, other.rates),
            max(self.longest, other.longest),
        )


class Term(Protocol):
    """One linear term of the generator."""

    @property
    def component(self) -> int | None:
        """The component of a system on which it acts, or None for all of them."""

    @property
    def constant(self) -> bool:
        """Whether it is the same at all times and places, and so has a Fourier symbol."""

    @property
    def steady(self) -> bool:
        """Whether it is certain not to depend on t."""

    def symbol(self, k: FloatArray) -> ComplexArray:
        """Return the eigenvalues of a constant term on exp(i k·x), for k of shape (n, d)."""

    def triplet(self, axis: int, sign: int, times: FloatArray, x: FloatArray) -> LevyTriplet:
        """Return how fast it moves a path from the points x, up (+1) or down (−1) an axis."""


@dataclass(frozen=True, eq=False)
class Jumps:
    """∫ (u(x + β(t, x, e)) − u(x)) γ(e) de. The compensator of integrable jumps is a `Drift`.

    Attributes:
        size: β, called as `size(x, t, e)` with both arrays of shape (n, d). None is β = e.
    """

    kernel: Kernel
    size: Callback | None = None
    component: int | None = None

    @property
    def constant(self) -> bool:
        return self.size is None

    @property
    def steady(self) -> bool:
        return self.size is None or is_unread(self.size.function, 0)

    def symbol(self, k: FloatArray) -> ComplexArray:
        return symbol_at(measure_of(self.kernel), k)

    def triplet(self, axis: int, sign: int, times: FloatArray, x: FloatArray) -> LevyTriplet:
        if self.size is None:
            return kernel_triplet(self.kernel, axis, sign)
        marks, rates = self.marks
        offsets = np.max([sign * self.sizes(t, x, marks)[:, :, axis] for t in times], axis=(0, 1))
        return LevyTriplet(offsets=offsets, rates=np.abs(rates), longest=float(offsets.max()))

    def sizes(self, t: float, x: FloatArray, marks: FloatArray) -> FloatArray:
        """Return β for every pair of a point (n, d) and a mark e (m, d), in shape (n, m, d)."""
        assert self.size
        sizes = self.size(np.repeat(x, len(marks), axis=0), t, np.tile(marks, (len(x), 1)))
        return sizes.reshape(len(x), *marks.shape)

    @cached_property
    def marks(self) -> tuple[FloatArray, FloatArray]:
        """Values of e, in shape (m, d), that reach into the tails, and the rate of each.

        On a line this is a Gauss rule. In more dimensions it is one along each axis in turn, with
        the other coordinates drawn at random.
        """
        dim, random, marks, rates = self.kernel.dim, np.random.default_rng(0), [], []
        for rate, law in measure_of(self.kernel).parts:
            for axis in range(dim):
                offsets, chances = law.marginal(axis)
                drawn = law.sample(len(offsets), random) if dim > 1 else np.empty((len(offsets), 1))
                drawn[:, axis] = offsets
                marks.append(drawn)
                rates.append(rate / dim * chances)
        kept = np.abs(np.concatenate(rates)) > _NEGLIGIBLE_SHARE * self.kernel.rate
        return np.concatenate(marks)[kept], np.concatenate(rates)[kept]


@lru_cache(maxsize=64)
def kernel_triplet(kernel: Kernel, axis: int, sign: int) -> LevyTriplet:
    """Return the jumps of a kernel, up (+1) or down (−1) an axis."""
    measure, total = measure_of(kernel), LevyTriplet()
    if singular := measure.singular:
        # Bennett's inequality: short jumps get no farther than the longest with their variance.
        radius = _SHORT_SHARE * singular.scale
        rate = sum(float(singular.moment(2, 0.0, radius, side)) for side in (-1, 0, 1)) / radius**2
        drift = sign * float(singular.drift(radius)) - rate * radius
        total = LevyTriplet(drift, 0.0, np.array([radius]), np.array([rate]), radius)
        measure = measure.beyond(radius)
    return total + parts_triplet(measure.parts, axis, sign)


def parts_triplet(parts: Parts, axis: int, sign: int) -> LevyTriplet:
    """Return the jumps of a sum of laws, each taken by its absolute value."""
    total = LevyTriplet()
    for rate, law in parts:
        offsets, chances = law.marginal(axis)
        longest = float((sign * law.extent()[axis]).max())
        total += LevyTriplet(0.0, 0.0, sign * offsets, np.abs(rate * chances), longest)
    return total


@dataclass(frozen=True, eq=False)
class Drift:
    """b·∇u."""

    coefficient: Coefficient
    component: int | None = None

    @classmethod
    def of(cls, given: Any, box: FloatArray, component: int | None) -> "Drift":
        shapes: set[tuple[int, ...]] = {(), (1,)} if len(box) == 1 else {(len(box),)}
        return cls(Coefficient.of(given, "drift", box, shapes), component)

    @property
    def constant(self) -> bool:
        return self.coefficient.constant

    @property
    def steady(self) -> bool:
        return self.coefficient.steady

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return b, in shape (n, d)."""
        return self.coefficient(t, x).reshape(x.shape)

    def symbol(self, k: FloatArray) -> ComplexArray:
        return np.asarray(1j * (k @ self(0.0, np.zeros((1, k.shape[1])))[0]))

    def triplet(self, axis: int, sign: int, times: FloatArray, x: FloatArray) -> LevyTriplet:
        values = self.coefficient.at_times(times, x).reshape(-1, x.shape[1])
        return LevyTriplet(drift=float((sign * values[:, axis]).max()))


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Σ D_ij ∂_i ∂_j u."""

    coefficient: Coefficient
    component: int | None = None

    @classmethod
    def of(cls, given: Any, box: FloatArray, component: int | None) -> "Diffusion":
        shapes: set[tuple[int, ...]] = {(), (len(box),), (len(box), len(box))}
        return cls(Coefficient.of(given, "diffusion", box, shapes), component)

    @property
    def constant(self) -> bool:
        return self.coefficient.constant

    @property
    def steady(self) -> bool:
        return self.coefficient.steady

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return D, in shape (n, d, d)."""
        at = x[:1] if self.coefficient.uniform else x
        matrices = diffusion_matrices(self.coefficient(t, at), t, at)
        return np.broadcast_to(matrices, (len(x), *matrices.shape[1:]))

    def symbol(self, k: FloatArray) -> ComplexArray:
        matrix = self(0.0, np.zeros((1, k.shape[1])))[0]
        return np.asarray(-((k @ matrix) * k).sum(axis=1), dtype=np.complex128)

    def triplet(self, axis: int, sign: int, times: FloatArray, x: FloatArray) -> LevyTriplet:
        values = self.coefficient.at_times(times, x)
        entries = values.diagonal(axis1=1, axis2=2) if values.ndim == 3 else values
        entries = entries[:, axis] if entries.ndim == 2 else entries
        if entries.min() < 0:
            for t in times.tolist():
                self(t, x)  # It raises, unless that is round-off.
        return LevyTriplet(diffusion=max(float(entries.max()), 0.0))


def check_coefficients(terms: Iterable[Term], box: FloatArray, t_end: float) -> None:
    """Call each drift and diffusion across the domain and the run, to raise their errors."""
    last = t_end if np.isfinite(t_end) else 1.0
    for term in terms:
        if isinstance(term, Drift | Diffusion):
            x = scattered(box, 1 if term.constant else _CHECKED_POINTS)
            for t in np.linspace(0.0, last, 1 if term.steady else _CHECKED_TIMES):
                if (size := float(np.abs(term(t, x)).max())) * last > _LARGEST_EFFECT:
                    name = type(term).__name__.lower()
                    raise InputError(
                        f"`{name}` reaches {size:.3g}, and over the run it would move paths out of "
                        "the range of floating point. Check its units, and those of `t_end`."
                    )


def compensator(jumps: Jumps) -> Drift | None:
    """Return the drift −∫ β γ de that takes the mean out of the jumps, if they are compensated."""
    measure = measure_of(jumps.kernel)
    if jumps.size is None:
        drift = measure.compensation
        return Drift(Coefficient(drift, drift.shape), jumps.component) if drift.any() else None
    if not measure.compensated_parts:
        return None
    shape = () if measure.dim == 1 else (measure.dim,)
    function = _CompensatorOnLine(jumps) if measure.dim == 1 else _CompensatorInSpace(jumps)
    source = Callback(function, "jump_size", shape)
    return Drift(Coefficient(source, shape, jumps.steady, derived=True), jumps.component)


def displacement(jumps: Jumps, t: float, axis: int = 0) -> Displacement:
    """Return β along an axis at the time t. The rest of e is that of a usual jump."""
    if (size := jumps.size) is None:
        return lambda x, e: e
    if jumps.kernel.dim == 1:
        return lambda x, e: size(x, t, e[:, None])[:, 0]
    marks, rates = jumps.marks
    usual, own = marks[rates.argmax()], np.arange(jumps.kernel.dim) == axis
    return lambda x, e: size(x, t, np.where(own, e[:, None], usual))[:, axis]


class _CompensatorOnLine:
    def __init__(self, jumps: Jumps) -> None:
        self._jumps = jumps

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        total, size = np.zeros(len(x)), displacement(self._jumps, t)
        for rate, law in measure_of(self._jumps.kernel).compensated_parts:
            assert isinstance(law, Product)
            total -= rate * DisplacedJumps(law.factors[0], size).mean(x[:, None])
        return total


class _CompensatorInSpace:
    def __init__(self, jumps: Jumps) -> None:
        measure = measure_of(jumps.kernel)
        count = max(round(_MEAN_NODES ** (1 / measure.dim)), _LEAST_PER_AXIS)
        rules = [
            (rate, *by_axis(law, lambda line: cubature.gauss(line, count), count))
            for rate, law in measure.compensated_parts
        ]
        self._jumps = jumps
        self._marks, self._rates = cubature.joined([(e, rate * p) for rate, e, p in rules])

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        groups = np.array_split(x, 1 + len(x) * len(self._marks) // _PAIRS)
        return -np.vstack([self._rates @ self._jumps.sizes(t, own, self._marks) for own in groups])
