"""The condition on each side of the domain. A plain exterior is the case of equal sides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.exteriors import (
    Exterior,
    KnownSolution,
    NoFlux,
    Periodic,
    Robin,
    Sides,
    VolumeConstraint,
    WholeSpace,
)


class SideValues:
    """A number, one number per component, or a user's function of (t, x) that returns those.

    Attributes:
        steady: Whether it is certain not to depend on t.
        uniform: Whether it is certain not to depend on x.
    """

    def __init__(self, given: Any, name: str, shape: tuple[int, ...]) -> None:
        self._size, self._given = shape[0] if shape else 1, given
        self.function = Callback(given, name) if callable(given) else None
        self.steady, self.uniform = (not callable(given) or is_unread(given, k) for k in (0, 1))
        self.zero, self._name = not callable(given) and not np.any(given), name

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        """Return the values at points (n, d), in shape (n, q)."""
        given = self.function(x, t) if self.function else np.array(self._given, float, ndmin=2)
        if given.shape[1] not in (1, self._size):
            raise InputError(
                f"`{self._name}` has {given.shape[1]} values at a point, but `initial` has "
                f"{self._size} component(s). Give one value for each, or one for all."
            )
        return np.broadcast_to(given, (len(x), self._size))


@dataclass(frozen=True, eq=False)
class RobinSide:
    """a u + b ∂u/∂n = g on the low (0) or the high (1) `side` of an `axis` of the `box`."""

    box: FloatArray
    axis: int
    side: int
    a: SideValues
    b: SideValues
    g: SideValues

    @property
    def steady(self) -> bool:
        """Whether a and b, and so the operator, are certain not to depend on t."""
        return self.a.steady and self.b.steady

    def __call__(self, t: float, x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return a, b and g at the nearest points of the side, with the sign that makes b ≥ 0.

        Where b = 0, a is positive.
        """
        x = x.copy()
        x[:, self.axis] = self.box[self.axis, self.side]
        a, b, g = self.a(t, x), self.b(t, x), self.g(t, x)
        signs = np.sign(np.where(b == 0, a, b))
        if not signs.all():
            raise InputError(
                f"`a` and `b` of Robin are both 0 at t = {t:g}, "
                f"x = {checks.place(x[signs.all(axis=1).argmin()])}, which is no condition."
            )
        return signs * a, signs * b, signs * g

    def scaled(self, t: float, x: FloatArray, size: float) -> FloatArray:
        """Return a · `size` and g side by side, in the units of u: over |a| + b / width."""
        a, b, g = self(t, x)
        scales = np.abs(a) + b / np.ptp(self.box[self.axis])
        return np.hstack([size * a / scales, g / scales])


class Boundary:
    """What holds on each side. The masks have shape (d, 2), by axis and by low or high.

    Attributes:
        exterior: The simplest one that says the same.
        open: Where the space goes on.
        given: Where u is given beyond the side.
        closed: Where no jump crosses: under `NoFlux` and `Robin`.
        no_flux: Where that is `NoFlux`.
        periodic: Shape (d,).
        values: u beyond the `given` sides, as a user would state it, or None.
        side_values: The axis, the side and the values of each datum that one side has to itself.
    """

    def __init__(self, exterior: Exterior, box: FloatArray, shape: tuple[int, ...]) -> None:
        sides = exterior.sides if isinstance(exterior, Sides) else (exterior,) * box.size

        def where(kind: Any) -> BoolArray:
            return np.array([isinstance(side, kind) for side in sides]).reshape(box.shape)

        self._box, self.open, self.closed = box, where(WholeSpace), where(NoFlux | Robin)
        self.given, self.periodic = where(KnownSolution | VolumeConstraint), where(Periodic)[:, 0]
        self.no_flux, self.values = where(NoFlux), _joined_values(sides, box, shape)
        self.robins = tuple(
            RobinSide(
                box,
                *divmod(index, 2),
                *(SideValues(getattr(side, k), f"Robin.{k}", shape) for k in "abg"),
            )
            for index, side in enumerate(sides)
            if isinstance(side, Robin)
        )
        self.side_values = [
            (own.axis, own.side, part) for own in self.robins for part in (own.a, own.b, own.g)
        ] + [
            (*divmod(index, 2), SideValues(side.f, "exterior", shape))
            for index, side in enumerate(sides)
            if isinstance(side, KnownSolution | VolumeConstraint) and self.values is not side.f
        ]
        self.exterior = exterior
        if isinstance(exterior, Sides) and self.values is not None and self.given.all():
            self.exterior = VolumeConstraint(self.values)
        elif any(where(kind).all() for kind in (WholeSpace, Periodic, NoFlux)):
            self.exterior = sides[0]

    @property
    def name(self) -> str:
        """That of the `exterior`, as in a message."""
        return f"{type(self.exterior).__name__}()"

    @property
    def has_sources(self) -> bool:
        """Whether any g of a `Robin` side may differ from 0."""
        return not all(robin.g.zero for robin in self.robins)

    @property
    def autonomous(self) -> bool:
        """Whether the `Robin` sides are certain not to depend on t."""
        return all(robin.steady and robin.g.steady for robin in self.robins)

    def is_beyond_given(self, x: FloatArray) -> BoolArray:
        """Return which points lie beyond a side at which u is given."""
        return np.asarray((_beyond(self._box, x) & self.given).any(axis=(1, 2)))

    def clipped(self, x: FloatArray) -> FloatArray:
        """Return the nearest points that lie beyond no side at which u is given."""
        if not self.given.any():
            return x
        return x.clip(*np.where(self.given, self._box, [-np.inf, np.inf]).T)


def _beyond(box: FloatArray, x: FloatArray) -> BoolArray:
    """Return in shape (n, d, 2) whether each point lies beyond each side."""
    return np.stack([x < box[:, 0], x > box[:, 1]], axis=2)


def _joined_values(
    sides: Sequence[Exterior], box: FloatArray, shape: tuple[int, ...]
) -> Callable[..., Any] | float | None:
    """Return one `f` for all sides with given values. Beyond two, the first of them holds."""
    own = {k: s.f for k, s in enumerate(sides) if isinstance(s, KnownSolution | VolumeConstraint)}
    first: Any = next(iter(own.values()), None)
    if all(f is first or (not callable(f) and np.array_equal(f, first)) for f in own.values()):
        return next(iter(own.values()), None)
    parts = [SideValues(f, "exterior", shape) for f in own.values()]

    def values(t: float, x: FloatArray) -> FloatArray:
        points = x.reshape(len(x), -1)
        distances = np.stack([box[:, 0] - points, points - box[:, 1]], axis=2).reshape(len(x), -1)
        distances = distances[:, list(own)]
        # A point in the domain belongs to the nearest side.
        owners = np.where(distances > 0, np.inf, distances).argmax(axis=1)
        result = np.empty((len(x), *(shape or (1,))))
        for number, part in enumerate(parts):
            if (rows := owners == number).any():
                result[rows] = part(t, points[rows])
        return result.reshape(len(x), *shape)

    return (lambda t, x: values(0.0, x)) if all(part.steady for part in parts) else values
