"""The problem as a user states it."""

from collections.abc import Callable, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.notebook import brief, html_facts
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import Exterior, Sides, WholeSpace
from adaptgrid.problem.inputs import Input, JumpIntegral, check_dimension
from adaptgrid.problem.raster import Raster, raster_box
from adaptgrid.problem.terms import entries_of

# Products of two coordinates, and of a coordinate and a value, must not overflow.
_FARTHEST = 1e100

# The least width of the domain, in units of round-off at its ends: room for a fine grid.
_NARROWEST = 1e6


@dataclass(frozen=True)
class Problem:
    """The equation u_t = b·∇u + Σ D_ij ∂_i∂_j u + ∫ (u(x + β) − u(x)) γ(e) de + g, from u0.

    Every term is optional. Points have shape (n,) in one dimension and (n, d) in more. Values have
    shape (n,), or (n, q) for a system. `kernel`, `drift` and `diffusion` may be a `PerComponent`.

    Args:
        kernel: γ, or None for no jumps.
        initial: u0(x).
        domain: Where the answer is wanted: (low, high), or one such pair per dimension.
        t_end: The last time. With `np.inf`, the steady state on which u settles is wanted.
        forcing: g(t, x, u), with one further argument for each of `inputs`. None is zero.
        exterior: What holds outside the domain, or with `Sides` beyond each of its sides.
        exact: The true solution u(t, x), if it is known. It serves only to report errors.
        features: Points at which the initial value, the forcing or the exterior has a feature
            narrower than 1/1000 of the domain, which probing alone might miss; and each
            `Raster` that your functions call.
        drift: b: a number on a line, a vector, or a function of (t, x) that returns one per
            point. The process moves with b, so the graph of u moves with −b.
        diffusion: D: a number, a vector (the diagonal), a symmetric matrix with no negative
            eigenvalue, or a function of (t, x) that returns one of these per point.
        jump_size: β(t, x, e), for arrays x and e of one length. The default is e.
        inputs: Further arguments of the forcing: `Gradient`, `JumpIntegral`, `Convolution` and
            `Integral`.
        obstacle: h(t, x), which u never falls below: max(right-hand side − u_t, h − u) = 0. It has
            the shape of u, and is −inf where there is none. At t = 0 it must not exceed u0.
        events: Times at which a coefficient, the forcing or the exterior switches. Automatic steps
            end there, so that no pulse between two of them is missed, however short. At the
            instant itself a function may return the value of either side.
        form: With "forward", u is a density whose mass moves with b and by e:
            u_t = −∇·(b u) + ∇·(D ∇u) + ∫ (u(x − e) − u(x)) γ(e) de + g. b and D may jump, and
            `NoFlux` keeps the mass. It takes no `jump_size` and no `JumpIntegral`.
    """

    kernel: Any
    initial: Callable[..., Any]
    domain: Any
    t_end: float
    forcing: Callable[..., Any] | None = None
    exterior: Exterior = WholeSpace()  # noqa: RUF009 - it is frozen
    exact: Callable[..., Any] | None = None
    _: KW_ONLY
    features: Any = ()
    drift: Any = None
    diffusion: Any = None
    jump_size: Callable[..., Any] | None = None
    inputs: Sequence[Input] = ()
    obstacle: Callable[..., Any] | None = None
    events: Any = ()
    form: Literal["backward", "forward"] = "backward"

    def __post_init__(self) -> None:
        box = _checked_domain(self.domain)
        for _, kernel in entries_of(self.kernel):
            _check_kernel(kernel, len(box))
        self._check_functions()
        if not isinstance(self.exterior, Exterior):
            raise InputError(
                "`exterior` must be WholeSpace(), KnownSolution(f), VolumeConstraint(f), "
                f"Periodic(), NoFlux(), Robin(a, b, g) or Sides(…), not {self.exterior!r:.60}."
            )
        if isinstance(self.exterior, Sides) and len(self.exterior.sides) != box.size:
            raise InputError(
                f"Sides has {len(self.exterior.sides)} conditions, but `domain` has {box.size} "
                "sides. Give the low and the high one of each axis in turn."
            )
        pairs = tuple((low, high) for low, high in box.tolist())
        steady = isinstance(self.t_end, float | np.floating) and self.t_end == np.inf
        object.__setattr__(self, "domain", pairs if len(pairs) > 1 else pairs[0])
        object.__setattr__(
            self, "t_end", np.inf if steady else checks.positive(self.t_end, "t_end")
        )
        object.__setattr__(self, "features", _checked_features(self.features, len(box)))
        object.__setattr__(self, "events", _checked_events(self.events))
        object.__setattr__(self, "inputs", _checked_inputs(self.inputs, self.forcing))
        for entry in self.inputs:
            check_dimension(entry, len(box))
            if isinstance(entry, JumpIntegral) and not any(entries_of(self.kernel)):
                raise InputError(
                    "a JumpIntegral is an integral over the jumps, and there are none. Give a "
                    "`kernel`, or use a Convolution for an integral that moves nothing."
                )
        self._check_form()
        for raster in rasters_of(self):
            if (dim := len(raster_box(raster))) != len(box):
                raise InputError(
                    f"a Raster has {dim} dimension(s) and `domain` has {len(box)}. Give the Raster "
                    "one (low, high) for each axis of the problem."
                )

    def _repr_html_(self) -> str:
        box = np.reshape(self.domain, (-1, 2))
        facts = {
            "domain": " × ".join(f"[{low:g}, {high:g}]" for low, high in box),
            "t_end": "∞: the steady state" if self.t_end == np.inf else f"{self.t_end:g}",
        }
        names = ("kernel", "jump_size", "drift", "diffusion", "initial", "forcing", "exterior")
        given = {name: getattr(self, name) for name in (*names, "obstacle", "exact")}
        given |= {f"inputs[{index}]": entry for index, entry in enumerate(self.inputs)}
        facts |= {name: brief(part) for name, part in given.items() if part is not None}
        facts |= {"form": self.form} if self.form == "forward" else {}
        return html_facts("Problem", facts)

    def _check_form(self) -> None:
        if not isinstance(self.form, str) or self.form not in ("backward", "forward"):
            raise InputError(f'`form` must be "backward" or "forward", not {self.form!r:.60}.')
        if self.form == "forward" and self.jump_size is not None:
            raise InputError(
                'form="forward" takes no `jump_size`. State jumps that depend on the place by '
                "their gain, Integral(K), and their loss in the forcing."
            )
        if self.form == "forward" and any(isinstance(e, JumpIntegral) for e in self.inputs):
            raise InputError(
                'form="forward" takes no JumpIntegral, which belongs to a BSDE. For an integral '
                "of a density, use Convolution."
            )

    def _check_functions(self) -> None:
        signatures = {"initial": "x", "forcing": "t, x, u", "exact": "t, x", "jump_size": "t, x, e"}
        signatures["obstacle"] = "t, x"
        for name, signature in signatures.items():
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "initial"):
                hint = (
                    f" Write lambda {signature}: {function}." if isinstance(function, Real) else ""
                )
                raise InputError(
                    f"`{name}` must be a function of ({signature}), not {function!r:.60}.{hint}"
                )
        if self.jump_size is not None and self.kernel is None:
            raise InputError("`jump_size` is given, but there are no jumps. Give a `kernel` too.")


