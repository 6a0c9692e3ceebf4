"""Multilevel Picard iteration: unbiased samples of the terms of a series for Y₀ and Z₀.

With constants a and c, and g = f − a y − c, the solution is the fixed point of

    u(s, x) = E[ exp(a(T − s)) φ(X_T) + ∫_s^T exp(a(r − s)) (c + g(r, X_r, u, σᵀ∇u, Γ)) dr ].

Let U_0 be a sample of this without g, and Δ_0 one of the integral of g with U_0 for u. Then

    U_l = the mean of M independent copies U_(l−1)^i, plus that of K samples of Δ_(l−1),
    Δ_l = a sample of the integral of g(U_l) − mean_i g(U_(l−1)^i),

so that E U_l is the l-th Picard iterate up to O(M^−l), and u = E U_0 + Σ E Δ_l. Since U_l is made
of the very copies that are subtracted, their noise cancels to first order in Δ_l.

Z and Γ come from further paths that share all their noise. For a Lévy process the twin has −W, and
Z has the Bismut–Elworthy–Li weight W / (r − s). Otherwise the twins start at x ± ε σξ for random
signs ξ, with an ε that falls with the steps. For Γ a path starts one jump away.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from adaptgrid.methods.sampling.sobol import SobolNoise
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import is_unread
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.bsde import BSDEModel
from adaptgrid.problem.process import ForwardProcess, Noise, random_signs

#: The level that stands for the term of φ.
TERMINAL = -1

#: M. The bias of noise in g falls by this factor per level.
COPIES = 4

# The numbers in an array of paths: about a megabyte, which stays in the cache.
_BLOCK = 2**17

# The most points in a scramble of Sobol's sequence.
_SOBOL_POINTS = 2**12

# The fewest. Scrambling takes about as long as drawing so many.
_FEWEST_SOBOL_POINTS = 2**8

# ε = this share of √(r − s) / steps. The twins' spread then biases less than the steps do.
_TWIN_SHARE = 1 / 8

# The cells in time at the first resolution: a prime, so that they fit no likely period.
_FIRST_CELLS = 17

# They grow by this factor from one resolution to the next, so that brief events are soon seen.
_CELL_RATIO = 4

# No span of time is shorter than this share of T, so that weights stay finite.
_SHORTEST_SHARE = 1e-12

# The paths on which a is chosen.
_SLOPE_PATHS = 256

# a is a secant over this share of |φ|. A long one is exact to round-off for an affine driver.
_SECANT_SHARE = 0.01

# The largest aT. A driver that grows faster has saturated by then, or no iteration converges.
_MOST_GROWTH = 2.0

#: From times (n,) and points (n, c, d) to Y beside Z and Γ, in shape (n, c, q, columns).
_Estimator: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class PicardSeries:
    """The terms (level, resolution) whose means add up to Y₀ and Z₀.

    At the resolution j a path has 2^j steps. A term with j > 0 is the difference of two samples
    with the same noise, at j and at j − 1.

    Attributes:
        terminal_copies: The paths whose mean is U_0.
        new_copies: K.
    """

    model: BSDEModel
    seed: int
    terminal_copies: int = 1
    new_copies: int = 1

    @cached_property
    def process(self) -> ForwardProcess:
        return self.model.process()

    @cached_property
    def affine_part(self) -> tuple[float, FloatArray]:
        """a and c: about the means of ∂f/∂y and of f − a y along the paths."""
        model, count = self.model, _SLOPE_PATHS
        if not model.driver:
            return 0.0, np.zeros(model.components)
        x, spans = np.tile(model.x0, (count, 1, 1)), np.full(count, model.maturity)
        noise = self.process.noise(spans, 1, np.random.default_rng(self.seed))
        x = self.process.advance(0 * spans, x, spans, noise)[:, 0]
        y = model.terminal(x)
        rest = np.zeros((count, model.components * (model.motions + bool(model.gamma))))
        step = _SECANT_SHARE * (np.abs(y).mean() or 1.0)
        f, *moved = (
            np.nan_to_num(model.driver.unchecked(x, model.maturity / 2, np.hstack([own, rest])))
            for own in (y, *(y + step * unit for unit in np.eye(model.components)))
        )
        slopes = [(own[:, k] - f[:, k]) / step for k, own in enumerate(moved)]
        slope = min(float(np.mean(slopes)), _MOST_GROWTH / model.maturity)
        return slope, (f - slope * y).mean(axis=0)

    def is_discretised(self, level: int) -> bool:
        """Return whether the terms of a level depend on the resolution."""
        return not (self.process.constant and (level == TERMINAL or self.model.autonomous))

    def cost(self, level: int, resolution: int) -> float:
        """Return about how many numbers one sample takes."""
        path, branches = self._path_size(resolution), self._branches
        iterate = self.terminal_copies * branches * path
        for _ in range(level):
            iterate = COPIES * iterate + self.new_copies * branches * (path + iterate)
        points = self._sobol_points if (level, resolution) == (TERMINAL, 0) else 1
        return 2.0 * points * (path + (level != TERMINAL) * iterate) * (1.5 if resolution else 1)

    def samples(self, level: int, resolution: int, first: int, count: int) -> FloatArray:
        """Return `count` independent samples of a term, in shape (count, q, 1 + m).

        They depend on nothing but the arguments. `first` tells them from others of that term.
        """
        key = [self.seed, level - TERMINAL, resolution, first]
        if (level, resolution) == (TERMINAL, 0):
            noise = SobolNoise(self.process, self.model.maturity, self.model.x0)
            iteration, points = self._iteration(0, 0, key), self._sobol_points
            return np.array(
                [
                    iteration.at_start(level, points, noise(points, iteration.random)).mean(axis=0)
                    for _ in range(count)
                ]
            )
        rows = max(_BLOCK // (2 * self._path_size(resolution) * self._branches ** (level + 1)), 1)
        blocks = []
        for start in range(0, count, rows):
            own, seed = min(rows, count - start), [*key, start]
            block = self._iteration(resolution, resolution, seed).at_start(level, own)
            if resolution:
                block -= self._iteration(resolution - 1, resolution, seed).at_start(level, own)
            blocks.append(block)
        return np.concatenate(blocks)

    def _iteration(self, resolution: int, of_noise: int, seed: list[int]) -> "_Iteration":
        process = replace(self.process, cells=_FIRST_CELLS * _CELL_RATIO**resolution)
        steps, drawn = (1 if process.constant else 2**own for own in (resolution, of_noise))
        most = _BLOCK * self.model.dim // self._path_size(of_noise)
        return _Iteration(self, process, steps, drawn, most, np.random.default_rng(seed))

    @property
    def _branches(self) -> int:
        return 1 + self.model.reads_z + self.model.reads_gamma

    @property
    def _sobol_points(self) -> int:
        fitting = 2 ** int(np.log2(max(_BLOCK // self._path_size(0), 1)))
        return min(max(fitting, _FEWEST_SOBOL_POINTS), _SOBOL_POINTS)

    def _path_size(self, resolution: int) -> int:
        """Return about how many numbers one path takes."""
        process, sigma = self.process, self.process.volatility
        size = process.dim + process.motions
        if not process.constant:
            size = 2**resolution * (2 * size + (0 if sigma.constant else int(np.prod(sigma.shape))))
        return size + int(4 * process.dim * process.rate * process.horizon)


@dataclass(frozen=True, eq=False)
class _Iteration:
    """U_l and Δ_l on paths of so many `steps`, whose noise is drawn for `drawn_steps`.

    Attributes:
        most: The most coordinates for which copies are made side by side.
    """

    series: PicardSeries
    process: ForwardProcess
    steps: int
    drawn_steps: int
    most: int
    random: np.random.Generator

    def at_start(self, level: int, count: int, noise: Noise | None = None) -> FloatArray:
        """Return samples of Y and Z at (0, x0): of the term of φ, or of Δ_level."""
        s, x = np.zeros(count), np.tile(self.series.model.x0, (count, 1, 1))
        if level == TERMINAL:
            return self._terminal(s, x, True, noise)[:, 0]
        return self._correction(level, s, x, True)[:, 0]

    def _iterate(self, level: int, s: FloatArray, x: FloatArray) -> FloatArray:
        """Return U_level."""
        return self._with_copies(level, s, x)[0]

    def _with_copies(
        self, level: int, s: FloatArray, x: FloatArray
    ) -> tuple[FloatArray, list[FloatArray]]:
        """Return U_level, and the copies of U_(level − 1) in it."""
        series = self.series
        if not level:
            return self._mean(self._terminal, series.terminal_copies, s, x), []
        copies = np.concatenate([*self._repeated(partial(self._iterate, level - 1), COPIES, s, x)])
        new = self._mean(partial(self._correction, level - 1), series.new_copies, s, x)
        return copies.mean(axis=0) + new, list(copies)

    def _terminal(
        self, s: FloatArray, x: FloatArray, outermost: bool = False, noise: Noise | None = None
    ) -> FloatArray:
        model, spans = self.series.model, self._remaining(s)

        def values(ends: FloatArray) -> FloatArray:
            return model.terminal(ends.reshape(-1, model.dim))

        sample = self._expectation(values, s, x, spans, outermost, noise)
        slope, constant = self.series.affine_part
        sample *= np.exp(slope * spans)[:, None, None, None]
        sample[..., 0] += _integral_of_exp(slope, spans)[:, None, None] * constant
        return sample

    def _correction(
        self, level: int, s: FloatArray, x: FloatArray, outermost: bool = False
    ) -> FloatArray:
        """Return Δ_level, from a time r whose density is in proportion to exp(a(r − s))."""
        slope, _ = self.series.affine_part
        weights = _integral_of_exp(slope, self._remaining(s))
        spans = weights * self.random.random(len(s))
        spans = np.log1p(slope * spans) / slope if slope else spans
        spans = np.maximum(spans, _SHORTEST_SHARE * self.process.horizon)

        def values(ends: FloatArray) -> FloatArray:
            iterate, copies = self._with_copies(level, s + spans, ends)
            driver = partial(self._driver, s + spans, ends)
            return driver(iterate) - sum(map(driver, copies)) / COPIES

        return weights[:, None, None, None] * self._expectation(values, s, x, spans, outermost)

    def _driver(self, s: FloatArray, x: FloatArray, iterate: FloatArray) -> FloatArray:
        """Return g, in shape (n, c, q)."""
        model, y = self.series.model, iterate[..., 0]
        driver = model.driver
        assert driver
        z = np.zeros((*y.shape, model.motions))
        z = iterate[..., 1 : 1 + model.motions] if model.reads_z else z
        gamma = [iterate[..., -1] if model.reads_gamma else 0 * y] if model.gamma else []
        values = self.process.evaluate(
            lambda time, points, arguments: driver.unchecked(points, time, arguments),
            s,
            x,
            np.concatenate([y, z.reshape(*y.shape[:2], -1), *gamma], axis=2),
            steady=is_unread(driver.function, 0),
        )
        slope, constant = self.series.affine_part
        return values - slope * y - constant

    def _expectation(
        self,
        function: Callable[[FloatArray], FloatArray],
        s: FloatArray,
        x: FloatArray,
        spans: FloatArray,
        outermost: bool,
        noise: Noise | None = None,
    ) -> FloatArray:
        """Return one sample of the mean of `function` at the paths' ends, with its Z and Γ."""
        model, process, (count, copies, _) = self.series.model, self.process, x.shape
        with_z, with_gamma = outermost or model.reads_z, model.reads_gamma and not outermost
        noise = noise or process.noise(spans, self.drawn_steps, self.random)
        noise = noise.coarsened() if self.steps < self.drawn_steps else noise
        roots, starts = np.sqrt(spans)[:, None], [x]
        if with_z and not process.constant:
            signs = random_signs((count, process.motions), self.random)
            epsilon = _TWIN_SHARE * roots / self.steps
            shift = process.volatility_times(s, x, epsilon * signs)
            starts, z_weights = [x + shift, x - shift], signs / (2 * epsilon)
        if with_gamma:
            marks = process.marks(count, self.random)
            starts.insert(1, starts[0] + process.sizes(s, starts[0], marks))
        ends = process.advance(s, np.concatenate(starts, axis=1), spans, noise)
        if with_z and process.constant:
            mirrored = ends[:, :copies] - process.volatility_times(
                s, x, 2 * roots * noise.normals[0]
            )
            ends, z_weights = (
                np.concatenate([ends, mirrored], axis=1),
                noise.normals[0] / (2 * roots),
            )
        values = function(ends).reshape(count, -1, copies, model.components, 1)
        own, twin = values[:, 0], values[:, -1]
        columns = [(own + twin) / 2, (own - twin) * z_weights[:, None, None]] if with_z else [own]
        if with_gamma:
            columns.append(process.rate * model.weight(marks)[:, None, None] * (values[:, 1] - own))
        return np.concatenate(columns, axis=3)

    def _mean(self, estimator: _Estimator, count: int, s: FloatArray, x: FloatArray) -> FloatArray:
        sums = (group.sum(axis=0) for group in self._repeated(estimator, count, s, x))
        return np.asarray(sum(sums) / count)

    def _repeated(
        self, estimator: _Estimator, count: int, s: FloatArray, x: FloatArray
    ) -> Iterator[FloatArray]:
        """Yield `count` independent samples, in groups of as many as fit into a block."""
        together = max(self.most // x.size, 1)
        for start in range(0, count, together):
            own = min(together, count - start)
            samples = estimator(np.tile(s, own), np.tile(x, (own, 1, 1)))
            yield samples.reshape(own, len(s), *samples.shape[1:])

    def _remaining(self, s: FloatArray) -> FloatArray:
        horizon = self.process.horizon
        return np.maximum(horizon - s, _SHORTEST_SHARE * horizon)


def _integral_of_exp(slope: float, spans: FloatArray) -> FloatArray:
    return np.expm1(slope * spans) / slope if slope else spans
