"""The semi-Lagrangian step: the interpolant, queried where the forward step lands.

A path that crosses a wall is treated by the method of images, along the conormal direction. Under
`NoFlux` it is reflected. Under a `VolumeConstraint` the function is continued oddly about its value
on the wall, with Girsanov's weight for the drift, which holds that value fixed. That continuation
differs from the smooth one by a multiple of `wall_response`, which `walls` adds after the step.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.numerics import legendre
from adaptgrid.numerics.executors import capacity
from adaptgrid.numerics.types import SAME_TIME, FloatArray, IntArray, Sampler
from adaptgrid.numerics.workers import Workers
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.sparse_grid.algorithm import Quadrature
from adaptgrid.sparse_grid.expectation.hermite import normal_rule
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms
from adaptgrid.sparse_grid.expectation.paths import brownian_increments, flow

# The coordinates of landing points that are held at a time: 16 MB, of which a step makes copies.
_BATCH = 2**21

# Fewer points than this are evaluated before another worker has received them.
_LEAST_SHARE = 4096

# Girsanov's weight is cut off here, which bounds the rule where a drift outruns the diffusion.
_LARGEST_WEIGHT = 2.0


def batches(rows: IntArray, coordinates: int) -> Iterator[IntArray]:
    """Yield the rows in parts of bounded memory, if each row has so many `coordinates`."""
    yield from np.array_split(rows, 1 + len(rows) * coordinates // _BATCH)


def shared(function: Sampler, executor: Executor | None) -> Sampler:
    """Return an interpolant whose points the executor's workers share."""
    return function if executor is None else partial(_by_workers, function, executor)


