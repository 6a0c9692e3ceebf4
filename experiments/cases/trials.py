"""Sixteen problems on a line, across kernels, exteriors, scales and forcing.

Each has a reference that owes nothing to the solver: a Poisson mixture of known laws, a Fourier
mode, or for a nonlinear forcing an independent solve by Nyström's method.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import BSpline

import adaptgrid as ag
from experiments.cases import problems
from experiments.cases.problems import STEP_AT, Array, poisson_mixture
from experiments.truths.nystrom import NystromSolution

UNIT = (0.0, 1.0)
T_END = 0.5


class Trial(NamedTuple):
    problem: ag.Problem
    #: Where the exact solution jumps.
    jumps: tuple[float, ...] = ()


def steps(
    kernel: ag.Kernel,
    below: Callable[[int, Array], Array],
    heights: dict[float, float],
    domain: tuple[float, float] = UNIT,
    t_end: float = T_END,
) -> Trial:
    """Return steps down, given `below(m, z)`: the chance that m jumps add up to less than z."""

    def exact(t: float, x: Array) -> Array:
        def after(m: int) -> Array:
            terms = (h * (below(m, at - x) if m else x < at) for at, h in heights.items())
            return np.asarray(sum(terms))

        return poisson_mixture(kernel.rate * t, after)

    problem = ag.Problem(kernel, lambda x: exact(0.0, x), domain, t_end, exact=exact)
    return Trial(problem, tuple(heights))


def gaussian_step(
    at: float = STEP_AT,
    sigma: float = 0.1,
    rate: float = 2.0,
    domain: tuple[float, float] = UNIT,
    t_end: float = T_END,
) -> Trial:
    def below(m: int, z: Array) -> Array:
        return np.asarray(special.ndtr(z / (sigma * m**0.5)))

    return steps(ag.kernels.gaussian(sigma, rate), below, {at: 1.0}, domain, t_end)


def box(low: float = -0.08, high: float = 0.21) -> Trial:
    def below(m: int, z: Array) -> Array:
        # The density of a sum of m uniform jumps is a cardinal B-spline.
        cumulative = BSpline.basis_element(np.arange(m + 1.0)).antiderivative()
        return np.asarray(cumulative(np.clip((z - m * low) / (high - low), 0, m)) - cumulative(0))

    return steps(ag.kernels.uniform(low, high, 2.5), below, {1 / 3: -1.0, 2**-0.5: 1.0})


def gamma_step(shape: float, scale: float = 0.15) -> Trial:
    def below(m: int, z: Array) -> Array:
        return np.asarray(special.gammainc(m * shape, np.maximum(z, 0) / scale))

    kernel = ag.Kernel.from_distribution(stats.gamma(shape, scale=scale), 2.0)
    return steps(kernel, below, {2 / 3: 1.0})


def cauchy_step(scale: float = 0.03) -> Trial:
    kernel = ag.Kernel.from_distribution(stats.cauchy(scale=scale), 3.0)
    return steps(kernel, lambda m, z: 0.5 + np.arctan(z / (m * scale)) / np.pi, {STEP_AT: 1.0})


def wave(kernel: ag.Kernel, k: float, characteristic: float) -> Trial:
    """Return cos kx, given the mean of cos ke over one jump e of a symmetric kernel."""

    def exact(t: float, x: Array) -> Array:
        return np.asarray(np.exp(kernel.rate * t * (characteristic - 1)) * np.cos(k * x))

    return Trial(ag.Problem(kernel, lambda x: exact(0.0, x), UNIT, T_END, exact=exact))


def student_wave(k: float = 8.0, scale: float = 0.04) -> Trial:
    kernel, s = ag.Kernel.from_distribution(stats.t(3, scale=scale), 3.0), 3**0.5 * scale * k
    return wave(kernel, k, (1 + s) * np.exp(-s))


def singular_wave(k: float = 9.0, horizon: float = 0.25) -> Trial:
    z = np.sqrt(2 * k * horizon / np.pi)
    return wave(ag.kernels.power(-0.5, horizon, 4.0), k, special.fresnel(z)[1] / z)


def leaving(scale: float = 0.25, rate: float = 6.0) -> Trial:
    """Return the chance that exponential jumps to the right have carried a path past x = 1."""

    def exact(t: float, x: Array) -> Array:
        return poisson_mixture(
            rate * t, lambda m: special.gammaincc(m, (1 - x) / scale) if m else np.zeros_like(x)
        )

    kernel = ag.Kernel(lambda e: rate / scale * np.exp(-e / scale), (0, np.inf))
    problem = ag.Problem(kernel, np.zeros_like, UNIT, T_END, None, ag.VolumeConstraint(1), exact)
    return Trial(problem, (1.0,))


def known_outside(trial: Trial) -> Trial:
    exterior = ag.KnownSolution(_truth(trial))
    return trial._replace(problem=replace(trial.problem, exterior=exterior))


def logistic(trial: Trial) -> Trial:
    problem = replace(trial.problem, forcing=lambda t, x, u: u * (1 - u))
    return trial._replace(problem=replace(problem, exact=NystromSolution(problem, trial.jumps)))


def stiff(trial: Trial, stiffness: float = 1e5) -> Trial:
    """Return a step whose u + u³ is drawn to a source that jumps at the same place."""

    def forcing(t: float, x: Array, u: Array) -> Array:
        return np.asarray(stiffness * (2 * (x < STEP_AT) + t * np.cos(3 * x) - u - u**3))

    problem = replace(trial.problem, forcing=forcing)
    exact = NystromSolution(problem, trial.jumps, lambda u: -stiffness * (1 + 3 * u**2))
    return trial._replace(problem=replace(problem, exact=exact))


def switched_on(trial: Trial, when: float = 0.1732) -> Trial:
    """Return (t − when)·v, which is zero until the forcing v starts."""
    v = _truth(trial)
    problem = replace(
        trial.problem,
        initial=np.zeros_like,
        forcing=lambda t, x, u: (t > when) * v(t, x),
        exact=lambda t, x: max(t - when, 0) * v(t, x),
    )
    return trial._replace(problem=problem)


def _truth(trial: Trial) -> Callable[[float, Array], Array]:
    assert trial.problem.exact is not None
    return trial.problem.exact


TRIALS: dict[str, Callable[[], Trial]] = {
    "Bump, Gaussian": lambda: Trial(problems.bump()),
    "Step, Gaussian": lambda: Trial(problems.step(), (STEP_AT,)),
    "Box, uniform": box,
    "Step, singular gamma": lambda: gamma_step(0.5),
    "Step, Cauchy": cauchy_step,
    "Wave, Student t": student_wave,
    "Wave, singular": singular_wave,
    "Wave, Laplace": lambda: wave(ag.kernels.laplace(0.08, 5.0), 25.0, 1 / (1 + (0.08 * 25) ** 2)),
    "10,000 jumps": lambda: gaussian_step(sigma=1e-3, rate=2e4),
    "Far domain, long time": lambda: gaussian_step(5000 + 90 * STEP_AT, 8, 0.01, (5000, 5090), 200),
    "Volume constraint": leaving,
    "Known exterior": lambda: known_outside(gamma_step(2.0, 0.05)),
    "Logistic forcing": lambda: logistic(gaussian_step()),
    "Stiff forcing": lambda: stiff(gaussian_step()),
    "Forcing switched on": lambda: switched_on(gaussian_step()),
    "The paper's jump": lambda: Trial(ag.examples.discontinuous(), (0.5,)),
}
