"""The implicit part of a step: a q × q system at every node, each on its own."""

import numpy as np

from adaptgrid.core.types import EPS, FloatArray
from adaptgrid.problem.model import Model, failure

_ITERATIONS = 60
_HALVINGS = 30


def solve_pointwise(
    model: Model, t: float, x: FloatArray, weight: float, known: FloatArray, guess: FloatArray
) -> FloatArray:
    """Return u such that u = known + weight · g(t, x, u), by damped Newton from `guess`."""
    solution = np.empty_like(known)
    active = np.arange(len(x))
    u, g = guess, model.checked_forcing(t, x, guess)
    floor = 1e-3 * np.abs(known).max(initial=0.0)
    for _ in range(_ITERATIONS):
        slope = np.eye(u.shape[1]) - weight * model.jacobian(t, x, u, g)
        residual = u - known - weight * g
        change = _divide(residual, slope)
        size = np.abs(u).max(axis=1) + np.abs(known).max(axis=1) + floor
        share = np.ones((len(u), 1))
        for _ in range(_HALVINGS):
            trial = u - share * change
            g = model.unchecked_forcing(t, x, trial)
            with np.errstate(all="ignore"):
                left = np.abs(_divide(trial - known - weight * g, slope)).max(axis=1)
            done = left <= 16 * EPS * (size + np.abs(trial).max(axis=1))
            worse = ~(done | (left < np.abs(change).max(axis=1)))
            # Round-off in g itself can stop the descent short of the last digits.
            done |= worse & (left <= 1e-9 * size)
            if not (worse & ~done).any():
                break
            share[worse & ~done] /= 2
        else:
            raise failure("the implicit step found no solution", t, x[(worse & ~done).argmax()])
        # A root beyond a fold does not belong to the branch that small steps would follow.
        folded = done & ((slope[:, 0, 0] if u.shape[1] == 1 else np.linalg.det(slope)) <= 0)
        if folded.any():
            raise failure("the forcing grows too fast for the step", t, x[folded.argmax()])
        solution[active[done]] = trial[done]
        if done.all():
            return solution
        active, x, u, g, known = (array[~done] for array in (active, x, trial, g, known))
    raise failure("the implicit step did not converge", t, x[0])


def _divide(vectors: FloatArray, matrices: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        if vectors.shape[1] == 1:
            return vectors / matrices[:, 0]
        try:
            return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0].astype(float)
        except np.linalg.LinAlgError:
            return np.full(vectors.shape, np.nan)
