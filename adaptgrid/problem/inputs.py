"""Further arguments of the forcing: the gradient of u, and integrals of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.signed import SignedMeasure, signed_measure
from adaptgrid.numerics.errors import InputError


@dataclass(frozen=True)
class Gradient:
    """∇u, of shape (n,) on a line and (n, d) in more. A system has its axis q before d.

    The BSDE's Z is σᵀ∇u.
    """


#: How `Model.extras` names a `JumpIntegral` that is not linear in u.
NONLINEAR_JUMPS = "JumpIntegral with `of`"


def _one(e: Any) -> float:
    return 1.0


@dataclass(frozen=True)
class JumpIntegral:
    """∫ of(u(x + β) − u(x)) η(e) γ(e) de, the BSDE's Γ.

    Args:
        weight: η, a bounded function of (e). The default is 1.
        of: A function of (U), the change of u in a jump, with the same shape. The default is U.
    """

    weight: Any = None
    of: Callable[..., Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_function(self.weight, "`weight` of JumpIntegral", "e")
        _check_function(self.of, "`of` of JumpIntegral", "U")
        if self.weight is None:
            object.__setattr__(self, "weight", _one)


@dataclass(frozen=True, eq=False)
class Convolution:
    """∫ w(x − y) G(t, y, u(y)) dy, as an argument of the forcing.

    It is a true convolution, so a density disperses by w with no reflection. Outside the domain, u
    is what the exterior makes it; under `NoFlux` the integral stops at the walls.

    Args:
        weight: w: a `Kernel`, or an integrable function of (e) of either sign.
        support: For a function, a box outside which it is zero. It may be infinite.
        of: G, a function of (t, y, u). The default is u. The convolution has the shape of G.
    """

    weight: Kernel | Callable[..., Any]
    support: Any = None
    of: Callable[..., Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_function(self.of, "`of` of Convolution", "t, y, u")
        jump_measure(self)


_jump_measures: WeakKeyDictionary[Convolution, SignedMeasure] = WeakKeyDictionary()


def jump_measure(convolution: Convolution) -> SignedMeasure:
    """Return w(−e) de: the measure by which a convolution samples G(x + e), as jumps sample u."""
    if convolution not in _jump_measures:
        _jump_measures[convolution] = _fitted(convolution.weight, convolution.support).reflected()
    return _jump_measures[convolution]


def _fitted(weight: Kernel | Callable[..., Any], support: Any) -> SignedMeasure:
    if isinstance(weight, Kernel):
        if support is not None:
            raise InputError("a Kernel has its own support. Leave out `support` of Convolution.")
        return SignedMeasure.of(weight)
    if not callable(weight):
        raise InputError(
            f"`weight` of Convolution must be a Kernel or a function of (e), not {weight!r:.60}. "
            "Wrap a distribution with Kernel.from_distribution, and a table with Kernel.from_table."
        )
    if support is None:
        raise InputError(
            "Convolution needs the `support` of a function: (low, high), or one such pair per "
            "dimension. The ends may be infinite, as in (-np.inf, np.inf)."
        )
    return signed_measure(weight, support, "weight")


@dataclass(frozen=True, eq=False)
class Integral:
    """∫ K(x, y) G(t, y, u(y)) dy over the domain, as an argument of the forcing.

    y stays in the domain under every exterior. On a line K may have kinks and jumps; in more
    dimensions it must be smooth.

    Args:
        weight: K, a function of (x, y) for arrays that broadcast. The default is 1.
        limits: On a line, a function of (x) that returns the lower and the upper ends. They are
            clipped to the domain. Where the lower exceeds the upper, the integral changes sign.
        of: G, a function of (t, y, u). The default is u. The integral has the shape of G.
    """

    weight: Callable[..., Any] | None = None
    limits: Callable[..., Any] | None = field(default=None, kw_only=True)
    of: Callable[..., Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.weight, Kernel):
            raise InputError(
                "`weight` of Integral is a function of (x, y). For a Kernel, which is one of "
                "x − y, use Convolution."
            )
        _check_function(self.weight, "`weight` of Integral", "x, y")
        _check_function(self.limits, "`limits` of Integral", "x")
        _check_function(self.of, "`of` of Integral", "t, y, u")


Input: TypeAlias = Gradient | JumpIntegral | Convolution | Integral


def check_dimension(entry: Input, dim: int) -> None:
    """Refuse an input that does not suit a domain of `dim` dimensions."""
    if isinstance(entry, Convolution) and (own := len(jump_measure(entry).support)) != dim:
        raise InputError(
            f"the weight of a Convolution has {own} dimension(s) and `domain` has {dim}. Give a "
            "Kernel of that dimension, or a `support` with one (low, high) per axis."
        )
    if isinstance(entry, Integral) and entry.limits is not None and dim > 1:
        raise InputError(
            "`limits` of Integral work on a line only. For a part of the domain that does not "
            "depend on x, let `of` return 0 outside it."
        )


def _check_function(function: object, name: str, arguments: str) -> None:
    if function is not None and not callable(function):
        raise InputError(f"{name} must be a function of ({arguments}), not {function!r:.60}.")
