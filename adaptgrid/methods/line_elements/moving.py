"""Steps on panels that move with the jumps and kinks of u and of the data."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.line_elements.adaptation import ElementAdaptation
from adaptgrid.methods.line_elements.element_mesh import ElementMesh
from adaptgrid.methods.line_elements.motion import Motion, without_slivers
from adaptgrid.methods.line_elements.moving_radau import (
    Collocation,
    collocation,
    longest_step,
    moving_radau_step,
)
from adaptgrid.methods.line_elements.shocks import check_for_shock
from adaptgrid.methods.line_elements.steps import ElementSteps
from adaptgrid.methods.line_elements.tracking import Fronts
from adaptgrid.methods.line_elements.upwinding import UpwindSystem
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.stepping.assembly import assemble
from adaptgrid.stepping.integrator import Step, inside_step, step_factor
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The estimate is of a lower order than that of fixed panels, which so many more stages make up for.
_MORE_STAGES, _MOST_STAGES = 2, 9

# A path is resolved if its highest coefficient is below this share of the domain. Its end is then
# right to round-off, since collocation has twice that order there.
_PATH_SHARE = 1e-7

# The shares of a step at which paths are checked for a meeting.
_CHECKED_SHARES = np.arange(1, 257) / 256

# A step may fall short of a stop by this share of it, and is then stretched.
_SAME_TIME = 1e-13

# A step in which a path is lost is shortened by this factor. If it is lost even in a step of the
# second share of the run, it has ended.
_SHORTENING, _SHORTEST_SHARE = 4, 1e-9

# A step may exceed its limit by this share, which covers the round-off in its end.
_SLACK = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class MovedStep(Step):
    """A step whose `mesh` is not the one that it started from.

    Attributes:
        system: On that mesh.
        origins: Shape (2, panels): where the ends of each of its panels started.
        sources: For each of its nodes, the node that it started from.
    """

    system: System
    origins: FloatArray
    sources: IntArray


@dataclass(frozen=True, eq=False)
class MovingSteps(ElementSteps):
    """Steps on moving panels while there is something to follow, and otherwise on fixed ones."""

    @property
    def smooth_in_time(self) -> bool:
        return False

    def next_time(self, t: float, dt: float, stop: float) -> float:
        """Return t + dt if no stop comes first, since a step may have to end where paths meet."""
        return stop if t + dt > stop * (1 - _SAME_TIME) else t + dt

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        raise Unresolved("has no `dense_output` on moving panels")

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, whole = end - state.time, cast(ElementMesh, state.mesh)
        times, u = inside_step(state.time, end, self._scheme.shares), state.values.copy()
        u[system.given] = system.given_values(times[0])
        mesh, kept = without_slivers(whole, self.data.function(state, [times[0]]))
        nodes = np.flatnonzero(np.repeat(kept, mesh.grid.terms))
        start = replace(state, mesh=mesh, past=((state.time, u[nodes]),))
        fronts = Fronts.of(start, mesh, self.data, times[0])
        starts, paths, pinned = fronts.paths(self._scheme, times, h)
        if (lost := np.isnan(paths).any(axis=0)).any() and h > _SHORTEST_SHARE * system.model.t_end:
            return Step.too_long(state, h / _SHORTENING)
        motion = Motion.of(mesh, starts[~lost], paths[:, ~lost], pinned[~lost])
        if not motion.shifts.any():
            return super().attempt(system, state, end, amplification)

        if isinstance(system, UpwindSystem):
            check_for_shock(system, whole, self.layers, state.time, u)
        longest = min(
            longest_step(system.linearisation(times[0], u), len(times) - 1),
            self.stages / max(amplification.growth_rate, 1e-300),
            self.layer_dt(start),
        )
        if (dt := self._shortened(motion, h, longest)) < h:
            return Step.too_long(state, dt)
        sources = nodes[motion.sources(fronts.speeds, h * self._scheme.shares[1])]
        allowed = self.allowed_errors(system, amplification)(np.zeros(u.shape))
        return self._along(
            motion, system, replace(state, past=((state.time, u),)), sources, allowed, times, h
        )

    @property
    def _scheme(self) -> Collocation:
        return collocation(min(self.stages + _MORE_STAGES, _MOST_STAGES))

    def _shortened(self, motion: Motion, h: float, longest: float) -> float:
        """Return a step that is not too long, in which the paths are smooth and do not cross."""
        if h > longest * (1 + _SLACK):
            return longest
        scheme = self._scheme
        if share := motion.meeting(_CHECKED_SHARES, scheme.at(_CHECKED_SHARES)):
            return share * h
        bend = scheme.tail(motion.shifts[1:]).max() / (_PATH_SHARE * np.ptp(motion.mesh.region.box))
        return h * step_factor(bend, len(scheme.shares) - 2) if bend > 1 else h

    def _along(
        self,
        motion: Motion,
        system: System,
        state: State,
        sources: IntArray,
        allowed: FloatArray,
        times: FloatArray,
        h: float,
    ) -> Step:
        """Take the step from a state on the system's mesh. Each node starts from its `sources`."""
        u = state.values
        mesh, allowed = cast(ElementMesh, system.mesh), allowed[sources].min(axis=1)
        velocities = self._scheme.derivative @ motion.shifts / h
        stages = zip(motion.apart(), velocities, strict=True)
        systems = [_moved(system, *stage) for stage in stages]
        start = np.take_along_axis(u, sources, 0)
        values, errors = moving_radau_step(systems, times[1:], h, start, allowed)
        # A new panel cannot be split at the start, so the step has to be short enough for it.
        last = cast(ElementMesh, systems[-1].mesh)
        missed = surplus(last.interpolant(values).coefficients) * motion.born
        errors = np.maximum(errors, np.repeat(missed, mesh.grid.terms) / allowed)
        dt = h * step_factor(float(errors.max()), len(times) - 2)
        if errors.max() > 1:
            return Step(u, np.inf, longest=dt, worst_node=int(sources[errors.argmax(), 0]))
        last, kept = without_slivers(last, self.data.function(state, [times[-1]]))
        origins, nodes = motion.places[0], np.flatnonzero(np.repeat(kept, mesh.grid.terms))
        return MovedStep(
            values[nodes],
            # A step that ends where paths meet says little about how long the next can be.
            longest=dt if kept.all() else max(dt, times[0] / _SHORTENING),
            mesh=last,
            system=_moved(system, last.edges, np.zeros(len(last.edges))),
            origins=np.array([origins[:-1], origins[1:]])[:, kept],
            sources=sources[nodes, 0],
        )


