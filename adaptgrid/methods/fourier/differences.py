"""The constant terms as finite differences of high order, on the nodes of a Fourier mesh.

Ahead of a pulled front u is tiny and unstable. A transform would put there the round-off of the
largest value, which then grows; a stencil sees only the values nearby.
"""

from functools import reduce

import numpy as np

from adaptgrid.grids.stencils import Stencil
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import Parts
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.methods.fourier.field import Field
from adaptgrid.methods.fourier.inputs import FourierInput, by_axes
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution, Gradient, Input, jump_measure
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term

# Jumps that are rarer than this are left out. They would outrun a front only in a run far longer
# than any whose growth a margin can allow for.
_NEGLIGIBLE_TAIL = 1e-30

#: Stencils that are applied in turn, each along its axis.
_Product = list[tuple[int, Stencil]]


class DifferenceSystem(FourierSystem):
    """The system whose constant terms, gradient and convolutions are applied with no transform."""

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
