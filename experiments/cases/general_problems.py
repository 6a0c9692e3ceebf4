"""Problems of the general equation in any dimension, each with its exact solution."""

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import adaptgrid as ag

Array = NDArray[np.float64]

#: The rate of the jumps of `bump`.
BUMP_RATE = 2.0

#: Their deviation along each axis.
BUMP_JUMP = 0.1


def rows(x: Array) -> Array:
    """Return points or gradients with a row for each point, also on a line."""
    return x.reshape(len(x), -1)


class Wave:
    """u = sin(k·x + t), manufactured for an equation with every term.

    The drift, the diffusion and the size of a jump vary in t and x with the period 2π, and the
    forcing is nonlinear in u, Z and Γ. With Gaussian jumps and η = sin(Σ e_i), the jump term and Γ
    have closed forms.
    """

    RATE, DEVIATION, T_END = 2.0, 0.3, 1.0

    def __init__(self, dim: int) -> None:
        self.dim, self.k = dim, (-1.0) ** np.arange(dim)

    def problem(self, exterior: ag.WholeSpace | ag.Periodic | ag.KnownSolution) -> ag.Problem:
        line = self.dim == 1
        return ag.Problem(
            kernel=ag.kernels.gaussian(self.DEVIATION, self.RATE, dim=self.dim),
            initial=lambda x: self.u(0.0, x),
            domain=(0, 2 * np.pi) if line else [(0, 2 * np.pi)] * self.dim,
            t_end=self.T_END,
            forcing=self.forcing,
            exterior=exterior,
            exact=self.u,
            drift=lambda t, x: self.drift(t, x).reshape(x.shape),
            diffusion=lambda t, x: self.diffusion(t, x).ravel() if line else self.diffusion(t, x),
            jump_size=lambda t, x, e: (self.stretch(t, x) * e.T).T,
            inputs=[ag.Gradient(), ag.JumpIntegral(lambda e: np.sin(rows(e).sum(axis=1)))],
        )

    def u(self, t: float, x: Array) -> Array:
        return np.sin(rows(x) @ self.k + t)

    def gradient(self, t: float, x: Array) -> Array:
        return np.outer(np.cos(rows(x) @ self.k + t), self.k)

    def z(self, t: float, x: Array, gradient: Array) -> Array:
        """Return σᵀ∇u."""
        return np.asarray(np.einsum("nij,ni->nj", self.sigma(t, x), rows(gradient)))

    def errors(self, solution: ag.Solution) -> tuple[float, float]:
        """Return the largest errors of u and of Z at the end, over 1,000 random points."""
        t, x = self.T_END, np.random.default_rng(0).uniform(0, 2 * np.pi, (1000, self.dim))
        x = x[:, 0] if self.dim == 1 else x
        slope_error = rows(solution.gradient(x)) - self.gradient(t, x)
        return np.abs(solution(x) - self.u(t, x)).max(), np.abs(self.z(t, x, slope_error)).max()

    def drift(self, t: float, x: Array) -> Array:
        return 0.5 * np.cos(rows(x)[:, ::-1] - t)

    def sigma(self, t: float, x: Array) -> Array:
        correlated = np.eye(self.dim) + 0.5 * np.eye(self.dim, k=-1)
        return (0.5 + 0.15 * np.sin(rows(x) + t))[:, :, None] * correlated

    def diffusion(self, t: float, x: Array) -> Array:
        sigma = self.sigma(t, x)
        return np.asarray(sigma @ sigma.swapaxes(1, 2) / 2)

    def stretch(self, t: float, x: Array) -> Array:
        """Return β / e."""
        return 1 + 0.3 * np.cos(rows(x)[:, 0] + t)

    def forcing(self, t: float, x: Array, u: Array, gradient: Array, gamma: Array) -> Array:
        def nonlinear(u: Array, gradient: Array, gamma: Array) -> Array:
            return np.asarray(0.5 * u * self.z(t, x, gradient).sum(axis=1) + np.sin(u + gamma))

        def mean_cosine(k: Array) -> Array:
            return np.asarray(np.exp(-(self.DEVIATION**2) * (k**2).sum(axis=1) / 2))

        wave, slope = self.u(t, x), self.gradient(t, x)
        rise, stretched = slope[:, 0], np.outer(self.stretch(t, x), self.k)
        generator = (self.drift(t, x) * slope).sum(axis=1)
        generator -= wave * (self.diffusion(t, x) @ self.k @ self.k)
        generator += wave * self.RATE * (mean_cosine(stretched) - 1)
        true_gamma = (
            rise * self.RATE * (mean_cosine(stretched - 1) - mean_cosine(stretched + 1)) / 2
        )
        source = rise - generator - nonlinear(wave, slope, true_gamma)
        return np.asarray(source + nonlinear(u, gradient, gamma))


