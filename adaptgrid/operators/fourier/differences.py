"""The constant terms as finite differences of high order, on the nodes of a Fourier mesh.

Ahead of a pulled front u is tiny and unstable. A transform would put there the round-off of the
largest value, which then grows; a stencil sees only the values nearby.
"""

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fourier.mesh import FourierMesh
from adaptgrid.grids.fourier.stencils import Stencil
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.fourier.inputs import FourierInput
from adaptgrid.operators.fourier.multipliers import columns_of
from adaptgrid.operators.fourier.system import Evaluation, FourierSystem
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term

# Jumps that are rarer than this are left out. They would outrun a front only in a run far longer
# than any whose growth a margin can allow for.
_NEGLIGIBLE_TAIL = 1e-30

#: A factor, and the stencils that are applied in turn, each along its axis.
_Product = tuple[float, list[tuple[int, Stencil]]]


class DifferenceSystem(FourierSystem):
    """The system whose constant terms are applied without a transform."""

    def __init__(
        self, discretisation: Discretisation[FourierMesh], maps: list[FourierInput]
    ) -> None:
        super().__init__(discretisation, maps)
        self._products = [
            (columns_of(term), product)
            for term in self.model.terms
            for product in _products(term, self.mesh)
        ]

    @staticmethod
    def takes(term: Term) -> bool:
        """Return whether a term is a sum of products of stencils along the axes."""
        if not isinstance(term, Jumps):
            return term.constant
        measure = measure_of(term.kernel)
        return measure.rate < np.inf and all(isinstance(law, Product) for _, law in measure.parts)

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        if self.maps:
            return super().slope(t, values)
        return self._generator(values) + self.forcing(t, values, None)

    def slope_of(self, evaluation: Evaluation) -> FloatArray:
        return self._generator(evaluation.values) + evaluation.forcing

    def _generator(self, values: FloatArray) -> FloatArray:
        table = values.reshape(*self.mesh.shape, -1)
        total = np.zeros(table.shape)
        for columns, (factor, stencils) in self._products:
            own = table[..., columns]
            for axis, stencil in stencils:
                own = stencil(own, axis)
            total[..., columns] += factor * own
        return total.reshape(values.shape)


def _products(term: Term, mesh: FourierMesh) -> list[_Product]:
    spacings, products = mesh.spacings.tolist(), list[_Product]()
    if isinstance(term, Jumps):
        for rate, law in measure_of(term.kernel).parts:
            assert isinstance(law, Product)
            products.append((rate, list(enumerate(map(_expectation, law.factors, spacings)))))
        return [*products, (-term.kernel.rate, [])]
    assert isinstance(term, Drift | Diffusion)
    coefficients = term(0.0, mesh.points[:1])[0]
    for axes in zip(*np.nonzero(coefficients), strict=True):
        stencils = [(k, Stencil.of_derivative(axes.count(k), spacings[k])) for k in set(axes)]
        products.append((float(coefficients[axes]), stencils))
    return products


def _expectation(line: PiecewiseDensity, spacing: float) -> Stencil:
    """Return the mean of the interpolant after a jump, by a Gauss rule between each two nodes."""
    low, high = line.extent(_NEGLIGIBLE_TAIL)
    cuts = spacing * np.arange(np.ceil(low / spacing), high / spacing)
    offsets, chances = line.split(cuts).rule()
    kept = (offsets > low) & (offsets < high)
    return Stencil.of_rule(offsets[kept] / spacing, chances[kept])
