"""The one-jump expectation in two and three dimensions for any kernel, relayed by lattices.

A lattice is the mesh's own if that is uniform. Otherwise it has several times the mesh's nodes, so
that its error falls with the mesh's. Fat tails are cut into rings, each with a coarser lattice, and
the part of a kernel that is too narrow for any lattice is sampled.
"""

import math
from functools import lru_cache

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor.mesh import TensorMesh
from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.general import quantiles
from adaptgrid.kernels.laws import Law
from adaptgrid.operators.jumps.extension import Extension, ZeroExtension
from adaptgrid.operators.jumps.fft_convolution import Stencil, convolution_block
from adaptgrid.operators.jumps.sampled import sampled_blocks
from adaptgrid.operators.jumps.transition import Block
from adaptgrid.parallel.executors import worthwhile

_FEWEST = {2: 192**2, 3: 56**3}  # lattice nodes
_MOST = 2**24
_MOST_FOR_KERNEL = 2**21  # if it is the kernel, and not the mesh, that asks for them
_CELLS = 5, 10  # across the bulk of the kernel, on a coarse mesh and on a fine one
_NODE_COST = 50  # multiplications for a lattice node, in one application
_WIDENING = 4  # from one ring to the next

# The rings end at this many widths of the mesh, which all longer jumps leave; or at this many
# periods, past which a smooth tail wraps to a constant within about 1e-9 of its mass.
_HULLS, _PERIODS = 4, 32

# A rule as fine as the lattice leaves noise of 1e-4 in a stencil, which smooth data do not see but
# a wall does. There the rule is up to this many times finer, within about so many nodes.
_WALL_REFINEMENT, _WALL_RULE_NODES = 8, 500_000


