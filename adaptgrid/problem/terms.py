"""The terms of the generator: jumps, drift and diffusion. `operators` puts each on a mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from adaptgrid.core.callbacks import Callback
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.problem.coefficients import Coefficient, diffusion_matrices


class PerComponent:
    """A `kernel`, `drift` or `diffusion` that differs between the components of a system.

    Args:
        entries: One for each component. None leaves that component without the term.
    """

    def __init__(self, *entries: Any) -> None:
        self.entries = entries

    def __repr__(self) -> str:
        return f"PerComponent({', '.join(map(repr, self.entries))})"


def entries_of(given: Any) -> Iterator[tuple[int | None, Any]]:
    """Yield each entry that is not None with its component, which is None for all of them."""
    pairs = enumerate(given.entries) if isinstance(given, PerComponent) else [(None, given)]
    yield from ((component, entry) for component, entry in pairs if entry is not None)


class Term(Protocol):
    """One linear term of the generator."""

    @property
    def component(self) -> int | None:
        """The component of a system on which it acts, or None for all of them."""

    @property
    def constant(self) -> bool:
        """Whether it is the same at all times and places, and so has a Fourier symbol."""


@dataclass(frozen=True, eq=False)
class Jumps:
    """∫ (u(x + β(t, x, e)) − u(x)) γ(e) de.

    Attributes:
        size: β, called as `size(x, t, e)` with both arrays of shape (n, d). None is β = e.
    """

    kernel: Kernel
    size: Callback | None = None
    component: int | None = None

    @property
    def constant(self) -> bool:
        return self.size is None


@dataclass(frozen=True, eq=False)
class Drift:
    """b·∇u."""

    coefficient: Coefficient
    component: int | None = None

    @classmethod
    def of(cls, given: Any, box: FloatArray, component: int | None) -> "Drift":
        shapes: set[tuple[int, ...]] = {(), (1,)} if len(box) == 1 else {(len(box),)}
        return cls(Coefficient.of(given, "drift", box, shapes), component)

    @property
    def constant(self) -> bool:
        return self.coefficient.constant

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return b, in shape (n, d)."""
        return self.coefficient(t, x).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Σ D_ij ∂_i ∂_j u."""

    coefficient: Coefficient
    component: int | None = None

    @classmethod
    def of(cls, given: Any, box: FloatArray, component: int | None) -> "Diffusion":
        shapes: set[tuple[int, ...]] = {(), (len(box),), (len(box), len(box))}
        return cls(Coefficient.of(given, "diffusion", box, shapes), component)

    @property
    def constant(self) -> bool:
        return self.coefficient.constant

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return D, in shape (n, d, d)."""
        at = x[:1] if self.constant else x
        matrices = diffusion_matrices(self.coefficient(t, at), t, at)
        return np.broadcast_to(matrices, (len(x), *matrices.shape[1:]))
