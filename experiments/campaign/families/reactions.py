"""Random nonlinear problems, smooth and seemingly so, with solutions by Nyström's method.

In the plane the data are radial, so the reference is an integral equation in the radius. It shares
nothing with the solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.random import Generator
from scipy import special
from scipy.integrate import solve_ivp

import adaptgrid as ag
from experiments.campaign.case import Array, Case, pick

KINDS = ("smooth", "small jump", "narrow spike", "late source", "late patch")

#: The reference's Gauss nodes per panel.
NODES = 14

#: Its widest panel.
PANEL = 0.08

#: How far it reaches past the domain.
MARGIN = 1.6

#: In the plane the radius is measured from here.
CENTRE = np.array([0.47, 0.52])

REACTIONS: tuple[Callable[[Array], Array], ...] = (
    lambda u: u * (1 - u),
    lambda u: 3 * u * (1 - u) * (u - 0.3),
    lambda u: u - u * u * u,
    lambda u: np.sin(3 * u) / 2,
    lambda u: 0.3 - u * u,
)


@dataclass(frozen=True, eq=False)
class RandomProblem:
    """A problem on the unit box, in terms of s: the coordinate on a line, the radius in the plane.

    Attributes:
        breaks: The values of s at which the reference's panels have to end.
        switch: The time at which the forcing may change.
        tol: A tolerance at which to solve it.
    """

    dim: int
    sigma: float
    shift: float
    rate: float
    t_end: float
    initial: Callable[[Array], Array]
    forcing: Callable[[float, Array, Array], Array]
    breaks: Array
    switch: float
    tol: float

    @classmethod
    def draw(cls, seed: int, dim: int, kind: str) -> "RandomProblem":
        random = np.random.default_rng([seed, dim, KINDS.index(kind)])
        sigma, rate, t_end = random.uniform([0.04, 0.5, 0.4], [0.1, 3.0, 1.5])
        width, base, height, speed = random.uniform([0.08, 0.0, 0.3, 0.5], [0.25, 0.2, 0.8, 3.0])
        centre, place = random.uniform([0.2, 0.1], [0.8, 0.9]) * ((1, 1) if dim == 1 else (0, 0.4))
        reaction, switch = (
            REACTIONS[random.integers(len(REACTIONS))],
            t_end * random.uniform(0.2, 0.8),
        )
        front, small = dim == 1 and random.random() < 0.5, 10 ** random.uniform(-5, -2)
        # As narrow as the solver finds unaided: 1/1000 of a line, or 1/2000 of a square.
        narrow = 10 ** random.uniform(-3, -2) if dim == 1 else random.uniform(0.012, 0.03)
        spike = place if dim == 1 else 0.0

        def smooth(s: Array) -> Any:
            z = (s - centre) / width
            return base + height * (special.expit(2 * z) if front else np.exp(-z * z))

        def late(t: float, profile: Array, u: Array) -> Any:
            return speed * reaction(u) + (t > switch) * profile * (1 - u)

        initials = {
            "small jump": lambda s: smooth(s) + small * (s < place),
            "narrow spike": lambda s: smooth(s) + 0.2 * np.exp(-(((s - spike) / narrow) ** 2)),
        }
        forcings = {
            "late source": lambda t, s, u: late(t, np.exp(-(((s - spike) / 0.15) ** 2)), u),
            "late patch": lambda t, s, u: late(t, 100 * small * (np.abs(s - place) < narrow), u),
        }
        near = narrow * np.arange(-6, 7)
        return cls(
            dim,
            sigma,
            sigma * random.uniform(-0.5, 0.5) if dim == 1 else 0.0,
            rate,
            t_end,
            initials.get(kind, smooth),
            forcings.get(kind, lambda t, s, u: speed * reaction(u)),
            np.concatenate([place + near[5:8], spike + near]),
            switch,
            10 ** -random.uniform(3, 9 if dim == 1 else 6),
        )

    def case(self) -> Case:
        kernel = ag.kernels.gaussian(self.sigma, self.rate, self.shift, self.dim)
        problem = ag.Problem(
            kernel,
            lambda x: self.initial(self._coordinate(x)),
            [(0, 1)] * self.dim,
            self.t_end,
            lambda t, x, u: self.forcing(t, self._coordinate(x), u),
        )
        points, values = self._reference()
        return Case(problem, lambda t, x: values, self.tol, points=points)

    def _reference(self) -> tuple[Array, Array]:
        """Return points of the domain, and u there at the end."""
        low = -MARGIN if self.dim == 1 else 0.0
        edges = np.union1d(np.arange(low, 1 + MARGIN, PANEL), self.breaks[self.breaks > low])
        z, weights = legendre.leggauss(NODES)
        halves = np.diff(edges)[:, None] / 2
        s = (edges[:-1, None] + halves * (1 + z)).ravel()
        u = self._evolved(s, (halves * weights).ravel())
        if self.dim == 1:
            inside = (s > 0) & (s < 1)
            return s[inside], u[inside]
        x = np.random.default_rng(0).random((20_000, 2))
        panel = np.searchsorted(edges, radii := self._coordinate(x)) - 1
        series = np.linalg.solve(legendre.legvander(z, NODES - 1), u.reshape(-1, NODES).T)
        local = (radii - edges[panel]) / halves[panel, 0] - 1
        return x, legendre.legval(local, series[:, panel], tensor=False)

    def _evolved(self, s: Array, weights: Array) -> Array:
        gaps, variance = s - s[:, None] - self.shift, self.sigma**2
        density = np.exp(-gaps * gaps / (2 * variance))
        if self.dim == 1:
            density /= np.sqrt(2 * np.pi * variance)
        else:
            density *= s / variance * special.i0e(np.outer(s, s) / variance)
        matrix = self.rate * np.where(density > 1e-30, density, 0.0) * weights
        matrix -= np.diag(matrix.sum(axis=1))
        u = self.initial(s)
        for span in pairwise([0.0, self.switch, self.t_end]):
            during = sum(span) / 2

            def slope(t: float, u: Array, during: float = during) -> Array:
                return np.asarray(matrix @ u + self.forcing(during, s, u))

            u = solve_ivp(slope, span, u, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        return u

    def _coordinate(self, x: Array) -> Array:
        return x if self.dim == 1 else np.hypot(*(x - CENTRE).T)


def draw(random: Generator) -> Case:
    kind, dim = pick(random, KINDS), pick(random, [1] * 9 + [2])
    case = RandomProblem.draw(int(random.integers(2**31)), dim, kind).case()
    return replace(case, about=f"{kind}, in {dim} dimension(s)")
