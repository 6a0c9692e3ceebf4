"""A BSDE as a user states it, and the `Problem` that it stands for."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.measure import Parts
from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Adapted, Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.notebook import brief, html_facts
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.coefficients import Coefficient
from adaptgrid.problem.inputs import Gradient, Input, JumpIntegral
from adaptgrid.problem.problem import Problem
from adaptgrid.problem.process import ForwardProcess
from adaptgrid.problem.terms import Jumps, compensator

#: The most dimensions of X.
MAX_DIM = 1000

# The functions of a BSDE, with their arguments.
_SIGNATURES = {
    "terminal": "x",
    "driver": "s, x, y, z",
    "jump_size": "s, x, e",
    "obstacle": "s, x",
    "exact": "s, x",
}

# The call that finds a function's shape gets so many more points than X has dimensions.
_SHAPE_POINTS = 37

# Products of two coordinates must not overflow.
_FARTHEST = 1e100


@dataclass(frozen=True)
class BSDE:
    """A backward equation for (Y, Z, U), driven by a forward one for X:

        dX = b(s, X) ds + σ(s, X) dW + jumps,                    X_0 = x0,
        −dY = f(s, X, Y, Z, Γ) ds − Z dW − ∫ U(e) μ̃(de, ds),    Y_T = φ(X_T).

    Every function takes the calendar time s, a number from 0 to T. Points have shape (n,) on a line
    and (n, d) in more. Y has shape (n,), or (n, q) if `terminal` returns vectors.

    Args:
        x0: A number, or a vector of length d.
        maturity: T.
        terminal: φ(x).
        driver: f(s, x, y, z), or with `gamma` f(s, x, y, z, Γ). z = σᵀ∇u has shape (n,) on a line
            and (n, m) in more; a vector Y has its axis q before m. None is zero.
        drift: b: a number, a vector, or a function of (s, x) that returns one per point.
        volatility: σ: a number, a vector (the diagonal), a d × m matrix, or a function of (s, x)
            that returns one of these per point. None is zero.
        kernel: The Lévy density of the jumps. `kernel.compensated()` makes them a martingale.
        jump_size: β(s, x, e), for arrays x and e of one length. The default is e.
        gamma: A `JumpIntegral`, which says what Γ is.
        obstacle: h(s, x). The equation is reflected, so that Y ≥ h.
        events: Times s at which the functions switch, if that is too brief to be found.
        exact: The true u(s, x), with Y_s = u(s, X_s). It serves only for `tune` to measure errors.
    """

    x0: Any
    maturity: float
    terminal: Callable[..., Any]
    driver: Callable[..., Any] | None = None
    _: KW_ONLY
    drift: Any = None
    volatility: Any = None
    kernel: Kernel | None = None
    jump_size: Callable[..., Any] | None = None
    gamma: JumpIntegral | None = None
    obstacle: Callable[..., Any] | None = None
    events: Any = ()
    exact: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        x0 = checks.floats(self.x0, "x0")
        if x0.ndim > 1 or not 0 < x0.size <= MAX_DIM or not (np.abs(x0) < _FARTHEST).all():
            raise InputError(
                f"`x0` must be a finite number, or a flat list of at most {MAX_DIM:,} of them, "
                f"not {self.x0!r:.60}."
            )
        object.__setattr__(self, "x0", x0.item() if x0.size == 1 else tuple(x0.tolist()))
        object.__setattr__(self, "maturity", checks.positive(self.maturity, "maturity"))
        events = np.unique(checks.floats(self.events, "events"))
        if not ((events >= 0) & (events <= self.maturity)).all():
            raise InputError(f"`events` must be times in [0, maturity = {self.maturity:g}].")
        object.__setattr__(self, "events", tuple(events.tolist()))
        for name, signature in _SIGNATURES.items():
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "terminal"):
                number = isinstance(function, Real)
                hint = f" Write lambda {signature}: {function}." if number else ""
                raise InputError(
                    f"`{name}` must be a function of ({signature}), not {function!r:.60}.{hint}"
                )
        self._check_jumps(x0.size)

    def problem(self, domain: Any) -> Problem:
        """Return the `Problem` on a `domain` whose solution at the time t is u(T − t, x)."""
        model = BSDEModel(self)
        if (dim := len(checks.box(domain, "domain"))) != model.dim:
            raise InputError(
                f"`domain` has {dim} dimension(s) and `x0` has {model.dim}. Give one (low, high) "
                "per axis."
            )
        return model.problem(domain)

    def _repr_html_(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return html_facts(
            "BSDE", {key: brief(own) for key, own in given.items() if own is not None}
        )

    def _check_jumps(self, dim: int) -> None:
        if not isinstance(self.gamma, JumpIntegral | None):
            raise InputError(f"`gamma` must be a JumpIntegral, or None, not {self.gamma!r:.60}.")
        if self.kernel is None:
            for name in ("jump_size", "gamma"):
                if getattr(self, name) is not None:
                    raise InputError(f"`{name}` is given, but X has no jumps. Give a `kernel` too.")
        elif not isinstance(self.kernel, Kernel):
            raise InputError(
                f"`kernel` must be one Kernel, or None for no jumps, not {self.kernel!r:.60}. Wrap "
                "a function as Kernel(density, support), and a distribution as "
                "Kernel.from_distribution(distribution, rate)."
            )
        elif self.kernel.dim != dim:
            raise InputError(
                f"`kernel` has {self.kernel.dim} dimension(s) and `x0` has {dim}. Make the kernel "
                f"with dim={dim}, or with Kernel.product and None for an axis without jumps."
            )


class BSDECallback(Callback):
    """A function of a BSDE, whose time is s and which has no domain."""

    time_name = "s"
    sampled = "wherever it is sampled, which can be where X hardly ever goes"


class BSDEModel:
    """The functions of a BSDE, checked and in the library's array shapes, in calendar time.

    Attributes:
        shape: Of Y as the user sees it: () or (q,).
        z_shape: The same for Z.
        reads_z: Whether the driver may depend on Z. `reads_gamma` says the same of Γ.
        autonomous: Whether the driver and the terms of X are certain not to depend on s.
    """

    def __init__(self, bsde: BSDE) -> None:
        self.x0, self.maturity = np.array(bsde.x0, ndmin=1), bsde.maturity
        self.dim, self.kernel, self.gamma = len(self.x0), bsde.kernel, bsde.gamma
        self.events = bsde.events
        x, point = np.tile(self.x0, (self.dim + _SHAPE_POINTS, 1)), self._axis(self.dim)
        self.terminal = BSDECallback(bsde.terminal, "terminal")
        self.components, self.shape = self.terminal(x).shape[1], self.terminal.shape or ()
        self.drift = None if bsde.drift is None else _coefficient(bsde.drift, "drift", x)
        given = 0.0 if bsde.volatility is None else bsde.volatility
        self.volatility = _coefficient(given, "volatility", x)
        self.motions = self.volatility.shape[1] if len(self.volatility.shape) == 2 else self.dim
        self.z_shape = (*self.shape, *self._axis(self.motions))

        arguments = {"y": self.shape, "z": self.z_shape}
        arguments |= {"gamma": self.shape} if bsde.gamma else {}
        self.driver = bsde.driver and BSDECallback(bsde.driver, "driver", self.shape, arguments)
        self.reads_z = _reads(self.driver, 3) and bsde.volatility is not None
        self.reads_gamma = _reads(self.driver, 4) and bsde.gamma is not None
        self.size = bsde.jump_size and BSDECallback(
            bsde.jump_size, "jump_size", point, {"e": point}
        )
        self.obstacle = bsde.obstacle and BSDECallback(bsde.obstacle, "obstacle", self.shape)
        self.exact = bsde.exact and BSDECallback(bsde.exact, "exact", self.shape)
        timed = (self.driver, self.size, self.volatility.source, self.drift and self.drift.source)
        self.autonomous = not any(_reads(function, 0) for function in timed)

    def process(self, shortest: float = 0.0) -> ForwardProcess:
        """Return X. Of a kernel of infinite rate it has only the jumps beyond the `shortest`."""
        drifts = [self.drift]
        parts: Parts = ()
        if self.kernel:
            measure = measure_of(self.kernel)
            parts = measure.beyond(shortest).parts
            if mean := compensator(Jumps(self.kernel, self.size)):
                drifts.append(mean.coefficient)
            if measure.singular:
                drifts.append(Coefficient(measure.singular.drift(shortest), ()))
        terms = tuple(filter(None, drifts)), self.volatility, parts, self.size
        return ForwardProcess(self.dim, self.maturity, *terms, self.events)

    def weight(self, marks: FloatArray) -> FloatArray:
        """Return the η of Γ at marks (n, d), in shape (n, 1)."""
        assert self.gamma
        return BSDECallback(self.gamma.weight, "weight", ())(marks)

    def of_jump(self, differences: FloatArray) -> FloatArray:
        """Return the integrand of Γ, for values of u(x + β) − u(x) of shape (..., q)."""
        assert self.gamma
        if self.gamma.of is None:
            return differences
        of = BSDECallback(self.gamma.of, "of", self.shape)
        return of(differences.reshape(-1, self.components)).reshape(differences.shape)

    def problem(self, domain: Any) -> Problem:
        """Return the equation of u(T − t, x)."""
        sigma, drift = self.volatility, self.drift
        inputs: list[Input] = [Gradient()] if self.reads_z else []
        inputs += [self.gamma] if self.gamma and self.reads_gamma else []
        diffusion: Any = _adapted(self._diffusion, sigma.source)
        if isinstance(sigma.source, np.ndarray):
            diffusion = _half_square(sigma.source[None])[0] if sigma.source.any() else None
        velocity: Any = drift and _adapted(self._drift, drift.source)
        if drift and drift.constant:
            velocity = self._drift(0.0, self.x0[None])[0]
        through_z = sigma.source if self.reads_z else None
        return Problem(
            self.kernel,
            self._initial,
            domain,
            self.maturity,
            self.driver and _adapted(self._forcing, self.driver, through_z),
            exact=self.exact and self._reversed(self.exact),
            drift=velocity,
            diffusion=diffusion,
            jump_size=self.size and _adapted(self._jump_size, self.size),
            inputs=inputs,
            obstacle=self.obstacle and self._reversed(self.obstacle),
            events=[self.maturity - s for s in self.events],
        )

    def _reversed(self, function: Callback) -> Adapted:
        return _adapted(_Reversed(function, self.maturity), function)

    def _axis(self, length: int) -> tuple[int, ...]:
        """Return the shape of a vector, which on a line is a number."""
        return () if self.dim == length == 1 else (length,)

    def _initial(self, x: FloatArray) -> FloatArray:
        return self.terminal(x.reshape(-1, self.dim)).reshape(-1, *self.shape)

    def _drift(self, t: float, x: FloatArray) -> FloatArray:
        assert self.drift
        values = self.drift(self.maturity - t, x.reshape(-1, self.dim)).reshape(len(x), -1)
        return np.broadcast_to(values, (len(x), self.dim)).reshape(-1, *self._axis(self.dim))

    def _diffusion(self, t: float, x: FloatArray) -> FloatArray:
        return _half_square(self.volatility(self.maturity - t, x.reshape(-1, self.dim)))

    def _jump_size(self, t: float, x: FloatArray, e: FloatArray) -> FloatArray:
        assert self.size
        points, marks = x.reshape(-1, self.dim), e.reshape(-1, self.dim)
        return self.size.unchecked(points, self.maturity - t, marks).reshape(x.shape)

    def _forcing(self, t: float, x: FloatArray, u: FloatArray, *inputs: FloatArray) -> FloatArray:
        assert self.driver
        s, count, x = self.maturity - t, len(x), x.reshape(-1, self.dim)
        y = u.reshape(count, -1)
        z = np.zeros((count, self.components, self.motions))
        if self.reads_z:
            z = z_of(self.volatility(s, x), inputs[0].reshape(count, -1, self.dim))
        gamma = [inputs[-1].reshape(y.shape) if self.reads_gamma else 0 * y] if self.gamma else []
        arguments = np.hstack([y, z.reshape(count, -1), *gamma])
        return self.driver.unchecked(x, s, arguments).reshape(u.shape)


@dataclass(frozen=True, eq=False)
class _Reversed:
    """A function of (s, x), as one of (t, x) in a user's shapes."""

    function: Callback
    maturity: float

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        values = self.function(x.reshape(len(x), -1), self.maturity - t)
        return values.reshape(len(x), *(self.function.shape or ()))


