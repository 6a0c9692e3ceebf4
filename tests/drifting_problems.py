"""Problems on a line with drift, diffusion or inputs. Each `exact` owes nothing to the solver."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from references import jump_counts
from scipy import special
from scipy.integrate import solve_ivp

import adaptgrid as ag

AT = 1 / np.pi
STRIKE, INTEREST, VOLATILITY, MATURITY = 100.0, 0.05, 0.15, 0.25


def poisson(mean):
    """Return the numbers of jumps from 0 on that matter, and their probabilities."""
    counts, chances = jump_counts(mean) if mean else (np.empty(0), np.empty(0))
    return np.append(0, counts), np.append(np.exp(-mean), chances)


def merton(rate=0.1, mean=-0.9, sigma=0.45, payoff="put", domain=(-0.2, 0.2)):
    """An option in x = log(S / K), with Merton's series of Black–Scholes prices."""
    drift = INTEREST - VOLATILITY**2 / 2 - rate * np.expm1(mean + sigma**2 / 2)

    def exact(t, x):
        m, chances = poisson(rate * t)
        centre, variance = x[:, None] + drift * t + m * mean, VOLATILITY**2 * t + m * sigma**2
        forward, d = np.exp(centre + variance / 2), centre / np.sqrt(variance)
        put = special.ndtr(-d) - forward * special.ndtr(-d - np.sqrt(variance))
        prices = {"put": put, "call": put + forward - 1, "digital": special.ndtr(d) / STRIKE}
        return STRIKE * np.exp(-INTEREST * t) * prices[payoff] @ chances

    payoffs = {
        "put": lambda x: STRIKE * np.maximum(-np.expm1(x), 0),
        "call": lambda x: STRIKE * np.maximum(np.expm1(x), 0),
        "digital": lambda x: x > 0,
    }
    return ag.Problem(
        ag.kernels.gaussian(sigma, rate, mean),
        payoffs[payoff],
        domain,
        MATURITY,
        lambda t, x, u: -INTEREST * u,
        exact=exact,
        drift=drift,
        diffusion=VOLATILITY**2 / 2,
    )


def merton_in_the_price():
    logarithmic = merton()
    growth = logarithmic.drift + VOLATILITY**2 / 2
    return replace(
        logarithmic,
        initial=lambda s: np.maximum(STRIKE - s, 0),
        domain=(80, 120),
        drift=lambda t, s: growth * s,
        diffusion=lambda t, s: (VOLATILITY * s) ** 2 / 2,
        jump_size=lambda t, s, e: s * np.expm1(e),
        exact=lambda t, s: logarithmic.exact(t, np.log(s / STRIKE)),
    )


def merton_compensated():
    """The same with the mean of the jumps taken out, so that the drift is the interest."""
    plain = merton_in_the_price()
    return replace(plain, kernel=plain.kernel.compensated(), drift=lambda t, s: INTEREST * s)


def kou(rate=0.1, chance=0.3445, up=3.0465, down=3.0775):
    """A call under double exponential jumps, with Lewis's Fourier integral."""

    def jumps(k):
        return rate * (chance * up / (up - 1j * k) + (1 - chance) * down / (down + 1j * k) - 1)

    drift = INTEREST - VOLATILITY**2 / 2 - jumps(-1j).real

    def exact(t, x):
        real = 0.05 * np.arange(-4000, 4001)
        k = real - 0.5j
        symbol = 1j * drift * k - (VOLATILITY * k) ** 2 / 2 + jumps(k) - INTEREST
        integral = np.exp(1j * np.outer(x, k)) @ (np.exp(t * symbol) / (real**2 + 0.25))
        return STRIKE * (np.exp(x) - 0.05 * integral.real / (2 * np.pi))

    def density(e):
        above, below = (
            chance * up * np.exp(-up * abs(e)),
            (1 - chance) * down * np.exp(-down * abs(e)),
        )
        return rate * np.where(e > 0, above, below)

    kernel = ag.Kernel(density, (-np.inf, np.inf))
    return replace(merton(payoff="call"), kernel=kernel, drift=drift, exact=exact)


