"""The jump term of a non-integrable kernel on a line, by Galerkin's method.

Its matrix holds ∫ v(x) ∫ (u(x + e) − u(x)) γ(e) de dx for the functions of the mesh. Panels are
discontinuous, so for them this is a nonlocal interior penalty method.
"""

from functools import partial

import numpy as np

from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.methods.line_elements.galerkin.clusters import ClusterTree
from adaptgrid.methods.line_elements.galerkin.far_field import FarField
from adaptgrid.methods.line_elements.galerkin.galerkin import GalerkinOperator
from adaptgrid.methods.line_elements.galerkin.line_kernel import line_kernel
from adaptgrid.methods.line_elements.galerkin.near_field import NearField
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace

# Up to so many cells every pair of them is integrated, which is then quicker than a far field.
_FEW_CELLS = 300

# The most cells in a leaf of the cluster tree, which balances the near field against the far one.
_LEAF_CELLS = 16

# The terms of an expansion beyond a cell's, which leave an error of a few 1e-8.
_EXTRA_TERMS = 6


def fractional_operator(kernel: Kernel, space: GalerkinSpace) -> GalerkinOperator:
    """Return the jump term of a kernel of infinite rate."""
    basis, width = space.basis, float(np.ptp(space.model.box))
    jumps = line_kernel(measure_of(kernel), width, width if space.periodic else None)
    cells = len(basis.edges) - 1
    tree = ClusterTree.of(basis.edges, cells if cells <= _FEW_CELLS else _LEAF_CELLS)
    near_pairs, far_pairs = tree.partition(jumps, space.tested, periodic=space.periodic)
    near = NearField(jumps, basis, space.tested)
    near.add_same_cells()
    near.add_pairs(near_pairs)
    if space.walled:
        near.add_reflection()
    elif not space.periodic:
        near.add_beyond_ends()
    matrix, assemble = near.matrix(), partial(fractional_operator, kernel)
    if not len(far_pairs.lower):
        return GalerkinOperator(space, matrix, assemble)
    far = FarField.of(jumps, basis, tree, far_pairs, basis.terms + _EXTRA_TERMS)
    return GalerkinOperator(space, matrix - far.departures, assemble, far)
