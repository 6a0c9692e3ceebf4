"""Nested adaptive Gauss–Lobatto quadrature in polar coordinates about a density's centre.

A ray turns a singularity at the centre into a power, and a curved discontinuity into a jump at one
place. The integral along it is then a smooth function of the direction, or nearly so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.radial import sphere_area
from adaptgrid.kernels.sampling import check_values
from adaptgrid.numerics import legendre
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, IntArray

#: Many functions of one variable: from their numbers (n,) and points (n, k) to values (n, k).
_Integrands: TypeAlias = Callable[[IntArray, FloatArray], FloatArray]

# Lobatto nodes, so that no jump can hide between a panel's last node and its end.
_Z = legendre.lobatto(8)
_WEIGHTS = 1 / (56 * np.polynomial.Legendre.basis(7)(_Z) ** 2)  # They add up to 1.
_NODES = np.clip((1 + _Z) / 2, 1e-13, 1 - 1e-13)

# The first edges along a ray, in the logarithm of the distance.
_FAR = np.array([3.0, 4.5, 7.0, 11.0, 17.0, 26.0, 40.0, 69.0])
_LOGS = np.concatenate([-_FAR[-2::-1], [-2, -1.3, -0.7, -0.3, 0, 0.35, 0.7, 1.2, 2], _FAR])

# Iterations of Tyler's estimate of the shape. The frame need only be roughly right.
_SHAPE_ITERATIONS = 12

# The frame is scaled so that this share of the mass has t ≤ 1, where the first edges are dense.
_UNIT_MASS = 0.8

# The mass fills a support that is narrower than this many units of the frame.
_FILLED_WIDTH = 8

# An inner integral is this much more accurate than the outer one, which sees its error as noise.
_INNER_SAFETY = 5

# The rays that are integrated at once, which bounds the memory.
_BATCH = 2048

# The most bisections of a panel: 2⁻⁴⁴ ≈ 6e-14 locates a jump to round-off.
_MAX_DEPTH = 44

# A node with less than this share of the mass is dropped: a million of them are round-off.
_NEGLIGIBLE = 1e-26

# Offsets closer to the centre than this share of its distance from 0 are lost in round-off.
_CENTRE_RESOLUTION = 1e-11

# An integrable density's mass per unit of log t falls by at least this factor towards both ends.
_MIN_DECAY = 1.002

# Radians of exp(i k·e) per first panel. Its two halves then integrate the wave to about 1e-12.
_PANEL_PHASE = 6.0

# The nodes of a ray are merged in so many bins per unit of asinh(t), which shortens the rule.
_BINS = 500

# The same in a rule for waves, which must keep the phase k·e.
_FINE_BINS = 1e6

# key = ray · 2^_KEY_BITS + bin, which leaves room for the finest bins.
_KEY_BITS = 32


class EvaluationLimitExceeded(Exception):
    """An integral takes more values of the density than it was allowed."""


@dataclass(eq=False)
class PolarIntegrator:
    """The points centre + t · frame @ p, with t > 0 and p on the surface of a box.

    Attributes:
        box: Shape (d, 2). It holds the origin.
        mass: A rough value of the integral.
        budget: How many more values of the density may be taken.
        shift: A shift of the first edges along every ray.
        wave_number: The rule also integrates exp(i k·e) for |k| up to this, within `radius`.
    """

    density: Density
    support: FloatArray
    centre: FloatArray
    frame: FloatArray
    box: FloatArray
    mass: float
    budget: float = np.inf
    shift: float = 0.0
    wave_number: float = 0.0
    radius: float = 0.0

    @classmethod
    def through(
        cls, density: Density, support: FloatArray, centre: FloatArray, rule: CubatureRule
    ) -> "PolarIntegrator":
        """Return the coordinates that suit a density, given a rough `rule` for it."""
        e, masses = (array[rule[1] > 1e-12 * rule[1].sum()] for array in rule)
        e, dim, mass = e - centre, len(centre), float(masses.sum())
        frame = np.diag(np.sqrt(masses @ np.abs(e) ** 0.5 / mass) ** 4)
        for _ in range(_SHAPE_ITERATIONS):  # Tyler's estimate of the shape needs no moments.
            lengths = np.linalg.norm(e @ np.linalg.inv(frame).T, axis=1) + 1e-300
            unit = e / lengths[:, None]
            shape = dim * (unit.T * masses) @ unit / mass
            frame = np.linalg.cholesky(shape + 1e-9 * np.diag(np.diag(shape))).astype(float)
        order = np.argsort(lengths)
        frame *= lengths[order[np.searchsorted(np.cumsum(masses[order]), _UNIT_MASS * mass)]]
        # Rays to the faces of a support that the mass fills have no kinks at its corners.
        if (
            dim <= 3
            and (np.diff(support).ravel() < _FILLED_WIDTH * np.linalg.norm(frame, axis=1)).all()
        ):
            return cls(density, support, centre, np.eye(dim), support - centre[:, None], mass)
        return cls(density, support, centre, frame, np.tile([-1.0, 1.0], (dim, 1)), mass)

    def to_faces(self, tol: float) -> CubatureRule:
        """Return a rule whose directions adapt, one coordinate within another, on every face."""
        dim, parts = len(self.box), []
        for axis, side in zip(*np.nonzero(self.box), strict=True):
            free = [k for k in range(dim) if k != axis]
            scale = abs(self.box[axis, side] * np.linalg.det(self.frame))
            p = np.zeros((1, dim))
            p[0, axis] = self.box[axis, side]
            weights, allowed = np.array([scale]), tol * self.mass / scale
            for depth, k in enumerate(free):
                line, x, w, _ = self._across(p, free[depth:], allowed)
                p, weights, allowed = p[line], weights[line] * w, self._inner(allowed, k)
                p[:, k] = x
            parts.append(self._rule(p, weights, allowed))
        return cubature.joined(parts)

    def at_random(self, count: int, seed: int, tol: float) -> CubatureRule:
        """Return a rule on `count` random orthogonal frames of directions, each taken both ways."""
        dim = len(self.box)
        p = np.linalg.qr(np.random.default_rng(seed).normal(size=(count, dim, dim)))[0]
        p = np.concatenate([p, -p]).reshape(-1, dim)
        scale = sphere_area(dim) * abs(np.linalg.det(self.frame))
        return self._rule(p, np.full(len(p), scale / len(p)), tol * self.mass / scale)

    @property
    def _shortest_ray(self) -> float:
        """A lower bound on |frame @ p|."""
        nearest = np.abs(self.box[self.box != 0]).min()
        return float(nearest * np.linalg.svd(self.frame, compute_uv=False)[-1])

    def _inner(self, allowed: float, axis: int) -> float:
        """Return the tolerance of an inner integral."""
        return float(allowed / (_INNER_SAFETY * np.ptp(self.box[axis])))

    def _across(
        self, p: FloatArray, free: list[int], allowed: float
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Return `_adapt` of the integrals over the coordinates `free` of each p, and the ray."""
        if not free:
            return self._along(p, allowed)

        def integrands(lines: IntArray, x: FloatArray) -> FloatArray:
            points = np.repeat(p[lines], x.shape[1], axis=0)
            points[:, free[0]] = x.ravel()
            totals: list[Any] = []
            for batch in np.array_split(points, 1 + len(points) // _BATCH):
                line, _, w, values = self._across(batch, free[1:], self._inner(allowed, free[0]))
                totals.append(np.bincount(line, w * values, len(batch)))
            return np.concatenate(totals, dtype=float).reshape(x.shape)

        low, high = self.box[free[0]]
        turn = (high - low) * np.linalg.norm(self.frame[:, free[0]]) / self._shortest_ray
        count = math.ceil(self.wave_number * self.radius * turn / _PANEL_PHASE)
        edges = np.linspace(low, high, 1 + max(count, 8 if len(self.box) == 2 else 2))
        return _adapt(integrands, np.tile(edges, (len(p), 1)), allowed)

    def _along(
        self, p: FloatArray, allowed: float
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        directions, dim = p @ self.frame.T, len(self.box)
        with np.errstate(all="ignore"):
            ends = np.where(directions > 0, *(self.support.T - self.centre)[::-1]) / directions
            last = np.log(np.where(directions == 0, np.inf, np.abs(ends)).min(axis=1))
        roundoff = np.abs(self.centre).max() / np.abs(directions).max()
        logs = np.union1d(_LOGS[abs(_LOGS) > 2], np.linspace(-2, 2, 41)) if dim == 2 else _LOGS
        logs = np.maximum(logs + self.shift, np.log(_CENTRE_RESOLUTION * roundoff + 1e-300))

        def integrands(lines: IntArray, s: FloatArray) -> FloatArray:
            self.budget -= s.size
            if self.budget < 0:
                raise EvaluationLimitExceeded
            t = np.exp(s)
            e = (self.centre + t[:, :, None] * directions[lines, None]).reshape(-1, dim)
            values = self.density(e)
            values[np.isnan(values) & (s.ravel() > 3)] = 0.0  # an overflow, far out
            check_values(e, values)
            with np.errstate(divide="ignore"):
                return np.exp(np.log(np.maximum(values, 0.0)).reshape(s.shape) + dim * s)

        edges = np.tile(logs, (len(p), 1))
        if count := math.ceil(self.wave_number * self.radius / _PANEL_PHASE):
            steps = self.radius / np.linalg.norm(directions, axis=1) / count
            edges = np.sort(np.hstack([edges, np.log(np.outer(steps, np.arange(1, count + 1)))]))
        parts = [_adapt(integrands, np.minimum(edges, last[:, None]), allowed)]
        for end, step in ((logs[0], 1.0), (logs[-1], -1.0)):
            # Beyond both ends the integrand is an exponential, whose integral one node can hold.
            lines = np.flatnonzero(last > end + 1)
            outer, inner = integrands(lines, np.tile([end, end + step], (len(lines), 1))).T
            significant = outer > 1e-6 * allowed
            if (inner[significant] < _MIN_DECAY * outer[significant]).any():
                raise InputError(
                    f"the kernel is not integrable. In {dim} dimensions `density` must grow more "
                    f"slowly than |e|^−{dim} at a singularity, and fall faster than that at "
                    "infinity or have a finite `support`. Only a radial kernel may be more "
                    "singular, at 0."
                )
            weights = 1 / np.log(inner[significant] / outer[significant])
            parts.append(
                (lines[significant], np.full(len(weights), end), weights, outer[significant])
            )
        line, s, w, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return line, s, w, values

    def _rule(self, p: FloatArray, weights: FloatArray, allowed: float) -> CubatureRule:
        parts = []
        for rows in np.array_split(np.arange(len(p)), 1 + len(p) // _BATCH):
            line, s, w, values = self._along(p[rows], allowed)
            masses = weights[rows][line] * w * values
            kept = masses > _NEGLIGIBLE * self.mass
            line, t, masses = line[kept], np.exp(s[kept]), masses[kept]
            # Nodes crowd at the centre and at jumps, where their centre of mass does as well.
            fineness = _FINE_BINS if self.wave_number else _BINS
            keys = (line << _KEY_BITS) + (fineness * np.arcsinh(t)).astype(np.int64)
            keys, group = np.unique(keys, return_inverse=True)
            total = np.bincount(group, masses).astype(float)
            t = np.bincount(group, masses * t) / total
            parts.append(
                (self.centre + t[:, None] * (p[rows][keys >> _KEY_BITS] @ self.frame.T), total)
            )
        return cubature.joined(parts)


def _adapt(
    integrands: _Integrands, edges: FloatArray, allowed: float
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    """Halve panels until that changes no integral by more than `allowed`. `edges` is (lines, m).

    Returns the line, the place, the weight and the value of every node.
    """
    line, panel = np.nonzero(edges[:, 1:] > edges[:, :-1])
    low, width = edges[line, panel], edges[line, panel + 1] - edges[line, panel]
    whole = width * (integrands(line, low[:, None] + width[:, None] * _NODES) @ _WEIGHTS)
    parts = []
    for depth in range(_MAX_DEPTH + 1):
        line, width = np.repeat(line, 2), np.repeat(width / 2, 2)
        low = np.repeat(low, 2) + width * (np.arange(len(width)) % 2)
        x = low[:, None] + width[:, None] * _NODES
        values = integrands(line, x)
        halves = width * (values @ _WEIGHTS)
        done = np.repeat(np.abs(halves[::2] + halves[1::2] - whole) <= allowed, 2) | (
            depth == _MAX_DEPTH
        )
        weights = np.outer(width[done], _WEIGHTS)
        parts.append((np.repeat(line[done], len(_Z)), x[done], weights, values[done]))
        line, low, width, whole = (array[~done] for array in (line, low, width, halves))
        if not len(line):
            break
    line, x, weights, values = (np.concatenate(a, axis=None) for a in zip(*parts, strict=True))
    return line, x, weights, values
