"""A problem's functions, checked and in the library's array shapes."""

import copy
import math

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.linalg.newton import pointwise_jacobian
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FORMULA_NOISE, HUGE, SAME_TIME, BoolArray, FloatArray, IntArray
from adaptgrid.problem import forward
from adaptgrid.problem.boundary import Boundary
from adaptgrid.problem.exteriors import KnownSolution, Sides
from adaptgrid.problem.inputs import (
    NONLINEAR_JUMPS,
    Convolution,
    Gradient,
    Input,
    JumpIntegral,
    jump_measure,
)
from adaptgrid.problem.problem import Problem, rasters_of
from adaptgrid.problem.raster import Raster, raster_features
from adaptgrid.problem.terms import (
    Diffusion,
    Drift,
    Jumps,
    PerComponent,
    Term,
    check_coefficients,
    compensator,
    entries_of,
)

#: The extra of a side with that condition.
ROBIN = "Robin"

#: That of sides which no plain exterior states.
MIXED_SIDES = "Sides of different kinds"

#: That of a forward equation which is no backward one.
CONSERVATIVE = 'form="forward" with such coefficients or walls'

# The call that finds the shape of u gets this many points: no likely number of components.
_SHAPE_POINTS = 13

# The numbers of points at which a region is sought in turn. The last finds 1e-5 of the domain.
_REGION_POINTS = 256, 2**18

# The points of the domain at which the obstacle is held against u0, before those of any mesh.
_OBSTACLE_POINTS = 1024

# Each is moved by this share of the domain: far above round-off, and within any feature.
_BESIDE_SHARE = 1e-8

# The digits of u that are kept in order to undo an overshoot by interpolation.
_ROUNDED_DIGITS = 3


