"""The choice of method for the one-jump expectation, by kernel, mesh and rule."""

from collections.abc import Sequence

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.jumps.extension import NEAREST, Extension
from adaptgrid.integrals.jumps.line import line_blocks
from adaptgrid.integrals.jumps.precorrected_fft import precorrected_fft_blocks
from adaptgrid.integrals.jumps.product import product_blocks
from adaptgrid.integrals.jumps.sampled import sampled_blocks
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import LATTICE_DIM, Law, Product
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics.types import IntArray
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
    parts = [(rate / kernel.rate, law) for rate, law in measure_of(kernel).parts]
    return mixture_blocks(parts, mesh, rows, shares, extension)


def mixture_blocks(
    parts: Sequence[tuple[float, Law]],
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
    extension: Extension,
) -> list[Block]:
    """Return the same for a sum of laws with weights of either sign, whose sizes add up to 1."""
    return [block for part in parts for block in _blocks(*part, mesh, rows, shares, extension)]


def _blocks(
    weight: float, law: Law, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    if isinstance(law, Product):
        if law.dim == 1:
            assert weight == 1, "on a line, laws are merged into one"
            return line_blocks(law.factors[0], mesh, rows, shares, extension)
        return product_blocks([(weight, law)], mesh, rows, shares, extension)
    assert isinstance(law, Radial | General)
    if law.dim <= LATTICE_DIM:
        return precorrected_fft_blocks(law, weight, mesh, rows, shares, extension)
    if isinstance(law, General):
        (offsets, probabilities), _ = law.short_rule
        return sampled_blocks(offsets, weight * probabilities, mesh, rows, shares, extension)
    sigmas, factors, _ = law.gaussians
    terms = [
        (weight * factor, Product((measure_of(gaussian(sigma, 1.0)).line,) * law.dim))
        for sigma, factor in zip(sigmas, factors, strict=True)
    ]
    return product_blocks(terms, mesh, rows, shares, extension)
