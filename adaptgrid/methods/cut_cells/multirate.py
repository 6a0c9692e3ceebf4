"""A multirate step of order 2, for a forcing that switches at each node at a time of its own.

The integrals average over many nodes, so they change smoothly and are taken as linear in time, by a
predictor and a corrector. That leaves an ordinary equation at each node. Kutta's method of order 3
solves it, on intervals that are halved for those nodes alone at which the forcing switches.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.integrator import inside_step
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
) -> tuple[FloatArray, float]:
    """Return the values after the step, and its error as a multiple of what is allowed.

    Args:
        allowed: The error at each free node, of shape (n, 1).
        intervals: How many every node takes, and the most to try in all.
    """
    free, (first, last) = system.free, inside_step(*span, np.array([0.0, 1.0]))

    def slow_part(t: float, v: FloatArray) -> FloatArray:
        jumps, inputs = system.generator(t)(v), system.inputs(t, v)
        return (jumps if inputs is None else np.hstack([jumps, inputs]))[free]

    def advanced(change: FloatArray, ratio: float) -> FloatArray:
        nodal = _NodalEquations(system.model, system.mesh.points[free], (first, last), slow, change)
        result = values.copy()
        result[free] = nodal.solve(values[free], ratio * _INTERVAL_SHARE * allowed, *intervals)
        result[system.given] = system.given_values(last)
        return result

    slow = slow_part(first, values)
    predicted = advanced(0 * slow, _PREDICTOR_RATIO)
    change = slow_part(last, predicted) - slow
    corrected = advanced(change, 1.0)
    # The correction at a node that switches is erratic, so that of the inputs counts in the mean.
    of_jumps = (last - first) / 2 * np.abs(change[:, : values.shape[1]]) / allowed
    of_inputs = np.abs(corrected - predicted)[free] / allowed
    return corrected, float(np.maximum(of_jumps.max(), of_inputs.mean()))


@dataclass(frozen=True, eq=False)
class _NodalEquations:
    """du/dt = a + g(t, x, u, inputs), where a and the inputs go from `slow` on by `change`."""

    model: Model
    x: FloatArray
    span: tuple[float, float]
    slow: FloatArray
    change: FloatArray

    def solve(self, start: FloatArray, allowed: FloatArray, least: int, most: int) -> FloatArray:
        """Return u at the end. Intervals are shares of the span; the earliest comes first."""
        u, every = start.copy(), np.arange(len(start))
        pending = [(every, k / least, 1 / least) for k in reversed(range(least))]
        for _ in range(most):
            nodes, at, length = pending.pop()
            after, errors = self._kutta(nodes, u[nodes], at, length)
            rough = (errors > allowed[nodes]).any(axis=1) & (length > _SHORTEST)
            u[nodes[~rough]] = after[~rough]
            if rough.any():
                pending += [(nodes[rough], at + half * length / 2, length / 2) for half in (1, 0)]
            if not pending:
                return u
        raise TooManySwitches

    def _kutta(
        self, nodes: IntArray, u: FloatArray, at: float, length: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return u after an interval, and a bound on its error that also holds across a switch."""
        (first, last), count = self.span, u.shape[1]
        x, slow, change = self.x[nodes], self.slow[nodes], self.change[nodes]

        def increment(share: float, v: FloatArray) -> FloatArray:
            parts, t = slow + share * change, first + share * (last - first)
            inputs = parts[:, count:] if self.model.inputs else None
            rates = parts[:, :count] + self.model.unchecked_forcing(t, x, v, inputs)
            return length * (last - first) * rates

        k1 = increment(at, u)
        k2 = increment(at + length / 2, u + k1 / 2)
        k3 = increment(at + length, u + 2 * k2 - k1)
        return u + (k1 + 4 * k2 + k3) / 6, np.abs(k1 - 2 * k2 + k3) / 3
