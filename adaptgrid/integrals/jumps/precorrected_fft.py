"""The one-jump expectation in two and three dimensions for any kernel, by the precorrected FFT.

The lattice is the mesh's own if that is uniform. Otherwise it has several times the mesh's nodes,
so that its error falls with the mesh's. A partition of unity cuts fat tails into rings, each with a
coarser lattice, and the part of a kernel that is too narrow for any lattice is sampled directly.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.fft_convolution import LatticeWeights, convolution_block
from adaptgrid.integrals.jumps.sampled import sampled_blocks
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.laws import Law
from adaptgrid.kernels.moments import quantiles
from adaptgrid.numerics.executors import worthwhile
from adaptgrid.numerics.types import FloatArray, IntArray

# By dimension, the fewest nodes of a lattice. A smaller one saves no time.
_FEWEST_NODES = {2: 192**2, 3: 56**3}

# The most nodes of a lattice: about a gigabyte.
_MOST_NODES = 2**24

# The most if only a narrow kernel asks for them, since its core can be sampled instead.
_MOST_NODES_FOR_KERNEL = 2**21

# A lattice has this many nodes for each of the mesh, which keeps its error below the mesh's.
_OVERSAMPLING = 8

# The fewest cells across the bulk of the kernel, its middle 90 %, which a coarse mesh gets.
_FEWEST_BULK_CELLS = 5

# The most, which follow a smooth kernel closely at the lattice's degree.
_MOST_BULK_CELLS = 10

# The quantiles that bound the extent of a law, up to round-off, and between them its bulk.
_QUANTILES = [1e-14, 0.05, 0.95, 1 - 1e-14]

# The central lattice takes jumps up to so many times the bulk, beyond which a tail is smooth.
_CENTRAL_BULKS = 4

# It takes all jumps if they reach at most so many times farther: rings would save nothing.
_THIN_TAIL = 6

# A lattice does not resolve a kernel whose bulk spans fewer cells than these.
_RESOLVED_CELLS = 3

# Jumps of up to so many cells are then sampled, so that the lattice resolves the smooth step.
_CORE_CELLS = 12

# The cells of the rule across the radius of those jumps, before it is compressed.
_CORE_RULE_CELLS = 16

# The ratio of the radii of two rings: that over which `_smooth_step` falls.
_RING_RATIO = 4

# The radii that a ring's lattice spans: one of targets and one of jumps, on each side.
_RING_SPAN = 4

# The cells across a ring's lattice are a multiple of this, so that a stencil outlives many meshes.
_RING_CELL_STEP = 16

# The rings end at so many widths of the mesh, which all longer jumps leave.
_LAST_RING_WIDTHS = 4

# Or at so many periods, past which a smooth tail wraps to a constant within 1e-9 of its mass.
_LAST_RING_PERIODS = 32

# The cells per radius for the longer jumps, of which only the direction matters.
_TAIL_CELLS = 8

# A rule as fine as the lattice leaves noise of 1e-4 in a stencil, which smooth data do not see but
# a wall does. There the rule is up to this many times finer.
_WALL_REFINEMENT = 8

# The most nodes of that finer rule, which bounds the time to build a stencil.
_WALL_RULE_NODES = 500_000

# The lattice's degree, which is above that of the usual meshes.
_LOW_DEGREE = 5

# That for meshes of a higher degree, and for walls, where the integrand jumps however smooth u is.
_HIGH_DEGREE = 7

# The multiplications for a lattice node, in one application.
_NODE_COST = 50

# A ring with less mass adds nothing above round-off.
_LEAST_RING_MASS = 1e-14

# The same for one node of its rule, which may have a million.
_LEAST_NODE_MASS = 1e-20

# Cells whose widths differ by less than this share are even.
_EVEN_SHARE = 1e-9


@dataclass(frozen=True)
class _Ring:
    """`weight` times the jumps whose length lies, by smooth steps, between two radii."""

    law: Law
    weight: float
    inner: float
    outer: float

    def rule(self, spacing: FloatArray) -> CubatureRule:
        offsets, masses = self.law.rule(spacing, self.outer)
        lengths = np.linalg.norm(offsets, axis=1)
        inner = _smooth_step(lengths / self.inner) if self.inner else 0.0
        masses = masses * (_smooth_step(lengths / self.outer) - inner)
        kept = np.abs(masses) > _LEAST_NODE_MASS
        return offsets[kept], self.weight * masses[kept]


def precorrected_fft_blocks(
    law: Law, weight: float, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    """Return blocks for `weight` times the expectation."""
    inside, x, periods = mesh.points[mesh.inside], mesh.points[rows], extension.periods
    low, high = inside.min(axis=0), inside.max(axis=0)
    marks = np.array([quantiles(*law.marginal(axis), _QUANTILES) for axis in range(law.dim)])
    bulk, width = marks[:, 2] - marks[:, 1], marks[:, 3] - marks[:, 0]
    farthest = float(np.linalg.norm(np.abs(marks).max(axis=1)))
    usual = np.linalg.norm(np.abs(marks[:, 1:3]).max(axis=1))
    radius = max((high - low).max() / 2, _CENTRAL_BULKS * usual)
    if farthest < _THIN_TAIL * radius:
        radius = math.inf
    distances = np.maximum(low - x, x - high).max(axis=1)
    high_order = max(basis.terms for basis in mesh.bases) > _LOW_DEGREE + 1
    degree = _HIGH_DEGREE if high_order or extension.closed or extension.periodic else _LOW_DEGREE
    blocks = []

    def add(among: IntArray, inner: float, outer: float, spacing: FloatArray) -> None:
        if periods is not None:
            counts = np.round(periods / spacing)
            spacing = np.where(counts > 0, periods / counts.clip(1), spacing)
        finer = 1.0
        if extension.closed:
            nodes = float(np.prod(np.minimum(width, 2 * outer) / spacing))
            finer = float(np.clip((_WALL_RULE_NODES / nodes) ** (1 / law.dim), 1, _WALL_REFINEMENT))
        stencil = _stencil(_Ring(law, weight, inner, outer), tuple(spacing), degree, finer)
        if stencil and len(among):
            for slab in _slabs(stencil, mesh, among, 1 if extension.bounded else shares):
                blocks.append(convolution_block(stencil, low, mesh, slab, extension))

    central = distances <= radius
    sides, across = np.ptp(x[central], axis=0), np.minimum(width, 2 * radius)
    span = np.maximum(sides + across / 2, across) if extension.bounded else sides + across
    spacing, core = _spacing(mesh, high - low, span, bulk), 0.0
    if (bulk < _RESOLVED_CELLS * spacing).any():
        core = min(_CORE_CELLS * spacing.max(), radius / 2)
        rule = _short_rule(_Ring(law, weight, 0.0, core))
        blocks += sampled_blocks(*rule, mesh, rows[central], shares, extension)
    add(rows[central], core, radius, spacing)

    cells = max(_FEWEST_NODES[law.dim], len(x) / 2) ** (1 / law.dim)
    cells = round(cells / _RING_CELL_STEP) * _RING_CELL_STEP
    last = max(np.ptp(basis.edges) for basis in mesh.bases)
    last *= _LAST_RING_WIDTHS if periods is None else _LAST_RING_PERIODS
    while radius < min(farthest, last):
        inner, radius = radius, _RING_RATIO * radius
        spacing = np.full(law.dim, _RING_SPAN * radius / cells)
        add(rows[distances <= inner], inner, radius, spacing)
        add(rows[(distances > inner) & (distances <= radius)], 0.0, radius, spacing)
    if radius < farthest and (tail := _tail_stencil(law, weight, radius, periods, degree)):
        blocks.append(convolution_block(tail, low, mesh, rows, extension))
    return blocks


def _tail_stencil(
    law: Law, weight: float, radius: float, periods: FloatArray | None, degree: int
) -> LatticeWeights | None:
    """Return the stencil of the jumps beyond `radius`, which leave the mesh or wrap evenly."""
    spacing = np.full(law.dim, radius / _TAIL_CELLS)
    mass = weight * law.total - _Ring(law, weight, 0.0, radius).rule(spacing / 2)[1].sum()
    if periods is not None:
        return LatticeWeights.of((np.zeros((1, law.dim)), np.array([mass])), periods, degree)
    offsets, masses = _Ring(law, weight, radius, 2 * radius).rule(spacing)
    if not masses.sum():
        return None
    return LatticeWeights.of((offsets, masses * mass / masses.sum()), spacing, degree)


def _slabs(
    stencil: LatticeWeights, mesh: ProductMesh, rows: IntArray, shares: int
) -> list[IntArray]:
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
    mesh: ProductMesh, sides: FloatArray, span: FloatArray, bulk: FloatArray
) -> FloatArray:
    """Return the spacing of a lattice of size `span`, which divides the `sides` of the domain."""
    dim, count = len(span), len(mesh.points)
    # The lower quartile leaves out the slivers at the faces and the wide cells of the margins.
    detail = np.array([np.quantile(np.diff(basis.edges), 0.25) for basis in mesh.bases])
    across = np.clip(bulk / detail, _FEWEST_BULK_CELLS, _MOST_BULK_CELLS)
    wanted = min(float(np.prod(across * span / bulk)), _MOST_NODES_FOR_KERNEL)
    shape = np.minimum(bulk, sides)
    if isinstance(mesh, TensorMesh):
        steps = np.array([np.diff(axis).mean() for axis in mesh.axes])
        even = all(np.ptp(np.diff(a)) < _EVEN_SHARE * np.ptp(a) / len(a) for a in mesh.axes)
        if even and np.prod(span / steps) <= 2 * _MOST_NODES:
            finest = shape * (np.prod(span / shape) / wanted) ** (1 / dim)
            return np.asarray(steps / np.maximum(np.round(steps / finest), 1))
    size = min(max(_FEWEST_NODES[dim], wanted, _OVERSAMPLING * count), _MOST_NODES)
    cells = sides / shape * (size / np.prod(span / shape)) ** (1 / dim)
    # Four spacings to an octave, so that a stencil outlives many meshes.
    cells = 2 ** (np.round(4 * np.log2(cells)) / 4)
    return np.asarray(sides / np.where(cells > 1, np.round(cells), cells))


def _smooth_step(z: FloatArray) -> FloatArray:
    """Return a step with four derivatives, from 1 up to z = 1/4 to 0 from z = 1 on."""
    t = np.clip((1 - z) / 0.75, 0.0, 1.0)
    return t**5 * (126 + t * (-420 + t * (540 + t * (-315 + 70 * t))))


@lru_cache(maxsize=32)
def _stencil(
    ring: _Ring, spacing: tuple[float, ...], degree: int, finer: float
) -> LatticeWeights | None:
    rule = ring.rule(np.array(spacing) / finer)
    if np.abs(rule[1]).sum() <= _LEAST_RING_MASS:
        return None
    return LatticeWeights.of(rule, np.array(spacing), degree)


@lru_cache(maxsize=8)
def _short_rule(ring: _Ring) -> CubatureRule:
    """Return a rule of a few hundred nodes for each sign of the law."""
    offsets, masses = ring.rule(np.full(ring.law.dim, ring.outer / _CORE_RULE_CELLS))
    signs = [s for s in (1, -1) if (s * masses).clip(0).sum() > _LEAST_RING_MASS] or [1]
    compressed = [cubature.compressed((offsets, sign * masses)) for sign in signs]
    return cubature.joined([(e, sign * w) for sign, (e, w) in zip(signs, compressed, strict=True)])
