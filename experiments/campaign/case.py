"""A problem with its true solution, and the ways in which one problem can be put to the solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import adaptgrid as ag

Array: TypeAlias = NDArray[np.float64]
Option = TypeVar("Option")

# The error is taken at so many random points, besides the ends of a line.
_POINTS = 400

# The paper's method has a low order, so it is asked for no more than this share of |u|.
_SPARSE_GRID_SHARE = 2e-3


@dataclass(frozen=True, eq=False)
class Case:
    """One call of `solve`, and what it should return.

    Attributes:
        truth: u(t, x), from a formula or a solve that shares no code with the library.
        about: What was drawn, in a few words.
        times: Where the error is taken besides `t_end`. They go into `save_at`, unless `dense`.
        points: Where the error is taken, by default at random points of the domain.
        size: A typical |u|.
    """

    problem: ag.Problem
    truth: Callable[[float, Array], Any]
    tol: float
    about: str = ""
    times: tuple[float, ...] = ()
    dense: bool = False
    method: str | None = None
    norm: Literal["max", "mean"] | None = None
    points: Array | None = None
    size: float = 1.0

    def solve(self) -> ag.Solution:
        solution: ag.Solution = ag.solve(
            self.problem,
            tol=self.tol,
            save_at=None if self.dense else self.times or None,
            dense_output=self.dense,
            method=self.method,
            norm=self.norm,
        )
        return solution

    def error(self, solution: ag.Solution) -> float:
        """Return the true error in the norm that `tol` bounds, at the worst time and component."""
        box, x = np.reshape(self.problem.domain, (-1, 2)), self.points
        if x is None:
            x = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_POINTS, len(box)))
            x = np.append(x, box + 1e-7 * np.ptp(box) * np.array([1, -1])) if len(box) == 1 else x
        errors = [np.abs(solution(x, t) - self.truth(t, x)) for t in self.times]
        errors.append(np.abs(solution(x) - self.truth(self.problem.t_end, x)))
        mean = self.norm == "mean" or (self.norm is None and len(box) > 1)
        return float(np.max(np.mean(errors, axis=1) if mean else errors))


def pick(random: Generator, options: Sequence[Option]) -> Option:
    return options[int(random.integers(len(options)))]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def with_output(case: Case, random: Generator) -> Case:
    """Return the case, two times in five with earlier times from `save_at` or dense output."""
    count, dense = pick(random, [(0, False)] * 6 + [(1, False), (4, False), (12, False), (6, True)])
    times = case.problem.t_end * np.sort(random.uniform(0.02, 1.0, count))
    return replace(case, times=tuple(times.tolist()), dense=dense)


def restated(case: Case, random: Generator) -> Case:
    """Return the case, two times in five in other words that have the same solution."""
    way = pick(random, [None] * 6 + [_as_functions, _negligible_term, _by_method, _by_method])
    return way(case, random) if way else case


def _as_functions(case: Case, random: Generator) -> Case:
    """Numbers become functions, which on a line may also seem to depend on t and x."""
    problem, opaque = case.problem, random.random() < 0.5

    def function(value: Any) -> Any:
        if not isinstance(value, Real):
            return value
        if opaque and np.ndim(problem.domain) == 1:
            return lambda t, x: value + 0 * t * x
        return lambda t, x: value

    problem = replace(problem, drift=function(problem.drift), diffusion=function(problem.diffusion))
    return replace(case, problem=problem, about=f"{case.about}; as functions")


def _negligible_term(case: Case, random: Generator) -> Case:
    """A term is added that changes u by far less than any tolerance."""
    problem = case.problem
    if problem.t_end == np.inf:
        return case
    box, rate = np.reshape(problem.domain, (-1, 2)), 1e-14 / problem.t_end
    terms: dict[str, Any] = {
        "forcing": lambda t, x, u: rate * np.sin(u),
        "kernel": ag.kernels.gaussian(np.ptp(box, axis=1) / 10, rate, dim=len(box)),
    }
    name = pick(random, list(terms))
    if getattr(problem, name) is not None:
        return case
    problem = replace(problem, **{name: terms[name]})
    return replace(case, problem=problem, about=f"{case.about}; negligible {name}")


def _by_method(case: Case, random: Generator) -> Case:
    """A method is named. One that refuses the problem leaves the choice to the solver."""
    if np.size(case.problem.domain) > 4:
        return case  # In three dimensions that takes too long for a campaign.
    other = "elements" if np.ndim(case.problem.domain) == 1 else "cut cells"
    method = pick(random, ["Fourier", "elements", "elements", other, "sparse grid"])
    tol = max(case.tol, _SPARSE_GRID_SHARE * case.size) if method == "sparse grid" else case.tol
    return replace(case, method=method, tol=tol, about=f"{case.about}; by {method}")
