"""Error control for the series of `picard`: which terms to sum, and how often to sample each.

As in multilevel Monte Carlo, a term gets samples in proportion to √(variance / cost), and the last
terms of each series say what the rest would add. The work goes in rounds, each of which depends on
the sums of the earlier ones alone. So neither an executor nor a restart changes the result.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.sampling.picard import COPIES, TERMINAL, PicardSeries
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.executors import calls_for, in_order
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.bsde import BSDEModel
from adaptgrid.problem.inputs import NONLINEAR_JUMPS

# The noise is taken as so many standard errors, which it exceeds in one case of 2,000.
_STANDARD_ERRORS = 3.5

# The default tolerance, as a share of the order of magnitude of Y₀.
_DEFAULT_SHARE = 1e-2

# The share of the tolerance above which the bias is reduced, rather than the noise.
_BIAS_SHARE = 1 / 3

# A round aims this far within what the bias leaves, so that it is mostly the last.
_AIM = 0.9

# The first samples of a term. Fewer than the least would not show its variance.
_FIRST_SAMPLES = 256
_LEAST_SAMPLES = 32

# Between those two, the first samples take so many numbers: a few milliseconds.
_FIRST_WORK = 2**19

# The numbers in one task of an executor: about a twentieth of a second.
_TASK_WORK = 2**23

# The numbers in one round, after which a checkpoint is written: a few seconds.
_ROUND_WORK = 2**29

# The numbers in all: a few minutes.
_BUDGET = 2**35

# Once `tol` is seen to be out of reach, only so many are spent.
_HOPELESS_BUDGET = 2**30

# The first levels and resolutions: three of each, since one difference may vanish by chance.
_FIRST_TERMS = 3

# The paths in U_0 and K, in the order in which they are tried. A driver that bends, above all in z,
# amplifies the noise of the iterates unless these are large enough.
_INNER_SAMPLES = ((1, 1), (4, 2), (16, 4), (64, 4), (256, 4))

# They are, if the deviation of Δ_2 is at most this share of that of Δ_0 or Δ_1.
_DAMPED_SHARE = 1 / 5

# The terms of a series are believed to fall by at best this ratio, which is that of Euler's steps.
_FASTEST = 1 / 2

# Slower than this, they are not taken to converge.
_SLOWEST = 0.9

# The iteration diverges if its terms still grow at this level. They peak near the level LT.
_LAST_GROWING_LEVEL = 5

# Drawing more jumps than these in a path takes too long.
_MOST_JUMPS = 1000

# The mean of a `jump_size` is a product of rules, which is too large in more dimensions.
_COMPENSATED_DIM = 5

# The round-off of the sums, in units of that of Y₀.
_ROUND_OFF_UNITS = 100

_DIVERGES = (
    "the Picard iteration does not converge, as happens when the driver is steep in y or z and "
    "`maturity` is long"
)


class TermIndex(NamedTuple):
    level: int
    resolution: int


@dataclass(frozen=True, eq=False)
class SampleMoments:
    """The samples of one term. Each array has the shape (q, 1 + m), for Y beside Z.

    Attributes:
        squares: The sum of the squared deviations from the mean.
        largest: The largest deviation.
    """

    count: int
    mean: FloatArray
    squares: FloatArray
    largest: FloatArray

    @classmethod
    def of(cls, samples: FloatArray) -> "SampleMoments":
        deviations = np.abs(samples - (mean := samples.mean(axis=0)))
        return cls(len(samples), mean, (deviations**2).sum(axis=0), deviations.max(axis=0))

    def __add__(self, other: "SampleMoments") -> "SampleMoments":
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return SampleMoments(count, mean, squares, np.maximum(self.largest, other.largest))

    @property
    def variance(self) -> FloatArray:
        """Of one sample. The largest counts twice, since rare ones are mostly underrated."""
        return (self.squares + self.largest**2) / (self.count - 1)


Terms: TypeAlias = dict[TermIndex, SampleMoments]


def to_table(terms: Terms) -> FloatArray:
    """Return a row for each term: its index, its count, and its three arrays."""
    return np.array(
        [
            [*index, term.count, *np.ravel([term.mean, term.squares, term.largest])]
            for index, term in terms.items()
        ]
    )


def from_table(table: FloatArray, components: int) -> Terms:
    return {
        TermIndex(int(row[0]), int(row[1])): SampleMoments(
            int(row[2]), *row[3:].reshape(3, components, -1)
        )
        for row in table
    }


@dataclass(frozen=True, eq=False)
class SampledStart:
    """Y₀ beside Z₀ and the estimates of their errors, each in shape (q, 1 + m).

    Attributes:
        reason: Why there is no further round though the error is above `tol`, or "".
    """

    terms: Terms
    values: FloatArray
    errors: FloatArray
    tol: float
    reason: str = ""


def limitation(model: BSDEModel) -> str | None:
    """Return why a BSDE cannot be sampled, as a clause after the method's name, or None."""
    rate = model.kernel.rate if model.kernel else 0.0
    if model.obstacle:
        return "takes no `obstacle`"
    if rate == np.inf:
        return "takes no kernel of infinite rate"
    if rate * model.maturity > _MOST_JUMPS:
        return f"takes at most {_MOST_JUMPS:,} jumps in a path"
    if model.reads_gamma and model.gamma and model.gamma.of:
        return f"takes no {NONLINEAR_JUMPS}"
    compensated = model.kernel and measure_of(model.kernel).compensated_parts
    if model.size and compensated and model.dim > _COMPENSATED_DIM:
        return (
            f"takes `jump_size` with a compensated kernel in at most {_COMPENSATED_DIM} "
            "dimensions, so put the mean of the jumps into `drift`"
        )
    return None


