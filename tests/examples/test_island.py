"""The island against the conservation of its population, and against a solve on even cells."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import adaptgrid as ag
from adaptgrid.examples.habitat import RELEASE, island


def by_even_cells(problem, h, steps):
    """Return the centres on land of cells of side `h`, and u there by the midpoint rule."""
    kernel, forcing = problem.kernel, problem.forcing
    axes = [np.arange(low + h / 2, high, h) for low, high in np.array(problem.domain)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=2)
    land = problem.exterior.region(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    x, field, dt = grid[land], np.zeros(land.shape), problem.t_end / steps

    def arrivals(u):
        field[land] = kernel.rate * u
        return gaussian_filter(field, np.sqrt(kernel.variance) / h, mode="constant")[land]

    u, departures = problem.initial(x).astype(float), arrivals(np.ones(len(x)))
    for _ in range(steps):
        start = u
        for share in (0.5, 1.0):
            u = start + share * dt * (arrivals(u) - departures * u + forcing(0.0, x, u))
    return x, u


@pytest.mark.slow
def test_with_no_births_or_deaths_the_population_stays_the_same():
    solution = ag.solve(replace(island(t_end=1), forcing=None), tol=1e-5)
    assert solution.error(lambda t, x: 0, "l1") == pytest.approx(np.pi * RELEASE[1] ** 2, abs=1e-7)


@pytest.mark.slow
def test_the_island_agrees_with_even_cells_to_their_accuracy():
    problem = island(t_end=2)
    x, u = by_even_cells(problem, 0.01, 40)
    assert np.abs(ag.solve(problem, tol=1e-3, norm="max")(x) - u).max() < 5e-3
