"""Patterns that a convolution in the forcing brings about: a neural field, and crowding."""

from functools import partial

import numpy as np

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import Periodic
from adaptgrid.problem.inputs import Convolution
from adaptgrid.problem.problem import Problem


def neural_field(gain: float = 3.5, side: float = 30.0, t_end: float = 40.0) -> Problem:
    """Amari's neural field on a torus: u_t = −u + w ∗ f(u), with f(u) = tanh(u − ½) + tanh ½.

    Neurons excite their neighbours and inhibit those further away: w is a difference of Gaussians
    with the deviations 1 and 2. A faint, uneven stimulus grows into rings and spots.

    Args:
        gain: The mass of either Gaussian. Rest is unstable above 2.7.
        side: The period along both axes.
        t_end: The last time.
    """
    half = checks.positive(side, "side") / 2
    weight = partial(_mexican_hat, checks.positive(gain, "gain"))
    drive = Convolution(weight, [(-np.inf, np.inf)] * 2, of=_firing_rate)
    stimulus, box = partial(_stimulus, side), [(-half, half)] * 2
    return Problem(None, stimulus, box, t_end, _relaxation, Periodic(), inputs=[drive])


def crowding(diffusion: float = 0.004, t_end: float = 60.0) -> Problem:
    """The nonlocal Fisher–KPP equation u_t = δ u_xx + u (1 − w ∗ u), from a small colony.

    Individuals compete with all others within the distance 1, so w is ½ on (−1, 1).

    Args:
        diffusion: δ. Below 0.0119 the even state 1 is unstable, and the front leaves clumps behind.
        t_end: The last time. The domain grows with it, so that it holds the population.
    """
    speed = 2 * np.sqrt(checks.positive(diffusion, "diffusion"))
    reach = float(np.ceil(speed * checks.positive(t_end, "t_end") + 1))
    neighbours = Convolution(Kernel(_top_hat, (-1, 1)))
    return Problem(
        None,
        _colony,
        (-reach, reach),
        t_end,
        _competition,
        diffusion=diffusion,
        inputs=[neighbours],
    )


def _mexican_hat(gain: float, e: FloatArray) -> FloatArray:
    square = (e * e).sum(axis=1)
    return np.asarray(gain * (np.exp(-square / 2) - np.exp(-square / 8) / 4) / (2 * np.pi))


def _firing_rate(t: float, y: FloatArray, u: FloatArray) -> FloatArray:
    return np.asarray(np.tanh(u - 0.5) + np.tanh(0.5))


def _stimulus(side: float, x: FloatArray) -> FloatArray:
    """A bump that is periodic, and has no mirror symmetry."""
    a, b = 2 * np.pi / side * x.T
    bump = np.exp((side / 8) ** 2 * (np.cos(a) + np.cos(b) - 2))
    return np.asarray(0.1 * bump * (1 + np.sin(4 * a + b) + np.cos(2 * a - 5 * b + 1)))


def _relaxation(t: float, x: FloatArray, u: FloatArray, drive: FloatArray) -> FloatArray:
    return drive - u


def _top_hat(e: FloatArray) -> FloatArray:
    return np.full(len(e), 0.5)


def _colony(x: FloatArray) -> FloatArray:
    return np.exp(-x * x / 0.1)


def _competition(t: float, x: FloatArray, u: FloatArray, neighbours: FloatArray) -> FloatArray:
    return u * (1 - neighbours)
