"""The choice of method for the one-jump expectation, by kernel, mesh and rule."""

from adaptgrid.core.types import IntArray
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import LATTICE_DIM, Law, Product
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.standard import gaussian
from adaptgrid.operators.jumps.extension import NEAREST, Extension
from adaptgrid.operators.jumps.line import line_blocks
from adaptgrid.operators.jumps.precorrected_fft import precorrected_fft_blocks
from adaptgrid.operators.jumps.product import product_blocks
from adaptgrid.operators.jumps.sampled import sampled_blocks
from adaptgrid.operators.jumps.transition import Block
from adaptgrid.quadrature.rule import Rule, checked_nodes


def jump_blocks(
    kernel: Kernel,
    mesh: ProductMesh,
    rows: IntArray,
    rule: Rule | None,
    shares: int,
    extension: Extension = NEAREST,
) -> list[Block]:
    """Return blocks that add up to E[v(x + e)] at the nodes `rows`, for `shares` workers."""
    if rule is not None:
        return sampled_blocks(*checked_nodes(rule, kernel), mesh, rows, shares, extension)
    if kernel.dim == 1:
        return line_blocks(measure_of(kernel).line, mesh, rows, shares, extension)
    parts = [
        _blocks(law, rate / kernel.rate, mesh, rows, shares, extension)
        for rate, law in measure_of(kernel).parts
    ]
    return [block for part in parts for block in part]


def _blocks(
    law: Law, chance: float, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    if isinstance(law, Product):
        return product_blocks([(chance, law)], mesh, rows, shares, extension)
    assert isinstance(law, Radial | General)
    if law.dim <= LATTICE_DIM:
        return precorrected_fft_blocks(law, chance, mesh, rows, shares, extension)
    if isinstance(law, General):
        (offsets, chances), _ = law.few
        return sampled_blocks(offsets, chance * chances, mesh, rows, shares, extension)
    sigmas, weights, _ = law.gaussians
    terms = [
        (chance * weight, Product((measure_of(gaussian(sigma, 1.0)).line,) * law.dim))
        for sigma, weight in zip(sigmas, weights, strict=True)
    ]
    return product_blocks(terms, mesh, rows, shares, extension)
