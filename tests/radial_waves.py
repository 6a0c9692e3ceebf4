"""Radial solutions of linear equations in the plane, by Hankel's transform."""

import numpy as np
from scipy.special import j0, j1

_Z, _W = np.polynomial.legendre.leggauss(24)
_EDGES = np.concatenate([[0.0], np.geomspace(1e-9, 1, 20), np.arange(2.0, 160.0, 2.0)])
K = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (1 + _Z) / 2).ravel()
WEIGHTS = K * (np.diff(_EDGES)[:, None] * _W / 2).ravel()

DEVIATION, RADIUS, CENTRE = 0.3, 0.5, np.array([1 / np.pi, -0.1])


def distance(x):
    return np.linalg.norm(x - CENTRE, axis=1)


def bump(x):
    return np.exp(-((distance(x) / DEVIATION) ** 2) / 2)


def disc(x):
    return distance(x) < RADIUS


#: The transforms of the two at the wave numbers K.
BUMP, DISC = DEVIATION**2 * np.exp(-((DEVIATION * K) ** 2) / 2), RADIUS * j1(RADIUS * K) / K


def inverse(transform):
    """Return the function of x that has this transform."""
    return lambda x: j0(np.outer(distance(x), K)) @ (WEIGHTS * transform)


def errors(solution, truth, dim=2, t=None):
    """Return the absolute errors at seeded points of [−1, 1]^dim."""
    x = np.random.default_rng(0).uniform(-1, 1, (600, dim))
    return np.abs(solution(x, t) - truth(x))
