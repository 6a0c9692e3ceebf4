"""The result of a BSDE, and `load` for either kind of result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.files import PathLike, read_arrays
from adaptgrid.numerics.notebook import html_facts
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import SAME_TIME, FloatArray
from adaptgrid.problem.bsde import BSDE, BSDEModel, z_of
from adaptgrid.problem.bsde_paths import jump_integral, simulate
from adaptgrid.solver.solution import Solution, Stats, saved_run, solution_of
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.storage.bsde_files import SavedBSDE, StartValues, is_bsde, read_bsde, write_bsde
from adaptgrid.storage.runs import read_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this dimension u is quickly found wherever paths go, so that a file always holds it.
FEW_DIMENSIONS = 3

# A file holds σ as a fit, whose surpluses are below this share of its size.
_VOLATILITY_SHARE = 1e-10

# The most nodes of that fit. A σ that needs more is left out.
_VOLATILITY_POINTS = 20_000

# The points at which its size is taken.
_SIZE_POINTS = 64

# The most numbers in `paths`: 2 GB for X.
_MOST_COORDINATES = 2**28

# The picture of a result has so many paths, of so many steps.
_PLOTTED_PATHS = 12
_PLOTTED_STEPS = 200


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths of a BSDE. Each of `x`, `y` and `z` has a row per path and a column per time.

    Attributes:
        s: The times, from 0 to the maturity.
    """

    s: FloatArray
    x: FloatArray
    y: FloatArray
    z: FloatArray

    def plot(self, ax: "Axes | None" = None) -> "list[Axes]":
        """Draw X, Y and Z over time, into `ax` or a new figure; return the three axes."""
        from adaptgrid.plotting.paths import plot_paths

        return plot_paths(self.s, {"X": self.x, "Y": self.y, "Z": self.z}, ax)


