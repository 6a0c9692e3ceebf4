"""The further arguments of the forcing on sectors, by lumped L² projection."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from adaptgrid.integrals.inputs.degenerate_kernel import SmoothWeight
from adaptgrid.integrals.inputs.weights import fitted_weight
from adaptgrid.integrals.operator import InputOperator, TimeDependentSum, at_all_times
from adaptgrid.methods.sectors.assembly import LumpedMassOperator, drift_matrix, jump_matrix
from adaptgrid.methods.sectors.mesh import SectorMesh
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution, Input, Integral
from adaptgrid.problem.model import Model


def input_operators(
    model: Model, mesh: SectorMesh, potentials: Mapping[Input, Potential], error: float
) -> list[InputOperator]:
    """Return the operators of all inputs. Each convolution has its own of the `potentials`."""
    if not model.inputs:
        return []
    rows, ones, operators = _rows_without_apexes(mesh), np.ones(len(mesh.masses)), []
    for entry, integrand in zip(model.inputs, model.integrands, strict=True):
        matrices: list[FloatArray | sparse.csr_array]
        if isinstance(entry, Convolution):  # It is a jump term, plus the weight's integral times G.
            potential = potentials[entry]
            entries, nodes = jump_matrix(mesh, potential, error), np.arange(len(ones))
            entries[nodes, nodes] += mesh.masses * sum(a * law.total for a, law in potential.parts)
            matrices = [rows @ entries]
        elif isinstance(entry, Integral):
            matrices = [_integral_matrix(entry, model, mesh)]
        else:
            units = np.eye(2)[:, None] / mesh.layout.sectors.scale
            shape = mesh.rule.points.shape
            matrices = [rows @ drift_matrix(mesh, np.broadcast_to(unit, shape)) for unit in units]
        maps = (at_all_times(LumpedMassOperator(matrix, ones)) for matrix in matrices)
        operators.append(InputOperator([TimeDependentSum([(None, a)], 1) for a in maps], integrand))
    return operators


def _rows_without_apexes(mesh: SectorMesh) -> sparse.csr_array:
    """Return the division by the masses. An apex has none, and takes the mean of its neighbours."""
    count = len(mesh.masses)
    weights = sparse.lil_array(sparse.eye_array(count))
    for element in mesh.layout.elements:
        if not element.low and (apex := element.nodes[0, 0]) < count:
            weights[apex, apex], weights[apex, element.nodes[:, 1]] = 0.0, 1.0
    return sparse.csr_array(sparse.diags_array(1 / (weights @ mesh.masses)) @ weights)


def _integral_matrix(entry: Integral, model: Model, mesh: SectorMesh) -> FloatArray:
    rule, weight = mesh.rule, fitted_weight(entry, model)
    masses = mesh.layout.sectors.scale**2 * (rule.weights @ rule.values)
    if not isinstance(weight, SmoothWeight):
        return np.tile(masses, (len(mesh.masses), 1))
    columns, matrix = np.flatnonzero(masses), np.zeros((len(mesh.masses), len(masses)))
    x, y = mesh.points[mesh.inside], mesh.points[columns].clip(*mesh.box.T)
    back, into = (
        np.einsum("ni,nj->nij", *weight.factors(k, points)).reshape(len(points), -1)
        for k, points in enumerate((x, y))
    )
    matrix[:, columns] = back @ (weight.table @ into.T) * masses[columns]
    return matrix
