"""A small problem for each term, exterior and dimension of the manual's table, and its solution.

On the whole space each term L multiplies exp(i k x_1) by a number λ, so u = (1 − Re exp(λ t +
i k x_1)) / 2 with k = 2π. That u is also periodic, and serves as the given values. Where walls or a
region change L, a source u_t − L u keeps it the solution.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

import adaptgrid as ag

T_END = 0.2
WAVENUMBER = 2 * np.pi
RADIUS = 0.45
DEVIATION = 0.1

# The Poisson weights in the noncentral χ² distribution that matter over the disc.
COUNTS = np.arange(40)


def rows(x):
    return x.reshape(len(x), -1)


def first(x):
    return rows(x)[:, 0]


def squared(x):
    return (rows(x) ** 2).sum(axis=1)


def disc(x):
    return squared(x - 0.5) < RADIUS**2


def jumps(dim, rate=2.0):
    return ag.kernels.gaussian(DEVIATION, rate, dim=dim)


#: Each exterior as a function of the solution, and its column of the table.
EXTERIORS = {
    "whole": (lambda u: ag.WholeSpace(), "Whole space, periodic"),
    "periodic": (lambda u: ag.Periodic(), "Whole space, periodic"),
    "no flux": (lambda u: ag.NoFlux(), "No flux"),
    "constraint": (ag.VolumeConstraint, "Given values"),
    "known": (ag.KnownSolution, "Given values"),
    "sides": (lambda u: (ag.VolumeConstraint(u), ag.WholeSpace(), ag.Periodic()), "`Sides`"),
    "no flux, as Robin": (lambda u: ag.Robin(0, 1), "`Robin`"),
    "no flux, region": (lambda u: ag.NoFlux(region=disc), "No flux, region"),
    "constraint, region": (partial(ag.VolumeConstraint, region=disc), "Given values, region"),
}


def exterior_of(name, u, dim):
    """Return an exterior. Its "sides" differ along the first axis, and the others are periodic."""
    exterior = EXTERIORS[name][0](u)
    return ag.Sides(*exterior[:2], *exterior[2:] * 2 * (dim - 1)) if name == "sides" else exterior


class Mode:
    """v = exp(i k x_1) at the points x, and what each operator makes of it under an exterior."""

    def __init__(self, k, x, exterior):
        self.k, self.x, self.exterior = k, rows(x), exterior.removesuffix(", as Robin")
        self.dim, self.v = self.x.shape[1], np.exp(1j * k * first(x))

    def drift(self, speed):
        return 1j * self.k * speed * self.v

    def diffusion(self, coefficient):
        return -coefficient * self.k**2 * self.v

    def jumps(self, deviation=DEVIATION, rate=2.0):
        if self.k == 0:
            return 0.0
        chance = Mode(0, self.x, self.exterior).smoothed(deviation)
        return rate * (self.smoothed(deviation) - chance * self.v)

    def weighted_jumps(self):
        """The weight exp(−|e|²) makes the Gaussian narrower."""
        narrowing = (1 + 2 * DEVIATION**2) ** -0.5
        return self.jumps(DEVIATION * narrowing, 2 * narrowing**self.dim)

    def smoothed(self, deviation=DEVIATION):
        """Return ∫ v(y) φ(y − x) dy for a Gaussian φ, over the y that a jump may reach."""
        free = np.exp(-((self.k * deviation) ** 2) / 2) * self.v
        # The rest is the chance to land inside, from a start that is shifted by i k σ² along x_1.
        z = self.x / deviation
        shifted = z[:, 0] + 1j * self.k * deviation if self.k else z[:, 0]
        if self.exterior == "no flux":
            along = special.ndtr(shifted) - special.ndtr(shifted - 1 / deviation)
            across = special.ndtr(z[:, 1:]) - special.ndtr(z[:, 1:] - 1 / deviation)
            return free * along * across.prod(axis=1)
        if self.exterior == "no flux, region":
            mean = ((shifted - 0.5 / deviation) ** 2 + (z[:, 1] - 0.5 / deviation) ** 2) / 2
            central = special.gammainc(COUNTS + 1, (RADIUS / deviation) ** 2 / 2)
            return free * np.exp(-mean) * polyval(mean, central / special.factorial(COUNTS))
        return free

    def half_laplacian(self):
        """Return ∫ (v(y) − v(x)) / (π (y − x)²) dy. Between walls, only its real part."""
        if self.exterior != "no flux" or self.k == 0:
            return -self.k * self.v
        k, x = self.k, self.x[:, 0].clip(1e-12, 1 - 1e-12)
        (si_left, ci_left), (si_right, ci_right) = special.sici(k * x), special.sici(k * (1 - x))
        by_parts = np.sin(k * x) * (ci_right - ci_left) + np.cos(k * x) * (si_right + si_left)
        return (-2 * np.sin(k * x / 2) ** 2 / (x * (1 - x)) - k * by_parts) / np.pi

    def total(self):
        """Return the integral of v over the domain, or over the region if there is one."""
        if "region" not in self.exterior:
            return float(self.k == 0)
        volume = 2 * RADIUS if self.dim == 1 else np.pi * RADIUS**2
        mean = special.hyp0f1(self.dim / 2 + 1, -((self.k * RADIUS) ** 2) / 4)
        return volume * mean * np.exp(0.5j * self.k)


#: For each term, the arguments of its problem, and the right-hand side L v of that problem.
TERMS = {
    "Jumps of finite rate": (lambda dim: {"kernel": jumps(dim)}, Mode.jumps),
    "Jumps of infinite rate": (
        lambda dim: {"kernel": 0.1 * ag.kernels.fractional(0.5, dim)},
        lambda mode: 0.1 * mode.half_laplacian(),
    ),
    "`drift`": (
        lambda dim: {"kernel": jumps(dim), "drift": 0.2 if dim == 1 else [0.2] * dim},
        lambda mode: mode.jumps() + mode.drift(0.2),
    ),
    "`diffusion`": (
        lambda dim: {"kernel": jumps(dim), "diffusion": 0.01},
        lambda mode: mode.jumps() + mode.diffusion(0.01),
    ),
    "`jump_size`": (
        lambda dim: {"kernel": jumps(dim), "jump_size": lambda t, x, e: 1.5 * e},
        lambda mode: mode.jumps(1.5 * DEVIATION),
    ),
    "`Gradient`": (
        lambda dim: {
            "diffusion": 0.01,
            "inputs": [ag.Gradient()],
            "forcing": lambda t, x, u, slope: 0.2 * first(slope),
        },
        lambda mode: mode.diffusion(0.01) + mode.drift(0.2),
    ),
    "`JumpIntegral`": (
        lambda dim: {
            "kernel": jumps(dim),
            "inputs": [ag.JumpIntegral(lambda e: np.exp(-squared(e)))],
            "forcing": lambda t, x, u, gamma: gamma,
        },
        lambda mode: mode.jumps() + mode.weighted_jumps(),
    ),
    "`Convolution`": (
        lambda dim: {
            "inputs": [ag.Convolution(jumps(dim, 1.0))],
            "forcing": lambda t, x, u, mean: 2 * (mean - u),
        },
        lambda mode: 2 * (mode.smoothed() - mode.v),
    ),
    "`Integral`": (
        lambda dim: {"inputs": [ag.Integral()], "forcing": lambda t, x, u, total: total - u},
        lambda mode: mode.total() - mode.v,
    ),
    # `manufactured` makes the solution the obstacle, and adds a sink that would pull u below it.
    "`obstacle`": (lambda dim: {"kernel": jumps(dim), "obstacle": lambda t, x: -1.0}, Mode.jumps),
    "A [conservative form](#a-density)": (
        lambda dim: {
            "kernel": jumps(dim),
            "diffusion": lambda t, x: np.full(len(x), 0.01),
            "form": "forward",
        },
        lambda mode: mode.jumps() + mode.diffusion(0.01),
    ),
}


def wave(x):
    """Periodic on the unit box, and flat at its walls."""
    return (1 - np.cos(WAVENUMBER * first(x))) / 2


def problem(term, exterior, dim):
    """Return the problem with no source, and with given values that do not change."""
    return ag.Problem(
        initial=wave,
        domain=(0, 1) if dim == 1 else [(0, 1)] * dim,
        t_end=T_END,
        exterior=exterior_of(exterior, lambda t, x: wave(x), dim),
        **{"kernel": None} | TERMS[term][0](dim),
    )


def manufactured(term, exterior, dim):
    """Return the problem with the given values and the source that make `exact` its solution."""
    plain, operator, walls = problem(term, exterior, dim), TERMS[term][1], "no flux" in exterior
    (rate,) = operator(Mode(WAVENUMBER, np.zeros((1, dim)), "whole"))
    rate = rate.real if walls else rate  # u stays flat at walls.

    def exact(t, x):
        return (1 - np.exp(rate.real * t) * np.cos(WAVENUMBER * first(x) + rate.imag * t)) / 2

    def forcing(t, x, u, *inputs):
        mode, constant = Mode(WAVENUMBER, x, exterior), Mode(0, x, exterior)
        source = np.exp(rate * t) * (operator(mode) - rate * mode.v) - operator(constant)
        return source.real / 2 + (plain.forcing(t, x, u, *inputs) if plain.forcing else 0)

    needs_source = walls or (term, exterior) == ("`Integral`", "constraint, region")
    if plain.obstacle:
        plain = replace(plain, obstacle=exact, forcing=lambda t, x, u: -5.0)
    return replace(
        plain,
        # Wrong outside the box where that must not count, so that ignoring the exterior shows.
        initial=wave if exterior in ("whole", "sides") else lambda x: wave(x.clip(0, 1)),
        forcing=forcing if needs_source else plain.forcing,
        exterior=exterior_of(exterior, exact, dim),
        exact=exact,
    )
