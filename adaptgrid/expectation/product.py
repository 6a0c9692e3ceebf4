"""The one-jump expectation in d dimensions for a jump with independent coordinates."""

from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.expectation.axiswise import AxisMap, jump_map, tensor_blocks
from adaptgrid.expectation.factorised import Factorisation
from adaptgrid.expectation.operator import Block
from adaptgrid.expectation.weights import jump_matrix
from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.kernels.parts import Product


def product_blocks(
    law: Product, chance: float, mesh: Mesh, rows: IntArray, shares: int
) -> list[Block]:
    """Return blocks for `chance` times the expectation, which is exact for the interpolant."""
    if isinstance(mesh, TensorMesh):

        def build(axis: int, x: FloatArray) -> AxisMap:
            return jump_map(law.factors[axis], mesh.bases[axis], x)

        return tensor_blocks([(chance, build)], mesh, rows, shares)
    matrices = [
        jump_matrix(line, basis, basis.nodes)
        for line, basis in zip(law.factors, mesh.bases, strict=True)
    ]
    matrices[0] *= chance
    return Factorisation(mesh.indices, rows).blocks(matrices, shares)
