"""From the terms and inputs of a problem with a non-integrable kernel to its system on a line."""

from functools import partial

import numpy as np

from adaptgrid.elements.assembly import distinct_components, in_time
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.methods.line_elements.assembly import input_operator, term_operator
from adaptgrid.methods.line_elements.galerkin.clusters import ClusterTree
from adaptgrid.methods.line_elements.galerkin.derivatives import (
    RestrictedOperator,
    drift_and_diffusion,
    gradient,
)
from adaptgrid.methods.line_elements.galerkin.far_field import FarField
from adaptgrid.methods.line_elements.galerkin.galerkin import GalerkinOperator
from adaptgrid.methods.line_elements.galerkin.line_kernel import line_kernel
from adaptgrid.methods.line_elements.galerkin.near_field import NearField
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace
from adaptgrid.methods.line_elements.galerkin.system import FractionalSystem, SidedSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.system import System

# Up to so many cells every pair of them is integrated, which is then quicker than a far field.
_FEW_CELLS = 300

# The most cells in a leaf of the cluster tree, which balances the near field against the far one.
_LEAF_CELLS = 16

# The terms of an expansion beyond a cell's, which leave an error of a few 1e-8.
_EXTRA_TERMS = 6


def fractional_operator(kernel: Kernel, space: GalerkinSpace) -> GalerkinOperator:
    """Return the jump term: ∫ v(x) ∫ (u(x + e) − u(x)) γ(e) de dx for the mesh's functions.

    Panels are discontinuous, so for them this is a nonlocal interior penalty method.
    """
    basis, width = space.basis, float(np.ptp(space.model.box))
    jumps = line_kernel(measure_of(kernel), width, width if space.periodic else None)
    cells = len(basis.edges) - 1
    tree = ClusterTree.of(basis.edges, cells if cells <= _FEW_CELLS else _LEAF_CELLS)
    near_pairs, far_pairs = tree.partition(jumps, space.tested, periodic=space.periodic)
    near = NearField(jumps, basis, space.tested)
    near.add_same_cells()
    near.add_pairs(near_pairs)
    if not space.periodic:
        near.add_reflection(closed := space.model.boundary.closed[0])
        near.add_beyond_ends(~closed)
    matrix, assemble = near.matrix(), partial(fractional_operator, kernel)
    if not len(far_pairs.lower):
        return GalerkinOperator(space, matrix, assemble)
    far = FarField.of(jumps, basis, tree, far_pairs, basis.terms + _EXTRA_TERMS)
    return GalerkinOperator(space, matrix - far.departures, assemble, far)


def fractional_system(discretisation: Discretisation[ProductMesh], accuracy: float) -> System:
    """Return the system, whose exponential has an error of up to `accuracy`."""
    model, space = discretisation.model, GalerkinSpace.of(discretisation)
    size, summands = model.components, list[tuple[int | None, OperatorAt]]()
    local = [term for term in model.terms if isinstance(term, Drift | Diffusion)]
    for term in model.terms:
        if isinstance(term, Jumps) and term.kernel.rate < np.inf:
            summands.append((term.component, term_operator(term, discretisation)))
        elif isinstance(term, Jumps):
            summands.append((term.component, at_all_times(fractional_operator(term.kernel, space))))
    with_sides = model.conservative or model.jump_rate < np.inf
    for component in range(size) if with_sides else distinct_components(model):
        own = [term for term in local if term.component in (None, component)]
        if own and with_sides:
            at = partial(RestrictedOperator, space=space, component=component or 0)
            summands.append((component, in_time(at, [*own, *model.boundary.robins])))
        elif own:
            summands.append((component, _local_operator(own, space)))
    inputs = [
        InputOperator([TimeDependentSum([(None, at_all_times(gradient(space)))], size)])
        if isinstance(entry, Gradient)
        else input_operator(entry, integrand, discretisation)
        for entry, integrand in zip(model.inputs, model.integrands, strict=True)
    ]
    sided = model.jump_rate < np.inf and (model.given or model.boundary.robins)
    kind = SidedSystem if sided else FractionalSystem
    return kind(discretisation, TimeDependentSum(summands, size), inputs, accuracy)


def _local_operator(terms: list[Drift | Diffusion], space: GalerkinSpace) -> OperatorAt:
    def coefficients(t: float, x: FloatArray) -> FloatArray:
        totals = np.zeros((2, len(x)))
        for term in terms:
            totals[int(isinstance(term, Diffusion))] += term(t, x).ravel()
        return totals

    def operator(t: float) -> Operator:
        return drift_and_diffusion(space, partial(coefficients, t))

    return in_time(operator, terms)
