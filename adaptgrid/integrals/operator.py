"""Linear operators on the nodal values of one mesh, and their sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.linalg.exponential import DenseExponential
from adaptgrid.numerics.linalg.krylov import arnoldi_exponential
from adaptgrid.numerics.linalg.newton import pointwise_jacobian
from adaptgrid.numerics.types import FloatArray

#: The most unknowns for which an operator is held as a full matrix: 128 MB, and a second per LU.
MAX_DENSE = 4_000

#: Up to so many nodes, a full matrix is quicker to apply than a sparse one or a chain of them.
QUICKER_DENSE = 300

# The relative error of a Krylov approximation: a few hundred units of round-off.
_KRYLOV_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class SparseFactors:
    """The full matrix left · middle⁻¹ · right. A solve with it is a larger sparse one."""

    left: sparse.csr_array
    middle: sparse.csr_array
    right: sparse.csr_array


class Operator(ABC):
    """A linear map A on arrays of shape (n, m), which acts on each column alike.

    Implicit steps use the splitting A = `local_part` + remainder: they solve with the first, and
    iterate on the second unless a full matrix is at hand.
    """

    @abstractmethod
    def __call__(self, values: FloatArray) -> FloatArray:
        """Return A · values."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """A bound on the norm of A."""

    @property
    def local_part(self) -> float | sparse.csr_array | SparseFactors:
        """The part that is cheap to solve with: a multiple of the identity, or sparse matrices."""
        return 0.0

    @property
    def remainder_norm(self) -> float:
        """A bound on the norm of A less its local part."""
        return self.norm

    @property
    def has_matrix(self) -> bool:
        """Whether `matrix` is affordable."""
        return False

    @property
    def matrix(self) -> FloatArray:
        """A, in full."""
        raise NotImplementedError

    def source(self, t: float) -> FloatArray | None:
        """Return what a boundary condition adds to A · u whatever u is, in shape (n,), if any."""
        return None

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        """Return exp(duration · A) · values."""
        if self.has_matrix:
            return self._dense_exponential(duration, values)
        if not self.norm or not np.isfinite(values).all():
            return values.copy()
        return arnoldi_exponential(
            lambda v: self(v) / self.norm, values, self.norm * duration, _KRYLOV_ERROR
        )

    @cached_property
    def _dense_exponential(self) -> DenseExponential:
        return DenseExponential(self.matrix)


#: An operator whose coefficients may change: the same object for as long as they do not.
OperatorAt: TypeAlias = Callable[[float], Operator]


def at_all_times(operator: Operator) -> OperatorAt:
    return lambda t: operator


class OperatorSum(Operator):
    """The sum of one or more operators."""

    def __init__(self, summands: Sequence[Operator]) -> None:
        self.summands = summands

    def __call__(self, values: FloatArray) -> FloatArray:
        return np.asarray(sum(summand(values) for summand in self.summands))

    @property
    def norm(self) -> float:
        return sum(summand.norm for summand in self.summands)

    @property
    def has_matrix(self) -> bool:
        return all(summand.has_matrix for summand in self.summands)

    @property
    def matrix(self) -> FloatArray:
        return np.asarray(sum(summand.matrix for summand in self.summands))


class BlockDiagonal:
    """A sum of operators, each of which acts on one component of a system or on all of them.

    Values have shape (n, k · q): any number of sets of the q components, side by side.
    """

    def __init__(self, summands: Sequence[tuple[int | None, Operator]], components: int) -> None:
        self.summands, self._components = summands, components

    def __call__(self, values: FloatArray) -> FloatArray:
        total = np.zeros(values.shape)
        for component, operator in self.summands:
            columns = self._columns(component)
            total[:, columns] += operator(values[:, columns])
        return total

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        result = values.copy()
        for component, operator in self._blocks:
            columns = self._columns(component)
            result[:, columns] = operator.exponential(duration, values[:, columns])
        return result

    @cached_property
    def _blocks(self) -> list[tuple[int | None, Operator]]:
        alike = all(component is None for component, _ in self.summands)
        blocks: list[tuple[int | None, Operator]] = []
        for block in [None] if alike else range(self._components):
            own = [operator for component, operator in self.summands if component in (None, block)]
            if own:
                blocks.append((block, own[0] if len(own) == 1 else OperatorSum(own)))
        return blocks

    def _columns(self, component: int | None) -> slice:
        return slice(None) if component is None else slice(component, None, self._components)


class TimeDependentSum:
    """A `BlockDiagonal` as a function of time. It is rebuilt only when a summand changes."""

    def __init__(self, summands: Sequence[tuple[int | None, OperatorAt]], components: int) -> None:
        self._summands, self._components = summands, components
        self._latest = BlockDiagonal([], components)

    def __call__(self, t: float) -> BlockDiagonal:
        summands = [(component, operator_at(t)) for component, operator_at in self._summands]
        if summands != self._latest.summands:
            self._latest = BlockDiagonal(summands, self._components)
        return self._latest


@dataclass(frozen=True, eq=False)
class InputOperator:
    """One further argument of the forcing: linear operators, applied to a function of u.

    Attributes:
        operators: One for each axis of a gradient, and otherwise one.
        integrand: G(t, x, u), or None for u itself.
    """

    operators: Sequence[TimeDependentSum]
    integrand: Callback | None = None

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        operand = self.operand(t, x, u)
        return np.stack([at(t)(operand) for at in self.operators], axis=2).reshape(len(u), -1)

    def operand(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return G, of shape (n, r)."""
        return self.integrand.unchecked(x, t, u) if self.integrand else u

    def operand_jacobian(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return ∂G/∂u, of shape (n, r, q)."""
        if (integrand := self.integrand) is None:
            return np.broadcast_to(np.eye(u.shape[1]), (*u.shape, u.shape[1]))
        value = integrand.unchecked(x, t, u)
        return pointwise_jacobian(lambda moved: integrand.unchecked(x, t, moved), u, value)
