"""Reference solutions on a line by Nyström's method and SciPy's integrators.

It shares no code with the solver. It suits a Gaussian kernel on the whole space, and data that are
smooth on the kernel's scale between given jumps. Its error is then about 1e-11.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse
from scipy.integrate import solve_ivp

import adaptgrid as ag
from adaptgrid.numerics.caching import cached_property

Array = NDArray[np.float64]

#: The Gauss nodes on a panel.
NODES = 16

#: Its width in deviations of the kernel, across which those nodes reach round-off.
PANEL_WIDTH = 2

#: Jumps of more deviations than this have a probability of about e⁻³².
DEVIATIONS = 8

#: Paths pass the margins with a probability of exp(−LOG_CHANCE).
LOG_CHANCE = 32


class NystromSolution:
    """u(t, x) in the domain. The equation is solved on the first call.

    Args:
        jumps: Where the data jump.
        stiff_slope: ∂g/∂u as a function of u, if the forcing is stiff.
    """

    def __init__(
        self,
        problem: ag.Problem,
        jumps: Sequence[float] = (),
        stiff_slope: Callable[[Array], Array] | None = None,
    ) -> None:
        self._problem, self._stiff_slope, kernel = problem, stiff_slope, problem.kernel
        self._mean, self._deviation = float(kernel.mean), float(np.sqrt(kernel.variance))
        # Chernoff's bound on how far a path gets.
        s = np.geomspace(0.01, 4, 50) / (self._deviation + abs(self._mean))
        growth = np.expm1(s * abs(self._mean) + (s * self._deviation) ** 2 / 2)
        reach = ((kernel.rate * problem.t_end * growth + LOG_CHANCE) / s).min()
        low, high = problem.domain[0] - reach, problem.domain[1] + reach
        panels = int(np.ceil((high - low) / (PANEL_WIDTH * self._deviation)))
        self._edges = np.union1d(np.linspace(low, high, panels + 1), jumps)

    def __call__(self, t: float, x: Array) -> Array:
        vandermonde = legendre.legvander(legendre.leggauss(NODES)[0], NODES - 1)
        series = np.linalg.solve(vandermonde, self._history(t).reshape(-1, NODES).T)
        panel = np.searchsorted(self._edges, x, side="right") - 1
        low, high = self._edges[panel], self._edges[panel + 1]
        z = 2 * (x - low) / (high - low) - 1
        return np.asarray(legendre.legval(z, series[:, panel], tensor=False))

    @cached_property
    def _history(self) -> Callable[[float], Array]:
        problem, (z, w), half = self._problem, legendre.leggauss(NODES), np.diff(self._edges) / 2
        x = (self._edges[:-1, None] + half[:, None] * (1 + z)).ravel()
        generator = self._generator(x, np.outer(half, w).ravel())

        def rate_of_change(t: float, u: Array) -> Array:
            with np.errstate(invalid="ignore"):  # A stage may step just past a root of u.
                forcing = np.nan_to_num(problem.forcing(t, x, u)) if problem.forcing else 0.0
            return np.asarray(generator @ u + forcing)

        options: dict[str, Any] = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
        if slope := self._stiff_slope:
            # Newton's method converges with the diagonal alone, which dominates.
            options = {"method": "Radau", "rtol": 1e-10, "atol": 1e-12}
            options["jac"] = lambda t, u: sparse.diags(slope(u) - problem.kernel.rate, format="csc")
        start = problem.initial(x) + 0.0 * x
        run = solve_ivp(rate_of_change, (0, problem.t_end), start, dense_output=True, **options)
        assert run.success, run.message
        history: Callable[[float], Array] = run.sol
        return history

    def _generator(self, x: Array, weights: Array) -> Any:
        """Return the matrix of ∫ (u(x + e) − u(x)) γ(e) de, without the jumps past the margins."""
        band = self._mean + DEVIATIONS * self._deviation * np.array([[-1], [1]])
        first, last = np.searchsorted(x, x + band)
        rows = np.repeat(np.arange(len(x)), last - first)
        columns = np.concatenate(list(map(np.arange, first, last)))
        entries = self._problem.kernel(x[columns] - x[rows]) * weights[columns]
        gain = sparse.csr_array((entries, (rows, columns)), shape=(len(x), len(x)))
        return gain - sparse.diags(gain.sum(axis=1))
