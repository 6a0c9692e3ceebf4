"""Further arguments of the forcing: the gradient of u, and integrals of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from adaptgrid.core.errors import InputError
from adaptgrid.kernels.kernel import Kernel


@dataclass(frozen=True)
class Gradient:
    """∇u, of shape (n,) on a line and (n, d) in more. A system has its axis q before d.

    The BSDE's Z is σᵀ∇u.
    """


@dataclass(frozen=True)
class JumpIntegral:
    """∫ (u(x + β) − u(x)) η(e) γ(e) de, the BSDE's Γ.

    Args:
        weight: η, a bounded function of (e).
    """

    weight: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.weight):
            raise InputError(
                f"`weight` of JumpIntegral must be a function of (e), not {self.weight!r:.60}."
            )


@dataclass(frozen=True)
class Convolution:
    """∫ w(x − y) G(t, y, u(y)) dy.

    Args:
        weight: w: a `Kernel`, or a function of (e) of either sign.
        support: For a function, a box outside which it is zero. It may be infinite.
        of: G, a function of (t, y, u). The default is u.
    """

    weight: Kernel | Callable[..., Any]
    support: Any = None
    of: Callable[..., Any] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Integral:
    """∫ K(x, y) G(t, y, u(y)) dy over the domain.

    Args:
        weight: K, a function of (x, y) for arrays that broadcast. The default is 1.
        limits: On a line, a function of (x) that returns the lower and the upper ends.
        of: G, a function of (t, y, u). The default is u.
    """

    weight: Callable[..., Any] | None = None
    limits: Callable[..., Any] | None = field(default=None, kw_only=True)
    of: Callable[..., Any] | None = field(default=None, kw_only=True)


Input: TypeAlias = Gradient | JumpIntegral | Convolution | Integral