class MovingAdaptation(ElementAdaptation):
    """The same rules, applied to the panels where a step has left them."""

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        if not isinstance(step, MovedStep):
            return super().after_step(system, state, step, times, amplification)
        moved = cast(ElementMesh, step.mesh)
        carried = replace(state, mesh=moved, past=((state.time, state.values[step.sources]),))
        amplification = replace(amplification, factors=amplification.factors[step.sources])
        finer, repeat = super().after_step(step.system, carried, step, times, amplification)
        if repeat:
            cuts = np.setdiff1d(cast(ElementMesh, finer).edges, moved.edges)
            panels, mesh = moved.panel_of(cuts), cast(ElementMesh, state.mesh)
            shares = (cuts - moved.edges[panels]) / np.diff(moved.edges)[panels]
            low, high = step.origins[:, panels]
            if (again := mesh.cut_at(low + shares * (high - low))) is not mesh:
                return again, True
        return finer, False


def _moved(system: System, edges: FloatArray, velocities: FloatArray) -> System:
    """Return the system on other panels, whose edges have the `velocities`."""
    mesh = cast(ElementMesh, system.mesh).with_edges(edges)
    shares = (1 + legendre.lobatto(mesh.grid.terms)) / 2
    velocity = (velocities[:-1, None] + np.diff(velocities)[:, None] * shares).ravel()
    setting = cast(Discretisation[ElementMesh], replace(system.discretisation, mesh=mesh))
    moved = assemble(setting, velocity)
    return UpwindSystem(moved) if isinstance(system, UpwindSystem) else moved