class MultilevelPicard:
    """The rounds of samples for one BSDE. `tol` is that of Y₀, or None for the default."""

    def __init__(
        self, model: BSDEModel, tol: float | None, seed: int, executor: Executor | None
    ) -> None:
        self._series, self._tol, self._executor = PicardSeries(model, seed), tol, executor

    def first_terms(self) -> Terms:
        """Return the first round, which also settles how many samples make up an iterate."""
        levels = range(TERMINAL, _FIRST_TERMS if self._series.model.driver else 0)
        indices = [index for level in levels for index in self._first_indices(level)]
        terms = self._sampled({}, self._first_counts(indices[:1]))
        trial = [TermIndex(level, 0) for level in levels[1:]]
        round_off = _ROUND_OFF_UNITS * EPS * np.abs(terms[indices[0]].mean).max()
        for paths, new in _INNER_SAMPLES if trial else ():
            series = replace(self._series, terminal_copies=paths, new_copies=new)
            if paths > 1 and _LEAST_SAMPLES * series.cost(*trial[-1]) > _ROUND_WORK:
                break
            self._series = series
            terms |= self._sampled({}, self._first_counts(trial))
            *earlier, last = (math.sqrt(terms[index].variance[:, 0].max()) for index in trial)
            if last <= max(_DAMPED_SHARE * max(earlier), round_off):
                break
        terms = self._sampled(terms, self._first_counts([i for i in indices if i not in terms]))
        if not _finite(terms):
            raise ConvergenceError(
                "`driver` is not finite at sampled values of y and z, which are noisy and may lie "
                "outside their true range. Define it for all of them, as with np.clip."
            )
        return terms

    def rounds(self, terms: Terms) -> Iterator[SampledStart]:
        """Yield the result of these `terms`, and then that of each further round."""
        while True:
            last = max(index.level for index in terms)
            start = self._summed(terms, last)
            if start.errors[:, 0].max() <= start.tol:
                yield start
                return
            counts, reason = self._next_round(terms, start)
            if not reason:
                yield start
                if _finite(more := self._sampled(terms, counts)):
                    terms = more
                    continue
            # The last levels of an iteration that diverges only add noise.
            results = (self._summed(terms, level) for level in range(min(last, 1), last + 1))
            best = min(results, key=lambda result: result.errors[:, 0].max())
            yield replace(best, reason=reason or _DIVERGES)
            return

    def _summed(self, terms: Terms, last: int) -> SampledStart:
        """Return the sum of the levels up to the `last`."""
        own = {index: term for index, term in terms.items() if index.level <= last}
        values = np.sum([term.mean for term in own.values()], axis=0)
        errors = _noise(own) + sum(self._tails(own).values())
        errors += _ROUND_OFF_UNITS * EPS * np.abs(values).max()
        size = np.abs(terms[TermIndex(TERMINAL, 0)].mean[:, 0]).max()
        size = max(size, np.abs(values[:, 0]).max()) or 1.0
        tol = self._tol or _DEFAULT_SHARE * 10.0 ** round(math.log10(size))
        return SampledStart(terms, values, errors, tol)

    def _tails(self, terms: Terms) -> dict[TermIndex, FloatArray]:
        """Return for the next term of each series what it and all later ones would add."""
        tails, last = {}, max(index.level for index in terms)
        means = [
            [term.mean for index, term in sorted(terms.items()) if index.level == level]
            for level in range(TERMINAL, last + 1)
        ]
        for level, (_, *steps) in enumerate(means, TERMINAL):
            if steps:
                # A difference counts as at least a quarter of the one before, as at order 2.
                before = np.abs(steps[-2]) * _FASTEST**2 if len(steps) > 1 else 0.0
                tails[TermIndex(level, len(steps) + 1)] = np.maximum(np.abs(steps[-1]), before)
        if last != TERMINAL:
            ratio = float(np.clip(_ratio(terms, last), _FASTEST, _SLOWEST))
            before, latest = (np.abs(np.sum(own, axis=0)) for own in means[-2:])
            term = terms[TermIndex(last, 0)]
            size = np.maximum(latest + np.sqrt(term.variance / term.count), before / COPIES)
            tails[TermIndex(last + 1, 0)] = size * ratio / (1 - ratio)
        return tails

    def _next_round(self, terms: Terms, start: SampledStart) -> tuple[dict[TermIndex, int], str]:
        """Return the further samples of each term, or else why there are none."""
        costs = {index: self._series.cost(*index) for index in terms}
        spent = sum(costs[index] * term.count for index, term in terms.items())
        tails = {index: tail[:, 0].max() for index, tail in self._tails(terms).items()}
        bias, noise, tol = sum(tails.values()), _noise(terms)[:, 0].max(), start.tol
        last = max(index.level for index in terms)
        growing = last != TERMINAL and _ratio(terms, last) > 1
        if growing and last >= _LAST_GROWING_LEVEL and bias > tol:
            return {}, _DIVERGES

        # With n_k = scale · √(V_k / C_k) samples, the variance is Σ √(V_k C_k) / scale.
        deviations = {index: math.sqrt(term.variance[:, 0].max()) for index, term in terms.items()}
        total = sum(deviations[index] * math.sqrt(costs[index]) for index in terms)
        allowed = _AIM * (tol - min(bias, _BIAS_SHARE * tol)) / _STANDARD_ERRORS
        scale = total * (1 / allowed) * (1 / allowed)
        left = (_BUDGET if scale * total < _BUDGET else _HOPELESS_BUDGET) - spent
        if bias > max(_BIAS_SHARE * tol, noise / 2):
            new = max(tails, key=tails.__getitem__)
            indices = [new] if new.resolution else self._first_indices(new.level)
            counts = self._first_counts(indices)
            if sum(self._series.cost(*index) * count for index, count in counts.items()) < left:
                return counts, ""
            return {}, _DIVERGES if growing else "the bias falls too slowly for the budget of paths"
        # The variances of few samples are rough, so the work grows in steps.
        scale = min(scale, (spent + min(_ROUND_WORK, 15 * spent)) / (total or 1.0))
        counts = {
            index: math.ceil(scale * deviations[index] / math.sqrt(costs[index])) - term.count
            for index, term in terms.items()
        }
        counts = {index: count for index, count in counts.items() if count > 0}
        if left <= 0 or not counts:
            return {}, _DIVERGES if growing else "the budget of sampled paths ran out"
        return counts, ""

    def _first_indices(self, level: int) -> list[TermIndex]:
        count = (_FIRST_TERMS if level <= 0 else 2) if self._series.is_discretised(level) else 1
        return [TermIndex(level, resolution) for resolution in range(count)]

    def _first_counts(self, indices: list[TermIndex]) -> dict[TermIndex, int]:
        affordable = _FIRST_WORK / np.array([self._series.cost(*index) for index in indices])
        counts = affordable.clip(_LEAST_SAMPLES, _FIRST_SAMPLES).astype(int).tolist()
        return dict(zip(indices, counts, strict=True))

    def _sampled(self, terms: Terms, counts: dict[TermIndex, int]) -> Terms:
        """Return the terms with so many more samples."""
        tasks = []
        for index, count in counts.items():
            first = terms[index].count if index in terms else 0
            size = math.ceil(_TASK_WORK / self._series.cost(*index))
            tasks += [(index, first + k, min(size, count - k)) for k in range(0, count, size)]
        calls = calls_for(self._executor, partial(_moments, self._series), tasks)
        terms, results = dict(terms), in_order(calls, self._executor)
        with np.errstate(all="ignore"):
            for (index, _, _), moments in zip(tasks, results, strict=True):
                terms[index] = terms[index] + moments if index in terms else moments
        return dict(sorted(terms.items()))


@np.errstate(all="ignore")
def _moments(series: PicardSeries, index: TermIndex, first: int, count: int) -> SampleMoments:
    return SampleMoments.of(series.samples(*index, first, count))


def _finite(terms: Terms) -> bool:
    return all(np.isfinite(term.squares).all() for term in terms.values())


def _noise(terms: Terms) -> FloatArray:
    variance = np.sum([term.variance / term.count for term in terms.values()], axis=0)
    return np.asarray(_STANDARD_ERRORS * np.sqrt(variance))


def _ratio(terms: Terms, level: int) -> float:
    """Return the root mean square of Δ_level over that of the level before.

    Unlike the means, these are measured well and do not vanish by chance.
    """
    own, before = (terms[TermIndex(number, 0)] for number in (level, level - 1))
    sizes = [np.hypot(term.mean, np.sqrt(term.variance))[:, 0].max() for term in (own, before)]
    return float(sizes[0] / sizes[1]) if sizes[1] else float(sizes[0] > 0)
