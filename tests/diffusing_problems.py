"""Problems with a diffusion in two and three dimensions, each with an independent `exact`."""

from dataclasses import replace
from functools import cache

import numpy as np
from drifting_problems import AT, cooling, poisson, two_phases
from scipy import linalg, special
from scipy.integrate import solve_ivp

import adaptgrid as ag

SQUARE = [(0.0, 1.0)] * 2
CORRELATED = np.array([[0.05, 0.03], [0.03, 0.04]])


def cooling_box(dim=2):
    """A warm box between cold walls."""
    rod = cooling()

    def exact(t, x):
        return np.prod([rod.exact(t, own) for own in x.T], axis=0)

    return replace(rod, initial=lambda x: np.ones(len(x)), domain=[(0, 1)] * dim, exact=exact)


def hot_side(t_end=np.inf):
    """A square whose upper side is held at 1, and the others at 0."""

    def exact(t, x):
        z = np.exp(np.pi * (1j * x[:, :1] + np.hstack([x[:, 1:] - 1, -x[:, 1:] - 1])))
        images = np.exp(-2 * np.pi * np.arange(8))[:, None, None]
        steady = 4 / np.pi * np.arctanh(z * images).imag.sum(axis=0) @ [1, -1]
        m, n = np.pi * np.arange(1, 40, 2)[:, None], np.pi * np.arange(1, 40)
        modes = 8 * n * np.cos(n) / (m * (m**2 + n**2)) * np.exp(-t * (m**2 + n**2))
        return steady + (np.sin(x[:, :1] * m.T) @ modes * np.sin(x[:, 1:] * n)).sum(axis=1)

    walls = ag.VolumeConstraint(lambda t, x: x[:, 1] >= 1)
    return ag.Problem(None, lambda x: 0 * x[:, 0], SQUARE, t_end, None, walls, exact, diffusion=1.0)


def ball(dim=2, rate=0.0, diffusion=0.02, radius=0.3, sigma=0.1):
    """The indicator of a ball that drifts, diffuses and jumps."""
    drift = np.array([0.2, -0.1, 0.1][:dim])

    def exact(t, x):
        m, chances = poisson(rate * t)
        variance, square = (
            2 * diffusion * t + m * sigma**2,
            ((x + drift * t - 0.5) ** 2).sum(axis=1),
        )
        return special.chndtr(radius**2 / variance, dim, square[:, None] / variance) @ chances

    return ag.Problem(
        ag.kernels.gaussian(sigma, rate, dim=dim) if rate else None,
        lambda x: ((x - 0.5) ** 2).sum(axis=1) < radius**2,
        [(0, 1)] * dim,
        0.5,
        exact=exact,
        drift=drift,
        diffusion=diffusion,
    )


def growing_disc(diffusion=0.02, radius=0.3):
    """Logistic growth from a disc, by finite volumes in the radius, extrapolated."""

    @cache
    def profile(t, cells):
        faces = np.linspace(0, 5 * radius, cells + 1)
        r, h = (faces[1:] + faces[:-1]) / 2, faces[1]

        def rate_of_change(t, u):
            flux = np.pad(faces[1:-1] * np.diff(u), 1)
            return diffusion * np.diff(flux) / (r * h**2) + 2 * u * (1 - u)

        options = {"rtol": 1e-10, "atol": 1e-11, "lband": 1, "uband": 1}
        return r, solve_ivp(rate_of_change, (0, t), 1.0 * (r < radius), "LSODA", **options).y[:, -1]

    def exact(t, x):
        from scipy.interpolate import CubicSpline

        coarse, fine = (CubicSpline(*profile(t, n))(np.hypot(*(x - 0.5).T)) for n in (500, 1000))
        return (4 * fine - coarse) / 3

    still = replace(ball(diffusion=diffusion, radius=radius), drift=None, exact=exact)
    return replace(still, forcing=lambda t, x, u: 2 * u * (1 - u))


def exchange_option():
    """The right to swap one asset for another, in their logarithms, with Margrabe's price."""

    def exact(t, x):
        deviation = np.sqrt(2 * t * (CORRELATED @ [1, -1]) @ [1, -1])
        d = (x[:, 0] - x[:, 1]) / deviation + deviation / 2
        return np.exp(x[:, 0]) * special.ndtr(d) - np.exp(x[:, 1]) * special.ndtr(d - deviation)

    return ag.Problem(
        None,
        lambda x: np.maximum(np.exp(x) @ [1, -1], 0),
        [(-0.3, 0.3)] * 2,
        0.5,
        lambda t, x, u: -0.05 * u,
        exact=exact,
        drift=0.05 - np.diag(CORRELATED),
        diffusion=CORRELATED,
    )


