"""Paths of the forward process dX = b(s, X) ds + σ(s, X) dW + jumps.

With constant terms one step is exact. Otherwise a step is Heun's, with Itô's correction from a
difference of σ in a direction of random signs. Its weak order is 1, and 2 where each coordinate has
a motion of its own and an affine σ. The coefficients are taken at a random time of the step, so
that no period hides from it, and each jump is made at the nearer end of its step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from adaptgrid.kernels.measure import Parts
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.coefficients import Coefficient


@dataclass(frozen=True, eq=False)
class DrawnJumps:
    """The jumps of some paths.

    Attributes:
        rows: The path of each.
        shares: When each happens, as a share of its path's span.
        marks: e, in shape (jumps, d).
    """

    rows: IntArray
    shares: FloatArray
    marks: FloatArray


@dataclass(frozen=True, eq=False)
class Noise:
    """All that is random in n paths of equal steps.

    Attributes:
        normals: ΔW / √h, in shape (steps, n, m).
        signs: ±1, in the same shape.
        phases: Where in each step the coefficients are taken, as shares, in shape (steps, n).
    """

    normals: FloatArray
    jumps: DrawnJumps
    signs: FloatArray = field(default_factory=lambda: np.empty(0))
    phases: FloatArray = field(default_factory=lambda: np.empty(0))

    def coarsened(self) -> "Noise":
        """Return the noise of the same paths in half as many steps."""
        early, late = self.phases[::2], 1 + self.phases[1::2]
        phases = np.where(self.signs[1::2, :, 0] > 0, late, early) / 2
        normals = (self.normals[::2] + self.normals[1::2]) / np.sqrt(2)
        return Noise(normals, self.jumps, self.signs[::2], phases)


@dataclass(frozen=True, eq=False)
class ForwardProcess:
    """X on [0, `horizon`]. Its points have shape (n, c, d): the c copies of a path share its noise.

    Attributes:
        drifts: b is their sum.
        volatility: σ: a number, the diagonal, or a d × m matrix.
        parts: The laws of the marks e, with their rates.
        size: β, or None for β = e.
        cells: A user's function takes one time for all points. So where the paths' times differ,
            it gets the middles of so many equal parts of the horizon.
        events: Times at which those parts are cut as well.
    """

    dim: int
    horizon: float
    drifts: tuple[Coefficient, ...]
    volatility: Coefficient
    parts: Parts = ()
    size: Callback | None = None
    events: tuple[float, ...] = ()
    cells: int = 1

    @property
    def motions(self) -> int:
        """m, the length of W."""
        return self.volatility.shape[1] if len(self.volatility.shape) == 2 else self.dim

    @property
    def constant(self) -> bool:
        """Whether X is a Lévy process."""
        return self.size is None and all(own.constant for own in (*self.drifts, self.volatility))

    @property
    def rate(self) -> float:
        return sum(rate for rate, _ in self.parts)

    def noise(self, spans: FloatArray, steps: int, random: np.random.Generator) -> Noise:
        """Return independent noise for paths over these `spans` of time."""
        rows = np.empty(0, np.int64)
        if self.parts:
            rows = np.repeat(np.arange(len(spans)), random.poisson(self.rate * spans))
        jumps = DrawnJumps(rows, random.random(len(rows)), self.marks(len(rows), random))
        normals = random.standard_normal((steps, len(spans), self.motions))
        return self.completed(Noise(normals, jumps), random)

    def completed(self, noise: Noise, random: np.random.Generator) -> Noise:
        """Return the noise with its signs and phases, if the steps need any."""
        if self.constant:
            return noise
        shape = noise.normals.shape
        return replace(noise, signs=random_signs(shape, random), phases=random.random(shape[:2]))

    def marks(self, count: int, random: np.random.Generator) -> FloatArray:
        """Return independent marks of the jumps, in shape (count, d)."""
        marks = np.empty((count, self.dim))
        if count:
            shares = [rate / self.rate for rate, _ in self.parts]
            chosen = random.choice(len(shares), count, p=shares)
            for number, (_, law) in enumerate(self.parts):
                if len(rows := np.flatnonzero(chosen == number)):
                    marks[rows] = law.sample(len(rows), random)
        return marks

    def advance(self, s: FloatArray, x: FloatArray, spans: FloatArray, noise: Noise) -> FloatArray:
        """Return the ends of the paths that start from x at the times s."""
        steps, jumps = len(noise.normals), noise.jumps
        h, ends = spans / steps, np.rint(steps * jumps.shares)
        x = self._jumped(s, x, spans, jumps, np.flatnonzero(ends == 0))
        for step in range(steps):
            x = self._step(s + step * h, x, h, noise, step)
            x = self._jumped(s, x, spans, jumps, np.flatnonzero(ends == step + 1))
        return x

    def volatility_times(self, s: FloatArray, x: FloatArray, vectors: FloatArray) -> FloatArray:
        """Return σ(s, x) v, for a vector v of each path, in shape (n, m)."""
        return self._product(self._coefficient(self.volatility, s, x), vectors)

    def sizes(self, s: FloatArray, x: FloatArray, marks: FloatArray) -> FloatArray:
        """Return β(s, x, e), for a mark e of each path."""
        if (size := self.size) is None:
            return marks[:, None]
        return self.evaluate(
            lambda time, points, e: size(points, time, e),
            s,
            x,
            np.broadcast_to(marks[:, None], x.shape),
            steady=is_unread(size.function, 0),
        )

    def evaluate(
        self, function: Callable[..., FloatArray], s: FloatArray, *arrays: FloatArray, steady: bool
    ) -> FloatArray:
        """Return function(time, *rows), for arrays of shape (n, c, k) and a time for each path."""

        def at(time: float, rows: IntArray | slice) -> FloatArray:
            chosen = [array[rows] for array in arrays]
            values = function(time, *(array.reshape(-1, array.shape[2]) for array in chosen))
            return values.reshape(*chosen[0].shape[:2], *values.shape[1:])

        if steady or not np.ptp(s):
            return at(float(s[0]), slice(None))
        edges = np.union1d(np.linspace(0.0, self.horizon, self.cells + 1), self.events)
        middles, cells = (edges[:-1] + edges[1:]) / 2, np.searchsorted(edges[1:-1], s)
        order = np.argsort(cells, kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(cells[order])))
        values = np.concatenate([at(middles[cells[rows[0]]], rows) for rows in groups])
        return values[np.argsort(order)]

    def _step(
        self, s: FloatArray, x: FloatArray, h: FloatArray, noise: Noise, step: int
    ) -> FloatArray:
        roots, lengths = np.sqrt(h)[:, None], h[:, None, None]
        times = s if self.constant else s + h * noise.phases[step]
        increments, sigma = (
            roots * noise.normals[step],
            self._coefficient(self.volatility, times, x),
        )
        drift, move = self._drift(times, x), self._product(sigma, increments)
        carried = x + lengths * drift if self.drifts else x
        end = carried + move
        if self.constant:
            return end
        change = lengths * (self._drift(times, end) - drift)
        if not self.volatility.constant:
            signs = roots * noise.signs[step]
            probe = self._product(sigma, signs)
            change = change + (self.volatility_times(times, end, increments) - move)
            change -= self.volatility_times(times, carried + probe, signs) - probe
        return np.asarray(end + change / 2)

    def _drift(self, s: FloatArray, x: FloatArray) -> FloatArray:
        values = [self._coefficient(drift, s, x) for drift in self.drifts]
        return sum(values[1:], values[0]) if values else np.zeros(1)

    def _coefficient(self, coefficient: Coefficient, s: FloatArray, x: FloatArray) -> FloatArray:
        """Return the constant itself, or the values at x with at least one axis for each."""
        if not isinstance(coefficient.source, Callback):
            return coefficient.source
        values = self.evaluate(coefficient, s, x, steady=coefficient.steady)
        return values if coefficient.shape else values[:, :, None]

    def _product(self, sigma: FloatArray, vectors: FloatArray) -> FloatArray:
        if len(self.volatility.shape) < 2:
            return sigma * vectors[:, None]
        if self.volatility.constant:
            return np.asarray((vectors @ sigma.T)[:, None])
        return np.asarray(np.einsum("ncdm,nm->ncd", sigma, vectors))

    def _jumped(
        self, s: FloatArray, x: FloatArray, spans: FloatArray, jumps: DrawnJumps, due: IntArray
    ) -> FloatArray:
        """Return x after the jumps that are `due`, each path's in the order of their times."""
        if not len(due):
            return x
        x, due = x.copy(), due[np.lexsort((jumps.shares[due], jumps.rows[due]))]
        ranks = np.arange(len(due)) - np.searchsorted(jumps.rows[due], jumps.rows[due])
        by_rank = due[np.argsort(ranks, kind="stable")]
        for own in np.split(by_rank, np.cumsum(np.bincount(ranks))[:-1]):
            rows = jumps.rows[own]
            x[rows] += self.sizes(
                s[rows] + spans[rows] * jumps.shares[own], x[rows], jumps.marks[own]
            )
        return x


def random_signs(shape: tuple[int, ...], random: np.random.Generator) -> FloatArray:
    """Return independent draws of ±1."""
    return 2.0 * random.integers(2, size=shape, dtype=bool) - 1.0
