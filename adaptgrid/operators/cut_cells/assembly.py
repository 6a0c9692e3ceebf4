"""From the jumps and the inputs of a problem to their operators on cut cells."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.cut_cells.mesh import CutCellMesh
from adaptgrid.kernels.signed import SignedMeasure, weighted_measure
from adaptgrid.operators.cut_cells.domain_integral import DomainIntegral
from adaptgrid.operators.cut_cells.lattice_convolution import LatticeConvolution, MeshConvolution
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.operator import Operator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.system import InputOperator, System
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Convolution, Integral, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps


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
        operator = _LatticeOperator(summand, convolution, discretisation)
        parts[summand.input].append((summand.component, at_all_times(operator)))
    inputs = []
    for k, (entry, integrand) in enumerate(zip(model.inputs, model.integrands, strict=True)):
        if isinstance(entry, Integral):
            parts[k].append((None, at_all_times(DomainIntegral(entry, discretisation))))
        inputs.append(InputOperator([TimeDependentSum(parts[k], model.components)], integrand))
    return System(discretisation, TimeDependentSum(parts[None], model.components), inputs)


class _LatticeOperator(Operator):
    """∫ (v(x + e) − v(x)) w(e) de over the mesh, or a convolution.

    A jump off the mesh does not happen. That is the rule of `NoFlux`, and at the end of a margin it
    keeps constants. There a convolution takes v(x) for the values off the mesh, to the same end.
    """

    def __init__(
        self,
        summand: Summand,
        convolution: LatticeConvolution,
        discretisation: Discretisation[CutCellMesh],
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        self._convolution, self._mass = MeshConvolution(convolution, mesh), summand.measure.norm
        self._stopped, self._diagonal = discretisation.given, np.zeros((len(mesh.points), 1))
        convolves = summand.input is not None and isinstance(
            model.inputs[summand.input], Convolution
        )
        if not (convolves and isinstance(model.exterior, NoFlux)):
            self._diagonal = convolves * summand.measure.total - self._convolution(
                self._diagonal + 1
            )

    def __call__(self, values: FloatArray) -> FloatArray:
        result = self._convolution(values) + self._diagonal * values
        result[self._stopped] = 0.0
        return result

    @cached_property
    def norm(self) -> float:
        return self._mass + float(np.abs(self._diagonal).max())

    @cached_property
    def local_part(self) -> float:
        return float(self._diagonal.min())

    @property
    def remainder_norm(self) -> float:
        return self._mass
