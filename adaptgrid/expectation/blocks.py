"""The choice of method for the one-jump expectation, by kernel, mesh and rule."""

from adaptgrid.core.types import IntArray
from adaptgrid.expectation.line import line_blocks
from adaptgrid.expectation.operator import Block
from adaptgrid.grids.mesh import Mesh
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.quadrature.rule import Rule


def jump_blocks(
    kernel: Kernel, mesh: Mesh, rows: IntArray, rule: Rule | None, shares: int
) -> list[Block]:
    """Return blocks that add up to E[v(x + e)] at the nodes `rows`, for `shares` workers."""
    return line_blocks(kernel._line, mesh, rows, shares)
