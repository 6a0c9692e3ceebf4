"""A spread of problems with exact solutions, across kernels, exteriors, scales and forcing."""

from dataclasses import replace
from functools import cache

import numpy as np
from references import bump, jump_counts, mode, nonlinear, step
from scipy import special, stats

import adaptgrid as ag
from experiments.cases.trials import Trial, stiff

AT = 1 / np.pi


def _under(kernel, below, initial_jumps=((AT, 1.0),), t_end=0.5):
    """Steps down, given `below(m, z)`, the chance that the sum of m jumps is less than z."""

    def exact(t, x):
        m, chances = jump_counts(kernel.rate * t)
        return sum(
            height * (np.exp(-kernel.rate * t) * (x < at) + below(m, at - x[:, None]) @ chances)
            for at, height in initial_jumps
        )

    return ag.Problem(kernel, lambda x: exact(0.0, x), (0.0, 1.0), t_end, exact=exact)


def uniform_steps(low=-0.11, high=0.17, rate=3.0, jumps=((AT, 1.0), (0.71, -0.6))):
    """The sum of uniform jumps follows the Irwin–Hall law, a cardinal B-spline."""

    def below(m, z):
        s = (z - m * low) / (high - low)
        return np.column_stack([_irwin_hall(n, s[:, k]) for k, n in enumerate(m)])

    return _under(ag.kernels.uniform(low, high, rate), below, jumps)


def _irwin_hall(n, s):
    from scipy.interpolate import BSpline

    cumulative = BSpline.basis_element(np.arange(n + 1.0)).antiderivative()
    return cumulative(np.clip(s, 0, n)) - cumulative(0.0)


def gamma_step(shape, scale=0.1, rate=3.0, at=AT):
    """One-sided jumps, singular at 0 if shape < 1."""
    kernel = ag.Kernel.from_distribution(stats.gamma(shape, scale=scale), rate)

    def below(m, z):
        return special.gammainc(m * shape, np.maximum(z, 0) / scale)

    return _under(kernel, below, ((at, 1.0),))


def cauchy_step(scale=0.05, rate=2.0):
    kernel = ag.Kernel.from_distribution(stats.cauchy(scale=scale), rate)
    return _under(kernel, lambda m, z: 0.5 + np.arctan(z / (m * scale)) / np.pi)


def absorbed(rate=3.0, outside=0.25):
    """A jump lands anywhere in the domain with equal chance, so one number drives the rest."""
    inner = 1 / 4  # The chance of landing in the domain.

    def exact(t, x):
        initial, mean = (x < AT) - outside, AT - outside
        fed = mean * (np.exp(-rate * (1 - inner) * t) - np.exp(-rate * t))
        return outside + np.exp(-rate * t) * initial + fed

    kernel = ag.kernels.uniform(-2, 2, rate)
    exterior = ag.VolumeConstraint(outside)
    return ag.Problem(kernel, lambda x: x < AT, (0, 1), 0.7, exterior=exterior, exact=exact)


def ruin(scale=0.2, rate=4.0):
    """Exponential jumps to the right, until the path leaves through x = 1."""

    def exact(t, x):
        m, chances = jump_counts(rate * t)
        return special.gammaincc(m, (1 - x[:, None]) / scale) @ chances

    kernel = ag.Kernel(lambda e: rate / scale * np.exp(-e / scale), (0, np.inf))
    return ag.Problem(kernel, lambda x: 0, (0, 1), 1.0, None, ag.VolumeConstraint(1), exact)


def switched_on(when=0.2137):
    """A step that the forcing starts to build at some time."""
    unit = step()

    def exact(t, x):
        return max(t - when, 0) * unit.exact(t, x)

    forcing = lambda t, x, u: (t > when) * unit.exact(t, x)  # noqa: E731
    return replace(unit, initial=lambda x: 0, forcing=forcing, exact=exact)


def scaled(problem, factor):
    def exact(t, x):
        return factor * problem.exact(t, x)

    return replace(problem, initial=lambda x: exact(0.0, x), exact=exact)


def rotating(problem, speed=3.0):
    """Two components that turn into each other, at a speed that depends on their size."""

    def exact(t, x):
        return np.outer(problem.exact(t, x), [np.cos(speed * t), np.sin(speed * t)])

    def forcing(t, x, u):
        turn = speed + (u**2).sum(axis=1) - problem.exact(t, x) ** 2
        return turn[:, None] * np.column_stack([-u[:, 1], u[:, 0]])

    return replace(problem, initial=lambda x: exact(0.0, x), forcing=forcing, exact=exact)


