"""A multirate step of order 2, for a forcing that switches at each node at a time of its own.

The integrals average over many nodes, so they change smoothly and are taken as linear in time, by a
predictor and a corrector. That leaves an ordinary equation at each node. Kutta's method of order 3
solves it, on intervals that are halved for those nodes alone at which the forcing switches.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step, lobatto_shares
from adaptgrid.stepping.integrators.runge_kutta import KUTTA, Slope
from adaptgrid.stepping.system import System

# The error of one interval, as a share of the step's. It differs from node to node like noise,
# which has to stay well below what calls for a finer mesh.
_INTERVAL_SHARE = 0.4

# The predictor only feeds the integrals, so it may err this many times as much.
_PREDICTOR_RATIO = 3

# A jump of g keeps at least this share of a difference in a bisection. A slope keeps 1/2.
_KEPT_SHARE = 0.8

# So many bisections tell a jump from any slope that spans 1/4,000 of the step or more.
_BISECTIONS = 12

# A change of g below this share of its largest value may be round-off.
_LEAST_SWITCH = 1e-6

# An interval of this share of a step is not halved.
_SHORTEST = 2.0**-30

# Across a switch, the error of Kutta's method is up to this multiple of its estimate.
_SWITCH_SAFETY = 2

# The error of a step is O(h²), from the integrals that it holds linear in time.
_ORDER = 2

# The degree of u in t over a step. At a kink the error falls only as 1 / degree, so more is wasted.
_DEGREE = 6


class MultirateStep(Step):
    """Its result has kinks that no side of a patch follows."""


class TooManySwitches(Exception):
    """A step needs more intervals than it was given."""


def crosses_switch(
    model: Model, t: float, x: FloatArray, path: FloatArray, inputs: FloatArray | None
) -> bool:
    """Return whether g jumps at any point x, as u goes straight from `path[0]` to `path[1]`."""
    u = path.copy()
    g = np.array([model.unchecked_forcing(t, x, end, inputs) for end in u])
    least = _LEAST_SWITCH * np.abs(g).max()
    for _ in range(_BISECTIONS):
        before, middle = np.abs(g[1] - g[0]).max(axis=1), u.mean(axis=0)
        between = model.unchecked_forcing(t, x, middle, inputs)
        nearer = np.abs(g - between).max(axis=2).argmin(axis=0), np.arange(len(x))
        u[nearer], g[nearer] = middle, between
        after = np.abs(g[1] - g[0]).max(axis=1)
        kept = np.flatnonzero((after > _KEPT_SHARE * before) & (after > least))
        if not len(kept):
            return False
        x, u, g, inputs = x[kept], u[:, kept], g[:, kept], rows_of(inputs, kept)
    return True


def multirate_step(
    system: System,
    span: tuple[float, float],
    values: FloatArray,
    allowed: FloatArray,
    intervals: tuple[int, int],
) -> MultirateStep:
    """Take the step over `span`.

    Args:
        allowed: The error at each free node, of shape (n, 1).
        intervals: How many every node takes, and the most to try in all.
    """
    free, (first, last) = system.free, inside_step(*span, np.array([0.0, 1.0]))

    def slow_part(t: float, v: FloatArray) -> FloatArray:
        jumps, inputs = system.generator(t)(v), system.inputs(t, v)
        return (jumps if inputs is None else np.hstack([jumps, inputs]))[free]

    def advanced(change: FloatArray, ratio: float, shares: FloatArray) -> FloatArray:
        nodal = _NodalEquations(system.model, system.mesh.points[free], (first, last), slow, change)
        return nodal.solve(values[free], shares, ratio * _INTERVAL_SHARE * allowed, *intervals)

    def with_given(t: float, u: FloatArray) -> FloatArray:
        return with_given_values(system, values, t, u)

    slow, shares = slow_part(first, values), lobatto_shares(_DEGREE)
    (predicted,) = advanced(0 * slow, _PREDICTOR_RATIO, shares[-1:])
    change = slow_part(last, with_given(last, predicted)) - slow
    path = advanced(change, 1.0, shares)

    def polynomial() -> NodalPolynomial:
        whole = map(with_given, inside_step(*span, shares).tolist(), path)
        return NodalPolynomial.over(*span, shares, np.array(list(whole)))

    # The correction at a node that switches is erratic, so that of the inputs counts in the mean.
    of_jumps = (last - first) / 2 * np.abs(change[:, : values.shape[1]]) / allowed
    of_inputs = np.abs(path[-1] - predicted) / allowed
    error = float(np.maximum(of_jumps.max(), of_inputs.mean()))
    return MultirateStep(with_given(last, path[-1]), error, _ORDER, polynomial=polynomial)


def with_given_values(system: System, values: FloatArray, t: float, u: FloatArray) -> FloatArray:
    """Return an array like `values`, with u at the free nodes and the exterior at the others."""
    whole = values.copy()
    whole[system.free], whole[system.given] = u, system.given_values(t)
    return whole


@dataclass(frozen=True, eq=False)
class _NodalEquations:
    """du/dt = a + g(t, x, u, inputs), where a and the inputs go from `slow` on by `change`."""

    model: Model
    x: FloatArray
    span: tuple[float, float]
    slow: FloatArray
    change: FloatArray

    def solve(
        self, start: FloatArray, shares: FloatArray, allowed: FloatArray, least: int, most: int
    ) -> FloatArray:
        """Return u at `shares` of the span, the last of which is 1, in shape (shares, n, q)."""
        path, every = np.repeat(start[None], len(shares), axis=0), np.arange(len(start))
        u, inner = path[-1], list(enumerate(shares[:-1].tolist()))
        # Intervals are shares of the span too. The earliest is taken first.
        pending = [(every, k / least, (k + 1) / least) for k in reversed(range(least))]
        for _ in range(most):
            nodes, low, high = pending.pop()
            before = u[nodes]
            after, (errors,), slopes = KUTTA.step(self._slope(nodes), low, before, high)
            rough = (_SWITCH_SAFETY * np.abs(errors) > allowed[nodes]).any(axis=1)
            rough &= high - low > _SHORTEST
            for k, share in inner:
                if low <= share < high:  # The parabola with the first slope, through both ends.
                    theta, tangent = (share - low) / (high - low), (high - low) * slopes[0]
                    bend = after - before - tangent
                    path[k, nodes] = before + theta * (tangent + theta * bend)
            u[nodes[~rough]] = after[~rough]
            if rough.any():
                middle = (low + high) / 2
                pending += [(nodes[rough], middle, high), (nodes[rough], low, middle)]
            if not pending:
                return path
        raise TooManySwitches

    def _slope(self, nodes: IntArray) -> Slope:
        """Return du/ds at some nodes, where s is the share of the span."""
        (first, last), count = self.span, self.model.components
        x, slow, change = self.x[nodes], self.slow[nodes], self.change[nodes]

        def slope(share: float, u: FloatArray) -> FloatArray:
            parts, t = slow + share * change, first + share * (last - first)
            inputs = parts[:, count:] if self.model.inputs else None
            forcing = self.model.unchecked_forcing(t, x, u, inputs)
            return (last - first) * (parts[:, :count] + forcing)

        return slope
