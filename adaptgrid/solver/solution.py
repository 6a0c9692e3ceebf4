"""The result of a solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.grids.free_boundary import FreeBoundary
from adaptgrid.grids.integration import integrate
from adaptgrid.grids.mesh import Interpolant, Snapshot
from adaptgrid.grids.norms import NORMS, error_norm
from adaptgrid.grids.region import CellRegion
from adaptgrid.grids.trajectory import Functional, Trajectory
from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.files import PathLike
from adaptgrid.numerics.notebook import html_facts
from adaptgrid.numerics.types import SAME_TIME, FloatArray, IntArray
from adaptgrid.numerics.underflow import allowing_underflow
from adaptgrid.storage.labelled import to_xarray
from adaptgrid.storage.runs import COUNTS, SavedRun, write_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The relative error of a quasi-random integral that passes, where u has no error estimate.
_INTEGRAL_ERROR = 1e-3


@dataclass(frozen=True)
class Stats:
    """What a solve took.

    Attributes:
        points: The nodes of the result within the domain, at the last time.
        peak_points: The most nodes worked on at once, those outside the domain included.
        steps: The time steps of the run that gave the result.
        rejected: Its steps that were taken again, shorter or on a finer grid.
        seconds: The wall time of the whole solve.
    """

    points: int
    peak_points: int
    steps: int
    rejected: int
    seconds: float


@allowing_underflow
class Solution:
    """u on the domain, at `t_end` and at the times in `save_at`. `solve` and `load` make one.

    With `dense_output`, any time from 0 to `t_end` counts as kept.

    Attributes:
        stats: What the solve took.
        error_estimate: The estimated error over all kept times: the largest or the mean, as
            `settings["norm"]` says. None if `grid` or `scheme` was given without `tol`.
    """

    def __init__(
        self,
        snapshots: Trajectory,
        box: FloatArray,
        shape: tuple[int, ...],
        stats: Stats,
        settings: Mapping[str, str],
        error_estimate: float | None = None,
        exact: Callable[..., Any] | None = None,
        dense: bool = False,
        region: CellRegion | None = None,
        free_boundary: FreeBoundary | None = None,
    ) -> None:
        self._snapshots, self._dense, self._times = snapshots, dense, np.array(list(snapshots))
        self._box, self._shape, self._settings, self._exact = box, shape, dict(settings), exact
        self.stats, self.error_estimate = stats, error_estimate
        self._region, self._free_boundary = region, free_boundary

    def __call__(self, x: ArrayLike, t: ArrayLike | None = None) -> FloatArray:
        """Return u at points `x` of the domain, at the kept time `t`: by default the last.

        An array of times broadcasts with the points, so `solution(x0, times)` is u over time.
        """
        return self._evaluate(lambda function, points: function(points), x, t, self._shape)

    def gradient(self, x: ArrayLike, t: ArrayLike | None = None) -> FloatArray:
        """Return ∇u at points `x` of the domain, at the kept times `t`: by default the last.

        The shape is (n,) on a line and (n, d) in more; a system has its axis q before d. This is
        the derivative of the interpolant, whose error `tol` does not bound. At a kink or a jump
        it is that of one side.
        """
        dim = len(self._box)

        def slopes(function: Interpolant, points: FloatArray) -> FloatArray:
            table = np.stack([function.derivative(points, axis) for axis in range(dim)], axis=-1)
            return table.reshape(len(points), -1)

        return self._evaluate(slopes, x, t, (*self._shape, *((dim,) if dim > 1 else ())))

    def jump(self, x: ArrayLike, e: ArrayLike, t: ArrayLike | None = None) -> FloatArray:
        """Return u(t, x + e) − u(t, x), the BSDE's U. Both points must lie in the domain."""
        starts, offsets = checks.floats(x, "x"), checks.floats(e, "e")
        checks.points(offsets, len(self._box), "e")
        try:
            starts, offsets = np.broadcast_arrays(starts, offsets)
        except ValueError:
            raise InputError(
                f"`x` of shape {starts.shape} and `e` of shape {offsets.shape} do not broadcast. "
                "Give one offset, or one per point."
            ) from None
        before = self(starts, t)
        checks.within(checks.points(starts + offsets, len(self._box), "e")[0], self._box, "x + e")
        return self(starts + offsets, t) - before

    def integrate(self, f: Callable[..., Any] | None = None, t: ArrayLike | None = None) -> Any:
        """Return ∫ f(x, u) dx over the domain, or over the exterior's `region` if it has one.

        The rule follows the jumps of u, and on a line those of f too. In more dimensions f should
        be smooth: where it jumps, the error is that of counting cells.

        Args:
            f: A function of (x, u) that returns a number or a vector per point. The default is u.
            t: A kept time, by default the last, or an array of them, whose axes then come first.
        """
        times = np.array(self._end) if t is None else self._kept(t)
        callback = None if f is None else Callback(f, "f", None, {"u": self._shape})
        integrand = (lambda x, u: callback(x, None, u)) if callback else None
        totals, error = [], 0.0
        for time in times.ravel().tolist() or [self._end]:
            total, missed = integrate(self._snapshots.at(time), integrand, self._box, self._region)
            totals.append(total)
            error = max(error, missed)
        size, estimate = self._snapshots.size or 1.0, self.error_estimate
        if error > (estimate / size if estimate else _INTEGRAL_ERROR):
            warn_inaccurate(
                f"the integral has a relative error of about {error:.1g}, since on this grid the "
                "rule for `f` is quasi-random. That of u itself is exact."
            )
        tail = (callback.shape or ()) if callback else self._shape
        return np.array(totals)[: times.size].reshape((*times.shape, *tail))[()]

    def at(self, t: float) -> "Solution":
        """Return the solution that ends at the kept time `t`, with the grid that it had then."""
        if np.iterable(t):
            raise InputError("`t` must be one time.")
        last = float(self._kept(t))
        kept = self._snapshots.extended({last: self._snapshots.at(last)})
        kept = kept.keeping(np.append(self._times[self._times < last], last))
        stats = replace(self.stats, points=len(kept[last].points))
        estimate, exact, dense = self.error_estimate, self._exact, self._dense
        return Solution(
            kept,
            self._box,
            self._shape,
            stats,
            self._settings,
            estimate,
            exact,
            dense,
            self._region,
            self._free_boundary,
        )

    @property
    def times(self) -> FloatArray:
        """The kept times, in order."""
        return self._times.copy()

    @property
    def domain(self) -> Any:
        """(low, high), or one such pair per dimension."""
        pairs = tuple(map(tuple, self._box.tolist()))
        return pairs if len(pairs) > 1 else pairs[0]

    @property
    def settings(self) -> Mapping[str, str]:
        """How the result was obtained, in words."""
        return MappingProxyType(self._settings)

    @property
    def points(self) -> FloatArray:
        """The nodes within the domain at the last time: shape (n,), increasing, or (n, d)."""
        points = self._last.points
        return (points[:, 0] if len(self._box) == 1 else points).copy()

    @property
    def values(self) -> FloatArray:
        """u at `points`: shape (n,), or (n, q) for a system."""
        return self._last.values.reshape(-1, *self._shape).copy()

    @property
    def levels(self) -> IntArray:
        """For each of `points`, the level l at which the spacing is about 2⁻ˡ of the domain."""
        return self._last.levels.copy()

    @property
    def discontinuities(self) -> Any:
        """Where u jumps at the last time, if an automatic grid has located that.

        On a line it is an array of places. On cut cells in the plane it is a list of curves, each
        an array of points of shape (k, 2); a closed curve ends at its first point.
        """
        return self._last.jumps()

    def free_boundary(self, t: float | None = None) -> FloatArray:
        """Return the places on a line where contact with the obstacle ends, in increasing order.

        `tol` does not bound their error, which is about the distance at which u − h reaches it.
        For a system they are those of all components.

        Args:
            t: A kept time. The default is the last.
        """
        if self._free_boundary is None:
            raise InputError(
                "`free_boundary` needs a problem on a line with an `obstacle`. In more dimensions, "
                "draw a contour of u − h at a small multiple of `tol`."
            )
        if np.iterable(t):
            raise InputError("`t` must be one time, since the number of places may change.")
        return self._free_boundary.at(self._end if t is None else float(self._kept(t)))

    def error(self, exact: Callable[..., Any] | None = None, norm: str = "l2") -> float:
        """Return the norm over the domain of u − exact at the last time.

        Args:
            exact: A function of (t, x), or another Solution. The default is the problem's.
            norm: "l2" or "l1", both plain integrals, or "max". For a system, the error at a point
                is the largest of the components'. Like `tol`, "max" leaves out 1e-9 of a line
                on either side of its `discontinuities`.
        """
        if not isinstance(norm, str) or norm not in NORMS:
            raise InputError(f'`norm` must be "l2", "l1" or "max", not {norm!r}.')
        exact = self._exact if exact is None else exact
        if exact is None:
            raise InputError(
                "there is no exact solution to compare with. Pass `exact`, a function of (t, x), "
                "here or to the Problem."
            )
        if isinstance(exact, str):
            raise InputError(f"`exact` must be a function of (t, x). Did you mean norm={exact!r}?")
        function = (lambda t, x: exact(x, t)) if isinstance(exact, Solution) else exact
        truth, t = Callback(function, "exact", self._shape), self._end
        return error_norm(self._last, lambda x: truth(x, t), self._box, norm)

    def plot(self, ax: "Axes | None" = None, *, mesh: bool = True) -> Any:
        """Draw u at the last time, and return the axes.

        Args:
            ax: The axes to draw into. The default is a new figure.
            mesh: Whether to show the nodes or the cells, their levels and their number.
        """
        from adaptgrid.plotting.snapshot import plot_snapshot

        return plot_snapshot(self._last, self._box, ax, self._end, self._region, mesh=mesh)

    def plot_history(self, ax: "Axes | None" = None) -> Any:
        """Draw u on a line as colours over x and t, into `ax` or a new figure; return the axes.

        It shows the kept times, or with `dense_output` all of them.
        """
        from adaptgrid.plotting.history import MAX_TIMES, plot_history

        if len(self._box) > 1:
            raise InputError(
                "`plot_history` draws a solution on a line. Use `animate` for this one."
            )
        times = self._times[self._times < np.inf]
        if self._dense and self._end:
            times = np.linspace(0.0, self._end, MAX_TIMES)
        if len(times) < 2:
            raise InputError(
                "the solution holds only one time, so it has no history. Solve with "
                "`dense_output=True`, or with many times in `save_at`."
            )
        return plot_history(self, self._box[0], times, ax)

    def animate(self, path: PathLike, fps: float = 10.0, *, mesh: bool = True) -> Path:
        """Write the kept times to a GIF, and return its path.

        Args:
            path: The file, whose name ends in .gif.
            fps: The frames per second.
            mesh: Whether to show the nodes or the cells, as in `plot`.
        """
        from adaptgrid.plotting.animation import animate

        return animate(self._snapshots, self._box, path, fps, self._region, mesh=mesh)

    def save(self, path: PathLike) -> None:
        """Write the solution to the .npz file at `path`, which `load` reads back."""
        write_run(path, self._saved())

    def to_xarray(self, points: Any = None) -> Any:
        """Return u at all kept times on a regular grid, labelled. Needs the `xarray` extra.

        `points` is a count per axis, or the coordinates of each axis.
        """
        return to_xarray(self._saved(), points)

    def __repr__(self) -> str:
        error = "" if self.error_estimate is None else f", error about {self.error_estimate:.1e}"
        return (
            f"<Solution at t = {self._end:g}: {self.stats.points:,} points, "
            f"{self.stats.steps:,} steps{error}>"
        )

    def _repr_html_(self) -> str:
        stats, times = self.stats, self.times
        facts = {
            "domain": " × ".join(f"[{low:g}, {high:g}]" for low, high in self._box),
            "kept times": f"{len(times):,}, from {times[0]:g} to {times[-1]:g}",
            "range of u": f"{self._last.values.min():.6g} to {self._last.values.max():.6g}",
            "cost": f"{stats.points:,} points, {stats.steps:,} steps, {stats.seconds:.2g} s",
        }
        if len(times) == 1:
            del facts["kept times"]
        if self.error_estimate is not None:
            facts["estimated error"] = f"{self.error_estimate:.1e}"
        title = "Steady state" if times[-1] == np.inf else f"Solution at t = {times[-1]:g}"
        return html_facts(title, facts | self._settings)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out an exact solution that cannot be pickled, so that a worker can return this."""
        import pickle

        try:
            pickle.dumps(self._exact)
        except (pickle.PicklingError, AttributeError, TypeError):
            return self.__dict__ | {"_exact": None}
        return self.__dict__

    def _saved(self) -> SavedRun:
        counts = {name: getattr(self.stats, name) for name in COUNTS}
        return SavedRun(
            self._snapshots,
            self._box,
            self._shape,
            counts,
            self.stats.seconds,
            self._settings,
            self.error_estimate,
            self._dense,
            self._region,
            self._free_boundary,
        )

    @property
    def _end(self) -> float:
        return float(self._times[-1])

    @property
    def _last(self) -> Snapshot:
        return self._snapshots[self._end]

    def _evaluate(
        self, functional: Functional, x: ArrayLike, t: ArrayLike | None, tail: tuple[int, ...]
    ) -> FloatArray:
        """Return the `functional` of u, whose value at one point has the shape `tail`."""
        points, shape = checks.points(x, len(self._box), "x")
        times = np.array(self._end) if t is None else self._kept(t)
        points = checks.within(points, self._box, "x")
        try:
            rows, each = np.broadcast_arrays(np.arange(len(points)).reshape(shape), times)
        except ValueError:
            raise InputError(
                f"points of shape {shape} and `t` of shape {times.shape} do not broadcast. The "
                "points come first. For every pair of them, give `t` as a column: t[:, None]."
            ) from None
        if not rows.size:
            return np.empty((*rows.shape, *tail))
        if times.ndim:
            values = self._snapshots.evaluate(functional, points, rows.ravel(), each.ravel())
        else:
            values = functional(self._snapshots.at(float(times)).function, points)
        return values.reshape((*rows.shape, *tail))[()]

    def _kept(self, t: ArrayLike) -> FloatArray:
        """Return the kept times that `t` stands for, up to round-off."""
        wanted, times = checks.floats(t, "t"), self._times
        finite = times[times < np.inf]
        slack = SAME_TIME * finite.max(initial=0.0)
        after = np.searchsorted(times, wanted).clip(max=len(times) - 1)
        before = times[(after - 1).clip(0)]
        with np.errstate(invalid="ignore"):
            nearest = np.where(wanted - before < times[after] - wanted, before, times[after])
            found = (nearest == wanted) | (np.abs(nearest - wanted) <= slack)
        missing = ~(found | (self._dense & (wanted >= 0) & (wanted <= self._end)))
        if missing.any() and self._dense:
            raise InputError(f"`t` = {wanted[missing][0]:.12g} is not in [0, {self._end:g}].")
        if missing.any():
            raise InputError(
                f"`t` = {wanted[missing][0]:.12g} was not kept; the nearest kept time is "
                f"{nearest[missing][0]:.12g}. List the times that you need in `save_at`, or solve "
                "with `dense_output=True`."
                + (" The points come first: solution(x, t)." if wanted.ndim else "")
            )
        return np.where(found, nearest, wanted)


def saved_run(solution: Solution) -> SavedRun:
    return solution._saved()  # noqa: SLF001 - a method would be public


def solution_of(run: SavedRun) -> Solution:
    stats = Stats(**run.counts, seconds=run.seconds)
    facts = stats, run.settings, run.error_estimate
    return Solution(
        run.snapshots, run.box, run.shape, *facts, None, run.dense, run.region, run.free_boundary
    )
