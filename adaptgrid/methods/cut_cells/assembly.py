"""From the jumps and the inputs of a problem to their operators on cut cells."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.degenerate_kernel import SmoothWeight
from adaptgrid.integrals.inputs.weights import fitted_weight
from adaptgrid.integrals.operator import (
    BlockDiagonal,
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.signed import SignedMeasure, weighted_measure
from adaptgrid.methods.cut_cells.lattice_convolution import LatticeConvolution, MeshConvolution
from adaptgrid.methods.cut_cells.mesh import CutCellMesh
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.linalg.krylov import arnoldi_exponential
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Convolution, Integral, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.system import System

# Arnoldi's method bounds a root mean square, so it gets this small share of the lattice's error.
_KRYLOV_SHARE = 1e-3

# It cannot do better than a few hundred units of round-off.
_LEAST_KRYLOV_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class Summand:
    """A measure w, and where the problem integrates against it.

    Attributes:
        input: The number of the input that it is part of, or None for the generator.
        component: The one that it acts on, or None for all.
    """

    measure: SignedMeasure
    input: int | None
    component: int | None


def summands_of(model: Model) -> list[Summand]:
    """Return the measures of the jumps, and of each `Convolution` and `JumpIntegral`."""
    jumps = [term for term in model.terms if isinstance(term, Jumps)]
    summands = [Summand(SignedMeasure.of(term.kernel), None, term.component) for term in jumps]
    for k, entry in enumerate(model.inputs):
        if isinstance(entry, Convolution):
            summands.append(Summand(jump_measure(entry), k, None))
        elif isinstance(entry, JumpIntegral):
            summands += [
                Summand(weighted_measure(term.kernel, entry.weight, "weight"), k, term.component)
                for term in jumps
            ]
    return [summand for summand in summands if summand.measure.parts]


def assemble(
    discretisation: Discretisation[CutCellMesh], convolutions: Mapping[Summand, LatticeConvolution]
) -> System:
    """Return the system on a mesh."""
    model = discretisation.model
    parts: dict[int | None, list[tuple[int | None, OperatorAt]]] = defaultdict(list)
    for summand, convolution in convolutions.items():
        operator = LatticeOperator(summand, convolution, discretisation)
        parts[summand.input].append((summand.component, at_all_times(operator)))
    inputs = []
    for k, (entry, integrand) in enumerate(zip(model.inputs, model.integrands, strict=True)):
        if isinstance(entry, Integral):
            parts[k].append((None, at_all_times(DomainIntegral(entry, discretisation))))
        inputs.append(InputOperator([TimeDependentSum(parts[k], model.components)], integrand))
    return System(discretisation, TimeDependentSum(parts[None], model.components), inputs)


class LatticeOperator(Operator):
    """∫ (v(x + e) − v(x)) w(e) de over the mesh, or a convolution.

    A jump off the mesh does not happen. That is the rule of `NoFlux`, and at the end of a margin it
    keeps constants. There a convolution takes v(x) for the values off the mesh, to the same end.

    Attributes:
        rough: Whether w is.
    """

    def __init__(
        self,
        summand: Summand,
        convolution: LatticeConvolution,
        discretisation: Discretisation[CutCellMesh],
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        self._convolution, self._mass = MeshConvolution(convolution, mesh), summand.measure.norm
        self._mesh, self._stopped, self._error = mesh, discretisation.given, convolution.error
        self.rough = convolution.rough
        entry = None if summand.input is None else model.inputs[summand.input]
        convolves, ones = isinstance(entry, Convolution), np.ones((len(mesh.points), 1))
        self._keeps_constants = not (convolves and isinstance(model.exterior, NoFlux))
        self._diagonal = np.zeros(ones.shape)
        if self._keeps_constants:
            self._diagonal = convolves * summand.measure.total - self._convolution(ones)

    def __call__(self, values: FloatArray) -> FloatArray:
        result = self._convolution(values) + self._diagonal * values
        result[self._stopped] = 0.0
        return result

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        if not np.isfinite(values).all():
            return values.copy()
        error = max(_KRYLOV_SHARE * self._error, _LEAST_KRYLOV_ERROR)
        return arnoldi_exponential(
            lambda v: self(v) / self.norm, values, self.norm * duration, error
        )

    def defects(self, values: FloatArray) -> FloatArray:
        """Return the largest `MeshConvolution.defects` on each patch, in shape (2, patches)."""
        largest = np.zeros((2, len(self._mesh.patches)))
        for column in values.T:
            defects = self._convolution.defects(column)
            if self._keeps_constants:
                defects -= self._mesh.at_probes(column) * self._defects_of_one
            largest = np.maximum(largest, np.abs(defects).max(axis=2))
        largest[:, self._stopped // self._mesh.grid.order**2] = 0.0
        return largest

    @cached_property
    def _defects_of_one(self) -> FloatArray:
        return self._convolution.defects(np.ones(len(self._diagonal)))

    @cached_property
    def norm(self) -> float:
        return self._mass + float(np.abs(self._diagonal).max())

    @cached_property
    def local_part(self) -> float:
        return float(self._diagonal.min())

    @property
    def remainder_norm(self) -> float:
        return self._mass


class DomainIntegral(Operator):
    """v ↦ ∫ K(x, y) v(y) dy over the part of the domain where the equation holds."""

    def __init__(self, entry: Integral, discretisation: Discretisation[CutCellMesh]) -> None:
        mesh, weight = discretisation.mesh, fitted_weight(entry, discretisation.model)
        self._inside = mesh.inside
        self._weights = mesh.weights[mesh.inside] * mesh.partition.widths.prod()
        self._smooth = weight if isinstance(weight, SmoothWeight) else None
        self._norm = self._smooth.norm if self._smooth else float(self._weights.sum())
        if self._smooth:
            self._back, self._into = (
                self._smooth.factors(k, mesh.points[mesh.inside]) for k in (0, 1)
            )
            self._margin = np.intersect1d(discretisation.moving, np.flatnonzero(~mesh.inside))
            self._beyond = self._smooth.beyond(mesh.points[self._margin])

    def __call__(self, values: FloatArray) -> FloatArray:
        masses, result = self._weights[:, None] * values[self._inside], np.zeros(values.shape)
        if self._smooth is None:
            return np.asarray(result + masses.sum(axis=0))
        (left, right), (first, second) = self._into, self._back
        moments = np.column_stack([((left.T * column) @ right).ravel() for column in masses.T])
        tables = (self._smooth.table @ moments).T.reshape(-1, first.shape[1], second.shape[1])
        result[self._inside] = ((first @ tables) * second).sum(axis=2).T
        if len(self._margin):
            result[self._margin] = self._beyond(moments)
        return result

    @property
    def norm(self) -> float:
        return self._norm


def convolution_defects(
    system: System, t: float, values: FloatArray, jump_time: float, forcing_time: float
) -> FloatArray | None:
    """Return the effects of `LatticeOperator.defects`, or None if no kernel is rough.

    A kernel's edge gives u weak singularities one radius from each curve. Where one of them clips
    the corner of a patch, no node sees it and the patch's series still decays.

    Args:
        jump_time: The time for which the errors of the generator add up.
        forcing_time: The same for those of the forcing's inputs.
    """
    effects = [jump_time * defects for defects in _defects(system.generator(t), values)]
    of_inputs = [
        _defects(entry.operators[0](t), entry.operand(t, system.mesh.points, values))
        for entry in system.input_operators
    ]
    if any(of_inputs):
        for defects, slope in zip(of_inputs, _input_slopes(system, t, values), strict=True):
            effects += [forcing_time * slope * each for each in defects]
    return np.sum(effects, axis=0) if effects else None


def _defects(operators: BlockDiagonal, values: FloatArray) -> list[FloatArray]:
    return [
        operator.defects(values if component is None else values[:, [component]])
        for component, operator in operators.summands
        if isinstance(operator, LatticeOperator) and operator.rough
    ]


def _input_slopes(system: System, t: float, values: FloatArray) -> list[float]:
    """Return the largest derivative of the forcing by each of its inputs."""
    model, free, inputs = system.model, system.free, system.inputs(t, values)
    assert inputs is not None
    x, u, inputs = system.mesh.points[free], values[free], inputs[free]
    slopes = model.input_jacobian(t, x, u, model.checked_forcing(t, x, u, inputs), inputs)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in model.input_shapes])
    return [float(np.abs(part).max()) for part in np.split(slopes, ends[:-1], axis=2)]
