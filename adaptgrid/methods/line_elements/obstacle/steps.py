"""Radau steps above an obstacle h: each stage solves max(right-hand side − u_t, h − u) = 0."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.methods.line_elements.obstacle.complementarity import StageComplementarity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step
from adaptgrid.stepping.integrators.radau import RadauSteps, collocation, solve_stages
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: A node that enters or leaves contact has a kink in time, across which more stages gain nothing.
CONTACT_STAGES = 5

# The error is about this share of what the equation leaves of the last Legendre coefficient in t.
_ERROR_SHARE = 0.3

# At such a kink the error is O(h²) with no diffusion and O(h³) with one; elsewhere it is O(h⁵).
_ORDER = 3

# A violation of complementarity below this share of the allowed error does not count.
_SLACK_SHARE = 0.003

# Round-off in the stages, in units of that of u.
_NOISE_UNITS = 1000

# A step passes about so many nodes at most: the active set method costs the fourth power of them.
_MOST_SWITCHES = 40


@dataclass(frozen=True, eq=False)
class ContactSteps(RadauSteps):
    """Steps whose error comes from the stages alone: at the start, contact hides the slope of u.

    Attributes:
        size: A typical |u|.
    """

    layers: Layers
    size: float

    def first_dt(self, model: Model) -> float:
        return float(self.layers.smoothing.kept[0] * min(self.tol / self.size, 1.0) ** 0.5)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        model, free, scheme = system.model, system.free, collocation(self.stages)
        start, h = state.time, end - state.time
        if model.jump_rate == np.inf:  # Under a finite rate, `amplification` holds these shares.
            shares = self.layers.lasting(state.mesh, start, end, amplification.growth_rate)
            amplification = replace(amplification, factors=amplification.factors * shares)
        times = inside_step(start, end, scheme.shares)
        obstacle = np.array([model.lower_bound(t, system.mesh.points) for t in times])
        # An obstacle that jumps up takes u with it at once.
        path = np.repeat(np.maximum(state.values, obstacle[0])[None], len(times), axis=0)
        if len(system.given):
            path[:, system.given] = [system.given_values(t) for t in times]
        problem = self._complementarity(system, times, h, path[0], obstacle)

        def solve(residual: FloatArray) -> FloatArray:
            bound = (obstacle - path)[1:, free].reshape(self.stages, -1)
            return problem.solve(residual.reshape(bound.shape), bound).reshape(residual.shape)

        allowed_after = self.allowed_errors(system, amplification)
        slopes = partial(system.time_derivative, times[1:])
        errors = solve_stages(path, free, h, slopes, solve, allowed_after, 0.0, self.tightening)
        if errors.any():
            return Step(state.values, np.inf, _ORDER, worst_node=int(errors.argmax()))

        last = np.tensordot(legendre.from_values(2 * scheme.shares - 1)[-1], path[:, free], 1)
        left = problem.response(np.tile(last.ravel() / h, (self.stages, 1)))[-1].reshape(last.shape)
        allowed = allowed_after(path[-1] - path[0])[free, None]
        noise = _NOISE_UNITS * EPS * np.abs(path[:, free]).max(axis=0)
        errors[free] = (_ERROR_SHARE * np.abs(left) / (allowed + noise)).max(axis=1)
        switches = int(np.count_nonzero(problem.active[0] != problem.active[-1]))
        longest = h * max(_MOST_SWITCHES / max(switches, 1), 1.0)
        path = np.maximum(path, obstacle)
        return Step(
            path[-1],
            float(errors.max()),
            _ORDER,
            min(longest, self.longest(system, state, amplification)),
            int(errors.argmax()),
            lambda: NodalPolynomial.over(start, end, scheme.shares, path),
            midpoint=path[len(path) // 2],
        )

    def _complementarity(
        self, system: System, times: FloatArray, h: float, u: FloatArray, obstacle: FloatArray
    ) -> StageComplementarity:
        """Return the problem of the stages, with the contact at the start as the first guess."""
        free, middle = system.free, times[len(times) // 2]
        allowed = np.minimum(self.tol / system.discretisation.relevance, self.largest_error)
        allowed = allowed[free, None] + _NOISE_UNITS * EPS * np.abs(u[free]) / _SLACK_SHARE
        touching = (u - obstacle[0])[free] <= allowed
        # Panel by panel, since the slope at a single node is noisy after a change of mesh.
        pushed = h * system.slope(middle, u) + (u - obstacle[-1])[free] < -allowed
        terms = cast(PanelMesh, system.mesh).terms
        pushed = np.repeat(pushed.reshape(-1, terms, u.shape[1]).any(axis=1), terms, axis=0)
        active = (touching & pushed & (obstacle[1:, free] > -np.inf)).reshape(self.stages, -1)
        jacobian, slack = system.linearisation(middle, u).matrix, _SLACK_SHARE * allowed.ravel()
        return StageComplementarity(jacobian, collocation(self.stages), h, slack, active)
