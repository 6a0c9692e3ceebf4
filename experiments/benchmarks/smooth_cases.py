"""Smooth nonlinear problems, each as this library and as the FFT method of lines take it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

import adaptgrid as ag
from experiments.benchmarks.peers import fft_lines
from experiments.benchmarks.peers.fft_lines import FftTask
from experiments.benchmarks.peers.task import Array


@dataclass(frozen=True)
class Case:
    """A problem and its tolerance.

    Attributes:
        cells: With `padding`, the baseline's settings at which it has converged far below `tol`.
        methods: The baseline's methods that are worth trying. The first gives the reference.
    """

    name: str
    build: Callable[[], ag.Problem]
    task: FftTask
    tol: float
    cells: int
    padding: float = 0.0
    methods: tuple[Callable[..., Any], ...] = (fft_lines.dop853, fft_lines.etdrk4)
    norm: Literal["max", "mean"] = "mean"


def squared(*axes: Array) -> Any:
    return sum(x * x for x in axes)


def logistic(u: Array) -> Array:
    return u * (1 - u)


def gaussian_symbol(sigma: float, rate: float) -> Callable[..., Array]:
    return lambda *k: rate * np.expm1(-(sigma**2) / 2 * squared(*k))


def bump(
    kernel: Callable[[], ag.Kernel], symbol: Callable[..., Array], dim: int, t_end: float
) -> tuple[Callable[[], ag.Problem], FftTask]:
    """A bump on the unit cube, with logistic growth."""

    def initial(*x: Array) -> Any:
        return np.exp(-squared(*(own - 0.45 for own in x)) / 0.02)

    def build() -> ag.Problem:
        forcing = lambda t, x, u: logistic(u)  # noqa: E731
        return ag.Problem(kernel(), lambda x: initial(*x.T), [(0, 1)] * dim, t_end, forcing)

    return build, FftTask(symbol, initial, logistic, (0.0, 1.0), dim, t_end)


def gaussian_bump(
    sigma: float, rate: float, dim: int, t_end: float
) -> tuple[Callable[[], ag.Problem], FftTask]:
    symbol = gaussian_symbol(sigma, rate)
    return bump(lambda: ag.kernels.gaussian(sigma, rate, dim=dim), symbol, dim, t_end)


def disc_bump() -> tuple[Callable[[], ag.Problem], FftTask]:
    def symbol(*k: Array) -> Any:
        z = 0.1 * np.sqrt(squared(*k)) + 1e-100
        return 2 * (2 * special.j1(z) / z - 1)

    return bump(lambda: ag.Kernel.radial(lambda r: 2 / (0.01 * np.pi), 0.1, 2), symbol, 2, 1.0)


def front(x: Array) -> Any:
    """(1 − tanh x) / 2, without the cancellation that would seed a pulled front."""
    return special.expit(-2 * x)


def bistable_front() -> tuple[Callable[[], ag.Problem], FftTask]:
    def reaction(u: Array) -> Array:
        return 4 * u * (1 - u) * (u - 0.25)

    def build() -> ag.Problem:
        kernel = ag.kernels.laplace(1, 1)
        return ag.Problem(kernel, front, (-100, 100), 100, lambda t, x, u: reaction(u))

    def two_fronts(x: Array) -> Any:
        """The periodic box needs a second front. It starts beside the domain, and moves away."""
        return front(x) - front(x + 110)

    return build, FftTask(lambda k: 1 / (1 + k * k) - 1, two_fronts, reaction, (-100, 100), 1, 100)


def pulled_front() -> tuple[Callable[[], ag.Problem], FftTask]:
    def build() -> ag.Problem:
        kernel = ag.kernels.gaussian(1, 1)
        return ag.Problem(kernel, front, (-20, 100), 50, lambda t, x, u: logistic(u))

    def density(e: Array) -> Array:
        return np.asarray(np.exp(-e * e / 2) / np.sqrt(2 * np.pi))

    symbol = gaussian_symbol(1, 1)
    return build, FftTask(symbol, front, logistic, (-20, 100), 1, 50, density=density)


def ripples(x: Array, y: Array, period: float) -> Any:
    """A few waves on a periodic square, from which a pattern grows."""
    x, y = 2 * np.pi / period * x, 2 * np.pi / period * y
    return np.cos(3 * x + y) + np.sin(2 * x - 3 * y + 1) + 0.7 * np.cos(x + 3 * y + 2)


def brusselator() -> tuple[Callable[[], ag.Problem], FftTask]:
    """A Turing pattern: the inhibitor jumps further and more often than the activator."""

    def reaction(u: Array, v: Array) -> list[Array]:
        return [2 - 5 * u + (made := u * u * v), 4 * u - made]

    def initial(x: Array, y: Array) -> list[Array]:
        return [2 + 0.1 * (waves := ripples(x, y, 24)), 2 + 0 * waves]

    def build() -> ag.Problem:
        kernels = ag.kernels.gaussian(0.4, 12, dim=2), ag.kernels.gaussian(0.8, 25, dim=2)
        return ag.Problem(
            ag.PerComponent(*kernels),
            lambda x: np.column_stack(initial(*x.T)),
            [(0, 24)] * 2,
            10,
            lambda t, x, u: np.column_stack(reaction(*u.T)),
            ag.Periodic(),
        )

    return build, FftTask(
        lambda *k: np.array([gaussian_symbol(0.4, 12)(*k), gaussian_symbol(0.8, 25)(*k)]),
        lambda x, y: np.array(initial(x, y)),
        lambda u: np.array(reaction(*u)),
        (0, 24),
        2,
        10,
        periodic=True,
    )


def allen_cahn() -> tuple[Callable[[], ag.Problem], FftTask]:
    """u_t = −0.1 (−Δ)^¾ u + u − u³ on a circle."""

    def initial(x: Array) -> Array:
        return 0.5 * np.sin(x) + 0.3 * np.cos(3 * x + 1)

    def build() -> ag.Problem:
        kernel, forcing = 0.1 * ag.kernels.fractional(0.75), lambda t, x, u: u * (1 - u * u)
        return ag.Problem(kernel, initial, (0, 2 * np.pi), 10, forcing, ag.Periodic())

    symbol, side = lambda k: -0.1 * np.abs(k) ** 1.5, (0, 2 * np.pi)
    return build, FftTask(symbol, initial, lambda u: u * (1 - u * u), side, 1, 10, periodic=True)


def neural_field() -> tuple[Callable[[], ag.Problem], FftTask]:
    """u_t = −u + w ∗ tanh u, where w is a difference of Gaussians."""

    def weight(e: Array) -> Array:
        square = (e * e).sum(axis=1)
        return np.asarray((np.exp(-square / 2) - np.exp(-square / 8) / 4) * 3 / (2 * np.pi))

    def build() -> ag.Problem:
        drive = ag.Convolution(weight, [(-np.inf, np.inf)] * 2, of=lambda t, y, u: np.tanh(u))
        return ag.Problem(
            None,
            lambda x: 0.1 * ripples(x[:, 0], x[:, 1], 24),
            [(0, 24)] * 2,
            15,
            lambda t, x, u, drive: drive - u,
            ag.Periodic(),
            inputs=[drive],
        )

    return build, FftTask(
        lambda *k: 0 * squared(*k) - 1,
        lambda x, y: 0.1 * ripples(x, y, 24),
        lambda u, convolved: convolved(np.tanh(u)),
        (0, 24),
        2,
        15,
        periodic=True,
        weight=lambda *k: 3 * (np.exp(-squared(*k) / 2) - np.exp(-2 * squared(*k))),
    )


_EXPLICIT = (fft_lines.dop853,)
_EXPONENTIAL = (fft_lines.etdrk4,)

CASES = [
    Case("Bump, d = 2", *gaussian_bump(0.05, 2, 2, 1), 1e-6, 128, 0.3),
    Case("The same, largest error", *gaussian_bump(0.05, 2, 2, 1), 1e-6, 144, 0.3, norm="max"),
    Case("Bump, kernel constant on a disc", *disc_bump(), 1e-6, 128, 0.3),
    Case("Bump, λT = 100", *gaussian_bump(0.01, 50, 2, 2), 1e-6, 120, 0.4),
    Case("Bump, d = 3", *gaussian_bump(0.05, 2, 3, 1), 1e-6, 80, 0.2),
    Case("Bistable front", *bistable_front(), 1e-4, 4000, 80, norm="max"),
    Case("Fisher–KPP front", *pulled_front(), 1e-6, 1500, 60, (fft_lines.direct,), "max"),
    Case("Turing pattern, two components", *brusselator(), 1e-4, 160),
    Case("Bump, λT = 10⁴, σ = 0.01", *gaussian_bump(0.01, 1e4, 2, 1), 1e-6, 128, 3, _EXPLICIT),
    Case("The same, beside ETDRK4", *gaussian_bump(0.01, 1e4, 2, 1), 1e-6, 128, 3, _EXPONENTIAL),
    Case("Bump, λT = 10⁴, σ = 0.002", *gaussian_bump(0.002, 1e4, 2, 1), 1e-6, 120, 0.7),
    Case("Fractional Allen–Cahn, periodic", *allen_cahn(), 1e-6, 512, norm="max"),
    Case("Neural field, d = 2", *neural_field(), 1e-6, 128),
]
