"""Sides of different kinds: pulses into a column, a barrier on the half-line, and a wave."""

from dataclasses import replace
from typing import Literal

from numpy.random import Generator

import adaptgrid as ag
from experiments.campaign.case import Case, log_uniform, pick
from experiments.cases.sides import Wave, down_and_out_call, pulse_in_a_column


def draw(random: Generator) -> Case:
    return pick(random, [_column] * 4 + [_barrier] * 3 + [wave])(random)


def exact_case(problem: ag.Problem, tol: float, about: str) -> Case:
    """Return the case whose truth is the problem's `exact`."""
    assert problem.exact
    return Case(replace(problem, exact=None), problem.exact, tol, about)


def wave(random: Generator, form: Literal["backward", "forward"] = "backward") -> Case:
    dim = pick(random, [1] * 5 + [2])
    pairs = [a + b for a in "WVNRD" for b in "WVNRD"] + ["PP"] * 4 * (dim - 1)
    shape = Wave(
        "".join(pick(random, pairs) for _ in range(dim)),
        form,
        speed=random.uniform(-0.5, 0.5),
        dispersion=log_uniform(random, 3e-3, 0.3),
        rate=pick(random, [0.0, 1.0, 5.0]),
        mean=random.uniform(-0.2, 0.2),
    )
    tol = log_uniform(random, 1e-8 if dim == 1 else 3e-4, 1e-3)
    return exact_case(shape.problem(log_uniform(random, 0.05, 0.5)), tol, str(shape))


def _column(random: Generator) -> Case:
    speed, peclet = log_uniform(random, 0.01, 100), log_uniform(random, 1, 1000)
    t_end = random.uniform(0.2, 1.5) / speed
    start, length = t_end * random.uniform(0, 0.8), t_end * log_uniform(random, 1e-3, 2)
    problem = pulse_in_a_column(speed, speed / peclet, start, start + length, t_end)
    about = f"a pulse of {length / t_end:.2g} of the run, Péclet number {peclet:.3g}"
    return exact_case(problem, log_uniform(random, 1e-8, 1e-4), about)


def _barrier(random: Generator) -> Case:
    barrier, volatility = random.uniform(0.5, 1), log_uniform(random, 0.1, 0.6)
    problem = down_and_out_call(
        barrier, volatility, random.uniform(0, 0.1), log_uniform(random, 0.05, 5)
    )
    about = f"a barrier at {barrier:.2g}, volatility {volatility:.2g}"
    return exact_case(problem, log_uniform(random, 1e-9, 1e-3), about)
