"""The measures of error that the paper uses and `Solution.error` does not offer."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import adaptgrid as ag

Array = NDArray[np.float64]


def exact(problem: ag.Problem, x: Array) -> Array:
    """Return the true solution at the last time."""
    if problem.exact is None:
        raise ag.InputError("the problem has no `exact` solution to measure errors against.")
    return np.asarray(problem.exact(problem.t_end, x))


def interior_error(solution: ag.Solution, problem: ag.Problem) -> float:
    """Return the largest error at a node other than the two ends."""
    x = np.sort(solution.points)[1:-1]
    return float(np.abs(solution(x) - exact(problem, x)).max())


def error_beside_jump(solution: ag.Solution, problem: ag.Problem, at: float) -> float:
    """Return the largest error outside the element that holds a jump at `at`.

    The solution takes its right-hand value at the jump, so that is the element (a, b] around `at`.
    """
    nodes = np.sort(solution.points)
    left, right = nodes[:-1], nodes[1:]
    others = (at <= left) | (right < at)
    x = np.linspace(left[others], right[others], 17).ravel()
    return float(np.abs(solution(x) - exact(problem, x)).max())


def error_between_jumps(
    solution: ag.Solution, problem: ag.Problem, jumps: Sequence[float]
) -> float:
    """Return the largest error at more than 1e-9 of the domain's width from the true `jumps`."""
    low, high = solution.domain
    gap = 1e-9 * (high - low)
    near = gap * np.geomspace(1.01, 1e8, 80)
    around = np.add.outer([low, high, *jumps], np.append(-near, near))
    x = np.append(around, np.linspace(low, high, 2001))
    clear = (np.abs(np.subtract.outer(x, jumps)) > gap).all(axis=1)
    x = x[clear & (low <= x) & (x <= high)]
    return float(np.abs(solution(x) - exact(problem, x)).max())
