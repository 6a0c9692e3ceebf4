"""The three problems of Zhang, Zhao, Webster and Gunzburger, with their exact solutions.

Their functions stand at the top level, so that the problems pickle and any process pool takes them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from adaptgrid import kernels
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import KnownSolution
from adaptgrid.problem.problem import Problem


def symmetric(delta: float = 1.0) -> Problem:
    """The paper's first example: a constant kernel on [−δ, δ] and a smooth solution.

    Args:
        delta: δ.
    """
    delta = checks.positive(delta, "delta")
    kernel = kernels.uniform(-delta, delta, rate=2 / delta**2)
    return _manufactured(kernel, _cubic, _cubic_forcing, t_end=1.0)


def _cubic(t: float, x: FloatArray) -> FloatArray:
    return np.asarray((x**2 - x**3) * np.exp(-t / 10))


def _cubic_forcing(t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return np.asarray(((x**3 - x**2) / 10 + 2 * x - 2 / 3) * np.exp(-t / 10))


def singular(delta: float = 1.0) -> Problem:
    """The paper's second example: a kernel like 1/√|e| on [−δ, δ] and a smooth solution.

    Args:
        delta: δ.
    """
    delta = checks.positive(delta, "delta")
    kernel = kernels.power(-0.5, delta, rate=4 / delta**2)
    return _manufactured(kernel, _parabola, _parabola_forcing, t_end=0.25)


def _parabola(t: float, x: FloatArray) -> FloatArray:
    return (x + t) ** 2


def _parabola_forcing(t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return 2 * (x + t) - 4 / 5


def discontinuous(delta: float = 1.0) -> Problem:
    """The paper's third example: a constant kernel on [−δ, 2δ] and a solution that jumps at ½.

    Args:
        delta: δ.
    """
    delta = checks.positive(delta, "delta")
    kernel = kernels.uniform(-delta, 2 * delta, rate=3 * delta)
    return _manufactured(kernel, _broken, partial(_broken_forcing, delta), t_end=0.5)


def _broken(t: float, x: FloatArray) -> FloatArray:
    return np.asarray(np.sin(t) * np.where(x < 0.5, x, x**2))


def _broken_forcing(delta: float, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    def antiderivative(x: FloatArray) -> FloatArray:
        return np.where(x < 0.5, x**2 / 2, x**3 / 3 + 1 / 12)

    shape = np.where(x < 0.5, x, x**2)
    gain = antiderivative(x + 2 * delta) - antiderivative(x - delta) - 3 * delta * shape
    return np.asarray(np.cos(t) * shape - np.sin(t) * gain)


def _manufactured(
    kernel: Kernel,
    exact: Callable[[float, FloatArray], FloatArray],
    forcing: Callable[[float, FloatArray, FloatArray], FloatArray],
    t_end: float,
) -> Problem:
    """Return the problem on [0, 1] that starts from `exact`, and has its values outside."""
    initial = partial(exact, 0.0)
    return Problem(kernel, initial, (0.0, 1.0), t_end, forcing, KnownSolution(exact), exact)
