"""Where the forward process gets to in one step, to weak order 2.

The drift moves a point by the classical Runge–Kutta method, and the diffusion by Platen's explicit
weak scheme with σ = √(2D). The covariance of that scheme's Lévy areas is added to the Gaussian
part, so that one normal vector of d entries is all that has to be sampled.

A path runs backwards through the problem's time, from the end of a step to its start.
"""

import numpy as np

from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms
from adaptgrid.stepping.integrators.runge_kutta import CLASSICAL

# The points on which the number of substeps along a drift is tried, at little cost beside a mesh.
_TRIAL_POINTS = 48

# The substeps are doubled until those points move by less than this share of their displacement,
# which is below the error of any mesh.
_FLOW_ERROR = 1e-8

# The numbers of substeps to try. A discontinuous drift stops at the last.
_SUBSTEPS = (1, 2, 4, 8, 16, 32)


def flow(terms: LocalTerms, x: FloatArray, start: float, duration: float) -> FloatArray:
    """Return the points to which the drift carries the points x, of shape (n, d)."""
    if terms.constant_drift is not None:
        return np.asarray(x + duration * terms.constant_drift)
    trial, count = x[:: 1 + len(x) // _TRIAL_POINTS], _SUBSTEPS[0]
    coarse = _runge_kutta(terms, trial, start, duration, count)
    for more in _SUBSTEPS[1:]:
        fine = _runge_kutta(terms, trial, start, duration, more)
        if np.abs(fine - coarse).max() <= _FLOW_ERROR * np.abs(fine - trial).max():
            break
        coarse, count = fine, more
    return _runge_kutta(terms, x, start, duration, count)


def brownian_increments(
    terms: LocalTerms, x: FloatArray, t: float, duration: float, normals: FloatArray
) -> FloatArray:
    """Return the increments from the points x, of shape (n, m, d), for m standard `normals`.

    The diffusion is taken at time t, the middle of the step.
    """

    def deviation(points: FloatArray) -> FloatArray:
        return _square_root(2 * duration * terms.diffusion(t, points))

    if terms.constant_diffusion is not None:
        return np.broadcast_to(normals @ deviation(x[:1]), (len(x), *normals.shape))
    count, dim = x.shape
    # Indices: the point, the direction in which σ is probed, and σ's row and column.
    here = deviation(x)
    above, below = (
        deviation((x[:, None] + sign * here).reshape(-1, dim)).reshape(count, dim, dim, dim)
        for sign in (1, -1)
    )
    mean = here + (above + below - 2 * here[:, None]).sum(axis=1) / 4
    slopes = (above - below) / 2
    brackets = (slopes - slopes.transpose(0, 3, 2, 1)).swapaxes(1, 2).reshape(count, dim, -1)
    linear = _square_root(mean @ mean + brackets @ brackets.swapaxes(1, 2) / 8)
    products = (normals[:, :, None] * normals[:, None] - np.eye(dim)).reshape(len(normals), -1)
    quadratic = products @ slopes.swapaxes(2, 3).reshape(count, -1, dim) / 2
    return np.asarray(normals @ linear + quadratic)


def _runge_kutta(
    terms: LocalTerms, x: FloatArray, start: float, duration: float, count: int
) -> FloatArray:
    h = duration / count
    for t in start + h * np.arange(count)[::-1]:
        # A path runs against the problem's time.
        x = CLASSICAL.step(lambda s, y: -terms.drift(s, y), t + h, x, t).values
    return x


def _square_root(matrices: FloatArray) -> FloatArray:
    """Return the symmetric roots of matrices (n, d, d) with no negative eigenvalue."""
    identity = np.eye(matrices.shape[1])
    if not (matrices * (1 - identity)).any():
        return np.sqrt(np.maximum(matrices, 0.0))
    if len(identity) == 2:
        # By the Cayley–Hamilton theorem, and many times quicker than an eigensolver.
        (a, b), (_, d) = matrices.transpose(1, 2, 0)[:, :, :, None, None]
        determinant = np.sqrt(np.maximum(a * d - b * b, 0.0))
        trace = np.sqrt(np.maximum(a + d + 2 * determinant, 1e-300))
        return np.asarray((matrices + determinant * identity) / trace)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0))[:, None] @ vectors.swapaxes(1, 2))