class Model:
    """All that the solver may know of a problem, which leaves out its exact solution.

    Points have shape (n, d) and values (n, q). The forcing's further arguments stand side by side
    in one array `inputs` of shape (n, input_columns). Where it is left out, they are 0.

    Attributes:
        shape: Of one value as the user sees it: () or (q,).
        features: Points to probe: the user's `named_features`, and lone pixels of the `rasters`.
        terms: The generator is their sum.
        conservative: Whether they stand in the form of `forward`, and not in the backward one.
        integrands: For each of `inputs`, its function `of`, if it has one.
        jump_integrands: The same for each `JumpIntegral`, whose `of` is a function of U alone.
        input_shapes: For each of `inputs`, the shape of its value at a point.
        boundary: The condition on each side.
        exterior: The simplest one that states those conditions.
        indicator: The exterior's `region`, if it has one.
        given: The values outside the domain, if the exterior gives them.
        obstacle: h, if there is one. `lower_bound` gives its values.
        stops: Whether a path stops when it gets to given values.
        homogeneous: Whether the equation is u_t = Au with a constant A, so that exp(hA) is exact.
        steady: Whether the generator is certain not to depend on t.
        autonomous: Whether the terms, the forcing and the exterior are certain not to depend on t.
        uniform: Whether the forcing and the integrands are certain not to depend on x.
    """

    def __init__(self, problem: Problem) -> None:
        self.t_end = problem.t_end
        self.box = checks.box(problem.domain, "domain")
        self.dim = len(self.box)
        self._events = np.array(problem.events, dtype=float)
        points = [entry for entry in problem.features if not isinstance(entry, Raster)]
        self.named_features = np.array(points, dtype=float).reshape(-1, self.dim)
        self.rasters = rasters_of(problem)
        self.features = np.vstack([self.named_features, *map(raster_features, self.rasters)])
        self._bare = Region.bare(self.box)
        self._initial = Callback(problem.initial, "initial")
        low, high = self.box.T
        x = low + np.outer((np.arange(_SHAPE_POINTS) + 1 / np.pi) / _SHAPE_POINTS, high - low)
        region = getattr(problem.exterior, "region", None)
        self.indicator = None if region is None else Callback(region, "region", ())
        if self.indicator:
            x = self._points_in_region()
        u = self._initial(x)
        self.shape, self.components = self._initial.shape or (), u.shape[1]
        self.boundary = boundary = Boundary(problem.exterior, self.box, self.shape)
        self.exterior = boundary.exterior
        self.terms = self._terms(problem)
        self._check_robins()
        check_coefficients(self.terms, self.box, self.t_end)
        self.conservative = False
        if problem.form == "forward":
            self.terms = tuple(forward.reversed_terms(self.terms))
            self.conservative = forward.differs_from_backward(self.terms, boundary, self.box)
            forward.check_walls(self.terms, boundary, self.box, self.components)

        self.inputs = tuple(problem.inputs)
        self.integrands = tuple(self._integrand(entry, x, u) for entry in self.inputs)
        self.jump_integrands = {
            entry: Callback(entry.of, "of", self.shape)
            for entry in self.inputs
            if isinstance(entry, JumpIntegral) and entry.of
        }
        self.input_shapes = tuple(map(self._input_shape, self.inputs, self.integrands))
        self.input_columns = sum(map(math.prod, self.input_shapes))
        self.forcing: Callback | None = None
        if problem.forcing is not None:
            further = {f"input{k + 1}": shape for k, shape in enumerate(self.input_shapes)}
            arguments = {"u": self.shape} | further
            self.forcing = Callback(problem.forcing, "forcing", self.shape, arguments)

        self.stops = boundary.values is not None and not isinstance(self.exterior, KnownSolution)
        self.given: Callback | None = None
        self.homogeneous = problem.forcing is None and all(term.constant for term in self.terms)
        self.homogeneous &= boundary.autonomous and not boundary.has_sources
        if (f := boundary.values) is not None:
            self.given = Callback(f if callable(f) else lambda t, x: f, "exterior", self.shape)
            self.homogeneous &= self.stops and not callable(f)
        self.obstacle: Callback | None = None
        if problem.obstacle is not None:
            self.obstacle = Callback(problem.obstacle, "obstacle", self.shape)
            self.homogeneous = False
            self.check_obstacle(
                np.concatenate([scattered(self.box, _OBSTACLE_POINTS), self.features])
            )
        callbacks = [c for c in (self.forcing, self.given, self.obstacle, *self.integrands) if c]
        self.autonomous = all(is_unread(callback.function, 0) for callback in callbacks)
        self.steady = all(term.steady for term in self.terms)
        self.steady &= all(side.steady for side in boundary.robins)
        self.autonomous &= self.steady and boundary.autonomous
        of_x = [callback for callback in callbacks if callback not in (self.given, self.obstacle)]
        self.uniform = all(is_unread(callback.function, 1) for callback in of_x)

    @property
    def extras(self) -> list[str]:
        """The parts of the problem that a method has to list in order to take them."""
        parts = {
            "`region`": self.indicator,
            "`obstacle`": self.obstacle,
            ROBIN: self.boundary.robins,
            MIXED_SIDES: isinstance(self.exterior, Sides),
            NONLINEAR_JUMPS: self.jump_integrands,
            CONSERVATIVE: self.conservative,
        }
        return [name for name, present in parts.items() if present]

    @property
    def events(self) -> FloatArray:
        """The user's `events` within the run. Of several that round-off sets apart, the first."""
        times = self._events[self._events < self.t_end * (1 - SAME_TIME)]
        return np.extract(np.diff(times, prepend=0.0) > SAME_TIME * times, times)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels of the jump terms."""
        return [term.kernel for term in self.terms if isinstance(term, Jumps)]

    @property
    def convolution_measures(self) -> list[SignedMeasure]:
        """The weights of the convolutions that are not zero, reflected so as to act like jumps."""
        measures = (jump_measure(e) for e in self.inputs if isinstance(e, Convolution))
        return [measure for measure in measures if measure.parts]

    @property
    def has_densities(self) -> bool:
        """Whether all jumps and convolutions have a density, with no axis that they leave out."""
        measures = [measure_of(kernel).finite_parts for kernel in self.kernels]
        laws = (
            law
            for parts in measures + [m.parts for m in self.convolution_measures]
            for _, law in parts
        )
        return not any(line.is_atom for law in laws for line in getattr(law, "factors", ()))

    @property
    def jump_rate(self) -> float:
        """The most jumps per unit of time of any component."""
        return max((kernel.rate for kernel in self.kernels), default=0.0)

    def until(self, t_end: float) -> "Model":
        """Return the same problem with another end time."""
        model = copy.copy(self)
        model.t_end = t_end
        return model

    def widened(self, box: FloatArray, features: FloatArray) -> "Model":
        """Return the same problem with a domain that is larger on its open sides."""
        model = copy.copy(self)
        vars(model).update(box=box, features=features, _bare=Region.bare(box))
        return model

    def with_jumps_alone(self) -> "Model":
        """Return the same problem without its drift and its diffusion."""
        model = copy.copy(self)
        model.terms = tuple(term for term in self.terms if isinstance(term, Jumps))
        return model

    def contains(self, x: FloatArray) -> BoolArray:
        """Return which points lie in the domain, and in the exterior's `region` if it has one."""
        inside = self._bare.contains(x)
        if self.indicator:
            inside[inside] = self.indicator(x[inside])[:, 0] != 0
        return inside

    def is_free(self, x: FloatArray, inside: BoolArray | None = None) -> BoolArray:
        """Return at which points u is unknown. A mesh may tell which of them are `inside`."""
        if self.given is None:
            return np.ones(len(x), dtype=bool)
        if not self.boundary.given.all():
            return ~self.boundary.is_beyond_given(x)
        return self.contains(x) if inside is None else inside

    def with_given(self, t: float, mesh: Mesh, values: FloatArray) -> FloatArray:
        """Put the given values, if there are any, into the nodal `values`, and return those."""
        if self.given:
            rows = ~self.is_free(mesh.points, mesh.inside)
            values[rows] = self.given(mesh.points[rows], t)
        return values

    def initial(self, x: FloatArray) -> FloatArray:
        """Return u at time 0, inside the domain and outside."""
        if self.given is None:
            return self._initial(x)
        inside = self.is_free(x)
        values = np.empty((len(x), self.components))
        values[inside], values[~inside] = self._initial(x[inside]), self.given(x[~inside], 0.0)
        return values

    def lower_bound(self, t: float, x: FloatArray) -> FloatArray:
        """Return the obstacle h. It is −∞ where there is none, and where the exterior gives u."""
        values = np.full((len(x), self.components), -np.inf)
        if self.obstacle:
            rows = self.is_free(x) if self.given else slice(None)
            values[rows] = self.obstacle.unchecked(x[rows], t)
            if not (valid := (values < np.inf).all(axis=1)).all():
                raise InputError(
                    f"`obstacle` is NaN or +inf at t = {t:g}, x = {checks.place(x[~valid][0])}. "
                    "Return a number, or -inf where there is no obstacle."
                )
        return values

    def obstacle_data(self, t: float, x: FloatArray) -> FloatArray:
        """Return h for probing and refinement, with 0 where there is none."""
        return _moderate(self.lower_bound(t, x))

    def check_obstacle(self, x: FloatArray) -> None:
        """Raise `InputError` if h exceeds u0 beside the points x."""
        # Where both jump at a point, each may take its value there from another side.
        x = x + _BESIDE_SHARE * (scattered(self.box, len(x)) - x)
        u, h = self.initial(x), self.lower_bound(0.0, x)
        excess = h - u - FORMULA_NOISE * np.abs(u).max(axis=0)
        if excess.max() > 0:
            at = np.unravel_index(excess.argmax(), excess.shape)
            raise InputError(
                f"`obstacle` is above `initial` at x = {checks.place(x[at[0]])}: {h[at]:.9g} "
                f"against {u[at]:.9g}. Lower it, or start from the larger of the two."
            )

    def sources(
        self,
        t: float,
        x: FloatArray,
        u: FloatArray,
        duration: float,
        inputs: FloatArray | None = None,
    ) -> FloatArray:
        """Return what enters u apart from the generator: duration · g, or the given values.

        This only guides refinement, so a value that is not finite counts as 0 here.
        """
        if self.given is None:
            values = self.unchecked_forcing(t, x, u, inputs) if self.forcing else np.zeros(u.shape)
            return duration * _moderate(values)
        values, inside = np.zeros(u.shape), self.is_free(x)
        values[~inside] = _moderate(self.given.unchecked(x[~inside], t))
        if self.forcing:
            g = self.unchecked_forcing(t, x[inside], u[inside], rows_of(inputs, inside))
            values[inside] = duration * _moderate(g)
        return values

    def unchecked_forcing(
        self, t: float, x: FloatArray, u: FloatArray, inputs: FloatArray | None = None
    ) -> FloatArray:
        """Return g, which may not be finite.

        A forcing such as √u or √(1 − u) is undefined just past a value that u only approaches.
        Where interpolation has overshot such a value, g is taken at the round number nearby.
        """
        assert self.forcing
        values = self.forcing.unchecked(x, t, self._joined(u, inputs))
        if math.isnan(np.vdot(values, values)):  # Far quicker than isnan on few values.
            at = np.flatnonzero(np.isnan(values).any(axis=1))
            with np.errstate(all="ignore"):
                magnitude = np.round(np.log10(np.abs(u).max(axis=0) + 1e-300))
                unit = 10.0 ** (_ROUNDED_DIGITS - magnitude)
                rounded = self._joined(np.round(u[at] * unit) / unit + 0.0, rows_of(inputs, at))
                values[at] = self.forcing.unchecked(x[at], t, rounded)
        return values

    def checked_forcing(
        self, t: float, x: FloatArray, u: FloatArray, inputs: FloatArray | None = None
    ) -> FloatArray:
        """Return g. Where it is not finite, blame either the function or the values of u."""
        if not self.forcing:
            return np.zeros(u.shape)
        values = self.unchecked_forcing(t, x, u, inputs)
        if not np.isfinite(values).all():
            at = np.flatnonzero(~np.isfinite(values).all(axis=1))
            if inputs is None or np.isfinite(inputs[at]).all():
                self.forcing(x[at], t, self._joined(self.initial(x[at]), rows_of(inputs, at)))
            size = np.abs(u[at][0]).max()
            raise failure(f"the forcing is no longer finite (|u| = {size:.3g})", t, x[at][0])
        return values

    def jacobian(
        self,
        t: float,
        x: FloatArray,
        u: FloatArray,
        g: FloatArray,
        inputs: FloatArray | None = None,
    ) -> FloatArray:
        """Return ∂g/∂u at fixed inputs, of shape (n, q, q), by differences from the values `g`."""
        if not self.forcing:
            return np.zeros((*u.shape, u.shape[1]))
        return pointwise_jacobian(lambda moved: self.unchecked_forcing(t, x, moved, inputs), u, g)

    def input_jacobian(
        self, t: float, x: FloatArray, u: FloatArray, g: FloatArray, inputs: FloatArray
    ) -> FloatArray:
        """Return the derivative of g by its inputs, of shape (n, q, input_columns)."""
        return pointwise_jacobian(lambda moved: self.unchecked_forcing(t, x, u, moved), inputs, g)

    def _points_in_region(self) -> FloatArray:
        """Return `_SHAPE_POINTS` points at which the equation holds, or refuse an empty region."""
        for count in _REGION_POINTS:
            x = np.concatenate([scattered(self.box, count), self.features])
            assert self.indicator
            if not np.isin(self.indicator(x[self._bare.contains(x)]), (0, 1)).all():
                raise InputError(
                    "`region` must return true or false at each point. For a level set f, give "
                    "`lambda x: f(x) > 0`."
                )
            if len(x := x[self.contains(x)]):
                return np.resize(x, (_SHAPE_POINTS, self.dim))
        raise InputError(
            "`region` is false wherever it was sampled. It must be true on a part of `domain`; if "
            "that part is tiny, make `domain` smaller."
        )

    def _check_robins(self) -> None:
        local = any(isinstance(term, Drift | Diffusion) for term in self.terms)
        for robin in self.boundary.robins:
            robin(0.0, scattered(self.box, _SHAPE_POINTS))
            if not (local or (robin.a.zero and robin.g.zero)):
                raise InputError(
                    "Robin acts through `diffusion` or `drift`, and there is neither. For jumps "
                    "alone, close the side with NoFlux(), or give values with VolumeConstraint(f)."
                )

    def _joined(self, u: FloatArray, inputs: FloatArray | None) -> FloatArray:
        if not self.inputs:
            return u
        return np.hstack([u, np.zeros((len(u), self.input_columns)) if inputs is None else inputs])

    def _terms(self, problem: Problem) -> tuple[Term, ...]:
        for name in ("kernel", "drift", "diffusion"):
            given = getattr(problem, name)
            if isinstance(given, PerComponent) and len(given.entries) != self.components:
                raise InputError(
                    f"`{name}` is a PerComponent of {len(given.entries)} entries, but `initial` "
                    f"has {self.components} component(s). Give one entry for each, or None."
                )
        size, point = None, () if self.dim == 1 else (self.dim,)
        if problem.jump_size is not None:
            size = Callback(problem.jump_size, "jump_size", point, {"e": point})
        jumps = [Jumps(kernel, size, k) for k, kernel in entries_of(problem.kernel)]
        return (
            *jumps,
            *filter(None, map(compensator, jumps)),
            *(Drift.of(given, self.box, k) for k, given in entries_of(problem.drift)),
            *(Diffusion.of(given, self.box, k) for k, given in entries_of(problem.diffusion)),
        )

    def _integrand(self, entry: Input, x: FloatArray, u: FloatArray) -> Callback | None:
        if isinstance(entry, JumpIntegral) or (function := getattr(entry, "of", None)) is None:
            return None
        integrand = Callback(function, "of", None, {"u": self.shape})
        integrand.unchecked(x, 0.0, u)
        return integrand

    def _input_shape(self, entry: Input, integrand: Callback | None) -> tuple[int, ...]:
        if isinstance(entry, Gradient) and self.dim > 1:
            return (*self.shape, self.dim)
        return (integrand.shape or ()) if integrand else self.shape


def _moderate(values: FloatArray) -> FloatArray:
    """Return the values, with 0 for those that are huge or undefined."""
    return np.where(np.abs(values) < HUGE, values, 0.0)


def rows_of(inputs: FloatArray | None, rows: BoolArray | IntArray | slice) -> FloatArray | None:
    """Return some rows of the inputs, if there are any."""
    return None if inputs is None else inputs[rows]


def failure(
    what: str,
    t: float,
    point: FloatArray,
    advice: str = "",
    kind: type[ConvergenceError] = ConvergenceError,
) -> ConvergenceError:
    """Return the error that says `what` went wrong, when and where."""
    advice = advice or "If the solution blows up, end earlier; if you chose the steps, take more."
    place = float(point[0]) if len(point) == 1 else tuple(point.tolist())
    return kind(f"{what} at t = {t:.9g}, x = {checks.place(point)}. {advice}", t, place)
