"""What holds outside the domain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError


@dataclass(frozen=True)
class WholeSpace:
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
class Periodic:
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


Exterior: TypeAlias = WholeSpace | KnownSolution | VolumeConstraint | Periodic | NoFlux


def _check_values(f: object, name: str) -> None:
    if not callable(f):
        values = checks.floats(f, f"the value `f` of {name}")
        if values.ndim > 1 or not values.size or not np.isfinite(values).all():
            raise InputError(
                f"`f` of {name} must be a function of (t, x), a finite number, or one finite "
                "number per component."
            )


def _check_region(region: object, name: str) -> None:
    if region is not None and not callable(region):
        raise InputError(
            f"`region` of {name} must be a function of (x) that is true inside, not {region!r:.60}."
        )