def known(problem):
    return replace(problem, exterior=ag.KnownSolution(problem.exact))


def student_mode(k=5.0, scale=0.05):
    kernel = ag.Kernel.from_distribution(stats.t(3, scale=scale), 2.0)
    s = np.sqrt(3) * scale * k
    return mode(kernel, (1 + s) * np.exp(-s), k)


def singular_mode(k=7.0, horizon=0.3):
    _, cosine = special.fresnel(np.sqrt(2 * k * horizon / np.pi))
    characteristic = cosine * np.sqrt(np.pi / (2 * k * horizon))
    return mode(ag.kernels.power(-0.5, horizon, 5.0), characteristic, k)


def shifted_copies(width=1e-3, sigma=1e-3, mean=0.2731, centre=0.8123):
    """A narrow bump, which a narrow kernel copies far off."""

    def exact(t, x):
        total = np.exp(-2 * t - (x - centre) ** 2 / (2 * width**2))
        for m, chance in zip(*jump_counts(2 * t), strict=True) if t else ():
            spread = np.sqrt(width**2 + m * sigma**2)
            total += (
                chance * width / spread * np.exp(-(((x + m * mean - centre) / spread) ** 2) / 2)
            )
        return total

    kernel = ag.kernels.gaussian(sigma, 2.0, mean)
    return ag.Problem(kernel, lambda x: exact(0.0, x), (0, 1), 0.5, exact=exact)


def growing(k=3.0, sigma=0.3):
    """An exponential, whose values far outside the domain count more than their chance says."""

    def exact(t, x):
        return np.exp(k * x + 2 * t * np.expm1((k * sigma) ** 2 / 2))

    kernel = ag.kernels.gaussian(sigma, 2.0)
    return ag.Problem(kernel, lambda x: exact(0.0, x), (0, 1), 0.5, exact=exact)


PROBLEMS = {
    "step": step,
    "bump": bump,
    "far step": lambda: step(1000 + 7 * AT, 0.1, 0.7, 0.02, (1000.0, 1007.0), 80.0),
    "tiny step": lambda: step(1e-6 * AT, 0.0, 1e-7, 2e6, (0.0, 1e-6), 1e-6),
    "tall step": lambda: scaled(step(), 100.0),
    "many jumps": lambda: step(mean=0.0, sigma=1e-3, rate=2e4),
    "many drifting jumps": lambda: step(0.9, 1e-3, 1e-3, 1e3),
    "two steps, uniform kernel": uniform_steps,
    "singular gamma kernel": lambda: gamma_step(0.5),
    "Cauchy kernel": cauchy_step,
    "Student wave": student_mode,
    "singular wave": singular_mode,
    "Laplace wave": lambda: mode(ag.kernels.laplace(0.1, 6.0), 1 / (1 + 4.0), 20.0),
    "shifted copies": shifted_copies,
    "exponential": growing,
    "root in the forcing": lambda: nonlinear(step(), lambda u: -u * np.sqrt(u)),
    "absorbed": absorbed,
    "ruin": ruin,
    "known outside": lambda: known(gamma_step(1.0)),
    "logistic": lambda: nonlinear(step()),
    "logistic, many jumps": lambda: nonlinear(step(mean=0.0, sigma=7e-3, rate=3e2)),
    "stiff": lambda: stiff(Trial(step(), (AT,)), 1e6).problem,
    "switched on": switched_on,
    "system": lambda: rotating(step()),
    "paper, symmetric": lambda: ag.examples.symmetric(0.1),
    "paper, singular": lambda: ag.examples.singular(0.1),
    "paper, discontinuous": lambda: ag.examples.discontinuous(0.1),
}
# Some references are numerical solves, which are then made only once.
PROBLEMS = {name: cache(make) for name, make in PROBLEMS.items()}


def true_error(solution, exact, t=None):
    """Return the largest error, sampled down to 1e-9 of the domain from each jump and end."""
    low, high = solution.domain
    t = solution.times[-1] if t is None else t
    near = (high - low) * np.geomspace(1.01e-9, 0.1, 60)
    jumps = solution.at(t).discontinuities
    x = (np.append(jumps, [low, high])[:, None] + np.append(-near, near)).ravel()
    x = np.concatenate([x, np.linspace(low, high, 2001)])
    x = x[(x >= low) & (x <= high)]
    x = x[np.abs(x[:, None] - jumps).min(axis=1, initial=np.inf) > 1e-9 * (high - low)]
    return np.abs(solution(x, t) - exact(t, x)).max()
