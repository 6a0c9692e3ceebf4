"""Two finite difference methods for a European put in Merton's model, in x = log(S / K)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack

from experiments.benchmarks.peers.task import Array

#: The prices of the share at which the put is wanted.
SPOTS = np.array([90.0, 100.0, 110.0])

# The half width of the even grid, at which cutting it off costs less than 1e-6.
_HALF_WIDTH = 1.0

# QuantLib's nodes crowd within this share of its grid around the strike.
_CROWDING = 0.01


class Put(NamedTuple):
    """The jumps of log S have the `rate`, and a normal law with that `mean` and `sigma`."""

    strike: float = 100.0
    expiry: float = 0.25
    interest: float = 0.05
    volatility: float = 0.15
    rate: float = 0.1
    mean: float = -0.9
    sigma: float = 0.45

    @property
    def drift(self) -> float:
        growth = math.expm1(self.mean + self.sigma**2 / 2)
        return self.interest - self.volatility**2 / 2 - self.rate * growth

    def payoff(self, x: Array) -> Array:
        return np.asarray(self.strike * np.maximum(-np.expm1(x), 0.0))


def crank_nicolson(put: Put, cells: int, steps: int) -> Array:
    """Central differences, with the jumps by FFT in a fixed-point iteration at each step.

    Four implicit half steps damp the kink, which is a node. Below the grid the put is worth its
    asymptote, whose integral over the jumps is known.
    """
    x, h = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, cells + 1, retstep=True)
    dt, size, diffusion = (
        put.expiry / steps,
        fft.next_fast_len(2 * cells + 1),
        put.volatility**2 / 2,
    )
    below, above = diffusion / h**2 + put.drift / (2 * h) * np.array([-1, 1])
    centre = -below - above - put.rate - put.interest
    lengths = (-h * size * fft.fftfreq(size) - put.mean) / put.sigma
    kernel = fft.rfft(put.rate * h / put.sigma * np.exp(-(lengths**2) / 2) / math.sqrt(2 * np.pi))
    z = (x[0] + h / 2 - x[1:-1] - put.mean) / put.sigma
    cash = put.rate * put.strike * special.ndtr(z)
    share = np.exp(x[1:-1] + put.mean + put.sigma**2 / 2) * special.ndtr(z - put.sigma)
    share *= put.rate * put.strike
    ones = np.full(cells - 1, -dt / 2)
    *factors, _ = lapack.dgttrf(below * ones[1:], 1 + centre * ones, above * ones[1:])

    def jumps(u: Array) -> Array:
        return np.asarray(fft.irfft(kernel * fft.rfft(u, size), size)[: cells - 1])

    def implicit(t: float, known: Array, guess: Array) -> Array:
        """Return u = known + (dt / 2) ∂u/∂t. Each iteration gains a factor of about λ dt / 2."""
        discount = math.exp(-put.interest * t)
        known = known + dt / 2 * (discount * cash - share)
        known[0] += dt / 2 * below * put.strike * (discount - math.exp(x[0]))
        for _ in range(1 if put.rate * dt < 1e-2 else 4):
            guess = lapack.dgttrs(*factors, known + dt / 2 * jumps(guess))[0]
        return guess

    u = before = put.payoff(x[1:-1])
    u[cells // 2 - 1] = (
        put.strike * h / 12
    )  # This cancels the trapezoidal rule's error at the kink.
    for k in range(1, 5):
        before, u = u, implicit(k * dt / 2, u, u)
    change = u - before
    for k in range(2, steps):
        change = implicit((k + 0.5) * dt, u, u + change) - u
        u = u + 2 * change
    return np.asarray(CubicSpline(x[1:-1], u)(np.log(SPOTS / put.strike)))


def quantlib(put: Put, nodes: int, steps: int) -> Array:
    """QuantLib's operator for the Bates model, whose variance is all but constant here."""
    import QuantLib as ql

    def curve(rate: float) -> object:
        return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), rate, days))

    days, variance, centre = ql.Actual365Fixed(), put.volatility**2, math.log(put.strike)
    market = curve(put.interest), curve(0.0), ql.QuoteHandle(ql.SimpleQuote(put.strike))
    process = ql.BatesProcess(
        *market, variance, 1.0, variance, 1e-4, 0.0, put.rate, put.mean, put.sigma
    )
    mesher = ql.FdmMesherComposite(
        ql.Concentrating1dMesher(centre - 4, centre + 1.5, nodes, (centre, _CROWDING), False),
        ql.Uniform1dMesher(0.99 * variance, 1.01 * variance, 5),
    )
    boundaries, conditions = ql.FdmBoundaryConditionSet(), ql.FdmStepConditionComposite([], [])
    payoff = ql.FdmLogInnerValue(ql.PlainVanillaPayoff(ql.Option.Put, put.strike), mesher, 0)
    description = ql.FdmSolverDesc(mesher, boundaries, conditions, payoff, put.expiry, steps, 0)
    operator = ql.FdmBatesOp(mesher, process, boundaries, 32)
    solver = ql.Fdm2DimSolver(description, ql.FdmSchemeDesc.Hundsdorfer(), operator)
    return np.array([solver.interpolateAt(math.log(spot), variance) for spot in SPOTS])
