"""The equation at the nodes of one mesh: all that a scheme gets to see."""

import math
from concurrent.futures import Executor
from functools import cached_property, lru_cache

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.linalg.exponential import exponential_less_one
from adaptgrid.linalg.krylov import after_jumps
from adaptgrid.operators.jumps.axiswise import Matrix
from adaptgrid.operators.jumps.blocks import jump_blocks
from adaptgrid.operators.jumps.line import is_small_line, line_matrix
from adaptgrid.operators.jumps.transition import TransitionOperator
from adaptgrid.parallel.executors import capacity
from adaptgrid.problem.model import Model
from adaptgrid.quadrature.rule import Rule
from adaptgrid.schemes.implicit import solve_pointwise

#: The most nodes for which the jump operator is ever held as a full matrix.
MATRIX_NODES = 4_000

_MANY_JUMPS = 16  # in a step; from here on a Krylov subspace is smaller than the series is long
_REPEATS = 64  # of a shorter step's matrix: cheaper than the last six squarings


@lru_cache(maxsize=64)
def poisson_weights(mean: float, jumps: int | None, tail: float) -> FloatArray:
    """Return P(N = m) for m = 0, 1, ..., where N is Poisson with the given mean.

    The whole series ends where less than `tail` is left. One that is cut off after `jumps` is
    not renormalised: the mass that is lost is part of the paper's scheme.
    """
    counts = np.arange(1, int(mean + 10 * math.sqrt(mean) + 25))
    logs = np.append(0.0, np.cumsum(np.log(max(mean, 1e-300) / counts)))
    weights = np.exp(logs - logs.max())
    weights = weights[np.cumsum(weights[::-1])[::-1] > tail * weights.sum()]
    weights /= weights.sum()
    return np.asarray(weights if jumps is None else weights[: jumps + 1])


class Equation:
    """Conditional expectations and the forcing, on the nodes of the current grid.

    The solver makes this object and hands it to `Scheme.step`. All values are arrays of shape
    (n, q), with a row per node; the nodes include those outside the domain.
    """

    def __init__(
        self,
        model: Model,
        region: Region,
        mesh: Mesh,
        rule: Rule | None,
        executor: Executor | None,
        *,
        stops: bool,
    ) -> None:
        self._model, self._mesh, self._rule, self._executor = model, mesh, rule, executor
        # The nodes where the equation holds, where values are given, and from which paths move on.
        self._free = slice(None) if model.given is None else np.flatnonzero(mesh.inside)
        self._given = np.flatnonzero(~mesh.inside & (model.given is not None))
        self._moving = self._free if stops else slice(None)
        self._region, self._stops = region, stops
        self._powers: dict[float, FloatArray] = {}

    @property
    def rate(self) -> float:
        """λ."""
        return self._model.kernels[0].rate

    def jump(self, values: FloatArray) -> FloatArray:
        """Return the expectation of `values` after exactly one jump."""
        return self._operator(values)

    def expect(self, values: FloatArray, duration: float, jumps: int | None = None) -> FloatArray:
        """Return the expectation of `values` after `duration`, over paths of at most `jumps`."""
        mean, line = self.rate * duration, self._mesh.points.shape[1] == 1
        if jumps is None and self._has_matrix and mean > 100 + (len(values) / 100) ** 4:
            return self._by_squaring(values, mean)
        costly = not isinstance(self._operator, Matrix)
        if jumps is None and costly and mean > _MANY_JUMPS and np.isfinite(values).all():
            return after_jumps(self._operator, values, mean, 1e-14 if line else 1e-13)
        weights = poisson_weights(mean, jumps, 1e-17 if line else 1e-13)
        total: FloatArray = weights[0] * values
        for weight in weights[1:]:
            values = self._operator(values)
            total += weight * values
        return total

    def forcing(self, t: float, values: FloatArray, until: float) -> FloatArray:
        """Return g(t, x, values), for a step from `t` to `until`.

        Under a volume constraint, it is outside the domain the mean rate of change of the given
        values, which is what moves a stopped path's value.
        """
        rates = np.zeros(values.shape)
        moving, given = self._moving, self._given
        rates[moving] = self._model.checked_forcing(t, self._mesh.points[moving], values[moving])
        if self._stops and len(given):
            rates[given] = (self._outside(until) - values[given]) / (until - t)
        return rates

    def implicit(self, t: float, weight: float, known: FloatArray, guess: FloatArray) -> FloatArray:
        """Return u = known + weight · g(t, x, u), with the given values at time t put in."""
        values, free = known.copy(), self._free
        if self._model.forcing and weight:
            x = self._mesh.points[free]
            values[free] = solve_pointwise(self._model, t, x, weight, known[free], guess[free])
        values[self._given] = self._outside(t) if len(self._given) else 0.0
        return values

    def _outside(self, t: float) -> FloatArray:
        assert self._model.given is not None
        return self._model.given(self._mesh.points[self._given], t)

    def _jacobian(self, t: float, values: FloatArray) -> FloatArray:
        """Return ∂g/∂u at the free nodes, of shape (free, q, q)."""
        x, u = self._mesh.points[self._free], values[self._free]
        return self._model.jacobian(t, x, u, self._model.checked_forcing(t, x, u))

    @cached_property
    def _relevance(self) -> FloatArray:
        """How much an error at each node can count in the domain."""
        weights = [self._region.weight(k, x, x) for k, x in enumerate(self._mesh.points.T)]
        return np.asarray(np.min(weights, axis=0))

    @cached_property
    def _operator(self) -> TransitionOperator | Matrix:
        rows = np.arange(len(self._mesh.points))[self._moving]
        if self._rule is None and self._executor is None and is_small_line(self._mesh):
            return line_matrix(measure_of(self._model.kernels[0]).line, self._mesh, rows)
        shares = capacity(self._executor)
        blocks = jump_blocks(self._model.kernels[0], self._mesh, rows, self._rule, shares)
        return TransitionOperator(self._mesh, blocks, self._executor)

    @property
    def _has_matrix(self) -> bool:
        count, dim = self._mesh.points.shape
        return bool(dim == 1 and count <= MATRIX_NODES)

    @cached_property
    def _generator(self) -> FloatArray:
        """The matrix of v ↦ jump(v) − v."""
        identity = np.eye(len(self._mesh.points))
        jump = self._operator
        return np.asarray((jump.entries if isinstance(jump, Matrix) else jump(identity)) - identity)

    def _by_squaring(self, values: FloatArray, mean: float) -> FloatArray:
        """Sum the Poisson series at a cost that grows only with the logarithm of its length."""
        key = float(f"{mean:.13e}")  # Equal steps differ in their last digits.
        if key not in self._powers:
            self._powers = {key: exponential_less_one(key / _REPEATS * self._generator)}
        for _ in range(_REPEATS):
            values = values + self._powers[key] @ values
        return values
