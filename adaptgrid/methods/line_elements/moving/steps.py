"""Radau steps on panels that move with the jumps and kinks of u and of the data.

Each stage has its own system. A panel may grow from no width or shrink to none within the step, so
no one Jacobian serves all the stages, and Newton's method solves for them together. The system is
never evaluated at the start of the step.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.norms import NEAR_JUMP
from adaptgrid.grids.trajectory import lagrange_weights
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.line_elements.adaptation import ElementAdaptation
from adaptgrid.methods.line_elements.assembly import assemble
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.methods.line_elements.moving.motion import Motion, without_slivers
from adaptgrid.methods.line_elements.moving.tracking import Fronts
from adaptgrid.methods.line_elements.polynomial import MovingValues
from adaptgrid.methods.line_elements.steps import LayerSteps
from adaptgrid.methods.line_elements.upwinding import UpwindSystem, check_for_shock
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import EPS, FloatArray, IntArray
from adaptgrid.stepping.integrator import Step, inside_step, step_factor
from adaptgrid.stepping.integrators.radau import (
    ITERATION_LIMIT,
    Collocation,
    collocation,
    solve_stages,
)
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The estimate is of a lower order than that of fixed panels, which so many more stages make up for.
_MORE_STAGES = 2

# More stages than these lose too many digits.
_MOST_STAGES = 9

# The error is about this share of the highest Legendre coefficient in time, as measured.
_ERROR_SHARE = 0.05

# Round-off in that estimate, in units of that of u.
_NOISE_UNITS = 1000

# A path is resolved if its highest coefficient is below this share of the domain. Its end is then
# right to round-off, since collocation has twice that order there. A step that passes kept times
# is held to `NEAR_JUMP` instead.
_PATH_SHARE = 1e-7

# The shares of a step at which paths are checked for a meeting.
_CHECKED_SHARES = np.arange(1, 257) / 256

# A step may fall short of a stop by this share of it, and is then stretched.
_SAME_TIME = 1e-13

# A step in which a path is lost is shortened by this factor.
_SHORTENING = 4

# A path that is lost even in a step of this share of the run has ended.
_SHORTEST_SHARE = 1e-9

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
class MovingSteps(LayerSteps):
    """Steps on moving panels while there is something to follow, and otherwise on fixed ones.

    Attributes:
        dense: Whether u is wanted within every step.
    """

    dense: bool

    def next_time(self, t: float, dt: float, stop: float) -> float:
        """Return t + dt if no stop comes first, since a step may have to end where paths meet."""
        return stop if t + dt > stop * (1 - _SAME_TIME) else t + dt

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, whole = end - state.time, cast(PanelMesh, state.mesh)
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
        remainder = system.linearisation(times[0], u).remainder_norm
        longest = min(
            ITERATION_LIMIT / 2 * (len(times) - 1) / max(remainder, 1e-300),
            self.stages / max(amplification.growth_rate, 1e-300),
            self.layer_dt(start),
        )
        if self.repeats is None and (dt := self._shortened(motion, times, h, longest)) < h:
            return Step.too_long(state, dt)
        sources = nodes[motion.sources(fronts.speeds, h * self._scheme.shares[1])]
        allowed = self.allowed_errors(system, amplification)(np.zeros(u.shape))
        return self._along(
            fronts,
            motion,
            system,
            replace(state, past=((state.time, u),)),
            sources,
            allowed,
            times,
            end,
        )

    @property
    def _scheme(self) -> Collocation:
        return collocation(min(self.stages + _MORE_STAGES, _MOST_STAGES))

    def _shortened(self, motion: Motion, times: FloatArray, h: float, longest: float) -> float:
        """Return a step that is not too long, in which the paths are smooth and do not cross."""
        if h > longest * (1 + _SLACK):
            return longest
        shares, kept = self._scheme.shares, self.layers.smoothing.kept
        if share := motion.meeting(_CHECKED_SHARES, lagrange_weights(shares, _CHECKED_SHARES)):
            return share * h
        passes = ((kept > times[0]) & (kept < times[-1])).any() or self.dense
        allowed = (NEAR_JUMP if passes else _PATH_SHARE) * np.ptp(motion.mesh.region.box)
        bend = _highest_coefficient(motion.shifts[1:]).max() / allowed
        return h * step_factor(bend, len(shares) - 2) if bend > 1 else h

    def _along(
        self,
        fronts: Fronts,
        motion: Motion,
        system: System,
        state: State,
        sources: IntArray,
        allowed: FloatArray,
        times: FloatArray,
        end: float,
    ) -> Step:
        """Take the step from a state on the system's mesh. Each node starts from its `sources`."""
        u, h = state.values, end - state.time
        mesh, allowed = cast(PanelMesh, system.mesh), allowed[sources].min(axis=1)
        velocities = self._scheme.derivative @ motion.shifts[1:] / h
        stages = zip(motion.apart(), velocities, strict=True)
        systems = [_moved(system, *stage) for stage in stages]
        start = fronts.entering(motion, np.take_along_axis(u, sources, 0), times)
        path, errors = _collocate(systems, times[1:], h, start, allowed, self.tightening)
        # A new panel cannot be split at the start, so the step has to be short enough for it.
        last = cast(PanelMesh, systems[-1].mesh)
        missed = surplus(last.interpolant(path[-1]).coefficients) * motion.born
        errors = np.maximum(errors, np.repeat(missed, mesh.grid.terms) / allowed)
        dt = h * step_factor(float(errors.max()), len(times) - 2)
        if not self.accepts(errors.max()):
            return Step(u, np.inf, longest=dt, worst_node=int(sources[errors.argmax(), 0]))
        last, kept = without_slivers(last, self.data.function(state, [times[-1]]))
        origins, nodes = motion.places[0], np.flatnonzero(np.repeat(kept, mesh.grid.terms))

        def polynomial() -> MovingValues:
            shares, born = self._scheme.shares, np.repeat(motion.born, mesh.terms)
            # The values from which a new panel starts need not be the limit of its own.
            path[0, born] = np.tensordot(
                lagrange_weights(shares[1:], shares[:1]), path[1:, born], 1
            )
            ends = np.append(state.time + h * shares[:-1], end)
            return MovingValues.on(ends, path[:, nodes], motion.places, path, system.model.box[0])

        return MovedStep(
            path[-1, nodes],
            float(errors.max()),
            polynomial=polynomial,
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
        moved = cast(PanelMesh, step.mesh)
        carried = replace(state, mesh=moved, past=((state.time, state.values[step.sources]),))
        amplification = amplification.at(step.sources)
        finer, repeat = super().after_step(step.system, carried, step, times, amplification)
        if repeat:
            cuts = np.setdiff1d(cast(PanelMesh, finer).edges, moved.edges)
            panels, mesh = moved.panel_of(cuts), cast(PanelMesh, state.mesh)
            shares = (cuts - moved.edges[panels]) / np.diff(moved.edges)[panels]
            low, high = step.origins[:, panels]
            if (again := mesh.cut_at(low + shares * (high - low))) is not mesh:
                return again, True
        return finer, False


def _collocate(
    systems: list[System],
    times: FloatArray,
    h: float,
    u: FloatArray,
    allowed: FloatArray,
    tightening: float,
) -> tuple[FloatArray, FloatArray]:
    """Return u at the start and the stages, and each node's error over the `allowed` one.

    `systems` and `times` are those of the stages. The error is infinite where Newton failed.
    """
    free, stages = systems[0].free, list(zip(systems, times, strict=True))
    path = np.repeat(u[None], len(times) + 1, axis=0)
    path[1:, systems[0].given] = [system.given_values(t) for system, t in stages]
    jacobians = [
        _local_matrix(s.linearisation(t, v)) for (s, t), v in zip(stages, path[1:], strict=True)
    ]
    derivative = collocation(len(times)).derivative / h
    matrix = sparse.kron(derivative, sparse.eye_array(u[free].size)) - sparse.block_diag(jacobians)
    # With the stages of a node side by side, the matrix is a narrow band as it stands.
    order = np.arange(matrix.shape[0]).reshape(len(times), -1).T.ravel()
    factors = SparseLU(matrix.tocsr()[order].tocsc()[:, order], "NATURAL")

    def slopes(values: FloatArray) -> FloatArray:
        return np.array([s.slope(t, v) for (s, t), v in zip(stages, values, strict=True)])

    def solve(residual: FloatArray) -> FloatArray:
        return np.moveaxis(factors.solve(residual.ravel()[order]).reshape(*u[free].shape, -1), 2, 0)

    errors = solve_stages(path, free, h, slopes, solve, lambda _: allowed, 0.0, tightening)
    if errors.any():
        return u[None], errors
    noise = _NOISE_UNITS * EPS * np.abs(path[1:, free]).max(axis=0)
    estimate = _ERROR_SHARE * _highest_coefficient(path[1:, free])
    errors[free] = (estimate / (allowed[free, None] + noise)).max(axis=1)
    return path, errors


def _highest_coefficient(stages: FloatArray) -> FloatArray:
    """Return the size of the last Legendre coefficient in time of values at the stages."""
    highest = legendre.from_values(2 * collocation(len(stages)).shares[1:] - 1)[-1]
    return np.asarray(np.abs(np.tensordot(highest, stages - stages[0], 1)))


def _local_matrix(jacobian: Linearisation) -> sparse.coo_array:
    """Return the Jacobian less the remainders of its operators."""
    count, size, _ = jacobian.pointwise.shape
    parts = [(np.arange(count), np.arange(count), jacobian.pointwise)]
    for coupling in jacobian.couplings:
        if isinstance(local := coupling.operator.local_part, float):
            local = sparse.eye_array(jacobian.nodes, format="csr") * local
        assert isinstance(local, sparse.csr_array)
        own = local[jacobian.free][:, jacobian.free].tocoo()
        left, right = (
            np.broadcast_to(s, (count, *s.shape[1:])) for s in (coupling.left, coupling.right)
        )
        blocks = np.einsum("e,eir,erj->eij", own.data, left[own.row], right[own.col])
        parts.append((own.row, own.col, blocks))
    rows, columns, blocks = map(np.concatenate, zip(*parts, strict=True))
    entry, i, j = np.nonzero(blocks)
    places = size * rows[entry] + i, size * columns[entry] + j
    return sparse.coo_array((blocks[entry, i, j], places), shape=(count * size,) * 2)


def _moved(system: System, edges: FloatArray, velocities: FloatArray) -> System:
    """Return the system on other panels, whose edges have the `velocities`."""
    mesh = cast(PanelMesh, system.mesh).with_edges(edges)
    shares = (1 + legendre.lobatto(mesh.grid.terms)) / 2
    velocity = (velocities[:-1, None] + np.diff(velocities)[:, None] * shares).ravel()
    setting = cast(Discretisation[PanelMesh], replace(system.discretisation, mesh=mesh))
    moved = assemble(setting, velocity)
    return UpwindSystem(moved) if isinstance(system, UpwindSystem) else moved
