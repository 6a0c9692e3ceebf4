"""Problems with a condition of its own on each side, and their exact solutions."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from scipy import special

import adaptgrid as ag


def column(speed: float, dispersion: float, t: float, x: Any) -> Any:
    """Return the concentration on the half-line, for an inlet of concentration 1 from t = 0."""
    if t <= 0:
        return np.zeros_like(x)
    behind, ahead = ((x + sign * speed * t) / (2 * np.sqrt(dispersion * t)) for sign in (-1, 1))
    peclet = speed**2 * t / dispersion
    tail = (1 + speed * x / dispersion + peclet) * special.erfcx(ahead) / 2
    return special.erfc(behind) / 2 + np.exp(-(behind**2)) * (np.sqrt(peclet / np.pi) - tail)


def pulse_in_a_column(
    speed: float, dispersion: float, start: float, stop: float, t_end: float
) -> ag.Problem:
    """Return the column (0, 1) whose inlet carries the concentration 1 between two times."""
    inlet = ag.Robin(speed, dispersion, lambda t, x: speed * (start <= t < stop))
    return ag.Problem(
        None,
        np.zeros_like,
        (0, 1),
        t_end,
        exterior=ag.Sides(inlet, ag.WholeSpace()),
        exact=lambda t, x: (
            column(speed, dispersion, t - start, x) - column(speed, dispersion, t - stop, x)
        ),
        drift=-speed,
        diffusion=dispersion,
    )


def down_and_out_call(barrier: float, volatility: float, rate: float, t_end: float) -> ag.Problem:
    """Return the call of strike 1 that ends at a lower `barrier`, by the method of images."""

    def call(t: float, s: Any) -> Any:
        spread = volatility * np.sqrt(t)
        d = (np.log(s) + rate * t) / spread + spread / 2
        return s * special.ndtr(d) - np.exp(-rate * t) * special.ndtr(d - spread)

    power = 2 * rate / volatility**2 - 1
    return ag.Problem(
        None,
        lambda s: np.maximum(s - 1, 0),
        (barrier, 2),
        t_end,
        lambda t, s, u: -rate * u,
        ag.Sides(ag.VolumeConstraint(0.0), ag.WholeSpace()),
        lambda t, s: call(t, s) - (barrier / s) ** power * call(t, barrier**2 / s),
        drift=lambda t, s: rate * s,
        diffusion=lambda t, s: (volatility * s) ** 2 / 2,
    )


@dataclass(frozen=True)
class Wave:
    """u = 1 + exp(−t) Π cos(k_j x_j + p_j) on the unit box, kept exact by a source.

    Attributes:
        sides: A letter for each: Whole space, Values, No flux, Periodic, Robin, or Dirichlet as a
            Robin condition.
        speed: b_j = speed · sin(π x_j) on an axis with no flux, or else speed · (2 + sin 2π x_j).
        dispersion: D_jj = dispersion · (2 + cos 2π x_j).
        correlation: D_ij = correlation · dispersion, which suits no side without flux.
        rate: Of Gaussian jumps with that `mean` and `deviation` along each axis.
    """

    sides: str
    form: Literal["backward", "forward"] = "backward"
    speed: float = 0.2
    dispersion: float = 0.02
    correlation: float = 0.0
    rate: float = 2.0
    mean: float = 0.1
    deviation: float = 0.15

    @property
    def pairs(self) -> list[str]:
        return [self.sides[k : k + 2] for k in range(0, len(self.sides), 2)]

    def problem(self, t_end: float = 0.3) -> ag.Problem:
        dim = len(self.pairs)
        kernel = None
        if self.rate:
            mean = self.mean if dim == 1 else [self.mean] * dim
            kernel = ag.kernels.gaussian(self.deviation, self.rate, dim=dim, mean=mean)
        return ag.Problem(
            kernel,
            lambda x: self.exact(0.0, x),
            [(0, 1)] * dim,
            t_end,
            lambda t, x, u: self.source(t, _rows(x)),
            ag.Sides(*map(self._side, range(2 * dim))),
            self.exact,
            drift=(lambda t, x: self.drift(_rows(x))[0].reshape(x.shape)) if self.speed else None,
            diffusion=(lambda t, x: self.diffusion(_rows(x))[0]) if self.dispersion else None,
            form=self.form,
        )

    def exact(self, t: float, x: Any) -> Any:
        return 1 + self.derivative(t, _rows(x))

    def derivative(self, t: float, x: Any, *axes: int) -> Any:
        """Return that of u − 1 along the `axes`."""
        (k, phase), orders = (
            _waves(self.sides),
            np.bincount(np.array(axes, int), minlength=x.shape[1]),
        )
        return np.exp(-t) * (k**orders * np.cos(k * x + phase + orders * np.pi / 2)).prod(axis=1)

    def drift(self, x: Any) -> tuple[Any, Any]:
        """Return b and ∂b_j/∂x_j."""
        closed = np.array(["N" in pair for pair in self.pairs])
        k = np.where(closed, np.pi, 2 * np.pi)
        return self.speed * (2 * ~closed + np.sin(k * x)), self.speed * k * np.cos(k * x)

    def diffusion(self, x: Any) -> tuple[Any, Any]:
        """Return D and ∂D_jj/∂x_j."""
        identity, own = np.eye(x.shape[1]), 2 + np.cos(2 * np.pi * x)
        matrices = own[:, :, None] * identity + self.correlation * (1 - identity)
        return self.dispersion * matrices, -2 * np.pi * self.dispersion * np.sin(2 * np.pi * x)

    def source(self, t: float, x: Any) -> Any:
        wave, forward = self.derivative(t, x), self.form == "forward"
        (b, b_slopes), (d, d_slopes) = self.drift(x), self.diffusion(x)
        gradient = np.column_stack([self.derivative(t, x, j) for j in range(x.shape[1])])
        rates = sum(d[:, i, j] * self.derivative(t, x, i, j) for i, j in np.ndindex(d.shape[1:]))
        rates += (((d_slopes - b) if forward else b) * gradient).sum(axis=1)
        rates -= forward * b_slopes.sum(axis=1) * (1 + wave)
        mean, (k, phase) = -self.mean if forward else self.mean, _waves(self.sides)
        found = self._landing(x, mean, 0, 0) + np.exp(-t) * self._landing(x, mean, k, phase)
        rates += self.rate * (found - self._landing(x, self.mean, 0, 0) * (1 + wave))
        return -wave - rates

    def _landing(self, x: Any, mean: float, k: Any, phase: Any) -> Any:
        """Return the mean of Π cos(k y + phase) at y = x + e, with 0 beyond a closed side."""
        s, closed = self.deviation, np.array([[c in "NRD" for c in pair] for pair in self.pairs])
        z = x + mean + 1j * k * s**2
        beyond = closed[:, 0] * special.ndtr(-z / s) + closed[:, 1] * special.ndtr((z - 1) / s)
        free = np.exp(1j * (k * (x + mean) + phase) - (k * s) ** 2 / 2)
        return (free * (1 - beyond)).real.prod(axis=1)

    def _side(self, index: int) -> Any:
        letter, (axis, side) = self.sides[index], divmod(index, 2)
        if letter not in "RD":
            plain = {"W": ag.WholeSpace(), "N": ag.NoFlux(), "P": ag.Periodic()}
            return plain.get(letter) or ag.VolumeConstraint(self.exact)
        b, (k, phase) = 0.3 * (letter == "R"), _waves(self.sides)

        def a(t: float, x: Any) -> Any:
            return 2 + np.sin(2 * np.pi * _rows(x).sum(axis=1))

        def g(t: float, x: Any) -> Any:
            angles = k * _rows(x) + phase
            wave = np.exp(-t) * np.cos(angles).prod(axis=1)
            slope = (1 - 2 * side) * k[axis] * np.tan(angles[:, axis]) * wave
            return a(t, x) * (1 + wave) + b * slope

        return ag.Robin(a, b, g)


@cache
def _waves(sides: str) -> tuple[Any, Any]:
    """Return k and p for each axis. u is flat on a side with no flux."""
    flat = np.isin(list(sides), ["P", "N"]).reshape(-1, 2).any(axis=1)
    return np.where(flat, 2 * np.pi, 3.0), np.where(flat, 0.0, 0.4)


def _rows(x: Any) -> Any:
    return x.reshape(len(x), -1)


def layered(
    edges: Any, speeds: Any, dispersions: Any, ends: Any, initial: float, t: float, x: Any
) -> Any:
    """Return u of u_t = −(v u − D u′)′, with v and D constant between the `edges`.

    In each layer the Laplace transform is a sum of two exponentials, and Talbot's contour inverts
    it. `ends` holds (a, b, g) of a u + b ∂u/∂n = g on both sides, and `initial` is a number.
    """
    v, d, count = np.asarray(speeds, float), np.asarray(dispersions, float), len(speeds)
    anchors = np.column_stack([edges[1:], edges[:-1]])  # Each exponential decays from its own.
    layer = np.searchsorted(edges[1:-1], x)

    def transform(s: complex) -> Any:
        roots = (v[:, None] + np.sqrt(v**2 + 4 * d * s)[:, None] * [1, -1]) / (2 * d[:, None])

        def row(k: int, place: float, a: float, b: float) -> Any:
            """Return the weights of a u + b u′ in layer k."""
            weights = np.zeros((count, 2), complex)
            weights[k] = (a + b * roots[k]) * np.exp(roots[k] * (place - anchors[k]))
            return weights.ravel()

        (a, b, g), (p, q, r) = ends
        rows = [row(0, edges[0], a, -b), row(-1, edges[-1], p, q)]
        sides = [g - a * initial, r - p * initial]
        for k, place in enumerate(edges[1:-1]):
            rows.append(row(k, place, 1, 0) - row(k + 1, place, 1, 0))
            rows.append(row(k, place, v[k], -d[k]) - row(k + 1, place, v[k + 1], -d[k + 1]))
            sides += [0.0, (v[k + 1] - v[k]) * initial]
        factors = np.linalg.solve(rows, np.array(sides) / s).reshape(count, 2)
        return (factors[layer] * np.exp(roots[layer] * (x[:, None] - anchors[layer]))).sum(axis=1)

    nodes = 32
    angles, radius = np.pi * np.arange(1, nodes) / nodes, 0.4 * nodes / t
    cotangents = 1 / np.tan(angles)
    contour = radius * np.append(1.0, angles * (cotangents + 1j))
    weights = np.append(0.5, 1 + 1j * (angles * (1 + cotangents**2) - cotangents))
    terms = (w * np.exp(s * t) * transform(s) for s, w in zip(contour, weights, strict=True))
    return initial + radius / nodes * sum(terms).real


def layers(
    edges: Any, speeds: Any, dispersions: Any, ends: Any, initial: float, t_end: float
) -> ag.Problem:
    """Return that problem. An end that is None lets no flux through."""

    def by_layer(values: Any) -> Any:
        return lambda t, x: np.take(values, np.searchsorted(edges[1:-1], x))

    closed = (speeds[0], dispersions[0], 0.0), (-speeds[-1], dispersions[-1], 0.0)
    conditions = [end or wall for end, wall in zip(ends, closed, strict=True)]
    return ag.Problem(
        None,
        lambda x: np.full(len(x), initial),
        (edges[0], edges[-1]),
        t_end,
        exterior=ag.Sides(*(ag.Robin(*end) if end else ag.NoFlux() for end in ends)),
        exact=lambda t, x: layered(edges, speeds, dispersions, conditions, initial, t, x),
        drift=by_layer(speeds),
        diffusion=by_layer(dispersions),
        form="forward",
    )