def z_of(sigma: FloatArray, gradient: FloatArray) -> FloatArray:
    """Return σᵀ∇u in shape (n, q, m), from σ at n points and ∇u in shape (n, q, d)."""
    return gradient @ sigma if sigma.ndim == 3 else gradient * sigma.reshape(len(sigma), 1, -1)


def _half_square(sigma: FloatArray) -> FloatArray:
    """Return D = ½σσᵀ at each point: a number, a diagonal or a matrix, as σ is."""
    return (sigma @ sigma.swapaxes(1, 2) if sigma.ndim == 3 else sigma**2) / 2


def _reads(function: object, position: int) -> bool:
    return isinstance(function, Callback) and not is_unread(function.function, position)


def _adapted(function: Callable[..., Any], *sources: object) -> Adapted:
    """Return a function of (t, x, ...) that ignores the t or the x that all its `sources` do."""
    unread = (k for k in (0, 1) if not any(_reads(source, k) for source in sources))
    return Adapted(function, frozenset(unread))


def _coefficient(given: Any, name: str, x: FloatArray) -> Coefficient:
    """Return b or σ, whose shape a function shows at the points x."""
    dim = x.shape[1]
    if callable(given):
        shape = BSDECallback(given, name).value_shape(x, 0.0)
    else:
        given = checks.floats(given, name).copy()
        if not np.isfinite(given).all():
            raise InputError(f"`{name}` must be finite, not {given!r:.60}.")
        shape = given.shape
    matrix = name == "volatility" and len(shape) == 2 and shape[0] == dim and shape[1] > 0
    if not (matrix or shape in ((), (dim,))):
        allowed = f" or a matrix of {dim} row(s)" if name == "volatility" else ""
        hint = " Join coordinates with np.column_stack." if shape[-1] == len(x) else ""
        raise InputError(
            f"`{name}` has shape {shape} at a point, but `x0` has {dim} dimension(s). It must be "
            f"a number or a vector of length {dim}{allowed}.{hint}"
        )
    if callable(given):
        return Coefficient(BSDECallback(given, name, shape), shape, is_unread(given, 0))
    return Coefficient(given, shape)