class BSDEResult:
    """Y₀ and Z₀, and Y, Z and Γ wherever paths plausibly go. `solve` and `load` make one.

    The first use of `y`, `z`, `gamma` or `paths` takes a second solve, on a wider domain.

    Attributes:
        y0: Y₀: a number, or a vector of length q.
        z0: Z₀: a number on a line, and a vector of length m in more; a vector Y has its axis first.
        error_estimate: That of `y0`. None if `grid` or `scheme` was given without `tol`.
        z0_error_estimate: That of the largest error in `z0`, which `tol` does not bound.
        stats: What the solve took. After sampling, `points` counts samples, and `steps` those of
            the finest paths.
    """

    def __init__(
        self,
        start: StartValues,
        model: BSDEModel | None = None,
        field: Solution | Callable[[], Solution] | None = None,
        volatility: Callable[[float, FloatArray], FloatArray] | None = None,
        at_start: Solution | None = None,
    ) -> None:
        self._start, self._model, self._field, self._at_start = start, model, field, at_start
        self._volatility = model.volatility if model else volatility
        self.y0: Any = start.y.copy() if start.y.ndim else float(start.y)
        self.z0: Any = start.z.copy() if start.z.ndim else float(start.z)
        self.error_estimate: Any = float(start.errors[0]) if len(start.errors) else None
        self.z0_error_estimate: Any = float(start.errors[1]) if len(start.errors) else None
        self.stats = Stats(**start.counts, seconds=start.seconds)

    @property
    def settings(self) -> Mapping[str, str]:
        """How the result was obtained, in words."""
        return MappingProxyType(dict(self._start.settings))

    @property
    def solution(self) -> Solution:
        """The `Solution` of `bsde.problem(domain)` behind `y`, at all times t = T − s."""
        if self._field is None:
            if self.settings["method"] == "sampling":
                raise InputError(
                    "sampling finds only `y0` and `z0`, since it has no grid. For Y and Z at "
                    "(s, x), solve the BSDE that starts there, or solve on a grid with `method`."
                )
            raise InputError("this result was stored before its `y` was used, and so lacks it.")
        if not isinstance(self._field, Solution):
            self._field = self._field()
        return self._field

    @property
    def gamma0(self) -> Any:
        """Γ₀, in the shape of `y0`."""
        model = self._with_gamma()
        solution = self._at_start or self.solution
        return self._gamma(solution, 0.0, model.x0[None]).reshape(model.shape)[()]

    def y(self, s: ArrayLike, x: ArrayLike) -> FloatArray:
        """Return Y at the times `s` where X = `x`. The two broadcast."""
        solution = self.solution
        return self._evaluate(
            lambda time, points: solution(points, solution.times[-1] - time), s, x, self._start.y
        )

    def z(self, s: ArrayLike, x: ArrayLike) -> FloatArray:
        """Return Z = σᵀ∇u at the times `s` where X = `x`. `tol` does not bound its error."""
        solution, volatility = self.solution, self._volatility
        if volatility is None:
            raise _without_code("volatility")

        def values(time: float, points: FloatArray) -> FloatArray:
            gradient = solution.gradient(points, solution.times[-1] - time)
            return z_of(
                volatility(time, points), gradient.reshape(len(points), -1, points.shape[1])
            )

        return self._evaluate(values, s, x, self._start.z)

    def gamma(self, s: ArrayLike, x: ArrayLike) -> FloatArray:
        """Return the Γ that the BSDE's `gamma` defines, at the times `s` where X = `x`."""
        self._with_gamma()
        solution = self.solution
        return self._evaluate(lambda *at: self._gamma(solution, *at), s, x, self._start.y)

    def paths(self, count: int, steps: int, seed: int | None = None) -> Paths:
        """Return `count` paths of X, Y and Z at `steps` + 1 equally spaced times.

        The same `seed` gives the same paths. Where a path has gone beyond where u is known, which
        about one in 100,000 does, Y and Z are NaN and there is a warning.
        """
        count, steps = checks.integer(count, "count", 1), checks.integer(steps, "steps", 1)
        seed = None if seed is None else checks.integer(seed, "seed", 0)
        if count * steps * len(self._start.x0) > _MOST_COORDINATES:
            raise InputError("`count` times `steps` is too large for memory. Draw several batches.")
        region, model = Region.bare(self._box), self._model
        if model is None:
            raise _without_code("forward process")
        s = np.linspace(0.0, model.maturity, steps + 1)
        x = simulate(model, count, steps, np.random.default_rng(seed))
        known = region.contains(x.reshape(-1, model.dim)).reshape(count, -1)
        y, z = (np.full((*known.shape, *own), np.nan) for own in (model.shape, model.z_shape))
        points, times = x if model.dim > 1 else x[:, :, 0], np.broadcast_to(s, known.shape)[known]
        y[known], z[known] = self.y(times, points[known]), self.z(times, points[known])
        y[:, -1] = model.terminal(x[:, -1]).reshape(count, *model.shape)
        if lost := np.count_nonzero(~known.all(axis=1)):
            warn_inaccurate(f"{lost} path(s) went beyond where u is known. Y and Z are NaN there.")
        return Paths(s, points, y, z)

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw into `ax` or a new figure, and return the axes.

        The picture is of some paths. Without the BSDE's code it is of Y at s = 0, and where only
        `y0` and `z0` are at hand it is of those.
        """
        from adaptgrid.plotting.paths import plot_estimates

        if self._has_field and self._model:
            return self.paths(_PLOTTED_PATHS, _PLOTTED_STEPS, seed=0).plot(ax)
        if self._has_field:
            return self.solution.plot(ax)
        z = self._start.z.ravel()
        return plot_estimates(z, np.full(len(z), self.z0_error_estimate or 0.0), self._title, ax)

    def save(self, path: PathLike) -> None:
        """Write the result to the .npz file at `path`, which `load` reads back.

        In more than three dimensions the file holds `y` and `z` only if they have been used.
        """
        if not self._has_field:
            write_bsde(path, SavedBSDE(self._start))
            return
        write_bsde(
            path, SavedBSDE(self._start, saved_run(self.solution), *self._fitted_volatility())
        )

    def __repr__(self) -> str:
        return f"<BSDE result: {self._title}, by {self.settings['method']}>"

    def _repr_html_(self) -> str:
        z = np.array2string(self._start.z, precision=6, threshold=8)
        error = "" if self.z0_error_estimate is None else f" ± {self.z0_error_estimate:.1e}"
        return html_facts(self._title, {"Z₀": z + error, **self._start.settings})

    def __getstate__(self) -> dict[str, Any]:
        """Leave out code that cannot be pickled, so that a worker can return this."""
        import pickle

        try:
            pickle.dumps(self._model)
        except (pickle.PicklingError, AttributeError, TypeError):
            field = self._field if isinstance(self._field, Solution) else None
            return self.__dict__ | {"_model": None, "_volatility": None, "_field": field}
        return self.__dict__

    @property
    def _title(self) -> str:
        error = "" if self.error_estimate is None else f" ± {self.error_estimate:.1e}"
        return f"Y₀ = {np.array2string(self._start.y, precision=8, threshold=8)}{error}"

    @property
    def _has_field(self) -> bool:
        quick = self._field is not None and len(self._start.x0) <= FEW_DIMENSIONS
        return quick or isinstance(self._field, Solution)

    @property
    def _box(self) -> FloatArray:
        return np.reshape(self.solution.domain, (-1, 2))

    def _with_gamma(self) -> BSDEModel:
        if self._model is None:
            raise _without_code("kernel")
        if self._model.gamma is None:
            raise InputError("the BSDE has no Γ. Define it with `gamma`, a JumpIntegral.")
        return self._model

    def _gamma(self, solution: Solution, s: float, x: FloatArray) -> FloatArray:
        model, (low, high) = self._with_gamma(), np.reshape(solution.domain, (-1, 2)).T
        return jump_integral(model, lambda y: solution(y.clip(low, high), model.maturity - s), s, x)

    def _evaluate(
        self,
        function: Callable[[float, FloatArray], FloatArray],
        s: ArrayLike,
        x: ArrayLike,
        like: FloatArray,
    ) -> FloatArray:
        """Return function(time, points) for each pair. A value has the shape of `like`."""
        box, maturity = self._box, self.solution.times[-1]
        times, (points, shape) = checks.floats(s, "s"), checks.points(x, len(box), "x")
        if (wrong := ~((times >= 0) & (times <= maturity * (1 + SAME_TIME)))).any():
            raise InputError(
                f"`s` = {times[wrong][0]:g} is not in [0, maturity = {maturity:g}]. The time comes "
                "first, and then the points."
            )
        if not (inside := Region.bare(box).contains(points)).all():
            extent = " × ".join(f"[{low:g}, {high:g}]" for low, high in box)
            raise InputError(
                f"`x` = {checks.place(points[inside.argmin()])} lies outside {extent}, where paths "
                "from `x0` plausibly go. To get u there, solve `bsde.problem(domain)`."
            )
        try:
            rows, times = np.broadcast_arrays(np.arange(len(points)).reshape(shape), times)
        except ValueError:
            raise InputError(
                f"`s` of shape {times.shape} and points of shape {shape} do not broadcast. For "
                "every pair of them, give `s` as a column: s[:, None]."
            ) from None
        values, order = np.empty((rows.size, like.size)), np.argsort(times.ravel())
        distinct, starts = np.unique(times.ravel()[order], return_index=True)
        for time, own in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
            result = function(min(time, maturity), points[rows.flat[own]])
            values[own] = result.reshape(len(own), -1)
        return values.reshape((*rows.shape, *like.shape))[()]

    def _fitted_volatility(self) -> tuple[Snapshot | None, tuple[int, ...]]:
        """Return σ as a function of (s, x) that arrays describe, if there is one, and its shape."""
        if isinstance(volatility := self._volatility, _FittedVolatility):
            return volatility.snapshot, volatility.shape
        if self._model is None:
            return None, ()
        sigma, box = self._model.volatility, np.vstack([[0.0, self._model.maturity], self._box])

        def entries(points: FloatArray) -> FloatArray:
            values = np.empty((len(points), math.prod(sigma.shape)))
            times = points[:, 0] * (not sigma.steady)
            for time in np.unique(times).tolist():
                rows = np.flatnonzero(times == time)
                values[rows] = sigma(time, points[rows, 1:]).reshape(len(rows), -1)
            return values

        size = np.abs(entries(scattered(box, _SIZE_POINTS))).max() or 1.0
        grid = Adaptive(_VOLATILITY_SHARE * size, min_level=2, max_points=_VOLATILITY_POINTS)
        mesh = grid.mesh(Region.bare(box)).resolve(entries)
        return None if mesh.exhausted else mesh.snapshot(entries(mesh.points)), sigma.shape


@dataclass(frozen=True, eq=False)
class _FittedVolatility:
    snapshot: Snapshot
    shape: tuple[int, ...]

    def __call__(self, s: float, x: FloatArray) -> FloatArray:
        values = self.snapshot.function(np.column_stack([np.full(len(x), s), x]))
        return values.reshape(len(x), *self.shape)


def _without_code(part: str) -> InputError:
    return InputError(
        f"this needs the BSDE's {part}, and a file holds no code. Pass the BSDE: load(path, bsde)."
    )


def load(path: PathLike, bsde: BSDE | None = None) -> Any:
    """Return the `Solution`, or the result of a BSDE, that `save` wrote.

    It evaluates to the same bits. The file holds no code, so `error` needs its `exact` argument.

    Args:
        path: The file.
        bsde: The BSDE whose result it is. Only `gamma` and `paths` need it, and `z` if σ is rough.

    Raises:
        InputError: If the file is missing, damaged, of another kind or of a newer format.
    """
    arrays = read_arrays(path)
    if not is_bsde(arrays):
        if bsde is not None:
            raise InputError(f"{path} is not the result of a BSDE. Leave out `bsde`.")
        return solution_of(read_run(path, arrays))
    if not isinstance(bsde, BSDE | None):
        raise InputError(f"`bsde` must be a BSDE, not {bsde!r:.60}.")
    saved, model = read_bsde(path, arrays), BSDEModel(bsde) if bsde else None
    start, field = saved.start, solution_of(saved.run) if saved.run else None
    if model and not (
        np.array_equal(model.x0, start.x0)
        and model.z_shape == start.z.shape
        and (field is None or field.times[-1] == model.maturity)
    ):
        raise InputError(f"{path} is the result of a BSDE with another `x0`, `maturity` or shape.")
    fit, shape = saved.volatility, saved.volatility_shape
    volatility = _FittedVolatility(fit, shape) if fit else None
    return BSDEResult(start, model, field, volatility)