def exchange_in_the_prices():
    logarithmic = exchange_option()
    return replace(
        logarithmic,
        initial=lambda s: np.maximum(s @ [1, -1], 0),
        domain=[(0.8, 1.2)] * 2,
        drift=lambda t, s: 0.05 * s,
        diffusion=lambda t, s: CORRELATED * s[:, :, None] * s[:, None],
        exact=lambda t, s: logarithmic.exact(t, np.log(s)),
    )


def digital():
    """It pays 1 if both correlated coordinates end above their strikes."""

    def exact(t, x):
        z, w = np.polynomial.legendre.leggauss(60)
        (a, b), deviations = (x - [AT, 0.5]).T, np.sqrt(2 * t * np.diag(CORRELATED))
        a, b = a[:, None] / deviations[0], b[:, None] / deviations[1]
        rho = 2 * t * CORRELATED[0, 1] / deviations.prod()
        r = rho * (1 + z) / 2  # Plackett's identity integrates over the correlation.
        density = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 - 2 * r**2)) / np.sqrt(1 - r**2)
        return (special.ndtr(a) * special.ndtr(b))[:, 0] + density @ w * rho / (4 * np.pi)

    return ag.Problem(
        None, lambda x: (x > [AT, 0.5]).all(axis=1), SQUARE, 0.5, exact=exact, diffusion=CORRELATED
    )


def reflected(dim=2, drift=0.3, diffusion=0.05):
    """The slowest mode of a drift between reflecting walls, on top of a constant."""
    a = drift / (2 * diffusion)

    def exact(t, x):
        modes = np.exp(-a * x) * (np.cos(np.pi * x) + a / np.pi * np.sin(np.pi * x))
        return 1 + np.exp(-dim * diffusion * (np.pi**2 + a**2) * t) * modes.prod(axis=1)

    terms = {"drift": [drift] * dim, "diffusion": diffusion}
    box = [(0, 1)] * dim
    return ag.Problem(None, lambda x: exact(0.0, x), box, 0.5, None, ag.NoFlux(), exact, **terms)


def manufactured():
    """Every local term, varying in t and x, with boundary values that move."""
    k = np.array([2.0, -3.0])

    def exact(t, x):
        return np.sin(x @ k + t)

    def drift(t, x):
        return np.column_stack([x[:, 1] - t, -x[:, 0]])

    def diffusion(t, x):
        return CORRELATED * (1 + t * x.prod(axis=1))[:, None, None]

    def forcing(t, x, u, slope):
        wave, rise = exact(t, x), np.cos(x @ k + t)
        linear = rise * (1 - drift(t, x) @ k) + wave * (diffusion(t, x) @ k @ k)
        return linear + 0.1 * (u * slope[:, 0] - wave * rise * k[0])

    terms = {"drift": drift, "diffusion": diffusion, "inputs": [ag.Gradient()]}
    walls = ag.VolumeConstraint(exact)
    return ag.Problem(None, lambda x: exact(0.0, x), SQUARE, 0.5, forcing, walls, exact, **terms)


def heated_patch(radius=0.2, diffusion=0.05):
    """A source on a disc, by Duhamel's integral."""

    def exact(t, x):
        z, w = np.polynomial.legendre.leggauss(60)
        variance = 2 * diffusion * t * ((1 + z) / 2) ** 2
        square = ((x - 0.5) ** 2).sum(axis=1, keepdims=True)
        heat = special.chndtr(radius**2 / variance[3:], 2, square / variance[3:])
        heat = np.hstack([np.tile(square < radius**2, 3), heat])
        return heat @ (t * (1 + z) / 2 * w)

    def source(t, x, u):
        return ((x - 0.5) ** 2).sum(axis=1) < radius**2

    cold = lambda x: np.zeros(len(x))  # noqa: E731
    return ag.Problem(None, cold, SQUARE, 1.0, source, exact=exact, diffusion=diffusion)


def rotating_block(turn=1.0, diffusion=0.02):
    """A rectangle under a rigid rotation, which commutes with an isotropic diffusion."""
    spin, corners = turn * np.array([[0, 1.0], [-1, 0]]), np.array([[0.1, -0.2], [0.5, AT]])

    def exact(t, x):
        ends = (corners[:, None] - x @ linalg.expm(t * spin)) / np.sqrt(2 * diffusion * t)
        return np.diff(special.ndtr(ends), axis=0)[0].prod(axis=1)

    def initial(x):
        return ((x > corners[0]) & (x < corners[1])).all(axis=1)

    terms = {"drift": lambda t, x: x @ spin, "diffusion": diffusion}
    return ag.Problem(None, initial, [(-0.7, 0.7)] * 2, 1.0, exact=exact, **terms)


