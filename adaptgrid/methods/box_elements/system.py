"""The method of lines on product elements."""

from functools import lru_cache, partial

from adaptgrid.elements.assembly import distinct_components, in_time
from adaptgrid.elements.galerkin import Line
from adaptgrid.elements.smoothing import coefficients
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import InputOperator, Operator, TimeDependentSum, at_all_times
from adaptgrid.methods.box_elements.diagonalisation import FastDiagonalisation
from adaptgrid.methods.box_elements.iterative import IterativeLinearisation
from adaptgrid.methods.box_elements.local_terms import Axis, AxisProducts, local_operator
from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.methods.box_elements.subcell import SubcellCorrection
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.exteriors import Periodic
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.assembly import input_operator, term_operator
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System


class ProductSystem(System):
    """A system whose implicit equations are solved by iteration."""

    def __init__(
        self,
        discretisation: Discretisation[ProductElementMesh],
        correction: SubcellCorrection | None,
    ) -> None:
        self._correction = correction
        model, mesh = discretisation.model, discretisation.mesh
        periodic, self._elements = isinstance(model.exterior, Periodic), mesh
        self._axes = [
            Axis(Line(edges, mesh.grid.terms, periodic), within | (model.given is None))
            for edges, within in zip(mesh.edges, mesh.within, strict=True)
        ]
        jumps = [term for term in model.terms if isinstance(term, Jumps)]
        local = [term for term in model.terms if not isinstance(term, Jumps)]
        summands = [(term.component, term_operator(term, discretisation)) for term in jumps]
        summands += [
            (k, in_time(partial(_local, model, mesh, self._axes, k), local))
            for k in distinct_components(model)
        ]
        inputs = [
            self._gradient(model)
            if isinstance(entry, Gradient)
            else input_operator(entry, of, discretisation)
            for entry, of in zip(model.inputs, model.integrands, strict=True)
        ]
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)
        self._steady = all(term.steady for term in local if isinstance(term, Diffusion))
        self._diagonalisations = lru_cache(1)(partial(_diagonalisations, model, mesh, self._axes))

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        return super().slope(t, values) + self._corrections(t, values)

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        rates = super().time_derivative(times, path)
        for own, t, values in zip(rates, times, path, strict=True):
            own += self._corrections(t, values)
        return rates

    @property
    def is_linearised_exactly(self) -> bool:
        """No: a solve with `linearisation` is too rough for a steady state's conserved mass."""
        return False

    def linearisation(self, t: float, values: FloatArray) -> IterativeLinearisation:
        plain = super().linearisation(t, values)
        diagonalisations = self._diagonalisations(0.0 if self._steady else t)
        return IterativeLinearisation(
            **vars(plain), diagonalisations=diagonalisations, dim=self.model.dim
        )

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        assert isinstance(jacobian, IterativeLinearisation)
        return jacobian.preconditioner(shift)

    def _corrections(self, t: float, values: FloatArray) -> FloatArray | float:
        if self._correction is None:
            return 0.0
        return self._correction(t, values, self.inputs(t, values))[self.free]

    def _gradient(self, model: Model) -> InputOperator:
        slopes = (
            AxisProducts(self._elements, [(1.0, {k: axis.central})])
            for k, axis in enumerate(self._axes)
        )
        return InputOperator(
            [TimeDependentSum([(None, at_all_times(own))], model.components) for own in slopes]
        )


def _local(
    model: Model, mesh: ProductElementMesh, axes: list[Axis], component: int | None, t: float
) -> Operator:
    drift, diffusion = (
        coefficients(model, kind, component, t, mesh.points) for kind in (Drift, Diffusion)
    )
    return local_operator(mesh, axes, drift, diffusion)


def _diagonalisations(
    model: Model, mesh: ProductElementMesh, axes: list[Axis], t: float
) -> list[FastDiagonalisation]:
    distinct = [
        FastDiagonalisation(axes, coefficients(model, Diffusion, k, t, mesh.points))
        for k in distinct_components(model)
    ]
    return distinct * int(model.components // len(distinct))
