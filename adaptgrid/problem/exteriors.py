"""What holds outside the domain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError


class _WithoutArguments:
    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        if arguments or keywords:
            raise InputError(
                f"{cls.__name__}() takes no arguments. The problem's `domain` sets the period or "
                "the part of space that is wanted; values outside it are a VolumeConstraint(f)."
            )
        return super().__new__(cls)


@dataclass(frozen=True)
class WholeSpace(_WithoutArguments):
    """The Cauchy problem. The solver covers as much space outside the domain as accuracy needs."""


@dataclass(frozen=True)
class KnownSolution:
    """The whole-space solution is known outside the domain. Jumps pass through.

    Args:
        f: That solution: a function of (t, x), a number, or one number per component.
    """

    f: Callable[..., Any] | float

    def __post_init__(self) -> None:
        _check_values(self.f, "KnownSolution")


@dataclass(frozen=True)
class VolumeConstraint:
    """u is given outside the domain. A path stops when it first leaves.

    Args:
        f: The values outside: a function of (t, x), a number, or one number per component. With
            diffusion they are also the values on the boundary.
        region: A function of (x) that is true where the equation holds. The default is the whole
            of `domain`.
    """

    f: Callable[..., Any] | float
    region: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _check_values(self.f, "VolumeConstraint")
        _check_region(self.region, "VolumeConstraint")


@dataclass(frozen=True)
class Periodic(_WithoutArguments):
    """The domain is one period of the solution."""


@dataclass(frozen=True)
class NoFlux:
    """A jump that would leave the domain does not happen, and diffusion reflects.

    Args:
        region: A function of (x) that is true where the equation holds. The default is the whole
            of `domain`.
    """

    region: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _check_region(self.region, "NoFlux")


@dataclass(frozen=True)
class Robin:
    """a u + b ∂u/∂n = g, for the outward normal n. A jump that would cross does not happen.

    Free outflow is `Robin(0, 1)`, and an inlet of concentration c is `Robin(v, D, v * c)`. It acts
    on a component through its diffusion, or through a drift that carries values in from the side.

    Args:
        a: A function of (t, x), a number, or one number per component.
        b: The same. Where it is 0, u = g / a on the side.
        g: The same.
    """

    a: Callable[..., Any] | float
    b: Callable[..., Any] | float
    g: Callable[..., Any] | float = 0.0

    def __post_init__(self) -> None:
        for part in "abg":
            _check_values(getattr(self, part), "Robin", part)
        if not any(callable(part) or np.any(part) for part in (self.a, self.b)):
            raise InputError(
                "`a` and `b` of Robin are both 0, which is no condition. Free outflow is "
                "Robin(0, 1)."
            )


Side: TypeAlias = WholeSpace | VolumeConstraint | Periodic | NoFlux | Robin


@dataclass(frozen=True, init=False, repr=False)
class Sides:
    """A condition of its own on each side of the domain.

    Beyond two sides at once, a closed one (`NoFlux`, `Robin`) prevails over given values, and of
    two given values the first.

    Args:
        sides: Two for each axis in turn, the low and the high one. Each is `WholeSpace()`,
            `VolumeConstraint(f)`, `NoFlux()` or `Robin(a, b, g)`. Both of one axis may be
            `Periodic()`.
    """

    sides: tuple[Side, ...]

    def __init__(self, *sides: Side) -> None:
        for side in sides:
            if not isinstance(side, Side):
                raise InputError(
                    "each argument of Sides must be WholeSpace(), VolumeConstraint(f), NoFlux(), "
                    f"Robin(a, b, g) or Periodic(), not {side!r:.60}."
                )
            if getattr(side, "region", None) is not None:
                raise InputError("a side of Sides takes no `region`. Leave it out.")
        if not sides or len(sides) % 2:
            raise InputError(
                f"Sides takes two conditions per axis, the low and the high one, not {len(sides)}."
            )
        for axis, pair in enumerate(zip(sides[::2], sides[1::2], strict=True)):
            if sum(isinstance(side, Periodic) for side in pair) == 1:
                raise InputError(
                    f"only one side of axis {axis} is Periodic(). Make it both or none."
                )
        object.__setattr__(self, "sides", sides)

    def __repr__(self) -> str:
        return f"Sides({', '.join(map(repr, self.sides))})"


Exterior: TypeAlias = Side | KnownSolution | Sides


def _check_values(f: object, name: str, part: str = "f") -> None:
    if not callable(f):
        values = checks.floats(f, f"the value `{part}` of {name}")
        if values.ndim > 1 or not values.size or not np.isfinite(values).all():
            raise InputError(
                f"`{part}` of {name} must be a function of (t, x), a finite number, or one finite "
                "number per component."
            )


def _check_region(region: object, name: str) -> None:
    if region is not None and not callable(region):
        raise InputError(
            f"`region` of {name} must be a function of (x) that is true inside, not {region!r:.60}."
        )
