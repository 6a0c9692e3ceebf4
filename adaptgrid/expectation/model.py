"""A problem's functions, checked and in the library's array shapes."""

import numpy as np

from adaptgrid.core import checks
from adaptgrid.core.callbacks import Callback
from adaptgrid.core.errors import ConvergenceError
from adaptgrid.core.types import BoolArray, FloatArray
from adaptgrid.expectation.problem import Problem, VolumeConstraint, WholeSpace
from adaptgrid.grids.region import Region


class Model:
    """All that the solver may know of a problem, which leaves out its exact solution.

    Attributes:
        shape: Of one value as the user sees it: () or (q,).
        given: The values outside the domain, or None on the whole space.
        stops: Whether a path stops when it leaves the domain.
        autonomous: Whether the jumps alone move u, so that a step of any length is exact.
    """

    def __init__(self, problem: Problem) -> None:
        self.kernel, self.t_end = problem.kernel, problem.t_end
        self.box = checks.box(problem.domain, "domain")
        self.features = np.array(problem.features, dtype=float).reshape(-1, len(self.box))
        self._bare = Region.bare(self.box)
        self._initial = Callback(problem.initial, "initial")
        low, high = self.box.T
        self._initial(low + np.outer((np.arange(13) + 1 / np.pi) / 13, high - low))
        self.shape = self._initial.shape or ()
        self.forcing: Callback | None = None
        if problem.forcing is not None:
            self.forcing = Callback(problem.forcing, "forcing", self.shape)
        self.stops = isinstance(problem.exterior, VolumeConstraint)
        self.given: Callback | None = None
        self.autonomous = problem.forcing is None
        if not isinstance(problem.exterior, WholeSpace):
            f = problem.exterior.f
            self.given = Callback(f if callable(f) else lambda t, x: f, "exterior", self.shape)
            self.autonomous &= self.stops and not callable(f)

    def start(self, x: FloatArray) -> FloatArray:
        """Return u at time 0, inside the domain and outside."""
        if self.given is None:
            return self._initial(x)
        inside = self._bare.contains(x)
        values = np.empty((len(x), *(self.shape or (1,))))
        values[inside], values[~inside] = self._initial(x[inside]), self.given(x[~inside], 0.0)
        return values

    def sources(self, t: float, x: FloatArray, u: FloatArray, horizon: float) -> FloatArray:
        """Return what enters from outside the jumps: horizon · g, or the given values.

        This only guides where to look, so a value that is not finite counts as 0 here.
        """
        values = np.zeros(u.shape)
        free: BoolArray | slice = slice(None)
        if self.given is not None:
            free = inside = self._bare.contains(x)
            values[~inside] = self.given.unchecked(x[~inside], t)
        if self.forcing:
            values[free] = self.trial(t, x[free], u[free])
        values[~(np.abs(values) < 1e150)] = 0.0
        values[free] *= horizon
        return values

    def trial(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return g, which may not be finite.

        A forcing such as √u or √(1 − u) is undefined just past a value that u only approaches.
        Where interpolation has overshot such a value, g is taken at the round number nearby.
        """
        assert self.forcing
        values = self.forcing.unchecked(x, t, u)
        if np.isnan(values).any():
            at = np.isnan(values).any(axis=1)
            with np.errstate(all="ignore"):
                unit = 10.0 ** (3 - np.round(np.log10(np.abs(u).max(axis=0) + 1e-300)))
                values[at] = self.forcing.unchecked(x[at], t, np.round(u[at] * unit) / unit + 0.0)
        return values

    def force(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return g. Where it is not finite, blame either the function or the values of u."""
        if not self.forcing:
            return np.zeros(u.shape)
        values = self.trial(t, x, u)
        if not np.isfinite(values).all():
            at = ~np.isfinite(values).all(axis=1)
            self.forcing(x[at], t, self.start(x[at]))
            size = np.abs(u[at][0]).max()
            raise failure(f"the forcing is no longer finite (|u| = {size:.3g})", t, x[at][0])
        return values

    def jacobian(self, t: float, x: FloatArray, u: FloatArray, g: FloatArray) -> FloatArray:
        """Return ∂g/∂u, of shape (n, q, q), by differences from g = g(t, x, u)."""
        count, size = u.shape
        jacobian = np.zeros((count, size, size))
        if self.forcing and count:
            for k in range(size):
                moved = u.copy()
                moved[:, k] += 1e-8 * (np.abs(u[:, k]) + (0.01 * np.abs(u[:, k]).max() or 1.0))
                change = self.trial(t, x, moved) - g
                with np.errstate(all="ignore"):
                    jacobian[:, :, k] = change / (moved[:, k] - u[:, k])[:, None]
        jacobian[~np.isfinite(jacobian)] = 0.0
        return jacobian


def failure(
    what: str,
    t: float,
    point: FloatArray,
    advice: str = "",
    kind: type[ConvergenceError] = ConvergenceError,
) -> ConvergenceError:
    """Return the error that says `what` went wrong, when and where."""
    advice = advice or "If the solution blows up, end earlier; otherwise take more steps."
    place = float(point[0]) if len(point) == 1 else tuple(point.tolist())
    return kind(f"{what} at t = {t:.9g}, x = {checks.place(point)}. {advice}", t, place)
