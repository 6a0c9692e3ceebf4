"""The errors in u that the convolutions with rough kernels leave, measured on each patch.

A kernel's edge gives u weak singularities one radius from each curve. Where one of them clips the
corner of a patch, no node sees it and the patch's series still decays.
"""

import numpy as np

from adaptgrid.integrals.operator import BlockDiagonal
from adaptgrid.methods.cut_cells.assembly import LatticeOperator
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.system import System


def convolution_defects(
    system: System, t: float, values: FloatArray, jump_time: float, forcing_time: float
) -> FloatArray | None:
    """Return the effects of `LatticeOperator.defects`, or None if no kernel is rough.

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