def step(drift=0.4, diffusion=0.0, rate=2.0, mean=0.02, sigma=0.1, t_end=0.5):
    """A unit step down, under constant terms."""

    def exact(t, x):
        m, chances = poisson(rate * t)
        deviations = np.sqrt(2 * diffusion * t + m * sigma**2) + 1e-100
        return special.ndtr((AT - drift * t - x[:, None] - m * mean) / deviations) @ chances

    kernel = ag.kernels.gaussian(sigma, rate, mean) if rate else None
    terms = {"drift": drift or None, "diffusion": diffusion or None}
    return ag.Problem(kernel, lambda x: x < AT, (-0.5, 1), t_end, exact=exact, **terms)


def linear_drift(kappa=1.5, diffusion=0.05, sigma=0.2, rate=2.0, k=4.0):
    """A wave under the Ornstein–Uhlenbeck process with jumps."""

    def exact(t, x):
        z, w = legendre.leggauss(40)
        waves = k * np.exp(-kappa * t * (1 + z) / 2)
        symbol = rate * np.expm1(-((sigma * waves) ** 2) / 2) - diffusion * waves**2
        return np.cos(k * np.exp(-kappa * t) * x) * np.exp(t * w @ symbol / 2)

    terms = {"drift": lambda t, x: -kappa * x, "diffusion": diffusion}
    kernel = ag.kernels.gaussian(sigma, rate)
    return ag.Problem(kernel, lambda x: np.cos(k * x), (-1, 1), 1.0, exact=exact, **terms)


def cole_hopf(delta=0.1):
    """u_t = δ u_xx + δ u_x², from a kink: exp(u) is 1 + |x − AT| at first."""

    def exact(t, x):
        width = np.sqrt(4 * delta * t)
        z = (x - AT) / width
        return np.log1p(width * (z * special.erf(z) + np.exp(-(z**2)) / np.sqrt(np.pi)))

    return ag.Problem(
        None,
        lambda x: np.log1p(np.abs(x - AT)),
        (-1, 1),
        0.5,
        lambda t, x, u, slope: delta * slope**2,
        exact=exact,
        diffusion=delta,
        inputs=[ag.Gradient()],
    )


def burgers(viscosity=0.02):
    """The travelling front of u_t + u u_x = ν u_xx."""

    def exact(t, x):
        return (1 - np.tanh((x - t / 2) / (4 * viscosity))) / 2

    return ag.Problem(
        None,
        lambda x: exact(0.0, x),
        (-1, 1),
        1.0,
        lambda t, x, u, slope: -u * slope,
        exact=exact,
        diffusion=viscosity,
        inputs=[ag.Gradient()],
    )


def burgers_from_a_step(viscosity=0.02):
    def exact(t, x):
        width = np.sqrt(2 * viscosity * t)
        odds = special.log_ndtr(x / width) - special.log_ndtr((t - x) / width)
        return special.expit(-odds - (x - t / 2) / (2 * viscosity))

    return replace(burgers(viscosity), initial=lambda x: x < 0, exact=exact)


def by_collocation(problem, rate_of_change, nodes=64):
    """Return the problem with `exact` from Chebyshev collocation between two walls.

    `rate_of_change(t, x, u, d1, weights)` is u_t, given the matrices that differentiate and
    integrate. The ends follow from the exterior: a constant value, or no flux.
    """
    (low, high), z = problem.domain, -np.cos(np.pi * np.arange(nodes + 1) / nodes)
    x, to_series = low + (high - low) * (1 + z) / 2, np.linalg.inv(chebyshev.chebvander(z, nodes))
    d1 = chebyshev.chebvander(z, nodes - 1) @ chebyshev.chebder(to_series) * 2 / (high - low)
    weights = chebyshev.chebval(1.0, chebyshev.chebint(to_series, lbnd=-1)) * (high - low) / 2
    walls, value = d1[[0, -1]], getattr(problem.exterior, "f", None)

    def whole(inner):
        ends = -np.linalg.solve(walls[:, [0, -1]], walls[:, 1:-1] @ inner)
        first, last = ends if value is None else (value, value)
        return np.concatenate([[first], inner, [last]])

    @cache
    def series(t):
        run = solve_ivp(
            lambda t, inner: rate_of_change(t, x, whole(inner), d1, weights)[1:-1],
            (0, t),
            problem.initial(x)[1:-1],
            "LSODA",
            rtol=1e-12,
            atol=1e-12,
        )
        return to_series @ whole(run.y[:, -1])

    def exact(t, at):
        return chebyshev.chebval(2 * (at - low) / (high - low) - 1, series(t))

    return replace(problem, exact=exact)


