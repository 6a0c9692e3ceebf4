from dataclasses import replace

import numpy as np
import pytest
from references import bump

import adaptgrid as ag


@pytest.fixture
def growing():
    """A bump that grows as it spreads, under forcing that depends on t, x and u nonlinearly."""
    free = bump(width=0.25, t_end=1.0)

    def exact(t, x):
        return np.exp(np.sin(2 * t)) * free.exact(t, x)

    def forcing(t, x, u):
        return 2 * np.cos(2 * t) * u + np.sin(exact(t, x)) - np.sin(u)

    return replace(free, forcing=forcing, exact=exact)


@pytest.fixture
def flat():
    """Make a problem that is constant in space, and so an ordinary differential equation."""

    def make(forcing, start, t_end=1.0):
        kernel = ag.kernels.uniform(-0.1, 0.2, rate=2.0)
        return ag.Problem(kernel, lambda x: np.add.outer(0 * x, start), (0, 1), t_end, forcing)

    return make
