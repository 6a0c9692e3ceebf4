"""Coefficients that vanish or burst in time, on domains down to 1/1000 of the spread."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import COURSES, Course, Process, Shape, draw_units, time_rule


def draw(random: Generator) -> Case:
    spread, height, t_end = draw_units(random)
    length = spread * log_uniform(random, pick(random, [1e-3, 0.3]), 5.0)
    if random.random() < 0.1:
        return with_output(_varying_jumps(random, spread, length, t_end), random)
    way = pick(random, [0, 1]) * spread * random.uniform(-4, 4)
    process = Process(
        Course.draw(random, way, t_end, (*COURSES, "tide")),
        Course.draw(random, spread**2 / 2, t_end),
        pick(random, [0, 0, 0, 1]) * log_uniform(random, 0.2, 5.0),
        spread * log_uniform(random, 0.2, 1.0),
    )
    growth = Course.draw(random, pick(random, [0, 0, 1]) * random.uniform(-2, 2), t_end)
    shape = Shape(
        pick(random, ["wave", "wave", "bump", "bump", "front", "step", "block"]),
        process.drift.integral(t_end) + spread * random.uniform(-3, 3),
        spread * log_uniform(random, 0.1, 2.0),
    )
    forcing = (lambda t, x, u: growth(t) * u) if growth.total else None
    case = Case(
        process.problem(lambda x: height * shape(x), (0, length), forcing),
        lambda t, x: height * np.exp(growth.integral(t)) * process.expectation(shape, t, x),
        height * log_uniform(random, 1e-7, 1e-2),
        f"{shape} on {length:.2g}, {process}, growth {growth}",
        size=height,
    )
    return with_output(case, random)


def _varying_jumps(random: Generator, spread: float, length: float, t_end: float) -> Case:
    """Return a wave under jumps by β = s(t) e, which decays by the integral of the symbol."""
    size = Course.draw(random, t_end, t_end, ("ramp", "season", "switch"))
    none, wave = Course("constant", 0.0, t_end), Shape("wave", 0.0, spread)
    process = Process(none, none, random.uniform(0.5, 3), spread * random.uniform(0.1, 0.5))

    def truth(t: float, x: Array) -> Any:
        times, weights = time_rule(t, size, panels=96)
        sizes = process.sigma / spread * np.array([size(s) for s in times])
        return wave(x) * np.exp(process.jumps / t_end * weights @ np.expm1(-(sizes**2) / 2))

    problem = process.problem(lambda x: wave(x), (0, length), None)
    problem = replace(problem, jump_size=lambda t, x, e: size(t) * e)
    return Case(problem, truth, log_uniform(random, 1e-5, 1e-2), f"{wave}, jump size {size}")