def _gaussian(e, sigma):
    return np.exp(-((e / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))


def habitat():
    """Logistic growth between walls, with a current, a diffusion and jumps."""
    problem = ag.Problem(
        ag.kernels.gaussian(0.15, 2.0),
        lambda x: 0.3 + 0.2 * np.cos(np.pi * x),
        (0, 1),
        1.0,
        lambda t, x, u: u * (1 + x - u),
        ag.NoFlux(),
        drift=0.3,
        diffusion=0.02,
    )

    def rate_of_change(t, x, u, d1, weights):
        jumps = 2.0 * (_gaussian(x - x[:, None], 0.15) * (u - u[:, None])) @ weights
        return d1 @ (0.3 * u + 0.02 * d1 @ u) + jumps + u * (1 + x - u)

    return by_collocation(problem, rate_of_change)


def every_term():
    """Coefficients that depend on t and x, Z and Γ, between absorbing walls."""

    def drift(t, x):
        return np.sin(3 * x + t)

    def diffusion(t, x):
        return 0.05 * (1 + x * t)

    def forcing(t, x, u, z, gamma):
        return 0.3 * np.sin(z) * u + np.tanh(gamma) + np.cos(2 * t)

    problem = ag.Problem(
        ag.kernels.gaussian(0.15, 2.0),
        lambda x: np.sin(np.pi * x),
        (0, 1),
        0.5,
        forcing,
        ag.VolumeConstraint(0.0),
        drift=drift,
        diffusion=diffusion,
        inputs=[ag.Gradient(), ag.JumpIntegral(np.cos)],
    )

    def rate_of_change(t, x, u, d1, weights):
        e, z = x - x[:, None], d1 @ u
        density = 2.0 * _gaussian(e, 0.15) * weights
        gamma = density * np.cos(e) @ u - 2.0 * np.exp(-(0.15**2) / 2) * u
        local = drift(t, x) * z + diffusion(t, x) * (d1 @ z)
        return local + density @ u - 2.0 * u + forcing(t, x, u, z, gamma)

    return by_collocation(problem, rate_of_change)


def nonlocal_competition():
    """u_t = δ u_xx + u (1 − w ∗ u) between walls."""
    problem = ag.Problem(
        None,
        lambda x: 0.5 + 0.3 * np.cos(2 * np.pi * x),
        (0, 1),
        2.0,
        lambda t, x, u, crowd: u * (1 - crowd),
        ag.NoFlux(),
        diffusion=0.01,
        inputs=[ag.Convolution(ag.kernels.gaussian(0.15, 1.0, 0.05))],
    )

    def rate_of_change(t, x, u, d1, weights):
        crowd = _gaussian(x[:, None] - x - 0.05, 0.15) @ (weights * u)
        return 0.01 * d1 @ (d1 @ u) + u * (1 - crowd)

    return by_collocation(problem, rate_of_change)


def heated_by_its_total():
    """u_t = u_xx + ∫ u dy between cold walls."""
    problem = ag.Problem(
        None,
        lambda x: np.sin(np.pi * x),
        (0, 1),
        0.2,
        lambda t, x, u, total: total,
        ag.VolumeConstraint(0.0),
        diffusion=1.0,
        inputs=[ag.Integral()],
    )
    return by_collocation(problem, lambda t, x, u, d1, w: d1 @ (d1 @ u) + w @ u, nodes=32)


def two_phases(drift=-0.5, diffusion=0.01, sorption=2.0, release=1.0):
    """A block of solute moves, sticks and comes loose again. The stuck part does not move."""

    def exact(t, x):
        # Given its time τ in motion, the solute has the profile of pure advection and diffusion.
        z, w = legendre.leggauss(300)
        tau, weights = t * ((1 + z) / 2) ** 2, t * (1 + z) / 2 * w

        def moved(tau):
            ends = (x[:, None, None] + drift * tau[:, None] - [0, AT]) / np.sqrt(2 * diffusion)
            return special.ndtr(ends / np.sqrt(tau)[:, None]) @ [1, -1]

        product = sorption * release
        argument = 2 * np.sqrt(product * tau * (t - tau))
        weights = weights * np.exp(-sorption * tau - release * (t - tau))
        mobile = moved(tau) @ (weights * 2 * product * tau * special.i1(argument) / argument)
        mobile += np.exp(-sorption * t) * moved(np.array([t]))[:, 0]
        return np.column_stack([mobile, moved(tau) @ (weights * sorption * special.i0(argument))])

    def exchange(t, x, u):
        return np.outer(sorption * u[:, 0] - release * u[:, 1], [-1, 1])

    return ag.Problem(
        None,
        lambda x: np.outer((x > 0) & (x < AT), [1.0, 0.0]),
        (-0.5, 1.5),
        1.0,
        exchange,
        exact=exact,
        drift=ag.PerComponent(drift, None),
        diffusion=ag.PerComponent(diffusion, None),
    )


def cooling(exterior=None):
    """A warm rod between cold walls, which the initial values do not match."""

    def exact(t, x):
        k = np.pi * np.arange(1, 400, 2)
        return np.sin(np.outer(x, k)) @ (4 / k * np.exp(-0.1 * k**2 * t))

    exterior = exterior or ag.VolumeConstraint(0.0)
    return ag.Problem(None, np.ones_like, (0, 1), 0.5, None, exterior, exact, diffusion=0.1)


def square_wave():
    """One period of a square wave, under drift, diffusion and jumps."""

    def exact(t, x):
        k = 2 * np.pi * np.arange(1, 200)
        symbol = 0.7j * k - 0.01 * k**2 + 2.0 * np.expm1(-((0.1 * k) ** 2) / 2)
        series = -2 * np.expm1(-1j * k * AT) / (1j * k) * np.exp(t * symbol)
        return AT + (np.exp(1j * np.outer(x, k)) @ series).real

    kernel, terms = ag.kernels.gaussian(0.1, 2.0), {"drift": 0.7, "diffusion": 0.01}
    return ag.Problem(kernel, lambda x: x < AT, (0, 1), 0.5, None, ag.Periodic(), exact, **terms)


def known_outside():
    whole = step(diffusion=0.05)
    return replace(whole, exterior=ag.KnownSolution(whole.exact))


def seasonal():
    """A step under a drift that turns, and a diffusion that is switched on."""

    def exact(t, x):
        return special.ndtr((AT - x - np.sin(4 * t) / 4) / np.sqrt(0.1 * (t - 0.2)))

    terms = {"drift": lambda t, x: np.cos(4 * t), "diffusion": lambda t, x: 0.05 * (t > 0.2)}
    return ag.Problem(None, lambda x: x < AT, (-1, 1), 1.0, exact=exact, **terms)


def vanishing_diffusion():
    """Feller's diffusion, whose coefficient is 0 at the origin and negative past it."""

    def exact(t, x):
        return np.exp(-3 * x / (1 + 1.5 * t))

    return ag.Problem(
        None, lambda x: np.exp(-3 * x), (0, 2), 1.0, exact=exact, diffusion=lambda t, x: x / 2
    )


def genetic_drift():
    """Wright and Fisher's diffusion, which is negative beyond both ends, from smooth data."""

    def exact(t, x):
        return x * (1 - x) * np.exp(-t)

    terms = {"exact": exact, "diffusion": lambda t, x: x * (1 - x) / 2}
    return ag.Problem(None, lambda x: exact(0.0, x), (0, 1), 1.0, **terms)


def ruin(premium=1.5, rate=1.0, mean=1.0, ceiling=10.0):
    """The chance that exponential claims ruin a reserve before it reaches a ceiling."""
    exponent, at_zero = 1 / mean - rate / premium, rate * mean / premium

    def exact(t, x):
        ever, from_the_ceiling = (at_zero * np.exp(-exponent * y) for y in (x, ceiling))
        return (ever - from_the_ceiling) / (1 - from_the_ceiling)

    claims = ag.Kernel(lambda e: rate / mean * np.exp(e / mean), (-np.inf, 0))
    exterior = ag.VolumeConstraint(lambda t, x: x < 0)
    return ag.Problem(
        claims, np.zeros_like, (0, ceiling), np.inf, None, exterior, exact, drift=premium
    )


def moving_source(speed=0.3, diffusion=0.01):
    """A source on a patch that moves, by Duhamel's integral."""

    def exact(t, x):
        z, w = legendre.leggauss(2000)
        age, weights = t * ((1 + z) / 2) ** 2, t * (1 + z) / 2 * w
        offsets, width = x[:, None] - 0.4 - speed * (t - age), np.sqrt(2 * diffusion * age)
        patch = special.ndtr((offsets + 0.15) / width) - special.ndtr((offsets - 0.15) / width)
        return patch @ (weights * np.exp(-age))

    def forcing(t, x, u):
        return (np.abs(x - 0.4 - speed * t) < 0.15) - u

    return ag.Problem(None, np.zeros_like, (0, 1), 1.0, forcing, exact=exact, diffusion=diffusion)


def shifting_habitat(speed, drift, diffusion):
    """Logistic growth on a patch that moves. Return it, and the same seen from the patch."""

    def growth(x, u):
        return u * (np.where(np.abs(x - 0.4) < 0.15, 1.5, -1.0) - u)

    moving = ag.Problem(
        ag.kernels.gaussian(0.05, 2.0),
        lambda x: np.exp(-((x - 0.45) ** 2) / 0.02),
        (0, 1),
        1.0,
        lambda t, x, u: growth(x - speed * t, u),
        drift=drift,
        diffusion=diffusion,
    )
    frame = {"drift": drift + speed, "domain": (-speed, 1 - speed)}
    return moving, replace(moving, forcing=lambda t, x, u: growth(x, u), **frame)


def carried(initial, flow, decay=lambda t, x: 1.0, **terms):
    """Pure transport: u is the `initial` value at flow(t, x), times a `decay` by the forcing."""

    def exact(t, x):
        return initial(flow(t, x)) * decay(t, x)

    return ag.Problem(None, initial, terms.pop("domain", (-1, 1)), 1.0, exact=exact, **terms)


def block(x):
    return (np.abs(x - 0.1) < AT) * (1 + np.sin(3 * x))


def squeezed_block():
    return carried(block, lambda t, x: x * np.exp(t), drift=lambda t, x: x)


def block_that_leaves():
    return carried(block, lambda t, x: x + 1.2 * t, drift=1.2)


def block_that_turns():
    return carried(block, lambda t, x: x + np.sin(5 * t), drift=lambda t, x: 5 * np.cos(5 * t))


def block_on_a_ring():
    return carried(
        block, lambda t, x: (x - 2.7 * t + 1) % 2 - 1, drift=-2.7, exterior=ag.Periodic()
    )


def ageing():
    """A population by age, with deaths and no births: a jump enters at the wall."""
    return carried(
        lambda x: np.exp(-x) * (x >= 0),
        lambda t, x: x - t,
        lambda t, x: np.exp(t * (t / 2 - x)),
        domain=(0, 20),
        drift=-1.0,
        forcing=lambda t, x, u: -x * u,
        exterior=ag.VolumeConstraint(0.0),
    )


def pulse_at_the_inlet():
    def inlet(t, x):
        return 1.0 * (0.2 < t < 0.45)

    return carried(
        lambda x: 1.0 * ((x > -0.45 * 1.3) & (x < -0.2 * 1.3)),
        lambda t, x: x - 1.3 * t,
        domain=(0, 1),
        drift=-1.3,
        exterior=ag.VolumeConstraint(inlet),
    )


def through_a_sink():
    """A step drifts through a patch in which it decays."""

    def decay(t, x):
        return np.exp(-2 * (x.clip(0, AT) - (x - t).clip(0, AT)))

    def sink(t, x, u):
        return -2 * u * ((x > 0) & (x < AT))

    return carried(lambda x: x < -0.2001, lambda t, x: x - t, decay, drift=-1.0, forcing=sink)


def random_sink(seed):
    """A step that drifts through a moving patch of decay. Odd seeds make edges meet at nodes."""
    numbers = np.random.default_rng(seed).uniform([-1, -1, -0.5, 0.1, -0.6], [1, 1, 0, 0.6, 0.6])
    drift, speed, low, high, front = numbers.round(1) if seed % 2 else numbers

    def initial(x):
        return (x < front) * (1 + 0.3 * np.sin(3 * x)) + 0.2

    def exact(t, x):
        y, relative, start = x - speed * t, (drift + speed) or 1e-7, initial(x + drift * t)
        exposure = ((y + relative * t).clip(low, high) - y.clip(low, high)) / relative
        return start / (1 + 2 * exposure * start)

    def sink(t, x, u):
        return -2 * u**2 * ((x - speed * t > low) & (x - speed * t < high))

    return ag.Problem(None, initial, (-1, 1), 1.0, sink, exact=exact, drift=drift)


def two_phases_without_diffusion(sorption=2.0, release=1.0):
    def exact(t, x):
        z, w = legendre.leggauss(40)
        first, last = (2 * (x - AT)).clip(0, t)[:, None], (2 * x).clip(0, t)[:, None]
        tau, weights = first + (last - first) * (1 + z) / 2, (last - first) / 2 * w
        argument = 2 * np.sqrt(sorption * release * tau * (t - tau)) + 1e-100
        weights = weights * sorption * np.exp(-sorption * tau - release * (t - tau))
        mobile = (weights * 2 * release * tau * special.i1(argument) / argument).sum(axis=1)
        mobile += np.exp(-sorption * t) * ((x > t / 2) & (x < AT + t / 2))
        return np.column_stack([mobile, (weights * special.i0(argument)).sum(axis=1)])

    return replace(two_phases(), diffusion=None, exact=exact, domain=(-0.51, 1.5))


def random_terms(seed):
    """Return a block and a tent under random terms, with their Fourier integral, and a tolerance.

    The terms are constant in y. For an odd seed the problem is posed in x = sinh(y), in which the
    drift, the diffusion and the size of the jumps all vary.
    """
    random = np.random.default_rng(seed)
    drift, mean, decay, height = random.uniform([-2, -0.2, -1, -1], [2, 0.2, 2, 1])
    diffusion, scale, rate, t_end, tol = 10 ** random.uniform(
        [-3, -1.7, -1, -1, -8], [0, -0.6, 1, 0, -3]
    )
    kernel, transform = [
        (ag.kernels.gaussian(scale, rate, mean), lambda k: 1j * k * mean - (k * scale) ** 2 / 2),
        (ag.kernels.laplace(scale, rate), lambda k: -np.log1p((k * scale) ** 2)),
        (
            ag.Kernel(lambda e: rate / scale, (mean, mean + scale)),
            lambda k: 1j * k * mean + np.log(np.expm1(1j * k * scale) / (1j * k * scale)),
        ),
    ][random.integers(3)]

    def initial(y):
        return ((y > -0.2) & (y < AT)) + height * np.maximum(1 - np.abs(y / 0.7), 0)

    def exact(t, y):
        dk = 0.1
        k = dk * np.arange(0.5, np.sqrt(36 / (diffusion * t)) / dk)
        data = (np.exp(0.2j * k) - np.exp(-1j * AT * k)) / (1j * k)
        data += height * 0.7 * np.sinc(0.35 * k / np.pi) ** 2
        symbol = 1j * drift * k - diffusion * k**2 + rate * np.expm1(transform(k)) - decay
        return (np.exp(1j * np.outer(y, k)) @ (data * np.exp(t * symbol))).real * dk / np.pi

    problem = ag.Problem(kernel, initial, (-1, 1), t_end, lambda t, x, u: -decay * u, exact=exact)
    if seed % 2 == 0:
        return replace(problem, drift=drift, diffusion=diffusion), tol
    stretched = replace(
        problem,
        initial=lambda x: initial(np.arcsinh(x)),
        exact=lambda t, x: exact(t, np.arcsinh(x)),
        drift=lambda t, x: drift * np.hypot(1, x) + diffusion * x,
        diffusion=lambda t, x: diffusion * (1 + x**2),
        jump_size=lambda t, x, e: np.sinh(np.arcsinh(x) + e) - x,
    )
    return stretched, tol
