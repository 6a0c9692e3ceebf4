"""Data that a drift brings from up to 300 widths upstream, and that hardly spread."""

from typing import Any

from numpy.random import Generator

from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import COURSES, Course, Process, Shape, draw_units


def draw(random: Generator) -> Case:
    length, height, t_end = draw_units(random)
    way = length * pick(random, [-1, 1]) * log_uniform(random, 0.5, pick(random, [10, 10, 300]))
    width = max(length * log_uniform(random, 0.03, 3.0), abs(way) / 100)
    spread = pick(random, [0, 0, 1, 1]) * width * log_uniform(random, 0.03, 2.0)
    process = Process(
        Course.draw(random, way, t_end, (*COURSES, "constant", "constant", "tide")),
        Course("constant", spread**2 / 2, t_end),
        pick(random, [0, 0, 1]) * log_uniform(random, 0.2, 5.0),
        width * log_uniform(random, 0.2, 2.0),
        width * pick(random, [0, 1]) * random.uniform(-1, 1),
    )
    low = length * pick(random, [0, 0, random.uniform(-30, 30)])
    arrives = low + length * random.random() + process.drift.integral(t_end)
    shape = Shape(pick(random, ["wave", "bump", "bump", "front", "step", "block"]), arrives, width)
    # What is in the domain from the start must not hide what arrives.
    local, share = Shape("bump", low, max(length, width)), pick(random, [0, 0, 1])

    def data(x: Array, variance: Any = 0.0) -> Any:
        return height * (shape(x, variance) + share * local(x, variance))

    case = Case(
        process.problem(data, (low, low + length), None),
        lambda t, x: process.expectation(data, t, x),
        height * log_uniform(random, 1e-7, 1e-2),
        f"{shape} on {length:.2g}, {process}",
        size=height,
    )
    return with_output(case, random)
