"""The choice of method for the one-jump expectation, by kernel, mesh and rule."""

from adaptgrid.core.types import IntArray
from adaptgrid.expectation.line import line_blocks
from adaptgrid.expectation.operator import Block
from adaptgrid.expectation.product import product_blocks
from adaptgrid.expectation.sampled import sampled_blocks
from adaptgrid.grids.mesh import Mesh
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.parts import Product
from adaptgrid.quadrature.rule import Rule, checked_nodes


def jump_blocks(
    kernel: Kernel, mesh: Mesh, rows: IntArray, rule: Rule | None, shares: int
) -> list[Block]:
    """Return blocks that add up to E[v(x + e)] at the nodes `rows`, for `shares` workers."""
    if rule is not None:
        return sampled_blocks(*checked_nodes(rule, kernel), mesh, rows, shares)
    if kernel.dim == 1:
        return line_blocks(kernel._line, mesh, rows, shares)
    blocks = []
    for rate, law in kernel._parts:
        assert isinstance(law, Product)
        blocks += product_blocks(law, rate / kernel.rate, mesh, rows, shares)
    return blocks
