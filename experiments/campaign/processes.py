"""Equations whose coefficients depend on t alone, and data on which they act in closed form.

The process is then Gaussian, given the number of its Gaussian jumps. So u is a Poisson mixture of
the data, shifted by ∫ b dt and smoothed with the variance 2 ∫ D dt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import adaptgrid as ag
from experiments.campaign.case import Array, log_uniform, pick

#: Courses that are never negative.
COURSES = ("constant", "ramp", "season", "switch", "burst", "pulse")

#: The shortest burst or pulse, as a share of the run: the limit that the manual states.
SHORTEST = 1e-4

# A Gaussian burst is taken to end so many of its widths from its centre.
_BURST_WIDTHS = 6


@dataclass(frozen=True)
class Course:
    """A function of t that is of a `kind`, and whose integral over the run is about `total`.

    Attributes:
        start: When a switch or a pulse starts, or a burst peaks, as a share of the run.
        length: That of a pulse or a burst, likewise.
        periods: The number of seasons, or of tides: those change sign, and have a mean near 0.
    """

    kind: str
    total: float
    t_end: float
    start: float = 0.0
    length: float = 1.0
    periods: float = 1.0

    @classmethod
    def draw(
        cls, random: Generator, total: float, t_end: float, kinds: tuple[str, ...] = COURSES
    ) -> "Course":
        start, length = random.uniform(0.05, 0.8), log_uniform(random, SHORTEST, 0.15)
        periods = pick(random, [1, 2, 3, 4, 6, 8, 12, random.uniform(0.5, 6)])
        return cls(pick(random, kinds), total, t_end, start, length, periods)

    def __call__(self, t: float) -> float:
        s, angle = t / self.t_end, 2 * math.pi * self.periods * t / self.t_end
        match self.kind:
            case "ramp":
                value = 2 * s
            case "season":
                value = 1 - math.cos(angle)
            case "tide":
                value = math.pi * self.periods * math.sin(angle)
            case "switch":
                value = (s > self.start) / (1 - self.start)
            case "burst":
                z = (s - self.start) / self.length
                value = math.exp(-math.pi * z * z) / self.length
            case "pulse":
                value = (self.start < s < self.start + self.length) / self.length
            case _:
                value = 1.0
        return value * self.total / self.t_end

    def integral(self, t: Any) -> Any:
        """Return the integral from 0 to t."""
        s, frequency = t / self.t_end, 2 * math.pi * self.periods
        match self.kind:
            case "ramp":
                value = s * s
            case "season":
                value = s - np.sin(frequency * s) / frequency
            case "tide":
                value = (1 - np.cos(frequency * s)) / 2
            case "switch":
                value = np.maximum(s - self.start, 0) / (1 - self.start)
            case "burst":
                scale = math.sqrt(2 * math.pi) / self.length
                value = special.ndtr(scale * (s - self.start)) - special.ndtr(-scale * self.start)
            case "pulse":
                value = np.clip((s - self.start) / self.length, 0, 1)
            case _:
                value = s
        return value * self.total

    @property
    def support(self) -> tuple[float, float]:
        """The times between which it is not negligible."""
        half = _BURST_WIDTHS * self.length / math.sqrt(math.pi)
        low, high = {
            "switch": (self.start, 1.0),
            "burst": (max(self.start - half, 0.0), min(self.start + half, 1.0)),
            "pulse": (self.start, self.start + self.length),
        }.get(self.kind, (0.0, 1.0))
        return low * self.t_end, high * self.t_end

    def coefficient(self, factor: Any = 1.0) -> Any:
        """Return it, times `factor`, as `Problem` takes a drift or a diffusion."""
        if not self.total:
            return None
        return factor * self(0.0) if self.kind == "constant" else lambda t, x: factor * self(t)

    def __str__(self) -> str:
        brief = f" of {self.length:.1g}" if self.kind in ("burst", "pulse") else ""
        return f"{self.total:.2g} {self.kind}{brief}" if self.total else "0"


def time_rule(t: float, *courses: Course, panels: int = 48) -> tuple[Array, Array]:
    """Return Gauss nodes and weights up to t on the first course's support, that resolve all."""
    low, high = np.minimum(courses[0].support, t)
    edges = np.concatenate([np.linspace(*course.support, panels + 1) for course in courses])
    edges = np.unique(np.append(edges, t).clip(low, high))
    z, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + z)).ravel(), (halves * weights).ravel()


@dataclass(frozen=True)
class Shape:
    """A wave, a bump, a front, a step or a block on a line, of height 1."""

    kind: str
    centre: float
    width: float

    def __call__(self, x: Array, variance: Any = 0.0) -> Any:
        """Return the mean of the shape at x + a normal variable with that variance."""
        z, spread = (x - self.centre) / self.width, variance / self.width**2
        match self.kind:
            case "wave":
                return np.cos(z) * np.exp(-spread / 2)
            case "bump":
                return np.exp(-z * z / (2 + 2 * spread)) / np.sqrt(1 + spread)
            case "front":
                return special.ndtr(z / np.sqrt(1 + spread))
        deviation = np.sqrt(spread + 1e-200)
        beyond = special.ndtr((z - 2) / deviation) if self.kind == "block" else 0.0
        return special.ndtr(z / deviation) - beyond

    def __str__(self) -> str:
        return f"{self.kind} of {self.width:.2g}"


@dataclass(frozen=True)
class Process:
    """A drift, a diffusion and Gaussian jumps along one axis, with `jumps` expected in the run."""

    drift: Course
    diffusion: Course
    jumps: float = 0.0
    sigma: float = 1.0
    mean: float = 0.0

    def problem(self, initial: Callable[[Array], Any], domain: Any, forcing: Any) -> ag.Problem:
        t_end = self.drift.t_end
        rate = self.jumps / t_end
        return ag.Problem(
            ag.kernels.gaussian(self.sigma, rate, self.mean) if rate else None,
            initial,
            domain,
            t_end,
            forcing,
            drift=self.drift.coefficient(),
            diffusion=self.diffusion.coefficient(),
        )

    def expectation(
        self, shape: Callable[[Array, Any], Any], t: float, x: Array, s: Any = 0
    ) -> Any:
        """Return at the time t what was the shape at the time s."""
        shift = self.drift.integral(t) - self.drift.integral(s)
        variance = 2 * np.maximum(self.diffusion.integral(t) - self.diffusion.integral(s), 0.0)
        expected = self.jumps * (t - s) / self.drift.t_end
        total, chance = 0.0, np.exp(-expected)
        for m in range(int(self.jumps + 8 * self.jumps**0.5 + 8) if self.jumps else 1):
            total += chance * shape(x + shift + m * self.mean, variance + m * self.sigma**2)
            chance = chance * expected / (m + 1)
        return total

    def __str__(self) -> str:
        jumps = f", {self.jumps:.2g} jumps of {self.sigma:.2g}" if self.jumps else ""
        return f"drift {self.drift}, diffusion {self.diffusion}{jumps}"


def draw_units(random: Generator) -> tuple[float, float, float]:
    """Return the units of x and u and the end time. Half of the time they are all plain."""
    if random.random() < 0.5:
        return 1.0, 1.0, float(pick(random, [1, 2, 6, 10]))
    length, height, t_end = (log_uniform(random, 1e-3, 1e3) for _ in range(3))
    return length, height, t_end