def stretched_block(dim=2, diffusion=0.02, rate=2.0, sigma=0.15):
    """A block that diffuses and jumps in y, posed in x = sinh(y), in which every term varies."""

    def exact(t, x):
        m, chances = poisson(rate * t)
        y, deviations = np.arcsinh(x)[:, :, None], np.sqrt(2 * diffusion * t + m * sigma**2)
        inside = special.ndtr((0.7 - y) / deviations) - special.ndtr((AT - y) / deviations)
        return inside.prod(axis=1) @ chances

    return ag.Problem(
        ag.kernels.gaussian(sigma, rate, dim=dim),
        lambda x: ((np.arcsinh(x) > AT) & (np.arcsinh(x) < 0.7)).all(axis=1),
        [(0, 1)] * dim,
        0.5,
        exact=exact,
        drift=lambda t, x: diffusion * x,
        diffusion=lambda t, x: diffusion * (1 + x**2),
        jump_size=lambda t, x, e: np.sinh(np.arcsinh(x) + e) - x,
    )


def walled_jumps(exterior=None, stretch=0.5, nodes=28):
    """Jumps whose length along each axis grows with the other, and Γ, by Nyström's method."""
    z, w = np.polynomial.legendre.leggauss(nodes)
    grid = np.stack(np.meshgrid(1 + z, 1 + z, indexing="ij"), axis=-1).reshape(-1, 2) / 2
    exterior = exterior or ag.NoFlux()

    def initial(x):
        return np.cos(3 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2

    def exact(t, x):
        factors = 1 + stretch * grid[:, None, ::-1]
        e = (grid - grid[:, None]) / factors
        jumps = 2 * np.exp(-(e**2).sum(axis=2) / 0.045) / (0.045 * np.pi * factors.prod(axis=2))
        jumps *= np.outer(w, w).ravel() / 4
        weighted = jumps * np.cos(5 * e[:, :, 0])
        losses = jumps.sum(axis=1), weighted.sum(axis=1)
        if isinstance(exterior, ag.VolumeConstraint):
            losses = 2, 2 * np.exp(-(0.75**2) / 2)

        def rate_of_change(t, u):
            return jumps @ u - losses[0] * u + np.tanh(weighted @ u - losses[1] * u)

        u = solve_ivp(rate_of_change, (0, t), initial(grid), rtol=1e-10, atol=1e-10).y[:, -1]
        to_series = np.linalg.inv(np.polynomial.legendre.legvander(z, nodes - 1))
        series = to_series @ u.reshape(nodes, nodes) @ to_series.T
        return np.polynomial.legendre.legval2d(*(2 * x - 1).T, series)

    return ag.Problem(
        ag.kernels.gaussian(0.15, 2.0, dim=2),
        initial,
        SQUARE,
        0.5,
        lambda t, x, u, gamma: np.tanh(gamma),
        exterior,
        exact,
        jump_size=lambda t, x, e: e * (1 + stretch * x[:, ::-1]),
        inputs=[ag.JumpIntegral(lambda e: np.cos(5 * e[:, 0]))],
    )


def two_phases_in_the_plane():
    """A mobile and an immobile phase along y, under a drift far stronger than the diffusion."""
    line = two_phases(diffusion=1e-3)
    return replace(
        line,
        initial=lambda x: line.initial(x[:, 1]),
        domain=[(0, 1), line.domain],
        exact=lambda t, x: line.exact(t, x[:, 1]),
        drift=ag.PerComponent([0.1, -0.5], None),
    )


def heston(domain=(0.01, 0.2), speed=2.0, level=0.04, noise=0.3, rho=-0.7):
    """A put in (log S, variance), with Heston's formula. The diffusion ends the space at 0."""

    def exact(t, x):
        real = 0.1 * np.arange(-1500, 1501)
        k = real - 0.5j
        b = speed - 1j * rho * noise * k
        d = np.sqrt(b**2 + noise**2 * (real**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        constant = speed * level / noise**2 * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
        slope = (b - d) / noise**2 * (1 - decay) / (1 - g * decay)
        integrals = [
            np.exp(1j * k * s + constant + slope * v) @ (1 / (real**2 + 0.25)) for s, v in x
        ]
        return 1 - 0.1 * np.real(integrals) / (2 * np.pi)

    shape = np.array([[1, rho * noise], [rho * noise, noise**2]]) / 2
    return ag.Problem(
        None,
        lambda x: np.maximum(1 - np.exp(x[:, 0]), 0),
        [(-0.3, 0.3), domain],
        0.5,
        exact=exact,
        drift=lambda t, x: np.column_stack([-x[:, 1] / 2, speed * (level - x[:, 1])]),
        diffusion=lambda t, x: x[:, 1, None, None] * shape,
    )
