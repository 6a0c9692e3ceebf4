"""The one-jump expectation by a quadrature rule: the interpolant, sampled at every x + e."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol, cast

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.jumps.axiswise import AxisMap, tensor_blocks
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.factorised import Factorisation
from adaptgrid.integrals.jumps.transition import Block, Matrix
from adaptgrid.integrals.jumps.weights import line_basis, rule_matrix
from adaptgrid.integrals.operator import QUICKER_DENSE
from adaptgrid.numerics.executors import worthwhile
from adaptgrid.numerics.types import FloatArray, IntArray, Sampler

# Up to so many samples, a mesh of one dimension keeps their weights in a matrix.
_CACHED = 500_000

# The samples at a time, so that their points take a few megabytes.
_BATCH = 2**18

# The cost of a sample, in the vectorised multiplications of a `Factorisation`.
_SAMPLE_COST = 500

# Its multiplications, as they count against the overhead of a worker.
_SAMPLE_WORK = 100

# The most nodes on an axis that is given a full matrix: 200 MB.
_LONGEST_AXIS = 5_000

# A rule is a product if its masses differ from one by no more than round-off.
_PRODUCT_MISFIT = 1e-14

_Factors = list[tuple[FloatArray, FloatArray]]


class _MeshFunctions(Protocol):
    def combine(self, coefficients: FloatArray, /) -> Sampler:
        """Return the sums of the functions with `coefficients` of shape (functions, m)."""


def sampled_blocks(
    offsets: FloatArray,
    masses: FloatArray,
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
    extension: Extension,
) -> list[Block]:
    """Return blocks for Σ mass · v(x + offset). The offsets have shape (n, d)."""
    samples, offsets = len(rows) * len(offsets), extension.offsets(offsets)
    functions: _MeshFunctions
    if len(mesh.bases) == 1:
        functions = basis = line_basis(mesh)
        if samples <= _CACHED:
            matrix = rule_matrix(
                extension.basis(0, basis), mesh.points[rows, 0], offsets[:, 0], masses
            )
            return [
                Block(
                    rows, Matrix(matrix.toarray() if len(mesh.points) < QUICKER_DENSE else matrix)
                )
            ]
    else:
        factors = _factors(offsets, masses)
        bases = [extension.basis(axis, basis) for axis, basis in enumerate(mesh.bases)]
        if isinstance(mesh, TensorMesh):
            terms = [(1.0, factors)] if factors else _by_column(offsets, masses)
            maps = [(weight, partial(_axis_map, bases, term)) for weight, term in terms]
            return tensor_blocks(maps, mesh, rows, shares)
        if factors:
            plan, longest = Factorisation(mesh.indices, rows), max(len(b.nodes) for b in bases)
            if plan.work < _SAMPLE_COST * samples and longest < _LONGEST_AXIS:
                pairs = zip(bases, factors, strict=True)
                return plan.blocks(
                    [rule_matrix(b, b.nodes, *f).toarray() for b, f in pairs], shares
                )
        # An interpolant of no columns holds the mesh's functions, and pickles without the mesh.
        functions = cast(_MeshFunctions, mesh.interpolant(np.empty((len(mesh.points), 0))))
    parts = np.array_split(rows, min(worthwhile(shares, _SAMPLE_WORK * samples), len(rows)))
    return [
        Block(part, _SampledSum(functions, mesh.points[part], offsets, masses, extension))
        for part in parts
    ]


def _factors(offsets: FloatArray, masses: FloatArray) -> _Factors | None:
    """Return the rule of each axis if the rule is their product."""
    axes = [np.unique(column, return_inverse=True) for column in offsets.T]
    if math.prod(len(nodes) for nodes, _ in axes) != len(offsets):
        return None
    if len(np.unique(offsets, axis=0)) != len(offsets) or not masses.sum():
        return None
    weights = [np.bincount(index, masses).astype(float) for _, index in axes]
    weights[1:] = [w / masses.sum() for w in weights[1:]]
    product = reduce(np.multiply, (w[index] for w, (_, index) in zip(weights, axes, strict=True)))
    if np.abs(product - masses).sum() > _PRODUCT_MISFIT:
        return None
    return [(nodes, w) for (nodes, _), w in zip(axes, weights, strict=True)]


def _by_column(offsets: FloatArray, masses: FloatArray) -> list[tuple[float, _Factors]]:
    """Return any rule as a sum of products: one for each line of offsets along the first axis."""
    others, line = np.unique(offsets[:, 1:], axis=0, return_inverse=True)
    members = np.split(np.argsort(line.ravel()), np.cumsum(np.bincount(line.ravel()))[:-1])
    return [
        (1.0, [(offsets[rows, 0], masses[rows]), *((e[None], np.ones(1)) for e in other)])
        for other, rows in zip(others, members, strict=True)
    ]


def _axis_map(bases: list[Basis], factors: _Factors, axis: int, x: FloatArray) -> AxisMap:
    return Matrix(rule_matrix(bases[axis], x, *factors[axis]))


@dataclass(frozen=True, eq=False)
class _SampledSum:
    functions: _MeshFunctions
    x: FloatArray
    offsets: FloatArray
    masses: FloatArray
    extension: Extension

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        v = self.functions.combine(coefficients)
        out = np.empty((len(self.x), coefficients.shape[1]))
        size = max(1, _BATCH // (len(self.offsets) * out.shape[1]))
        for start in range(0, len(out), size):
            x = self.x[start : start + size]
            values = self.extension.sample(v, (x[:, None] + self.offsets).reshape(-1, x.shape[1]))
            out[start : start + size] = self.masses @ values.reshape(len(x), -1, out.shape[1])
        return out
