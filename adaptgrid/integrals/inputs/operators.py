"""`Convolution` and `Integral` as operators on a mesh of product functions."""

from abc import abstractmethod
from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh, Discretisation
from adaptgrid.integrals.inputs.degenerate_kernel import DegenerateKernel
from adaptgrid.integrals.inputs.moments import PartialSums, Total
from adaptgrid.integrals.inputs.product_integration import LineWeight, ProductIntegration
from adaptgrid.integrals.inputs.projection import ProjectedInput, has_moving_break
from adaptgrid.integrals.inputs.weights import fitted_weight, limit_shape, limits_at
from adaptgrid.integrals.jumps.blocks import line_weights, mixture_blocks
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.jumps.transition import BlockSum
from adaptgrid.integrals.jumps.weights import line_basis
from adaptgrid.integrals.operator import (
    MAX_DENSE,
    QUICKER_DENSE,
    InputOperator,
    Operator,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.executors import capacity
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Convolution, Integral, jump_measure
from adaptgrid.problem.model import Model

# Refinement asks again and again at the nodes and at its probes; so many sets of points are kept.
_KEPT_POINT_SETS = 4

# A convolution on panels has a full matrix up to so many nodes, updated from the last mesh.
_CONVOLUTION_MATRIX_NODES = 1_200

# G is tried at so many points of the domain. None is on a face, where it may well have a pole.
_TRIAL_POINTS = 16


def integral_input(
    entry: Convolution | Integral,
    integrand: Callback | None,
    discretisation: Discretisation[ProductMesh],
) -> InputOperator:
    """Return the input that applies the integral to `integrand`, or else to u."""
    operator: Operator
    if isinstance(entry, Convolution):
        operator = ConvolutionOperator(entry, discretisation)
    else:
        operator = IntegralOperator(entry, discretisation)
    model, mesh = discretisation.model, discretisation.mesh
    if integrand and getattr(entry, "limits", None) is None:
        _check_defined(integrand, model)
    operators = [TimeDependentSum([(None, at_all_times(operator))], model.components)]
    if integrand and isinstance(mesh, DiscontinuousMesh) and has_moving_break(integrand, model):
        return ProjectedInput(operators, integrand, mesh=mesh)
    return InputOperator(operators, integrand)


@lru_cache(maxsize=8)
def _check_defined(integrand: Callback, model: Model) -> None:
    """Refuse a G that is not finite at the start, which would otherwise look like a blow-up."""
    x = scattered(model.box, _TRIAL_POINTS)
    x = x[model.contains(x)]
    integrand(x, 0.0, model.initial(x))


class _InputIntegral(Operator):
    """An integral operator, which has no local part. On a line it can be held as a matrix."""

    def __init__(self, discretisation: Discretisation[ProductMesh]) -> None:
        self._discretisation, self._mesh = discretisation, discretisation.mesh

    def __call__(self, values: FloatArray) -> FloatArray:
        small = self.has_matrix and len(values) <= self._matrix_nodes
        # G may be undefined at nodes that the integral does not reach.
        if small and self._discretisation.executor is None and np.isfinite(values).all():
            return self.matrix @ values
        return self._apply(values)

    @property
    def _matrix_nodes(self) -> int:
        return QUICKER_DENSE

    @abstractmethod
    def _apply(self, values: FloatArray) -> FloatArray:
        """Return the product with no use of `matrix`."""

    @property
    def has_matrix(self) -> bool:
        nodes, dim = self._mesh.points.shape
        return bool(dim == 1 and nodes <= MAX_DENSE)

    @cached_property
    def matrix(self) -> FloatArray:
        return self._apply(np.eye(len(self._mesh.points)))


class ConvolutionOperator(_InputIntegral):
    """v ↦ ∫ w(x − y) v(y) dy, by the methods of the jump term."""

    def __init__(self, entry: Convolution, discretisation: Discretisation[ProductMesh]) -> None:
        super().__init__(discretisation)
        self._measure: SignedMeasure = jump_measure(entry)

    def _apply(self, values: FloatArray) -> FloatArray:
        return self.norm * self._sum(values)

    @property
    def norm(self) -> float:
        return self._measure.norm

    @cached_property
    def matrix(self) -> FloatArray:
        x, setting = self._mesh.points[:, 0], self._discretisation
        entries, rows = np.zeros((len(x), len(x))), setting.moving
        if self.norm:
            line, extension = self._measure.line, extension_of(setting.model)
            entries[rows] = self.norm * line_weights(line, self._mesh, x[rows], extension)
        # On a sparse grid the functions are hierarchical, and the values are not their factors.
        nodal = self._mesh.coefficients(self._mesh.points) is self._mesh.points
        return entries if nodal else entries @ self._mesh.coefficients(np.eye(len(x)))

    @property
    def _matrix_nodes(self) -> int:
        return (
            _CONVOLUTION_MATRIX_NODES
            if isinstance(self._mesh, DiscontinuousMesh)
            else QUICKER_DENSE
        )

    @cached_property
    def _sum(self) -> BlockSum:
        setting = self._discretisation
        shares, extension = capacity(setting.executor), extension_of(setting.model)
        parts = [(mass / self.norm, law) for mass, law in self._measure.parts]
        blocks = mixture_blocks(parts, self._mesh, setting.moving, shares, extension)
        return BlockSum(self._mesh, blocks, setting.executor)


class IntegralOperator(_InputIntegral):
    """v ↦ ∫ K(x, y) v(y) dy over the domain, or between limits in it. x may lie outside."""

    def __init__(self, entry: Integral, discretisation: Discretisation[ProductMesh]) -> None:
        super().__init__(discretisation)
        self._entry, self._model, self._rows = entry, discretisation.model, discretisation.moving
        self._weight = fitted_weight(entry, self._model)
        self._by_points: dict[bytes, PartialSums | ProductIntegration] = {}

    def _apply(self, values: FloatArray) -> FloatArray:
        result = np.zeros(values.shape)
        result[self._rows] = self._at_nodes(self._coefficients(values))
        return result

    @property
    def norm(self) -> float:
        return self._at_nodes.norm

    def between_nodes(self, values: FloatArray) -> Sampler | None:
        """Return the integral as a function of x, unless its nodal values hold all its detail."""
        plain = self._weight is None and limit_shape(self._entry, self._model).plain
        # Probing a costly weight between the nodes would take far longer than the steps.
        costly = isinstance(self._weight, LineWeight) and self._weight.costly
        if plain or costly or isinstance(self._at_nodes, DegenerateKernel):
            return None
        coefficients = self._coefficients(values)
        return lambda x: self._on_line(x[:, 0])(coefficients)

    @cached_property
    def _at_nodes(self) -> Total | PartialSums | ProductIntegration | DegenerateKernel:
        if self._weight is None and self._entry.limits is None:
            return Total(self._mesh, self._model.box)
        if self._weight is None or isinstance(self._weight, LineWeight):
            return self._on_line(self._mesh.points[self._rows, 0])
        return DegenerateKernel(self._weight, self._mesh, self._rows)

    def _on_line(self, x: FloatArray) -> PartialSums | ProductIntegration:
        key, kept = x.tobytes(), self._by_points
        if (found := kept.pop(key, None)) is None:
            basis, limits = line_basis(self._mesh), limits_at(self._entry, self._model.box, x)
            if isinstance(self._weight, LineWeight):
                found = ProductIntegration(self._weight, basis, x, limits)
            else:
                found = PartialSums(basis, *limits)
        kept[key] = found
        if len(kept) > _KEPT_POINT_SETS:
            del kept[next(iter(kept))]
        return found

    def _coefficients(self, values: FloatArray) -> FloatArray:
        """G need not be defined outside the domain, unless the mesh's stencils reach there."""
        mesh = self._mesh
        if not isinstance(mesh, TensorMesh) or mesh.region.broken:
            values = np.where(mesh.inside[:, None], values, 0.0)
        return mesh.coefficients(values)
