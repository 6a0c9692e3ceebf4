"""The FFT method of lines: a periodic box, the kernel's symbol in closed form, DOP853 or ETDRK4.

This is what a competent user writes for smooth data. It is told its box, its cells and its steps,
and estimates no error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.integrate import DOP853
from scipy.interpolate import make_interp_spline

from experiments.benchmarks.peers.task import Array

#: A function of one array for each axis. The arrays broadcast against each other.
OfAxes = Callable[..., Any]

# The points on a half circle at which Kassam and Trefethen average ETDRK4's weights.
_CONTOUR = 16

# A direct convolution leaves out weights below this share of the largest: round-off.
_NEGLIGIBLE = 1e-16

# Its result is interpolated by a spline of this degree, which adds next to no error.
_SPLINE_DEGREE = 15


@dataclass(frozen=True)
class FftTask:
    """u_t = (multiplier) u + reaction(u) on a cube. A system has its components first.

    Attributes:
        symbol: The real multiplier, as a function of the wavenumbers.
        periodic: Whether the cube is one period, rather than a part of the whole space.
        weight: The symbol of a convolution. If there is one, the reaction gets it as a function.
        density: On a line, a smooth kernel itself, where the transform must not be used.
    """

    symbol: OfAxes
    initial: OfAxes
    reaction: Callable[..., Array]
    side: tuple[float, float]
    dim: int
    t_end: float
    periodic: bool = False
    weight: OfAxes | None = None
    density: OfAxes | None = None


class Box:
    """`cells` nodes per axis on the cube of a task, with `padding` on either side."""

    def __init__(self, task: FftTask, cells: int, padding: float) -> None:
        self.task, self.low = task, task.side[0] - padding
        self.shape, self.axes = (cells,) * task.dim, tuple(range(-task.dim, 0))
        spacing = (task.side[1] + padding - self.low) / cells
        whole, half = (2 * np.pi * f(cells, spacing) for f in (fft.fftfreq, fft.rfftfreq))
        self.k = [*[whole] * (task.dim - 1), half]
        self.symbol = task.symbol(*np.ix_(*self.k))
        self.start = task.initial(*np.ix_(*[self.low + spacing * np.arange(cells)] * task.dim))
        self._weight = task.weight(*np.ix_(*self.k)) if task.weight else None

    def forward(self, u: Array) -> Any:
        return fft.rfft(u) if self.task.dim == 1 else fft.rfftn(u, axes=self.axes)

    def back(self, v: Any) -> Any:
        return fft.irfft(v) if self.task.dim == 1 else fft.irfftn(v, self.shape, axes=self.axes)

    def reaction(self, u: Array) -> Array:
        if self._weight is None:
            return self.task.reaction(u)
        return self.task.reaction(u, lambda f: self.back(self._weight * self.forward(f)))

    def interpolant(self, u: Array) -> Callable[[Sequence[Array]], Array]:
        """Return the trigonometric interpolant, for all combinations of coordinates."""

        def evaluate(axes: Sequence[Array]) -> Array:
            table = fft.fftn(u, axes=self.axes, norm="forward")
            k = fft.fftfreq(self.shape[0], 1 / self.shape[0]) * self.k[-1][1]
            for x in axes:
                table = np.tensordot(
                    table, np.exp(1j * np.outer(k, x - self.low)), (self.axes[0], 0)
                )
            return np.asarray(table.real)

        return evaluate


def dop853(task: FftTask, cells: int, padding: float, tol: float) -> Callable[..., Array]:
    """Return u at the end, by SciPy's explicit method of order 8."""
    box = Box(task, cells, padding)

    def slope(t: float, flat: Array) -> Array:
        u = flat.reshape(box.start.shape)
        return np.ravel(box.back(box.symbol * box.forward(u)) + box.reaction(u))

    first_step = min(task.t_end / 2, 1.0, 4 / max(np.abs(box.symbol).max(), 1.0))
    return box.interpolant(integrate(slope, box.start, task.t_end, tol, first_step))


def direct(task: FftTask, cells: int, padding: float, tol: float) -> Callable[..., Array]:
    """Return u at the end, by `np.convolve` and DOP853. Past either end u is taken to be constant.

    A pulled front needs this: it amplifies the round-off that a transform leaves ahead of it.
    """
    assert task.density
    x, h = np.linspace(task.side[0] - padding, task.side[1] + padding, cells, retstep=True)
    weights = h * task.density(h * np.arange(-cells, cells + 1))
    weights = weights[weights > _NEGLIGIBLE * weights.max()]
    reach = len(weights) // 2
    weights[reach] -= weights.sum()
    padded = np.arange(-reach, cells + reach).clip(0, cells - 1)

    def slope(t: float, u: Array) -> Array:
        return np.asarray(np.convolve(u[padded], weights, "valid") + task.reaction(u))

    u = integrate(slope, task.initial(x), task.t_end, tol, 1.0)
    return lambda axes: make_interp_spline(x, u, _SPLINE_DEGREE)(axes[0])


def integrate(
    slope: Callable[[float, Array], Array], start: Array, t_end: float, tol: float, first: float
) -> Array:
    """Return the end of a run of DOP853, which keeps no past values, unlike `solve_ivp`."""
    stepper = DOP853(slope, 0.0, start.ravel(), t_end, rtol=tol, atol=tol, first_step=first)
    while stepper.status == "running":
        stepper.step()
    return np.reshape(stepper.y, start.shape)


def etdrk4(task: FftTask, cells: int, padding: float, steps: int) -> Callable[..., Array]:
    """Return u at the end, by equal steps of Cox and Matthews's exponential method."""
    box, h = Box(task, cells, padding), task.t_end / steps
    distinct, where = np.unique(h * box.symbol, return_inverse=True)
    z = distinct[:, None] + np.exp(1j * np.pi * (np.arange(_CONTOUR) + 0.5) / _CONTOUR)
    exp, cube = np.exp(z), z * z * z
    q, first, middle, last = (
        h * weights.real.mean(axis=1)[where].reshape(box.symbol.shape)
        for weights in (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + exp * (4 - 3 * z + z * z)) / cube,
            2 * (2 + z + exp * (z - 2)) / cube,
            (-4 - 3 * z - z * z + exp * (4 - z)) / cube,
        )
    )
    half, whole, v = np.exp(h * box.symbol / 2), np.exp(h * box.symbol), box.forward(box.start)

    def rest(v: Any) -> Any:
        return box.forward(box.reaction(box.back(v)))

    for _ in range(steps):
        at_v, decayed = rest(v), half * v
        at_a = rest(a := decayed + q * at_v)
        at_b = rest(decayed + q * at_a)
        at_c = rest(half * a + q * (2 * at_b - at_v))
        v = whole * v + first * at_v + middle * (at_a + at_b) + last * at_c
    return box.interpolant(box.back(v))
