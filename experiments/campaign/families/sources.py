"""Sources that act briefly, far outside the domain or upstream. The truth is Duhamel's integral."""

from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import Course, Process, Shape, draw_units, time_rule

# A source is searched for pulses down to this share of the run.
_SHORTEST = 1e-3


def draw(random: Generator) -> Case:
    spread, height, t_end = draw_units(random)
    length = spread * log_uniform(random, pick(random, [0.01, 0.5]), 4.0)
    way = pick(random, [0, 1]) * spread * pick(random, [-1, 1]) * log_uniform(random, 1, 20)
    jumps = pick(random, [0, 0, 1]) * random.uniform(0.5, 3)
    process = Process(
        Course.draw(random, way, t_end, ("constant", "constant", "ramp")),
        Course("constant", 0.0 if jumps else spread**2 / 2, t_end),
        jumps,
        spread / np.sqrt(jumps or 1),
    )
    kind = pick(random, ["burst", "burst", "pulse", "pulse", "switch", "season"])
    start, duration = random.uniform(0.05, 0.8), log_uniform(random, _SHORTEST, 0.1)
    strength = Course(kind, height, t_end, start, duration, random.uniform(1, 5))
    upstream = process.drift.integral(t_end) - process.drift.integral(start * t_end)
    place = Shape(
        "bump", upstream + spread * random.uniform(-3, 3), spread * random.uniform(0.2, 1)
    )
    local, share = Shape("bump", 0.0, spread), height * pick(random, [0, 1])

    def truth(t: float, x: Array) -> Any:
        times, weights = time_rule(t, strength, panels=32)
        weights = weights * np.array([strength(s) for s in times])
        added = weights @ process.expectation(place, t, x, times[:, None])
        return share * process.expectation(local, t, x) + added

    problem = process.problem(
        lambda x: share * local(x), (0, length), lambda t, x, u: strength(t) * place(x)
    )
    about = f"source {strength} at {place.centre:.2g}, {place} on {length:.2g}, {process}"
    tol, points = height * log_uniform(random, 1e-7, 1e-2), np.linspace(0, length, 41)
    return with_output(Case(problem, truth, tol, about, points=points, size=height), random)