def precorrected_fft_blocks(
    law: Law, chance: float, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    """Return blocks for `chance` times the expectation."""
    inside, x = mesh.points[mesh.inside], mesh.points[rows]
    low, high = inside.min(axis=0), inside.max(axis=0)
    marks = np.array(
        [quantiles(*law.marginal(k), [1e-14, 0.05, 0.95, 1 - 1e-14]) for k in range(law.dim)]
    )
    spread, width = marks[:, 2] - marks[:, 1], marks[:, 3] - marks[:, 0]
    farthest = float(np.linalg.norm(np.abs(marks).max(axis=1)))
    radius = max((high - low).max() / 2, 4 * np.linalg.norm(np.abs(marks[:, 1:3]).max(axis=1)))
    if farthest < 6 * radius:
        radius = math.inf
    distances = np.maximum(low - x, x - high).max(axis=1)
    # At a wall the integrand jumps however smooth u is, which the higher degree makes up for.
    degree = 7 if extension.bounded or max(basis.terms for basis in mesh.bases) > 6 else 5
    blocks, periods = [], extension.periods

    def add(among: IntArray, inner: float, outer: float, spacing: FloatArray) -> None:
        if periods is not None:
            counts = np.round(periods / spacing)
            spacing = np.where(counts > 0, periods / counts.clip(1), spacing)
        finer = 1.0
        if isinstance(extension, ZeroExtension):
            nodes = float(np.prod(np.minimum(width, 2 * outer) / spacing))
            finer = float(np.clip((_WALL_RULE_NODES / nodes) ** (1 / law.dim), 1, _WALL_REFINEMENT))
        stencil = _stencil(law, chance, inner, outer, tuple(spacing), degree, finer)
        if stencil and len(among):
            for slab in _slabs(stencil, mesh, among, 1 if extension.bounded else shares):
                blocks.append(convolution_block(stencil, low, mesh, slab, extension))

    central = distances <= radius
    sides, across = np.ptp(x[central], axis=0), np.minimum(width, 2 * radius)
    span = np.maximum(sides + across / 2, across) if extension.bounded else sides + across
    spacing = _spacing(mesh, high - low, span, spread)
    core = 0.0
    if (spread < 3 * spacing).any():
        core = min(12 * spacing.max(), radius / 2)
        blocks += sampled_blocks(*_core(law, chance, core), mesh, rows[central], shares, extension)
    add(rows[central], core, radius, spacing)

    cells = round((max(_FEWEST[law.dim], len(x) / 2)) ** (1 / law.dim) / 16) * 16
    hull = max(np.ptp(basis.edges) for basis in mesh.bases)
    while radius < min(farthest, (_HULLS if periods is None else _PERIODS) * hull):
        inner, radius = radius, _WIDENING * radius
        spacing = np.full(law.dim, 4 * radius / cells)
        add(rows[distances <= inner], inner, radius, spacing)
        add(rows[(distances > inner) & (distances <= radius)], 0.0, radius, spacing)
    if radius < farthest:
        # These jumps leave the mesh, and beyond it only their direction matters.
        spacing = np.full(law.dim, radius / 8)
        offsets, chances = _window(law, chance, radius, 2 * radius, spacing)
        beyond = chance - _window(law, chance, 0.0, radius, spacing / 2)[1].sum()
        if periods is not None:
            # Nor does that in a periodic box, where they land evenly: a lattice of one node.
            offsets, chances, spacing = np.zeros((1, law.dim)), np.ones(1), periods
        if len(chances):
            stencil = Stencil.of((offsets, chances * beyond / chances.sum()), spacing, degree)
            blocks.append(convolution_block(stencil, low, mesh, rows, extension))
    return blocks


def _slabs(stencil: Stencil, mesh: ProductMesh, rows: IntArray, shares: int) -> list[IntArray]:
    """Cut `rows` into slabs of equal thickness, each of which needs only its part of a lattice."""
    # The axis that is mapped to the lattice first, so that all the later stages shrink too.
    axis = 0 if isinstance(mesh, TensorMesh) else -1
    x = mesh.points[rows] / stencil.spacing
    lengths, margins = np.ptp(x, axis=0), np.array(stencil.weights.shape)
    count = worthwhile(shares, _NODE_COST * float(np.prod(lengths + margins)))
    # Every slab repeats the margin, which must not become most of the work.
    count = max(1, min(count, int(lengths[axis] / margins[axis])))
    cuts = np.linspace(x[:, axis].min(), x[:, axis].max(), count + 1)[1:-1]
    slab = np.searchsorted(cuts, x[:, axis])
    return [rows[slab == number] for number in np.unique(slab)]


def _spacing(
    mesh: ProductMesh, sides: FloatArray, span: FloatArray, spread: FloatArray
) -> FloatArray:
    """Return the spacing of a lattice of size `span`, which divides the `sides` of the domain."""
    dim, count = len(span), len(mesh.points)
    # The lower quartile leaves out the slivers at the faces and the wide cells of the margins.
    detail = np.array([np.quantile(np.diff(basis.edges), 0.25) for basis in mesh.bases])
    across = np.clip(spread / detail, *_CELLS)
    wanted = min(float(np.prod(across * span / spread)), _MOST_FOR_KERNEL)
    shape = np.minimum(spread, sides)
    if isinstance(mesh, TensorMesh):
        steps = np.array([np.diff(axis).mean() for axis in mesh.axes])
        even = all(np.ptp(np.diff(axis)) < 1e-9 * np.ptp(axis) / len(axis) for axis in mesh.axes)
        if even and np.prod(span / steps) <= 2 * _MOST:
            finest = shape * (np.prod(span / shape) / wanted) ** (1 / dim)
            return np.asarray(steps / np.maximum(np.round(steps / finest), 1))
    size = min(max(_FEWEST[dim], wanted, 8 * count), _MOST)
    cells = sides / shape * (size / np.prod(span / shape)) ** (1 / dim)
    # Few distinct spacings, so that a stencil outlives many meshes.
    cells = 2 ** (np.round(4 * np.log2(cells)) / 4)
    return np.asarray(sides / np.where(cells > 1, np.round(cells), cells))


def _fade(z: FloatArray) -> FloatArray:
    """Return a smooth step, from 1 up to z = 1/4 to 0 from z = 1 on."""
    t = np.clip((1 - z) / 0.75, 0.0, 1.0)
    return t**5 * (126 + t * (-420 + t * (540 + t * (-315 + 70 * t))))


def _window(
    law: Law, chance: float, inner: float, outer: float, spacing: FloatArray
) -> CubatureRule:
    """Return a rule for the jumps that are, by smooth steps, between two lengths."""
    offsets, chances = law.cloud(spacing, outer)
    lengths = np.linalg.norm(offsets, axis=1)
    shares = _fade(lengths / outer) - (_fade(lengths / inner) if inner else 0.0)
    kept = np.abs(chances * shares) > 1e-20
    return offsets[kept], chance * (chances * shares)[kept]


@lru_cache(maxsize=32)
def _stencil(
    law: Law,
    chance: float,
    inner: float,
    outer: float,
    spacing: tuple[float, ...],
    degree: int,
    finer: float,
) -> Stencil | None:
    cloud = _window(law, chance, inner, outer, np.array(spacing) / finer)
    return Stencil.of(cloud, np.array(spacing), degree) if cloud[1].sum() > 1e-14 else None


@lru_cache(maxsize=8)
def _core(law: Law, chance: float, radius: float) -> CubatureRule:
    return cubature.thinned(_window(law, chance, 0.0, radius, np.full(law.dim, radius / 16)))
