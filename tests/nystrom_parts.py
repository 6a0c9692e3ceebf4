"""The parts of an independent solve by Nyström's method: a Gauss rule, and DOP853."""

import numpy as np
from scipy import integrate


def error(solution, truth, count=401):
    x = np.linspace(*solution.domain, count)
    return np.abs(solution(x) - truth(x)).max()


def gauss_panels(edges):
    z, w = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + z)).ravel(), (half * w).ravel()


def integrated(rate, start, t_end):
    solved = integrate.solve_ivp(rate, (0, t_end), start, "DOP853", rtol=1e-12, atol=1e-13)
    return solved.y[:, -1]