def bump(dim: int, width: float = 0.5) -> ag.Problem:
    """Return a Gaussian bump under a drift, Gaussian jumps and a diffusion of correlation ½."""
    drift = 0.2 * (-1.0) ** np.arange(dim)
    diffusion = 0.01 * (np.eye(dim) + 1)

    def exact(t: float, x: Array) -> Array:
        y, total = x + t * drift - 0.45, np.zeros(len(x))
        for jumps in range(20 if t else 1):
            covariance = (width**2 + jumps * BUMP_JUMP**2) * np.eye(dim) + 2 * t * diffusion
            height = stats.poisson.pmf(jumps, BUMP_RATE * t) / np.sqrt(np.linalg.det(covariance))
            total += height * np.exp(-(y @ np.linalg.inv(covariance) * y).sum(axis=1) / 2)
        return np.asarray(width**dim * total)

    return ag.Problem(
        kernel=ag.kernels.gaussian(BUMP_JUMP, BUMP_RATE, dim=dim),
        initial=lambda x: np.exp(-np.einsum("nk,nk->n", x - 0.45, x - 0.45) / (2 * width**2)),
        domain=[(0, 1)] * dim,
        t_end=0.5,
        exact=exact,
        drift=drift,
        diffusion=diffusion,
    )


def basket(dim: int, digital: bool = False) -> ag.Problem:
    """Return a put on the geometric mean of correlated assets that jump, in their logarithms."""
    drift, diffusion, interest = 0.03, 0.006 + 0.014 * np.eye(dim), 0.05
    jump_mean, jump_deviation, counts = -0.05, 0.2, np.arange(25)

    def payoff(x: Array) -> Array:
        mean = x.mean(axis=1)
        return np.asarray(mean < 0 if digital else np.maximum(1 - np.exp(mean), 0), dtype=float)

    def exact(t: float, x: Array) -> Array:
        mean = x.mean(axis=1, keepdims=True) + drift * t + jump_mean * counts
        deviation = np.sqrt(2 * t * diffusion.mean() + counts * jump_deviation**2 / dim)
        prices = special.ndtr(-mean / deviation)
        if not digital:
            prices -= np.exp(mean + deviation**2 / 2) * special.ndtr(-mean / deviation - deviation)
        return np.asarray(np.exp(-interest * t) * prices @ stats.poisson.pmf(counts, t))

    return ag.Problem(
        kernel=ag.kernels.gaussian(jump_deviation, 1.0, [jump_mean] * dim, dim=dim),
        initial=payoff,
        domain=[(-0.2, 0.2)] * dim,
        t_end=1.0,
        forcing=lambda t, x, u: -interest * u,
        exact=exact,
        drift=[drift] * dim,
        diffusion=diffusion,
    )


def cole_hopf(dim: int, width: float = 0.4, delta: float = 0.05) -> ag.Problem:
    """Return u_t = δΔu + δ‖∇u‖², solved by the logarithm of a solution of the heat equation."""

    def exact(t: float, x: Array) -> Array:
        variance = width**2 + 2 * delta * t
        heat = np.exp(-((x - 0.45) ** 2).sum(axis=1) / (2 * variance))
        return np.asarray(np.log1p(2 * (width**2 / variance) ** (dim / 2) * heat))

    return ag.Problem(
        kernel=None,
        initial=lambda x: exact(0.0, x),
        domain=[(0, 1)] * dim,
        t_end=0.5,
        forcing=lambda t, x, u, gradient: delta * (gradient**2).sum(axis=1),
        exact=exact,
        diffusion=delta,
        inputs=[ag.Gradient()],
    )
