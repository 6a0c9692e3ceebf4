"""The generator λ(P − I) of a compound Poisson process, where P is the expectation over one jump.

Its exponential is a Poisson series in P (uniformisation). A long series is summed by Arnoldi's
method or, on a small mesh, by scaling and squaring.
"""

import math
from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.blocks import jump_blocks, line_matrix, suits_matrix
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.jumps.transition import BlockSum, Matrix, TransitionOperator
from adaptgrid.integrals.operator import MAX_DENSE, Operator
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.executors import capacity
from adaptgrid.numerics.linalg.krylov import arnoldi_exponential
from adaptgrid.numerics.types import FloatArray

# Past this λ Δt, Arnoldi's method, with 8 √(λ Δt) products, is shorter than the Poisson series.
_MANY_JUMPS = 16

# Squaring beats Arnoldi's method if λ Δt > s + (nodes / s)⁴ for this s, as measured.
_SQUARING_SCALE = 100

# The probability that the series leaves out on a line, where results reach round-off.
_LINE_TAIL = 1e-17

# The relative error of Arnoldi's method on a line: its own round-off.
_LINE_KRYLOV_ERROR = 1e-14

# Both of these in more dimensions, where no mesh comes near them.
_SPACE_ERROR = 1e-13

# P(N > m + _DEVIATIONS √m + _EXTRA_TERMS) is below round-off, for a Poisson law of any mean m.
_DEVIATIONS = 10

# These terms cover a small mean, at which the tail is far from Gaussian.
_EXTRA_TERMS = 25


class JumpOperator(Operator):
    """The jump term of an integrable kernel.

    Attributes:
        rate: λ.
        tail: The probability that the Poisson series leaves out.
    """

    def __init__(self, kernel: Kernel, discretisation: Discretisation[ProductMesh]) -> None:
        self._kernel, self._discretisation, self.rate = kernel, discretisation, kernel.rate
        self._nodes, self._on_line = len(discretisation.mesh.points), kernel.dim == 1
        self.tail = _LINE_TAIL if self._on_line else _SPACE_ERROR
        self._krylov_error = _LINE_KRYLOV_ERROR if self._on_line else _SPACE_ERROR

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.rate * (self.transition(values) - values)

    @cached_property
    def transition(self) -> TransitionOperator | Matrix:
        """P. A jump that would cross a closed side stays where it is."""
        setting, model = self._discretisation, self._discretisation.model
        mesh, rows, executor = setting.mesh, setting.moving, setting.executor
        extension, stay = extension_of(model), None
        if model.conservative and extension.closed:
            # Mass arrives by this kernel and leaves by its reflection.
            leaving = jump_blocks(_reflected(self._kernel), mesh, rows, setting.rule, 1, extension)
            stay = 1 - BlockSum(mesh, leaving, None)(np.ones((self._nodes, 1)))
        if setting.rule is None and executor is None and self._on_line:
            line = measure_of(self._kernel).line
            if suits_matrix(line, mesh):
                return line_matrix(line, mesh, rows, extension, stay)
        blocks = jump_blocks(self._kernel, mesh, rows, setting.rule, capacity(executor), extension)
        return TransitionOperator(mesh, blocks, executor, stay)

    @property
    def norm(self) -> float:
        return 2 * self.rate

    @property
    def local_part(self) -> float:
        return -self.rate

    @property
    def remainder_norm(self) -> float:
        return self.rate

    @property
    def has_matrix(self) -> bool:
        return self._on_line and self._nodes <= MAX_DENSE

    @cached_property
    def matrix(self) -> FloatArray:
        identity, transition = np.eye(self._nodes), self.transition
        entries = transition.entries if isinstance(transition, Matrix) else transition(identity)
        return np.asarray(self.rate * (entries - identity))

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        mean = self.rate * duration
        if self.has_matrix and mean > _SQUARING_SCALE + (self._nodes / _SQUARING_SCALE) ** 4:
            return super().exponential(duration, values)
        costly = not isinstance(self.transition, Matrix)
        if costly and mean > _MANY_JUMPS and np.isfinite(values).all():
            return arnoldi_exponential(
                lambda v: self.transition(v) - v, values, mean, self._krylov_error
            )
        return self.poisson_series(duration, values)

    def poisson_series(
        self, duration: float, values: FloatArray, jumps: int | None = None
    ) -> FloatArray:
        """Return the expectation of `values` over the paths of at most `jumps` jumps."""
        weights = poisson_weights(self.rate * duration, jumps, self.tail)
        total: FloatArray = weights[0] * values
        for weight in weights[1:]:
            values = self.transition(values)
            total += weight * values
        return total


@lru_cache(maxsize=8)
def _reflected(kernel: Kernel) -> Kernel:
    return kernel.reflected()


@lru_cache(maxsize=64)
def poisson_weights(mean: float, jumps: int | None, tail: float) -> FloatArray:
    """Return P(N = m) for m = 0, 1, ..., where N is Poisson with the given mean.

    The whole series ends where less than `tail` is left. One that is cut off after `jumps` is
    not renormalised: the mass that is lost is part of the paper's scheme.
    """
    counts = np.arange(1, int(mean + _DEVIATIONS * math.sqrt(mean) + _EXTRA_TERMS))
    logs = np.append(0.0, np.cumsum(np.log(max(mean, 1e-300) / counts)))
    weights = np.exp(logs - logs.max())
    weights = weights[np.cumsum(weights[::-1])[::-1] > tail * weights.sum()]
    weights /= weights.sum()
    return np.asarray(weights if jumps is None else weights[: jumps + 1])
