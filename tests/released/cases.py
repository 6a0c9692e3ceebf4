"""The problems of the record. Each `exact` is a closed form or an independent computation.

A name begins with its family, so that `pytest -k` selects one. The record holds the work of these
very problems and settings, so they must not change.
"""

from dataclasses import replace

import diffusing_problems as diffusing
import drifting_problems as drifting
import hard_problems as hard
import levy_truth as levy
import numpy as np
import radial_waves as radial
import references
import shapes
from scipy import special

import adaptgrid as ag
from adaptgrid.kernels import fractional, gaussian
from experiments.cases import even_cells, fractional_disc
from experiments.cases import general_problems as general

AT = 1 / np.pi
SQUARE = [(-1, 1)] * 2
ABSORBING = ag.VolumeConstraint(0.0)


class Case:
    """A problem, the arguments of its solve, and the points at which to check it."""

    def __init__(self, problem, points=None, **settings):
        self.problem, self.settings, self._points = problem, settings, points

    def check_points(self):
        if self._points is not None:
            return self._points
        low, high = np.reshape(self.problem.domain, (-1, 2)).T
        return np.random.default_rng(0).uniform(low, high, (1000, len(low))).squeeze()


def beside(places, problem, **settings):
    """A case on a line that is checked ever closer to `places`, where u jumps or is singular."""
    return Case(problem, levy.towards(places, *problem.domain, nearest=1e-5), **settings)


def along(outline, problem, **settings):
    """A case in the plane whose largest error is checked beside a curve."""
    return Case(problem, shapes.check_points([outline]), norm="max", **settings)


def by_cells(forcing, reference, **settings):
    x, u = reference()
    return Case(even_cells.problem(forcing, exact=lambda t, x: u), x, **settings)


def periodic_wave(dim, kernel, symbol):
    """cos(x_1 + … + x_d), on which the kernel acts as the factor `symbol`."""

    def exact(t, x):
        return np.exp(symbol * t) * np.cos(general.rows(x).sum(axis=1))

    box = [(0, 2 * np.pi)] * dim
    return ag.Problem(kernel, lambda x: exact(0.0, x), box, 0.5, None, ag.Periodic(), exact)


def fractional_bump(s):
    def exact(t, x):
        return levy.bump(levy.stable(s), t, x)

    return ag.Problem(fractional(s), lambda x: np.exp(-(x**2)), (-4, 5), 0.7, exact=exact)


def fractional_step(s, drift=None):
    def exact(t, x):
        return levy.step(levy.stable(s), t, x + (drift or 0) * t - AT)

    return ag.Problem(fractional(s), lambda x: x > AT, (-1, 2), 0.5, exact=exact, drift=drift)


def fractional_poisson(s):
    def exact(t, x):
        return levy.torsion(s, x)

    return ag.Problem(
        fractional(s), lambda x: 0, (-1, 1), np.inf, lambda t, x, u: 1, ABSORBING, exact
    )


def cauchy_density(dim, known=None):
    """The Poisson kernel of the half space, which widens under the half Laplacian."""

    def exact(t, x):
        return (
            (0.5 + t) / ((0.5 + t) ** 2 + (general.rows(x) ** 2).sum(axis=1)) ** (dim / 2 + 0.5) / 4
        )

    exterior = known(exact) if known else ag.WholeSpace()
    box = [(-1, 1)] * dim
    return ag.Problem(
        fractional(0.5, dim), lambda x: exact(0.0, x), box, 0.5, None, exterior, exact
    )


def fractional_plane(s, initial, transform):
    def exact(t, x):
        return radial.inverse(transform * np.exp(-t * radial.K ** (2 * s)))(x)

    return ag.Problem(fractional(s, 2), initial, SQUARE, 0.3, exact=exact)