def _by_workers(function: Sampler, executor: Executor, x: FloatArray) -> FloatArray:
    shares = min(capacity(executor), 1 + len(x) // _LEAST_SHARE)
    bounds = pairwise(np.linspace(0, len(x), shares + 1).astype(int).tolist())
    maps = [partial(_at_rows, function, slice(*ends)) for ends in bounds]
    return np.concatenate(Workers(maps, executor)(x))


def _at_rows(function: Sampler, rows: slice, x: FloatArray) -> FloatArray:
    return function(x[rows])


class SampledStep:
    """The expectation over any drift and diffusion, to weak order 2."""

    def __init__(self, terms: LocalTerms, discretisation: Discretisation[ProductMesh]) -> None:
        self._terms, self._discretisation = terms, discretisation
        model = discretisation.model
        self._box, self._reflects = model.box, isinstance(model.exterior, NoFlux)
        self._normals, self._chances = np.zeros((1, model.dim)), np.ones(1)
        if terms.diffusions:
            self._normals, self._chances = normal_rule(model.dim)
        self._repeated, self._matrix = np.empty(0), lru_cache(maxsize=1)(self._assembled)

    def __call__(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        setting, result = self._discretisation, values.copy()
        same = np.isclose(self._repeated, duration, rtol=SAME_TIME, atol=0.0)
        if same.any():
            result[setting.moving] = self._matrix(float(self._repeated[same][0])) @ values
            return result
        v = shared(setting.mesh.interpolant(values), setting.executor)
        for rows, rule in self._rules(start, duration, setting.model.dim**3):
            result[rows] = rule(v)
        return result

    def store(self, durations: FloatArray) -> None:
        """Take steps of these lengths by a matrix, if the terms are steady and the grid is full."""
        setting = self._discretisation
        if setting.model.steady and isinstance(setting.mesh, TensorMesh):
            self._repeated = durations

    def _assembled(self, duration: float) -> sparse.csr_array:
        bases, blocks = self._discretisation.mesh.bases, []
        stencil = math.prod(basis.terms for basis in bases)
        for _, rule in self._rules(0.0, duration, stencil * len(self._chances)):
            count = len(rule.points)
            entries, columns = np.ones((count, 1)), np.zeros((count, 1), dtype=np.int64)
            for basis, x in zip(bases, rule.points.T, strict=True):
                functions, coefficients = basis.by_cell()
                x = x.clip(basis.edges[0], basis.edges[-1])
                cell = np.searchsorted(basis.edges[1:-1], x, side="right")
                z = 2 * (x - basis.edges[cell]) / np.diff(basis.edges)[cell] - 1
                own = (legendre.vandermonde(z, basis.terms)[:, None] @ coefficients[cell])[:, 0]
                entries = (entries[:, :, None] * own[:, None]).reshape(count, -1)
                columns = len(basis.nodes) * columns[:, :, None] + functions[cell, None]
                columns = columns.reshape(count, -1)
            starts = entries.shape[1] * np.arange(count + 1)
            shape = count, len(self._discretisation.mesh.points)
            at_points = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape)
            blocks.append(rule.weights.tocsr() @ at_points)
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def _rules(
        self, start: float, duration: float, numbers: int
    ) -> Iterator[tuple[IntArray, Quadrature]]:
        """Yield batches of nodes with their rules, if each node takes so many further `numbers`."""
        setting = self._discretisation
        for rows in batches(setting.moving, max(self._normals.size, numbers)):
            x = setting.mesh.points[rows]
            points = self._terms.extension.points(self._landing_points(x, start, duration))
            owners = np.repeat(np.arange(len(x)), len(self._chances))
            weights = np.tile(self._chances, len(x))
            if setting.stops:
                points, owners, weights = self._images(
                    start + duration / 2, points, owners, weights
                )
            yield rows, Quadrature.of(len(x), owners, points, weights)

    def wall_response(
        self, x: FloatArray, wall: tuple[int, int], start: float, duration: float
    ) -> FloatArray:
        """Return the effect on the points x of values that grow linearly on a wall, up to a factor.

        It takes the nodes of the step itself, so that their errors at the wall cancel.
        """
        (axis, side), responses = wall, []
        for rows in batches(np.arange(len(x)), max(self._normals.size, x.shape[1] ** 3)):
            points = self._landing_points(x[rows], start, duration)
            beyond, peclet, to_wall = self._crossings(start + duration / 2, points, axis)
            depths, samples = ((1 - 2 * side) * to_wall[:, axis]).clip(0.0), np.zeros(len(points))
            cut = np.minimum(peclet, np.log(_LARGEST_WEIGHT))
            slopes = np.divide(np.expm1(cut), peclet, out=np.ones(len(cut)), where=peclet != 0)
            samples[beyond] = depths**2 * slopes
            responses.append(samples.reshape(len(rows), len(self._chances)) @ self._chances)
        return np.concatenate(responses)

    def _landing_points(self, x: FloatArray, start: float, duration: float) -> FloatArray:
        """Return m points for each of x: half the drift, the diffusion, and the other half."""
        terms, middle = self._terms, start + duration / 2
        if not terms.diffusions:
            return self._carried(x, start, duration)
        x = self._carried(x, middle, duration / 2)
        points = x[:, None] + brownian_increments(terms, x, middle, duration, self._normals)
        points = points.reshape(-1, x.shape[1])
        if self._reflects:
            for axis in range(x.shape[1]):
                beyond, _, to_wall = self._crossings(middle, points, axis)
                points[beyond] += 2 * to_wall
        return self._carried(points, start, duration / 2)

    def _carried(self, x: FloatArray, start: float, duration: float) -> FloatArray:
        moved = flow(self._terms, x, start, duration)
        return np.clip(moved, *self._box.T) if self._reflects else moved

    def _images(
        self, t: float, points: FloatArray, owners: IntArray, weights: FloatArray
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """Return the rule with each point beyond a wall replaced by one on it and its image."""
        for axis in range(points.shape[1]):
            beyond, peclet, to_wall = self._crossings(t, points, axis)
            factors = np.exp(np.minimum(peclet, np.log(_LARGEST_WEIGHT)))
            points[beyond] += to_wall
            points = np.vstack([points, points[beyond] + to_wall])
            owners = np.append(owners, owners[beyond])
            weights = np.append(weights, -factors * weights[beyond])
            weights[beyond] *= 1 + factors
        return np.clip(points, *self._box.T), owners, weights

    def _crossings(
        self, t: float, points: FloatArray, axis: int
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the points past the walls of an axis, their Péclet numbers, and the step back."""
        feet = np.clip(points, *self._box.T)
        beyond = np.flatnonzero(feet[:, axis] != points[:, axis])
        feet, depths = feet[beyond], feet[beyond, axis] - points[beyond, axis]
        spreads, conormals = self._terms.conormals(t, feet, axis)
        with np.errstate(over="ignore"):
            peclet = self._terms.drift(t, feet)[:, axis] * depths / np.maximum(spreads, 1e-300)
        return beyond, peclet, depths[:, None] * conormals
