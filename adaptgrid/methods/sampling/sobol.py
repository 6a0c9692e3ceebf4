"""The noise of paths of one step, from a scramble of Sobol's sequence."""

from functools import lru_cache

import numpy as np

from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.process import DrawnJumps, ForwardProcess, Noise

# The first jumps of a path take coordinates of the sequence, and later ones are drawn at random.
_SEQUENCED_JUMPS = 8

# The most coordinates for jumps. Farther along, the sequence is no more even than random points.
_JUMP_COORDINATES = 256

# The quantiles of a jump are tabulated at these values of a standard normal variable. The error of
# interpolating them is 1e-7 of the jump's length.
_SCORES = np.linspace(-6.5, 6.5, 2**14 + 1)


class SobolNoise:
    """Noise for paths of a `process` over one `span`, with the σ that it has at the point x."""

    def __init__(self, process: ForwardProcess, span: float, x: FloatArray) -> None:
        self._process, self._span, parts = process, span, process.parts
        self._jumps = min(_SEQUENCED_JUMPS, _JUMP_COORDINATES // (process.dim * len(parts) or 1))
        sigma = process.volatility(0.0, x[None])[0]
        # The sequence is at its most even in its first coordinates, so the widest axis leads.
        self._axes = np.linalg.svd(sigma) if sigma.ndim == 2 else None
        self._spread = np.sqrt(span) * np.abs(self._axes[1] if self._axes else sigma).max()

    def __call__(self, paths: int, random: np.random.Generator) -> Noise:
        """Return the noise of so many `paths`: a power of 2."""
        from scipy import special, stats

        process, parts = self._process, self._process.parts
        first, motions = len(parts), process.motions
        sequence = stats.qmc.Sobol(first + motions + process.dim * first * self._jumps, seed=random)
        uniform = sequence.random(paths).clip(special.ndtr(_SCORES[0]))
        counts = np.zeros((paths, 0))
        if parts:
            counts = stats.poisson.ppf(uniform[:, :first], [rate * self._span for rate, _ in parts])
        normals, scores = np.hsplit(special.ndtri(uniform[:, first:]), [motions])
        scores = scores.reshape(paths, first * self._jumps, process.dim)
        if scores.size and motions == process.dim and self._spread:
            normals, scores = self._bridged(normals, scores, counts)
        if self._axes:
            normals = normals @ self._axes[2]
        noise = Noise(normals[None], self._drawn(counts, scores, random))
        return process.completed(noise, random)

    def _bridged(
        self, normals: FloatArray, scores: FloatArray, counts: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return normal vectors for W and the jumps, whose whole move the first ones decide.

        As in the Brownian bridge construction, that leaves the later coordinates of the sequence
        little to do. It is a Householder reflection, so the vectors stay independent.
        """
        sizes = [np.full(len(normals), self._spread)]
        for own, (_, law) in zip(counts.T, self._process.parts, strict=True):
            sizes += [_deviation(law) * (own > jump) for jump in range(self._jumps)]
        mirror = np.column_stack(sizes) / np.linalg.norm(sizes, axis=0)[:, None]
        mirror[:, 0] += 1
        turn = self._axes[0] if self._axes else np.eye(self._process.dim)
        vectors = np.concatenate([(normals @ turn.T)[:, None], scores], axis=1)
        along = np.einsum("nk,nkd->nd", mirror / mirror[:, :1], vectors)
        vectors = mirror[:, :, None] * along[:, None] - vectors
        return vectors[:, 0] @ turn, vectors[:, 1:]

    def _drawn(
        self, counts: FloatArray, scores: FloatArray, random: np.random.Generator
    ) -> DrawnJumps:
        paths, marks = [np.empty(0, np.int64)], [np.empty((0, self._process.dim))]
        for number, (own, (_, law)) in enumerate(zip(counts.T, self._process.parts, strict=True)):
            for jump in range(int(own.max())):
                paths.append(rows := np.flatnonzero(own > jump))
                if isinstance(law, Product) and jump < self._jumps:
                    pairs = zip(
                        scores[rows, number * self._jumps + jump].T, law.factors, strict=True
                    )
                    marks.append(
                        np.transpose([np.interp(z, _SCORES, _quantiles(f)) for z, f in pairs])
                    )
                else:
                    marks.append(law.sample(len(rows), random))
        rows = np.concatenate(paths)
        return DrawnJumps(rows, random.random(len(rows)), np.concatenate(marks))


def _deviation(law: Law) -> float:
    """Return about that of a jump along an axis, or 0 if the sequence does not draw it."""
    if not isinstance(law, Product):
        return 0.0
    return float(
        np.mean([np.ptp(np.interp([-1, 1], _SCORES, _quantiles(f))) / 2 for f in law.factors])
    )


@lru_cache(maxsize=_JUMP_COORDINATES)
def _quantiles(line: PiecewiseDensity) -> FloatArray:
    from scipy.special import ndtr

    return line.quantile(ndtr(_SCORES))
