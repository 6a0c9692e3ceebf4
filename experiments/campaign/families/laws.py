"""Steps and waves under laws of the jumps that are flat, singular, one-sided or heavy-tailed."""

from collections.abc import Callable

from numpy.random import Generator

from experiments.campaign.case import Case, log_uniform, pick, with_output
from experiments.cases import trials


def draw(random: Generator) -> Case:
    between = random.uniform
    makers: dict[str, Callable[[], trials.Trial]] = {
        "Gaussian": lambda: trials.gaussian_step(
            between(-0.5, 1.5), between(0.02, 1), between(1, 9)
        ),
        "uniform": lambda: trials.box(between(-0.3, 0), between(0.05, 0.3)),
        "gamma": lambda: trials.gamma_step(between(0.5, 3), between(0.03, 0.3)),
        "Cauchy": lambda: trials.cauchy_step(between(0.01, 0.1)),
        "Student": lambda: trials.student_wave(between(1, 10), between(0.01, 0.05)),
        "power": lambda: trials.singular_wave(between(1, 15), between(0.05, 0.5)),
        "leaving": lambda: trials.leaving(between(0.05, 0.5), between(1, 10)),
        "switched on": lambda: trials.switched_on(trials.gaussian_step(), between(0.05, 0.45)),
    }
    name = pick(random, list(makers))
    problem = makers[name]().problem
    assert problem.exact is not None
    return with_output(Case(problem, problem.exact, log_uniform(random, 1e-7, 1e-2), name), random)
