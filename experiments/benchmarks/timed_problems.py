"""The problems on which methods are timed, and one measure of error for all of them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import stats

import adaptgrid as ag
from adaptgrid.numerics.caching import cached_property
from experiments.benchmarks.peers.task import Array, Function, Task
from experiments.benchmarks.timing import best_times
from experiments.cases import problems
from experiments.support.norms import exact

#: A method with its settings chosen. Calling it solves the problem from scratch.
Entry = Callable[[], Function]
Norm = Callable[[Function], float]
_Entry = TypeVar("_Entry", bound=Entry)


class TimedProblem:
    """One problem, as this library and as the peers take it, with its solution at the end."""

    def __init__(self, build: Callable[[], ag.Problem], task: Task, truth: Function) -> None:
        self._build, self.problem, self.task, self._truth = build, build(), task, truth

    @classmethod
    def _gaussian(
        cls, build: Callable[[], ag.Problem], mean: float, sigma: float
    ) -> "TimedProblem":
        problem = build()
        task = Task(stats.norm(mean, sigma), problem.kernel.rate, problem.initial, problem.t_end)
        return cls(build, task, partial(exact, problem))

    @classmethod
    def step(cls, mean: float = 0.02, sigma: float = 0.1, rate: float = 2.0) -> "TimedProblem":
        return cls._gaussian(lambda: problems.step(mean=mean, sigma=sigma, rate=rate), mean, sigma)

    @classmethod
    def bump(cls, sigma: float = 0.1) -> "TimedProblem":
        return cls._gaussian(lambda: problems.bump(sigma=sigma), 0.0, sigma)

    def with_reaction(
        self, reaction: Function, reference: Callable[[Task], Function]
    ) -> "TimedProblem":
        """Return this problem under the forcing reaction(u), judged by a `reference` method."""

        def build() -> ag.Problem:
            return replace(self._build(), forcing=lambda t, x, u: reaction(u), exact=None)

        task = self.task._replace(reaction=reaction)
        return TimedProblem(build, task, reference(task))

    # Both build the problem anew, so that nothing a kernel remembers flatters the time.
    def automatic(self, tol: float) -> Entry:
        return lambda: ag.solve(self._build(), tol=tol)

    def explicit(self, grid: ag.Adaptive | ag.Uniform, scheme: ag.Theta) -> Entry:
        return lambda: ag.solve(self._build(), grid=grid, scheme=scheme)

    def l2_error(self, u: Function) -> float:
        x, weights, truth = self._samples
        return float(np.sqrt(weights @ (u(x) - truth) ** 2))

    def max_error(self, u: Function) -> float:
        """Return the largest error at more than 1e-9 from the step."""
        x, _, truth = self._samples
        return float(np.abs(u(x) - truth)[np.abs(x - problems.STEP_AT) > 1e-9].max())

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """A Gauss rule on panels that shrink towards the step, and u at its points."""
        near = np.geomspace(1e-14, 1e-2, 600)
        edges = np.union1d(np.linspace(0, 1, 1000), problems.STEP_AT + np.r_[-near, 0, near])
        nodes, weights = np.polynomial.legendre.leggauss(3)
        halves = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        return x, (halves * weights).ravel(), self._truth(x)


def first_within(target: float, error: Norm, entries: Iterable[_Entry]) -> _Entry | None:
    """Return the first of ever finer entries that meets the target. Give up where they stall."""
    errors: list[float] = []
    for entry in entries:
        errors.append(error(entry()))
        if errors[-1] <= target:
            return entry
        if len(errors) > 4 and np.allclose(errors[-4:], errors[-1], rtol=0.05, atol=0):
            break
    return None


def fastest_within(target: float, error: Norm, refinements: Iterable[Iterable[_Entry]]) -> _Entry:
    """Return the fastest entry that meets the target, from several lists of ever finer ones."""
    found = [entry for entries in refinements if (entry := first_within(target, error, entries))]
    if not found:
        raise RuntimeError(f"no setting reached an error of {target:g}")
    return found[int(best_times(*found, seconds=0).argmin())] if len(found) > 1 else found[0]


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f}"