def periodic_stripe():
    """A square wave along the first axis under the half Laplacian, by its Fourier series."""

    def exact(t, x):
        k = np.pi * np.arange(1, 200, 2)
        return 0.5 + np.sin(np.outer(x[:, 0] - AT, k)) @ (2 / k * np.exp(-t * k))

    def initial(x):
        return np.sin(np.pi * (x[:, 0] - AT)) > 0

    return ag.Problem(fractional(0.5, 2), initial, SQUARE, 0.2, None, ag.Periodic(), exact)


def rough_with_an_integral():
    """The same stripe, fed by its mean. Only Fourier series take a weighted integral here."""
    stripe = periodic_stripe()
    return replace(
        stripe,
        inputs=[ag.Integral(lambda x, y: np.cos(np.pi * y[..., 1]) + 0.25)],
        forcing=lambda t, x, u, mean: mean,
        exact=lambda t, x: stripe.exact(t, x) + np.expm1(t) / 2,
    )


def disc_poisson(s):
    return replace(fractional_disc.problem(s), exact=lambda t, x: fractional_disc.exact(s, x))


def screened_wave():
    """The steady state of u_t = jumps − u + cos x."""
    factor = 1 - 2 * np.expm1(-(0.3**2) / 2)
    return ag.Problem(
        gaussian(0.3, 2.0),
        lambda x: 0,
        (0, 2 * np.pi),
        np.inf,
        lambda t, x, u: np.cos(x) - u,
        ag.Periodic(),
        lambda t, x: np.cos(x) / factor,
    )


def exit_time():
    """Each jump leaves (0, 1) with the chance 3/4, so the mean time to leave is constant."""
    return ag.Problem(
        ag.kernels.uniform(-2, 2, 3.0),
        lambda x: x < AT,
        (0, 1),
        np.inf,
        lambda t, x, u: 1,
        ABSORBING,
        lambda t, x: np.full(len(x), 4 / 9),
    )


def island():
    """Jumps that land anywhere on a disc with equal chance, and never leave it."""
    disc, horizon, rate = shapes.Disc(radius=0.4), 1.0, 6.0

    def exact(t, x):
        return 0.5 + (x[:, 0] - 0.5) * np.exp(-rate * (disc.radius / horizon) ** 2 * t)

    kernel = ag.Kernel.radial(lambda r: rate / (np.pi * horizon**2) + 0 * r, horizon, dim=2)
    problem = ag.Problem(
        kernel, lambda x: x[:, 0], shapes.UNIT, 0.5, None, ag.NoFlux(region=disc), exact
    )
    x = Case(problem).check_points()
    return problem, x[disc(x)]


def turning(problem):
    """Two components that turn into each other at a constant speed."""

    def exact(t, x):
        return np.outer(problem.exact(t, x), [np.cos(3 * t), np.sin(3 * t)])

    return replace(
        problem,
        initial=lambda x: np.outer(problem.initial(x), [1, 0]),
        forcing=lambda t, x, u: 3 * u[:, ::-1] * [-1, 1],
        exact=exact,
    )


def corner(dim):
    """The indicator of an orthant, under Gaussian jumps."""

    def exact(t, x):
        m, chances = references.jump_counts(2 * t)
        spread = special.ndtr((AT - x[:, :, None]) / (0.1 * np.sqrt(m))).prod(axis=1)
        return np.exp(-2 * t) * initial(x) + spread @ chances

    def initial(x):
        return (x < AT).all(axis=1)

    return ag.Problem(gaussian(0.1, 2.0, dim=dim), initial, [(0, 1)] * dim, 0.5, exact=exact)


def every_term(dim):
    return general.Wave(dim).problem(ag.Periodic())


DISC = shapes.Disc()
TRIANGLE = shapes.Polygon([(0.2, 0.25), (0.8, 0.35), (0.45, 0.8)])
TIMES = [0.1, 0.2, 0.3, 0.4]

