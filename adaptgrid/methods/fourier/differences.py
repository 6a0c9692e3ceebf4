"""The constant terms as finite differences of high order, on the nodes of a Fourier mesh.

Ahead of a pulled front u is tiny and unstable. A transform would put there the round-off of the
largest value, which then grows; a stencil sees only the values nearby.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy import ndimage, special

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import Parts
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.methods.fourier.inputs import FourierInput, by_axes
from adaptgrid.methods.fourier.mesh import Field, FourierMesh
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.inputs import Convolution, Gradient, Input, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, LevyTriplet, Term

# Jumps that are rarer than this are left out. They would outrun a front only in a run far longer
# than any whose growth a margin can allow for.
_NEGLIGIBLE_TAIL = 1e-30

# The nodes of an interpolation. At this order it needs few more than a trigonometric one does.
_WIDTH = 24

_OFFSETS = np.arange(1 - _WIDTH // 2, 1 + _WIDTH // 2)

# The steepnesses that a leading edge may have, per width of the domain: up to the finest mesh's.
_STEEPNESSES = np.geomspace(1, 1e5, 100)

# A guard against overflow in the cumulant function.
_MAX_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Stencil:
    """The weights of the nodes from `first` on, counted from the one at which it is applied."""

    first: int
    weights: FloatArray

    @classmethod
    def of_rule(cls, offsets: FloatArray, masses: FloatArray) -> "Stencil":
        """Return the sum of the interpolant at `offsets`, in spacings, times the `masses`."""
        nodes, weights = _lagrange_weights(offsets)
        first = int(nodes.min())
        sums = np.bincount((nodes - first).ravel(), (masses[:, None] * weights).ravel())
        return cls(first, sums.astype(float))

    @classmethod
    def of_derivative(cls, order: int, spacing: float) -> "Stencil":
        """Return the central difference for the first or the second derivative."""
        half = _WIDTH // 2
        j = np.arange(1, half + 1)
        ahead = order * (-1.0) ** (j + 1) * special.comb(_WIDTH, half + j) / math.comb(_WIDTH, half)
        ahead /= (j * spacing) ** order
        centre = -2 * ahead.sum() if order == 2 else 0.0
        return cls(-half, np.concatenate([(-1) ** order * ahead[::-1], [centre], ahead]))

    def __add__(self, other: "Stencil") -> "Stencil":
        first = min(self.first, other.first)
        nodes = [own.first - first + np.arange(len(own.weights)) for own in (self, other)]
        sums = np.bincount(np.concatenate(nodes), np.append(self.weights, other.weights))
        return Stencil(first, sums.astype(float))

    def __call__(self, table: FloatArray, axis: int) -> FloatArray:
        """Return the stencil applied along an axis of a periodic table."""
        count, width = table.shape[axis], len(self.weights)
        padded = table.take(_wrapped(self.first, count + width - 1, count), axis)
        if table.size == count:
            return np.correlate(padded.ravel(), self.weights).reshape(table.shape)
        sums = ndimage.correlate1d(padded, self.weights, axis)
        return np.asarray(sums.take(np.arange(count) + width // 2, axis))


# Stencils that are applied in turn, each along its axis.
_Product = list[tuple[int, Stencil]]


class DifferenceSystem(FourierSystem):
    """The system whose constant terms, gradient and convolutions are applied with no transform."""

    spreads_round_off = False

    def __init__(
        self, discretisation: Discretisation[FourierMesh], maps: list[FourierInput]
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        pairs = zip(model.inputs, maps, strict=True)
        super().__init__(discretisation, [_local_map(*pair, mesh) for pair in pairs])
        terms = [(term.component, _products(term, mesh)) for term in model.terms]
        self._sums = [
            _merged(
                [product for own, products in terms if own in (None, k) for product in products]
            )
            for k in range(model.components)
        ]

    @staticmethod
    def takes(term: Term) -> bool:
        """Return whether a term is a sum of products of stencils along the axes."""
        if not isinstance(term, Jumps):
            return term.constant
        return term.kernel.rate < np.inf and _separable(measure_of(term.kernel).parts)

    def constant_terms(self, u: Field) -> FloatArray:
        columns = [_applied(own, self.mesh, u.values[:, k]) for k, own in enumerate(self._sums)]
        return np.hstack(columns) if len(columns) > 1 else columns[0]


class _StencilInput(FourierInput):
    """The same map as `multiplier`. A gradient has one sum of products for each axis."""

    spreads_round_off = False

    def __init__(
        self, multiplier: FourierInput, mesh: FourierMesh, sums: list[list[_Product]]
    ) -> None:
        super().__init__(multiplier.integrand, multiplier.norm, multiplier.total)
        self._mesh, self._sums = mesh, sums

    def __call__(self, operand: Field) -> FloatArray:
        return by_axes([_applied(products, self._mesh, operand.values) for products in self._sums])


def resample_locally(old: FourierMesh, values: FloatArray, new: FourierMesh) -> FloatArray:
    """Return the values at the nodes of another mesh on the same cell."""
    table = values.reshape(*old.shape, -1)
    for axis, x in enumerate(new.axes):
        nodes, weights = _lagrange_weights((x - old.axes[axis][0]) / old.spacings[axis])
        rows = np.moveaxis(table, axis, -1)
        sums = sum(
            rows.take(at, -1, mode="wrap") * w for at, w in zip(nodes.T, weights.T, strict=True)
        )
        table = np.moveaxis(np.asarray(sums), -1, axis)
    return np.ascontiguousarray(table).reshape(new.size, -1)


def leading_edge(model: Model, growth: float) -> FloatArray:
    """Return for each axis the s of the edge exp(−s x) that pulls a front, or 0 if there is none.

    It minimises the speed (ψ(s) + growth) / s, where ψ is the cumulant function of the terms.
    """
    x, times, found = model.box.T[:1], np.zeros(1), np.zeros(model.dim)
    for axis, width in enumerate(np.ptp(model.box, axis=1)):
        s, sides = _STEEPNESSES / width, []
        for sign in (-1, 1):
            own = sum((term.triplet(axis, sign, times, x) for term in model.terms), LevyTriplet())
            jumps = np.expm1(np.minimum(np.outer(s, own.offsets), _MAX_EXPONENT)) @ own.rates
            best = ((own.diffusion * s * s + jumps + growth) / s).argmin()
            sides += [s[best]] if 0 < best < len(s) - 1 else []
        found[axis] = min(sides, default=0.0)
    return found


def _local_map(entry: Input, multiplier: FourierInput, mesh: FourierMesh) -> FourierInput:
    """Return the map of an input by stencils, if it has such a form."""
    if isinstance(entry, Gradient):
        slopes = (Stencil.of_derivative(1, spacing) for spacing in mesh.spacings)
        return _StencilInput(multiplier, mesh, [[[pair]] for pair in enumerate(slopes)])
    if isinstance(entry, Convolution) and _separable(parts := jump_measure(entry).parts):
        return _StencilInput(multiplier, mesh, [_expectations(parts, mesh)])
    return multiplier


def _applied(products: list[_Product], mesh: FourierMesh, values: FloatArray) -> FloatArray:
    table, terms = values.reshape(*mesh.shape, -1), []
    for product in products:
        own = table
        for axis, stencil in product:
            own = stencil(own, axis)
        terms.append(own)
    return (reduce(np.add, terms) if terms else np.zeros(table.shape)).reshape(mesh.size, -1)


def _merged(products: list[_Product]) -> list[_Product]:
    """Return the same sum, with the stencils that act along the first axis alone added up."""
    single = [product for product in products if [axis for axis, _ in product] == [0]]
    others = [product for product in products if product not in single]
    return (
        [[(0, reduce(Stencil.__add__, (own[0][1] for own in single)))], *others]
        if single
        else others
    )


def _scaled(factor: float, product: _Product) -> _Product:
    (axis, first), *rest = product
    return [(axis, Stencil(first.first, factor * first.weights)), *rest]


def _separable(parts: Parts) -> bool:
    return all(isinstance(law, Product) for _, law in parts)


def _products(term: Term, mesh: FourierMesh) -> list[_Product]:
    if isinstance(term, Jumps):
        loss = Stencil(0, np.array([-term.kernel.rate]))
        return [*_expectations(measure_of(term.kernel).parts, mesh), [(0, loss)]]
    assert isinstance(term, Drift | Diffusion)
    coefficients, spacings, products = term(0.0, mesh.points[:1])[0], mesh.spacings, []
    for axes in zip(*np.nonzero(coefficients), strict=True):
        stencils = [(k, Stencil.of_derivative(axes.count(k), spacings[k])) for k in set(axes)]
        products.append(_scaled(float(coefficients[axes]), stencils))
    return products


def _expectations(parts: Parts, mesh: FourierMesh) -> list[_Product]:
    products = []
    for mass, law in parts:
        assert isinstance(law, Product)
        stencils = map(_expectation, law.factors, mesh.spacings)
        products.append(_scaled(mass, list(enumerate(stencils))))
    return products


def _expectation(line: PiecewiseDensity, spacing: float) -> Stencil:
    """Return the mean of the interpolant after a jump, by a Gauss rule between each two nodes."""
    low, high = line.extent(_NEGLIGIBLE_TAIL)
    cuts = spacing * np.arange(np.ceil(low / spacing), high / spacing)
    offsets, chances = line.split(cuts).rule()
    kept = (offsets > low) & (offsets < high)
    return Stencil.of_rule(offsets[kept] / spacing, chances[kept])


@lru_cache(maxsize=16)
def _wrapped(first: int, length: int, count: int) -> IntArray:
    return np.arange(first, first + length) % count


def _lagrange_weights(places: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return for each place, in spacings, the nodes around it and their weights (barycentric)."""
    cells = np.floor(places)
    gaps = (places - cells)[:, None] - _OFFSETS
    terms = (-1.0) ** _OFFSETS * special.comb(_WIDTH - 1, np.arange(_WIDTH))
    terms = terms / np.where(gaps == 0, 1e-100, gaps)
    return cells.astype(np.int64)[:, None] + _OFFSETS, terms / terms.sum(axis=1, keepdims=True)
