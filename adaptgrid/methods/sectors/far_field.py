"""What the exterior values beyond the frame of a mesh add to the jump term within the region.

A smooth partition of unity divides the plane into rings that widen geometrically. The trapezoidal
rule on a lattice then integrates each ring with spectral accuracy, and values that oscillate too
fast for the lattice mostly cancel on it, as they do in truth. The result is smooth in the region,
so it is computed at Gauss nodes of the domain and interpolated.
"""

import math
from collections.abc import Iterator

import numpy as np

from adaptgrid.methods.sectors.mesh import SectorMesh
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.numerics import legendre
from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import FloatArray, Sampler

# The window of radius R is erfc((r / R − 1) / WIDTH) / 2, which a ring's lattice resolves.
_WIDTH = 0.2

# It is constant to 1e-7 where |r / R − 1| exceeds this.
_SUPPORT = 0.72

# The ratio of one window's radius to the last.
_RATIO = 3.0

# So many rings reach 1e12 times the size of the domain.
_MAX_RINGS = 24

# The least points across a ring's lattice: about two for the width of its inner window.
_LATTICE_POINTS = 96

# The Gauss nodes of the first ring along each side of the frame, and outwards from it.
_ALONG = 128
_ACROSS = 72

# Runs must differ in their points: a near ring has min(GROWTH^variant, MOST_GROWTH) times as many.
_GROWTH = 1.3
_MOST_GROWTH = 3.0

# The rings that count as near, and carry most of the jumps.
_NEAR_RINGS = 2

# Each variant adds so many points across every lattice, which moves them all.
_FEW = 7


class ExteriorFarField:
    """A linear map from the exterior's values to rates of change at the unknowns.

    Args:
        frame: Half the side of the square that the mesh covers, in unit coordinates.
        error: The relative error allowed.
        least_rate: Jumps that are rarer than this all land on the mean of the last ring.
        variant: Different numbers give different points.
    """

    def __init__(
        self,
        mesh: SectorMesh,
        potential: Potential,
        frame: float,
        error: float,
        least_rate: float,
        variant: int,
    ) -> None:
        sectors = mesh.layout.sectors
        self._parts: list[tuple[FloatArray, FloatArray, FloatArray]] = []
        self._half = np.diff(mesh.box)[:, 0] / (2 * sectors.scale)
        self._count = _nodes_for(frame, error)
        points, normals = _frame(frame)
        offsets = points - self._targets(self._count)[:, None]
        r = np.linalg.norm(offsets, axis=2)
        # The mesh takes u as constant along each ray from the frame on. This takes that back.
        layer = -potential.tail(r) * (offsets * normals).sum(axis=2) / (2 * np.pi * r**2)
        self._parts.append((sectors.from_unit(points), layer, np.eye(len(layer))))
        for inner, points, weights in _rings(frame, variant):
            count = _nodes_for(inner, error)
            r = np.linalg.norm(points - self._targets(count)[:, None], axis=2)
            finer = _interpolation(count, legendre.gauss(self._count)[0])
            self._parts.append(
                (
                    sectors.from_unit(points),
                    weights * potential.density(r),
                    np.asarray(np.kron(finer, finer), float),
                )
            )
            self._mean = weights / weights.sum()
            if potential.tail(np.array([inner]))[0] <= least_rate:
                break
        x = sectors.to_unit(mesh.points[mesh.inside]) / self._half
        first, second = (_interpolation(self._count, z) for z in x.T)
        self._to_nodes = (first[:, :, None] * second[:, None]).reshape(len(x), -1)

    def __call__(self, exterior: Sampler) -> FloatArray:
        values = [exterior(points) for points, _, _ in self._parts]
        # A constant adds nothing, so the mean of the last ring counts for all that lies beyond it.
        beyond = self._mean @ values[-1]
        pairs = zip(self._parts, values, strict=True)
        total = sum(finer @ (weights @ (own - beyond)) for (_, weights, finer), own in pairs)
        return np.asarray(self._to_nodes @ total)

    def _targets(self, count: int) -> FloatArray:
        return self._half * tensor_points([legendre.gauss(count)[0]] * 2)


def _nodes_for(distance: float, error: float) -> int:
    """Return the Gauss nodes on [−1, 1] that follow a function with a pole at `distance`."""
    return min(1 + math.ceil(-math.log(error) / math.acosh(distance)), legendre.MAX_TERMS)


def _interpolation(count: int, z: FloatArray) -> FloatArray:
    return legendre.vandermonde(z, count) @ legendre.from_gauss(count)


def _frame(frame: float, count: int = _ALONG) -> tuple[FloatArray, FloatArray]:
    """Return Gauss nodes on the four sides, and the outward normals times their weights."""
    z, weights = legendre.gauss(count)
    turns = 1j ** np.arange(4)[:, None]
    points, normals = frame * turns * (1 + 1j * z), frame * turns * weights
    return points.view(float).reshape(-1, 2), normals.view(float).reshape(-1, 2)


def _window(points: FloatArray, radius: float) -> FloatArray:
    from scipy.special import erfc

    return np.asarray(erfc((np.linalg.norm(points, axis=1) / radius - 1) / _WIDTH) / 2)


def _rings(frame: float, variant: int) -> Iterator[tuple[float, FloatArray, FloatArray]]:
    """Yield the inner radius, the points and the weights of each ring, from the frame outwards."""
    radius = math.sqrt(2) * frame / (1 - _SUPPORT)
    growth = min(_GROWTH**variant, _MOST_GROWTH)
    edge, normals = _frame(frame, round(growth * _ALONG))
    z, weights = legendre.gauss(round(growth * _ACROSS) + variant)
    logs = np.log((1 + _SUPPORT) * radius / np.linalg.norm(edge, axis=1))[:, None]
    stretch = np.exp(logs * (1 + z) / 2)
    points = (edge[:, None] * stretch[:, :, None]).reshape(-1, 2)
    areas = (edge * normals).sum(axis=1)[:, None] * stretch**2 * logs * weights / 2
    yield frame, points, areas.ravel() * _window(points, radius)
    for ring in range(_MAX_RINGS):
        check_clock()
        inner, outer = (1 - _SUPPORT) * radius, (1 + _SUPPORT) * _RATIO * radius
        count = round(_LATTICE_POINTS * (growth if ring < _NEAR_RINGS else 1)) + _FEW * variant
        z, spacing = np.linspace(-outer, outer, count, retstep=True)
        # Unless the lattice is turned, a wave along an axis cancels in only one direction.
        cosine, sine = math.cos(1 + ring + variant), math.sin(1 + ring + variant)
        points = tensor_points([z, z]) @ np.array([[cosine, sine], [-sine, cosine]])
        lengths = np.linalg.norm(points, axis=1)
        points = points[(lengths > inner) & (lengths < outer)]
        yield (
            inner,
            points,
            spacing**2 * (_window(points, _RATIO * radius) - _window(points, radius)),
        )
        radius *= _RATIO