def _checked_domain(domain: object) -> FloatArray:
    box = checks.box(domain, "domain")
    if np.abs(box).max() > _FARTHEST:
        raise InputError("`domain` must lie within ±1e100. Measure x in larger units.")
    if (box[:, 1] - box[:, 0] < _NARROWEST * np.spacing(np.abs(box).max(axis=1))).any():
        raise InputError(
            "`domain` is too narrow for floating point at that distance from 0. Shift x so "
            "that the domain lies near the origin."
        )
    return box


def _check_kernel(kernel: object, dim: int) -> None:
    if not isinstance(kernel, Kernel):
        advice = "Wrap a function as Kernel(density, support)."
        if isinstance(kernel, list | tuple):
            advice = "Add kernels with +, or give each component its own with PerComponent(a, b)."
        elif hasattr(kernel, "pdf"):
            advice = "Wrap a distribution as Kernel.from_distribution(distribution, rate)."
        raise InputError(
            f"`kernel` must be a Kernel, or None for no jumps, not {kernel!r:.60}. {advice}"
        )
    if kernel.dim != dim:
        raise InputError(
            f"`kernel` has {kernel.dim} dimension(s) and `domain` has {dim}. For this kernel "
            f"`domain` must have shape ({kernel.dim}, 2): one (low, high) per axis. For this "
            f"domain, make the kernel with dim={dim}."
        )
    measure_of(kernel).check_principal_value()


def _checked_features(given: object, dim: int) -> tuple[Any, ...]:
    """Return the points, followed by the rasters."""
    given, rasters = [given] if isinstance(given, Raster) else given, []
    if isinstance(given, list | tuple):
        rasters = [entry for entry in given if isinstance(entry, Raster)]
        given = [entry for entry in given if not isinstance(entry, Raster)]
    if not checks.floats(given, "features").size:
        return tuple(rasters)
    features, _ = checks.points(given, dim, "features")
    if not np.isfinite(features).all():
        raise InputError("`features` must be finite points.")
    return (*(features[:, 0].tolist() if dim == 1 else map(tuple, features.tolist())), *rasters)


def rasters_of(problem: Problem) -> list[Raster]:
    """Return those among the `features`, and `initial` and the `region` if they are rasters."""
    parts = (*problem.features, problem.initial, getattr(problem.exterior, "region", None))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Raster)))


def _checked_events(given: object) -> tuple[float, ...]:
    if callable(given) or (isinstance(given, list | tuple) and any(map(callable, given))):
        raise InputError("`events` must be times, not functions. List when the data switch.")
    times = checks.floats(given, "events")
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"`events` must be finite times from 0 on, not {given!r:.60}.")
    return tuple(np.unique(times).tolist())


def _checked_inputs(given: Any, forcing: object) -> tuple[Input, ...]:
    if isinstance(given, Set):
        raise InputError(
            "`inputs` must be a list. Their order is that of the forcing's arguments, and a set "
            "has none."
        )
    inputs = tuple(given) if np.iterable(given) else (given,)
    for entry in inputs:
        if not isinstance(entry, Input):
            raise InputError(
                "`inputs` must be a list of Gradient(), JumpIntegral(weight), Convolution(weight) "
                f"and Integral(), but it holds {entry!r:.60}."
            )
    if inputs and forcing is None:
        raise InputError(
            "`inputs` are arguments of the forcing, and there is none. Give a `forcing` of "
            "(t, x, u) and one further argument for each input."
        )
    return inputs
