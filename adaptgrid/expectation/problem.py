"""The problem as a user states it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adaptgrid.core import checks
from adaptgrid.core.errors import InputError
from adaptgrid.kernels.kernel import Kernel


@dataclass(frozen=True)
class WholeSpace:
    """The Cauchy problem. The solver covers as much space outside the domain as accuracy needs."""


@dataclass(frozen=True)
class KnownSolution:
    """The whole-space solution is known outside the domain as `f(t, x)`. Jumps pass through."""

    f: Callable[..., Any] | float

    def __post_init__(self) -> None:
        _check_given(self.f, "KnownSolution")


@dataclass(frozen=True)
class VolumeConstraint:
    """Outside the domain u is `f(t, x)`, or the number `f`. A path stops when it first leaves."""

    f: Callable[..., Any] | float

    def __post_init__(self) -> None:
        _check_given(self.f, "VolumeConstraint")


@dataclass(frozen=True)
class Problem:
    """The equation u_t = ∫ (u(x + e) − u(x)) γ(e) de + g(t, x, u), with u(0, x) = u0(x).

    Points have shape (n,) in one dimension and (n, d) in more. Values have shape (n,), or (n, q)
    for a system.

    Args:
        kernel: γ.
        initial: u0(x).
        domain: Where the answer is wanted: (low, high), or one such pair per dimension.
        t_end: The last time.
        forcing: g(t, x, u), or None for zero.
        exterior: What holds outside the domain.
        exact: The true solution u(t, x), if it is known. It serves only to report errors.
        features: Points at which the initial value, the forcing or the exterior has a feature
            narrower than 1/1000 of the domain, which probing alone might miss.
    """

    kernel: Kernel
    initial: Callable[..., Any]
    domain: Any
    t_end: float
    forcing: Callable[..., Any] | None = None
    exterior: WholeSpace | KnownSolution | VolumeConstraint = WholeSpace()
    exact: Callable[..., Any] | None = None
    features: Any = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                f"`kernel` must be a Kernel, not {self.kernel!r:.60}. Wrap a function as "
                "Kernel(density, support)."
            )
        box = checks.box(self.domain, "domain")
        if len(box) != self.kernel.dim:
            raise InputError(
                f"`kernel` has {self.kernel.dim} dimension(s) and `domain` has {len(box)}. For "
                f"this kernel `domain` must have shape ({self.kernel.dim}, 2): one (low, high) "
                "per axis."
            )
        if np.abs(box).max() > 1e100:
            raise InputError("`domain` must lie within ±1e100. Measure x in larger units.")
        if (box[:, 1] - box[:, 0] < 1e6 * np.spacing(np.abs(box).max(axis=1))).any():
            raise InputError(
                "`domain` is too narrow for floating point at that distance from 0. Shift x so "
                "that the domain lies near the origin."
            )
        for name, signature in (("initial", "x"), ("forcing", "t, x, u"), ("exact", "t, x")):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "initial"):
                raise InputError(
                    f"`{name}` must be a function of ({signature}), not {function!r:.60}."
                )
        if not isinstance(self.exterior, WholeSpace | KnownSolution | VolumeConstraint):
            raise InputError(
                "`exterior` must be WholeSpace(), KnownSolution(f) or VolumeConstraint(f), not "
                f"{self.exterior!r:.60}."
            )
        if not checks.floats(self.features, "features").size:
            object.__setattr__(self, "features", ())
        else:
            features, _ = checks.points(self.features, len(box), "features")
            if not np.isfinite(features).all():
                raise InputError("`features` must be finite points.")
            listed = features[:, 0].tolist() if len(box) == 1 else map(tuple, features.tolist())
            object.__setattr__(self, "features", tuple(listed))
        pairs = tuple((low, high) for low, high in box.tolist())
        object.__setattr__(self, "domain", pairs if len(pairs) > 1 else pairs[0])
        object.__setattr__(self, "t_end", checks.positive(self.t_end, "t_end"))


def _check_given(f: object, name: str) -> None:
    if not callable(f):
        values = checks.floats(f, f"the value `f` of {name}")
        if values.ndim > 1 or not values.size or not np.isfinite(values).all():
            raise InputError(
                f"`f` of {name} must be a function of (t, x), a finite number, or one finite "
                "number per component."
            )
