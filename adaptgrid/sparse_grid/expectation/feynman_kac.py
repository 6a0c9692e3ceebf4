"""The Feynman–Kac formula for a linear problem of constant coefficients, by quasi-Monte Carlo.

u(t, x) is the mean of u0(x + X_t), carried along by the affine forcing. The paths end at the
problem's own initial values and not at an interpolant, so no grid has to resolve a kink in them.
Independent scrambles of Sobol's sequence give the standard error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.survey import Survey

#: The independent sets of paths: enough for a standard error that is good to a quarter.
SCRAMBLES = 8

# The first jumps of a path take coordinates of the sequence, and later ones are drawn at random.
_SEQUENCED_JUMPS = 8

# With more jumps than these in a path, drawing them costs more than the means do.
_MOST_JUMPS = 100

# A diffusion smooths in every direction if its eigenvalues are within this share of each other.
_LEAST_EIGENVALUE = 1e-6

# The quantiles of a jump are tabulated at these values of a standard normal variable.
_SCORES = np.linspace(-6.5, 6.5, 2049)

# The ends of paths at a time, so that they stay in the cache.
_BATCH = 2**15


def affine_forcing(model: Model, survey: Survey) -> FloatArray | None:
    """Return the matrix of order q + 1 that maps (u, 1) to (g, 0), if there is a constant one."""
    constant = not model.forcing or (model.autonomous and model.uniform and not model.inputs)
    if not (constant and survey.forcing.affine):
        return None
    g = AffineMap.of_forcing(model, 0.0, model.box.T[:1], survey.size)
    return np.pad(np.hstack([g.slopes[0], g.constant.T]), ((0, 1), (0, 0)))


def has_exact_paths(model: Model) -> bool:
    """Return whether X_t can be drawn in one go for all components, and has a smooth density."""
    diffusions = [term for term in model.terms if isinstance(term, Diffusion)]
    alike = all(term.constant and term.component is None for term in model.terms)
    free = isinstance(model.exterior, WholeSpace | Periodic)
    if not (diffusions and alike and free and model.jump_rate * model.t_end <= _MOST_JUMPS):
        return False
    values = np.linalg.eigvalsh(diffusions[0](0.0, model.box.T)[0])
    return bool(values[0] > _LEAST_EIGENVALUE * values[-1])


@dataclass(frozen=True, eq=False)
class PathMeans:
    """u at one time, as a function of x. All the points share the paths, so it is smooth enough.

    Attributes:
        moves: X_t, in shape (scrambles, paths, d).
        growth: The exponential of t times the `affine_forcing`.
    """

    model: Model
    moves: FloatArray
    growth: FloatArray

    @classmethod
    def of(cls, model: Model, forcing: FloatArray, t: float, paths: int) -> "PathMeans":
        """Return the means over so many `paths` in each scramble: a power of 2."""
        from scipy.linalg import expm

        moves = np.array([_moves(model, t, paths, seed) for seed in range(SCRAMBLES)])
        return cls(model, moves, expm(t * forcing))

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.asarray(self._by_scramble(x).mean(axis=1))

    def standard_errors(self, x: FloatArray) -> FloatArray:
        """Return the largest among the components, at each point."""
        return np.asarray(self._by_scramble(x).std(axis=1, ddof=1).max(axis=1) / SCRAMBLES**0.5)

    def _by_scramble(self, x: FloatArray) -> FloatArray:
        model, moves = self.model, self.moves.reshape(-1, self.model.dim)
        means, rows = np.empty((len(x), SCRAMBLES, model.components)), 1 + _BATCH // len(moves)
        for start in range(0, len(x), rows):
            own = slice(start, start + rows)
            ends = extension_of(model).points(x[own, None] + moves).reshape(-1, model.dim)
            means[own] = (
                model.initial(ends).reshape(*means[own].shape[:2], -1, model.components).mean(2)
            )
        return np.asarray(means @ self.growth[:-1, :-1].T + self.growth[:-1, -1])


def _moves(model: Model, t: float, paths: int, seed: int) -> FloatArray:
    """Return draws of X_t, in shape (paths, d)."""
    from scipy import special, stats

    dim, random, origin = model.dim, np.random.default_rng(seed), np.zeros((1, model.dim))
    parts = [part for kernel in model.kernels for part in measure_of(kernel).parts]
    sequence = stats.qmc.Sobol(len(parts) + dim * (1 + _SEQUENCED_JUMPS * len(parts)), seed=random)
    uniform = sequence.random(paths).clip(special.ndtr(_SCORES[0]))
    counts = stats.poisson.ppf(uniform[:, : len(parts)], [rate * t for rate, _ in parts])
    scores = special.ndtri(uniform[:, len(parts) :]).reshape(paths, -1, dim)

    diffusion = sum(term(0.0, origin)[0] for term in model.terms if isinstance(term, Diffusion))
    variances, axes = np.linalg.eigh(2 * t * diffusion)
    # The sequence is at its most even in its first coordinates, so the widest axis leads.
    scores[:, 0] = scores[:, 0, ::-1] @ axes.T
    sizes = [np.full(paths, np.sqrt(variances[-1]))]
    for own, (_, law) in zip(counts.T, parts, strict=True):
        sizes += [_deviation(law) * (own > jump) for jump in range(_SEQUENCED_JUMPS)]
    scores = _bridged(scores, np.column_stack(sizes))

    moves = scores[:, 0] @ (axes * np.sqrt(variances) @ axes.T)
    moves += sum(t * term(0.0, origin) for term in model.terms if isinstance(term, Drift))
    for number, (own, (_, law)) in enumerate(zip(counts.T, parts, strict=True)):
        for jump in range(int(own.max())):
            rows = np.flatnonzero(own > jump)
            if isinstance(law, Product) and jump < _SEQUENCED_JUMPS:
                normals = scores[rows, 1 + number * _SEQUENCED_JUMPS + jump]
                for axis, line in enumerate(law.factors):
                    moves[rows, axis] += np.interp(normals[:, axis], _SCORES, _quantiles(line))
            else:
                moves[rows] += law.sample(len(rows), random)
    return np.asarray(moves)


def _bridged(scores: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return normal vectors (paths, k, d) whose sum, weighted by `sizes`, the first ones decide.

    As in the Brownian bridge construction, that leaves the later coordinates of the sequence little
    to do. It is a Householder reflection, so the vectors stay independent.
    """
    normal = sizes / np.linalg.norm(sizes, axis=1, keepdims=True)
    normal[:, 0] += 1
    along = np.einsum("nk,nkd->nd", normal / normal[:, :1], scores)
    return np.asarray(normal[:, :, None] * along[:, None] - scores)


def _deviation(law: Law) -> float:
    """Return about that of a jump along an axis, or 0 if the sequence does not draw it."""
    if not isinstance(law, Product):
        return 0.0
    return float(
        np.mean([np.ptp(np.interp([-1, 1], _SCORES, _quantiles(f))) / 2 for f in law.factors])
    )


@lru_cache(maxsize=16)
def _quantiles(line: PiecewiseDensity) -> FloatArray:
    from scipy.special import ndtr

    return line.quantile(ndtr(_SCORES))