FOURIER = {
    "bump": lambda: Case(references.bump(), tol=1e-9),
    "kpp": lambda: Case(references.nonlinear(references.bump()), tol=1e-7),
    "kept-times": lambda: Case(references.bump(), tol=1e-7, save_at=TIMES),
    "burgers": lambda: Case(drifting.burgers(), tol=1e-6),
    "system": lambda: Case(hard.rotating(references.bump()), tol=1e-6),
    "fractional": lambda: Case(periodic_wave(1, fractional(0.75), -1.0), tol=1e-8),
    "2d-kpp": lambda: Case(references.nonlinear(references.bump(dim=2)), tol=1e-5),
    "2d-gradient": lambda: Case(general.cole_hopf(2), tol=1e-5, save_at=0.2),
    "3d-bump": lambda: Case(general.bump(3), tol=1e-4),
    "2d-rough": lambda: Case(rough_with_an_integral(), tol=3e-2),
}

LINE = {
    "step": lambda: beside(AT, references.step(), tol=1e-8),
    "step-kept-times": lambda: beside(AT, references.step(), tol=1e-6, save_at=TIMES),
    "logistic": lambda: beside(AT, references.nonlinear(references.step()), tol=1e-6),
    "singular-kernel": lambda: beside(AT, hard.gamma_step(0.5), tol=1e-5),
    "cauchy-kernel": lambda: beside(AT, hard.cauchy_step(), tol=1e-5),
    "many-jumps": lambda: beside(AT, references.step(mean=0.0, sigma=1e-3, rate=2e4), tol=1e-5),
    "absorbed": lambda: beside(AT, hard.absorbed(), tol=1e-8),
    "switched-on": lambda: beside(AT, hard.switched_on(), tol=1e-6),
    "system": lambda: beside(AT, hard.rotating(references.step()), tol=1e-5),
    "paper": lambda: beside(0.5, ag.examples.discontinuous(0.1), tol=1e-6),
    "moving-habitat": lambda: by_cells(even_cells.habitat, even_cells.habitat_by_cells, tol=1e-3),
    "moving-ignition": lambda: by_cells(
        even_cells.ignition, even_cells.ignition_by_cells, tol=1e-3
    ),
    "merton": lambda: Case(drifting.merton(), tol=1e-6),
    "merton-price": lambda: Case(drifting.merton_in_the_price(), tol=1e-4),
    "every-term": lambda: Case(drifting.every_term(), tol=1e-6),
    "cooling": lambda: Case(drifting.cooling(), tol=1e-6, save_at=TIMES),
    "viscous-shock": lambda: Case(drifting.burgers_from_a_step(), tol=1e-4),
    "transport": lambda: beside(AT - 0.2, drifting.step(), tol=1e-6),
    "two-phases": lambda: Case(drifting.two_phases(), tol=1e-5),
    "convolution": lambda: Case(drifting.nonlocal_competition(), tol=1e-6),
    "integral": lambda: Case(drifting.heated_by_its_total(), tol=1e-6),
    "fractional-bump": lambda: Case(fractional_bump(0.25), tol=1e-6, save_at=0.3),
    "fractional-step": lambda: beside(AT, fractional_step(0.25), tol=1e-4),
    "fractional-frame": lambda: beside(AT - 0.35, fractional_step(0.3, 0.7), tol=1e-4),
    "fractional-given": lambda: Case(
        cauchy_density(1, ag.VolumeConstraint), grid=ag.Uniform(65), scheme=ag.Theta(16)
    ),
}

