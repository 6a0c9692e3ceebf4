"""Observed orders of convergence."""

import numpy as np


def order(counts, errors):
    """Return p in the best fit of error = C / count**p."""
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def nodal_error(solution, problem):
    return np.abs(solution.values - problem.exact(problem.t_end, solution.points)).max()
