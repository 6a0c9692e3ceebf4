"""A free boundary that travels either way over an obstacle that is a wave."""

from numpy.random import Generator

from experiments.campaign.case import Case, log_uniform, pick
from experiments.cases.obstacles import travelling_contact


def draw(random: Generator) -> Case:
    t_end, diffusion = log_uniform(random, 0.1, 2), log_uniform(random, 0.01, 1)
    start, end = random.uniform(0.1, 0.9, 2)
    speed, wave = (end - start) / t_end, pick(random, [0.0, 1.0, 4.0])
    drift = log_uniform(random, 0.3, 3) - speed
    problem = travelling_contact(diffusion, drift, speed, start, wave, t_end)
    assert problem.exact is not None
    about = f"D {diffusion:.2g}, drift {drift:.2g}, speed {speed:.2g}, wave {wave:g}"
    return Case(problem, problem.exact, log_uniform(random, 1e-5, 1e-2), about)
