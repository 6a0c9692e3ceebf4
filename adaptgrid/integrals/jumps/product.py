"""The one-jump expectation in d dimensions for jumps with independent coordinates."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.jumps.axiswise import AxisMap, jump_map, tensor_blocks
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.factorised import Factorisation
from adaptgrid.integrals.jumps.low_rank import expansion, low_rank_blocks
from adaptgrid.integrals.jumps.precorrected_fft import precorrected_fft_blocks
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.integrals.jumps.weights import jump_matrix
from adaptgrid.kernels.laws import LATTICE_DIM, Product
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.executors import worthwhile
from adaptgrid.numerics.types import FloatArray, IntArray

#: The most coordinates along an axis of a sparse grid, where the axis needs a full matrix.
MAX_AXIS = 8_000

# Costs are counted in the multiplications of a `Factorisation`. An entry of an axis's matrix costs
# this, spread over the dozen applications that it serves at least.
_ENTRY_COST = 50

# The cost of a multiplication within a product of full matrices.
_DENSE_COST = 0.25

# The cost of the precorrected FFT for each node of the mesh.
_FFT_NODE_COST = 2_000

# Its cost on the smallest lattice, whatever the mesh.
_FFT_FIXED_COST = 2e8

# A low rank is looked for from this cost on, which repays the search.
_LOW_RANK_FROM = 1e7

# The largest table of the low-rank method: 64 MB.
_MAX_TABLE = 2**23

# The most dimensions in which such a table can fit, at ranks of about 50.
_LOW_RANK_DIM = 4


def product_blocks(
    terms: Sequence[tuple[float, Product]],
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
    extension: Extension,
) -> list[Block]:
    """Return blocks for a weighted sum of expectations, by the cheapest way for each."""
    if isinstance(mesh, TensorMesh):
        maps = [(weight, partial(_axis_map, law, mesh, extension)) for weight, law in terms]
        return tensor_blocks(maps, mesh, rows, shares)
    plan = Factorisation(mesh.indices, rows)
    return [
        block
        for term in terms
        for block in _sparse_blocks(*term, plan, mesh, rows, shares, extension)
    ]


def _axis_map(
    law: Product, mesh: ProductMesh, extension: Extension, axis: int, x: FloatArray
) -> AxisMap:
    return jump_map(*extension.along(axis, law.factors[axis], mesh.bases[axis]), x)


def _sparse_blocks(
    weight: float,
    law: Product,
    plan: Factorisation,
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
    extension: Extension,
) -> list[Block]:
    pairs = [extension.along(k, line, mesh.bases[k]) for k, line in enumerate(law.factors)]
    lengths = np.array([len(basis.nodes) for basis in mesh.bases])
    cost = plan.work + _ENTRY_COST * lengths @ lengths
    if law.dim <= _LOW_RANK_DIM and cost > _LOW_RANK_FROM:
        found = [expansion(line, *basis.nodes[[0, -1]].tolist()) for line, basis in pairs]
        axes = [axis for axis in found if axis]
        if len(axes) == law.dim:
            tables = np.cumprod([axis.rank for axis in axes[::-1]])[::-1]
            work = 2 * float(tables @ [len(labels) for labels in plan.sources.labels])
            if _DENSE_COST * work < cost and tables[0] < _MAX_TABLE:
                bases, shares = (
                    [basis for _, basis in pairs],
                    worthwhile(shares, _DENSE_COST * work),
                )
                return low_rank_blocks(axes, bases, weight, mesh.indices, rows, shares)
    too_long = lengths.max() > MAX_AXIS
    fft_cost = _FFT_FIXED_COST + _FFT_NODE_COST * len(mesh.points)
    if law.dim <= LATTICE_DIM and (too_long or cost > fft_cost):
        return precorrected_fft_blocks(law, weight, mesh, rows, shares, extension)
    if too_long:
        raise InputError(
            f"the grid has {lengths.max():,} coordinates along one axis, and the limit in "
            f"{law.dim} dimensions is {MAX_AXIS:,}. Lower `max_level`."
        )
    matrices = [jump_matrix(line, basis, basis.nodes) for line, basis in pairs]
    matrices[0] *= weight
    return plan.blocks(matrices, shares)
