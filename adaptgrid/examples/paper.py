"""The three problems of Zhang, Zhao, Webster and Gunzburger, with their exact solutions."""

import numpy as np

from adaptgrid import kernels
from adaptgrid.core import checks
from adaptgrid.core.types import FloatArray
from adaptgrid.expectation.problem import KnownSolution, Problem


def symmetric(delta: float = 1.0) -> Problem:
    """The paper's first example: a constant kernel on [−δ, δ] and a smooth solution."""
    delta = checks.positive(delta, "delta")

    def exact(t: float, x: FloatArray) -> FloatArray:
        return np.asarray((x**2 - x**3) * np.exp(-t / 10))

    return Problem(
        kernel=kernels.uniform(-delta, delta, rate=2 / delta**2),
        initial=lambda x: exact(0.0, x),
        forcing=lambda t, x, u: ((x**3 - x**2) / 10 + 2 * x - 2 / 3) * np.exp(-t / 10),
        domain=(0.0, 1.0),
        t_end=1.0,
        exterior=KnownSolution(exact),
        exact=exact,
    )


def singular(delta: float = 1.0) -> Problem:
    """The paper's second example: a kernel like 1/√|e| on [−δ, δ] and a smooth solution."""
    delta = checks.positive(delta, "delta")

    def exact(t: float, x: FloatArray) -> FloatArray:
        return (x + t) ** 2

    return Problem(
        kernel=kernels.power(-0.5, delta, rate=4 / delta**2),
        initial=lambda x: exact(0.0, x),
        forcing=lambda t, x, u: 2 * (x + t) - 4 / 5,
        domain=(0.0, 1.0),
        t_end=0.25,
        exterior=KnownSolution(exact),
        exact=exact,
    )


def discontinuous(delta: float = 1.0) -> Problem:
    """The paper's third example: a constant kernel on [−δ, 2δ] and a solution that jumps at ½."""
    delta = checks.positive(delta, "delta")

    def shape(x: FloatArray) -> FloatArray:
        return np.where(x < 0.5, x, x**2)

    def antiderivative(x: FloatArray) -> FloatArray:
        return np.where(x < 0.5, x**2 / 2, x**3 / 3 + 1 / 12)

    def exact(t: float, x: FloatArray) -> FloatArray:
        return np.asarray(np.sin(t) * shape(x))

    def forcing(t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        gain = antiderivative(x + 2 * delta) - antiderivative(x - delta) - 3 * delta * shape(x)
        return np.asarray(np.cos(t) * shape(x) - np.sin(t) * gain)

    return Problem(
        kernel=kernels.uniform(-delta, 2 * delta, rate=3 * delta),
        initial=lambda x: exact(0.0, x),
        forcing=forcing,
        domain=(0.0, 1.0),
        t_end=0.5,
        exterior=KnownSolution(exact),
        exact=exact,
    )
