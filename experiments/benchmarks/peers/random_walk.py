"""The continuous-time random walk: u(t, x) is the mean of u0(x + X_t) over simulated paths."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from experiments.benchmarks.peers.task import Array, Function, Task

#: Paths at a time: few enough for their values to stay in the cache.
BATCH = 4096


@dataclass(frozen=True)
class Estimate:
    """Call it for u. The standard errors are those at the nodes."""

    unmoved: Function
    moved: Function
    nodes: Array
    standard_errors: Array

    def __call__(self, x: Array) -> Array:
        return self.unmoved(x) + self.moved(x)


def solve(task: Task, paths: int, nodes: int = 33, seed: int = 0) -> Estimate:
    """Return an estimate whose error falls like 1/√paths.

    Paths that never jump are counted exactly, so they add no variance and keep a discontinuity
    sharp. The mean over the others is smooth, and a spline through a few nodes carries it. All
    nodes share the same paths.
    """
    generator = np.random.default_rng(seed)
    x = np.linspace(0.0, 1.0, nodes)
    total, squares = np.zeros(nodes), np.zeros(nodes)
    for start in range(0, paths, 16 * BATCH):
        moves = displacements(task, min(16 * BATCH, paths - start), generator)
        for batch in np.split(moves, range(BATCH, len(moves), BATCH)):
            values = task.initial(x[:, None] + batch)
            total += values.sum(axis=1)
            squares += np.vecdot(values, values)
    mean = total / paths
    variance = np.maximum(squares / paths - mean**2, 0.0) / (paths - 1)
    stay = np.exp(-task.rate * task.t_end)
    return Estimate(
        lambda x: stay * task.initial(x),
        CubicSpline(x, (1 - stay) * mean),
        x,
        (1 - stay) * np.sqrt(variance),
    )


def displacements(task: Task, paths: int, generator: np.random.Generator) -> Array:
    """Return X at `t_end` for paths that jump at least once."""
    # The first wait is exponential, given that it ends before `t_end`.
    clock = -np.log1p(generator.random(paths) * np.expm1(-task.rate * task.t_end)) / task.rate
    place, walking = np.zeros(paths), np.arange(paths)
    while walking.size:
        place[walking] += task.jump.rvs(walking.size, random_state=generator)
        clock += generator.exponential(1 / task.rate, walking.size)
        in_time = clock < task.t_end
        walking, clock = walking[in_time], clock[in_time]
    return place