BOX = {
    "cooling": lambda: Case(diffusing.cooling_box(), tol=1e-4, save_at=0.2),
    "ball": lambda: Case(diffusing.ball(rate=2.0), tol=1e-3),
    "exchange-option": lambda: Case(diffusing.exchange_option(), tol=1e-4),
    "manufactured": lambda: Case(diffusing.manufactured(), tol=1e-5),
    "jump-size": lambda: Case(diffusing.walled_jumps(), tol=1e-3),
    "3d-walls": lambda: Case(diffusing.reflected(3), tol=1e-4),
    "stretched-bump": lambda: Case(fractional_plane(0.75, radial.bump, radial.BUMP), tol=1e-5),
    "stretched-disc": lambda: Case(fractional_plane(0.5, radial.disc, radial.DISC), tol=3e-3),
    "stretched-3d": lambda: Case(cauchy_density(3), tol=1e-3),
    "periodic-stripe": lambda: Case(periodic_stripe(), tol=1e-4),
}

CUT = {
    "disc": lambda: along(DISC, shapes.spreading([DISC]), tol=1e-4),
    "triangle": lambda: along(TRIANGLE, shapes.spreading([TRIANGLE]), tol=1e-3, save_at=0.2),
    "flat-kernel": lambda: Case(shapes.spreading_by_flat_jumps(DISC, 0.15), tol=1e-3),
    "system": lambda: Case(turning(shapes.spreading([DISC])), tol=1e-3),
    "island": lambda: Case(*island(), tol=1e-3),
}

SECTORS = {
    "steady-disc": lambda: Case(disc_poisson(0.75), tol=3e-3),
    "square": lambda: Case(cauchy_density(2, ag.VolumeConstraint), tol=3e-3),
}

SPARSE = {
    "3d-corner": lambda: Case(corner(3), tol=3e-3),
    "3d-ball": lambda: Case(references.ball(dim=3), tol=1e-2),
    "4d-bump": lambda: Case(references.bump(0.3, dim=4), tol=3e-3, save_at=0.2),
    "4d-diffusion": lambda: Case(general.bump(4), tol=1e-2),
    "4d-gradient": lambda: Case(general.cole_hopf(4), tol=1e-2),
    "paths-basket": lambda: Case(general.basket(4), tol=2e-3),
    "2d-scheme": lambda: Case(references.bump(0.2, dim=2), tol=1e-3, scheme=ag.Theta(16)),
}

STEADY = {
    "periodic": lambda: Case(screened_wave(), tol=1e-7),
    "exit": lambda: Case(exit_time(), tol=1e-8),
    "ruin": lambda: Case(drifting.ruin(), tol=1e-6),
    "fractional": lambda: beside([-1, 1], fractional_poisson(0.75), tol=1e-5),
    "hot-side": lambda: Case(diffusing.hot_side(), tol=1e-3),
}

GIVEN = {
    "paper-symmetric": lambda: Case(
        ag.examples.symmetric(), grid=ag.Uniform(33, 3), scheme=ag.Theta(16)
    ),
    "paper-singular": lambda: Case(
        ag.examples.singular(), grid=ag.Uniform(33, 2), scheme=ag.Multistep(16, 3)
    ),
    "paper-adaptive": lambda: beside(
        0.5, ag.examples.discontinuous(0.1), grid=ag.Adaptive(1e-4), scheme=ag.Theta(16)
    ),
    "grid-only": lambda: Case(references.bump(), grid=ag.Uniform(65, 3), save_at=0.2),
    "every-term": lambda: Case(every_term(1), grid=ag.Uniform(65, 3), scheme=ag.Theta(16)),
    "2d-adaptive": lambda: Case(
        references.bump(dim=2), grid=ag.Adaptive(1e-3, 3), scheme=ag.Theta(8), save_at=0.25
    ),
    "2d-diffusion": lambda: Case(general.bump(2), grid=ag.Adaptive(1e-3, 3), scheme=ag.Theta(4)),
}

FAMILIES = {
    "fourier": FOURIER,
    "line": LINE,
    "box": BOX,
    "cut": CUT,
    "sectors": SECTORS,
    "sparse": SPARSE,
    "steady": STEADY,
    "given": GIVEN,
}
CASES = {f"{family}-{n}": make for family, cases in FAMILIES.items() for n, make in cases.items()}
