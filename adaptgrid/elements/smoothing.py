"""What the generator erases of an error before u is wanted, and what a mesh may therefore skip.

A wave of length 2πℓ decays at the rate μ(ℓ) = D / ℓ² − Re ψ(1 / ℓ), for the symbol ψ of the jumps
of infinite rate. Galerkin's error on a panel of width w is orthogonal to polynomials, so it enters
that wave with a power of w / ℓ. At the next kept time t_k it counts by

    max over ℓ of (w / ℓ)^p exp(−μ(ℓ) (t_k − t)).

A nonlinear forcing lowers p, since it turns the shape of an error into mass. Without such weights,
rough data would have to be resolved on every scale at every early time.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import SAME_TIME, BoolArray, FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.survey.transport import gradient_jacobian

#: Errors are divided by their shares, so none is smaller than this.
LEAST_SHARE = 1e-50

#: The least ℓ that a panel holds beside its end, over its width.
FINEST_WAVE = 1 / 8

# The points at which the diffusion and the forcing are sampled.
_SAMPLES = 64

# The time of those samples, as a share of the run: no round one.
_TIME_SHARE = 1 / np.pi

# μ is tabulated at ℓ = 2^k widths of the domain, from this k, which is past the longest margin,
_LONGEST_OCTAVE = 60

# or from this one in a bounded domain, whose slowest modes may not decay,
_BOUNDED_OCTAVE = -3

# down to this one, which is the round-off in x.
_SHORTEST_OCTAVE = -51

# The power p under a linear forcing.
_ORTHOGONAL_POWER = 5

# A layer that is not resolved below the spacing δ leaves this times (δ / √(Dt))³ of the change that
# the curvature of the forcing makes in the time t, as measured.
_LAYER_ERROR = 2e-4

# In a layer w = √(D · age) and ℓ = √(D · span), so an error counts by (age / span)^(p / 2). This
# is p / 2 under a linear forcing.
_LINEAR_POWER = 3.0

# Under a nonlinear one, an error is of the order of the layer's width times its age.
_NONLINEAR_POWER = 1.5

# Under one of the gradient, it is of the order of the age.
_GRADIENT_POWER = 1.0


def coefficients(
    model: Model, kind: type[Drift | Diffusion], component: int | None, t: float, x: FloatArray
) -> FloatArray:
    """Return the whole drift (n, d) or diffusion (n, d, d) of a component.

    Where u is given they need not be defined, and are those of the nearest place in the domain.
    """
    x = model.boundary.clipped(x)
    total = np.zeros(x.shape if kind is Drift else (*x.shape, model.dim))
    for term in model.terms:
        if isinstance(term, kind) and term.component in (None, component):
            total += term(t, x)
    return total


def heat_surplus(widths: FloatArray, terms: int) -> FloatArray:
    """Return about the surplus of a unit step after the time t, for widths in units of √(Dt)."""
    ratios = np.minimum(widths / (4 * math.sqrt(2)), terms)
    return np.asarray(ratios ** (terms - 1) / math.sqrt(math.factorial(terms - 1)))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The largest derivatives of the forcing that samples show.

    Attributes:
        rate: |∂g/∂u|.
        curvature: |u ∂²g/∂u²|.
        speeds: |∂g/∂∇u|, by the gradient of each component.
    """

    rate: float
    curvature: float
    speeds: FloatArray

    @property
    def speed(self) -> float:
        return float(self.speeds.max())


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The damping of errors in one problem.

    Attributes:
        kept: The times after 0 at which u is wanted.
        starts: The times at which layers may be born: 0, and when the data change abruptly.
        size: A typical |u|.
        affine: Whether the forcing is affine.
        times: Between those the terms are about linear in t.
    """

    model: Model
    kept: FloatArray
    starts: FloatArray
    size: float
    affine: bool
    times: FloatArray

    def diffusivities(self, t: float, x: FloatArray) -> FloatArray:
        """Return the diffusion along each axis at fixed other coordinates, in shape (n, q, d)."""
        model, least = self.model, []
        constant = all(term.constant for term in model.terms if isinstance(term, Diffusion))
        for component in range(model.components):
            matrices = coefficients(model, Diffusion, component, t, x[:1] if constant else x)
            values, vectors = np.linalg.eigh(matrices)
            least.append(1 / (vectors**2 / values.clip(1e-100)[:, None]).sum(axis=2))
        return np.broadcast_to(np.stack(least, axis=1), (len(x), model.components, model.dim))

    @cached_property
    def typical(self) -> FloatArray:
        """Shape (q, d): the median of `diffusivities` in the domain."""
        x = scattered(self.model.box, _SAMPLES)
        return np.asarray(np.median(self.diffusivities(_TIME_SHARE * self.kept[-1], x), axis=0))

    def span(self, t: float) -> tuple[float, float]:
        """Return the birth of the layers of time t, and for how long they are smoothed."""
        t *= 1 - SAME_TIME
        start = self.starts[np.searchsorted(self.starts, t, side="right") - 1]
        horizon = self.kept[np.searchsorted(self.kept, t)] - start
        return float(start), self.memory(self.typical.max(), horizon)

    def memory(self, diffusion: float, horizon: float) -> float:
        """Return for how much of the `horizon` a layer is smoothed, before g takes over."""
        rate, speed = max(self.forcing.rate, self._stretching), self.forcing.speed
        return float(min(horizon, 1 / (rate + 1e-100), diffusion / (speed**2 + 1e-100)))

    def age(self, t: float) -> float:
        """Return the age of the layers as a share of that span, up to 1."""
        start, duration = self.span(t)
        return min((t * (1 + SAME_TIME) - start) / duration, 1.0)

    @property
    def power(self) -> float:
        curvature, speed = self.forcing.curvature, self.forcing.speed
        return _GRADIENT_POWER if speed else _NONLINEAR_POWER if curvature else _LINEAR_POWER

    def width(self, t: float, tol: float, terms: int) -> float:
        """Return the panel that is narrow enough for rough data, in units of √(D · span)."""
        share = min(tol / self.size, 1.0)
        linear = (share / heat_surplus(np.ones(1), terms)[0]) ** (1 / (terms - 1))
        curvature, speed, duration = self.forcing.curvature, self.forcing.speed, self.span(t)[1]
        change = curvature * duration + speed * math.sqrt(duration / (self.typical.max() + 1e-100))
        spacing = (share / (_LAYER_ERROR * change + 1e-100)) ** (1 / min(2 * self.power, 3))
        return float(min(linear, terms * spacing))

    @cached_property
    def lengths(self) -> FloatArray:
        """The values of ℓ, from the longest down."""
        first = _LONGEST_OCTAVE if self.model.boundary.open.any() else _BOUNDED_OCTAVE
        width = float(np.diff(self.model.box).max())
        return width * 2.0 ** np.arange(first, _SHORTEST_OCTAVE - 1, -1)

    def damping(self, diffusion: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return μ by point and length, for D of shape (n, q), and which components are damped.

        μ is the least of those components.
        """
        rates = diffusion.T[:, :, None] / self.lengths**2 + self._jump_damping[:, None]
        damped = np.asarray(rates.any(axis=(1, 2)))
        return rates[damped if damped.any() else ~damped].min(axis=0), damped

    def entering(self, widths: FloatArray, age: float, damped: BoolArray) -> FloatArray:
        """Return (w / ℓ)^p by panel and length, for errors in a layer of that `age`."""
        ratios = widths[:, None] / self.lengths
        shares = np.minimum(FINEST_WAVE * ratios, 1.0) ** _ORTHOGONAL_POWER
        if self.affine and damped.all() and not self.forcing.speed:
            return np.asarray(shares)
        # The forcing turns the error into mass, which an undamped component keeps.
        reacted = min(self.reaction_rate * max(age, 1e-300), 1.0)
        mass = np.minimum(ratios, 1.0) * (np.minimum(ratios, reacted) if damped.all() else reacted)
        return np.asarray(np.maximum(shares, mass))

    def surviving(self, rates: FloatArray, start: float, t: float, growth: float) -> FloatArray:
        """Return exp(−μ (t_k − t)) for the `rates` μ, where t_k is the first kept after `start`.

        `growth` is the rate of an unstable forcing, which sustains what outlives its time scale.
        """
        kept = self.kept[np.searchsorted(self.kept[:-1], start, side="right")]
        later = min(max(kept - t, 0.0), 1 / max(growth, self._stretching, 1e-300))
        shares = np.exp(-later * self._persistence(t, t + later) * rates)
        shares[:, 0] = 1.0  # The longest length stands for all longer ones.
        return shares

    @property
    def reaction_rate(self) -> float:
        """The rate at which the forcing turns one shape of u into another."""
        return np.inf if self.model.inputs else self.forcing.rate

    @cached_property
    def forcing(self) -> Sensitivity:
        model, t = self.model, _TIME_SHARE * self.kept[-1]
        speeds = np.zeros(model.components)
        if not model.forcing:
            return Sensitivity(0.0, 0.0, speeds)
        x = scattered(model.box, _SAMPLES)
        x = x[model.contains(x)] if model.contains(x).any() else x
        inputs = np.full((len(x), model.input_columns), self.size / np.ptp(model.box))
        step = self.size / np.pi
        levels = model.initial(x) + step * np.arange(3)[:, None, None]
        g = np.array([model.sources(t, x, u, 1.0, inputs) for u in levels])
        bend = float(np.abs(np.diff(g, 2, axis=0)).max())
        jacobians = [model.jacobian(t, x, levels[k], g[k], inputs) for k in (0, 1)]
        if any(isinstance(entry, Gradient) for entry in model.inputs):
            by_gradient = [gradient_jacobian(model, t, x, u, inputs) for u in levels[:2]]
            speeds = np.abs(by_gradient).max(axis=(0, 1, 2)).reshape(len(speeds), -1).max(axis=1)
        curvature = 0.0 if self.affine else self.size * bend / step**2
        return Sensitivity(float(np.abs(jacobians).sum(axis=3).max()), curvature, speeds)

    @cached_property
    def _stretching(self) -> float:
        """The rate −∂b/∂x at which a drift lengthens waves, and so ends their damping."""
        model, rate, t = self.model, 0.0, _TIME_SHARE * self.kept[-1]
        x = scattered(model.box, _SAMPLES)
        for term in model.terms:
            if isinstance(term, Drift) and not term.constant:
                # The slope of the line of least squares, which a ripple or a jump hardly moves.
                b, offsets = term(t, x), x - x.mean(axis=0)
                rate = max(rate, float((-(b * offsets).sum(0) / (offsets**2).sum(0)).max()))
        return rate

    def _persistence(self, t: float, end: float) -> float:
        """Return the mean diffusion from t to `end`, as a share of that at t, where it is least."""
        if (course := self._diffusion_course) is None or end <= t:
            return 1.0
        times = self.times
        spans = np.diff(times.clip(t, end))
        mean = spans @ np.minimum(course[:-1], course[1:]) / (end - t)
        now = min(int(np.searchsorted(times, t)), len(times) - 1)
        present = course[max(now - 1, 0) : now + 1].max(axis=0)
        return float((mean[present > 0] / present[present > 0]).min(initial=1.0))

    @cached_property
    def _diffusion_course(self) -> FloatArray | None:
        """The traces of the diffusions that depend on t, by time and by term and point."""
        x = scattered(self.model.box, _SAMPLES)
        terms = [d for d in self.model.terms if isinstance(d, Diffusion) and not d.steady]
        rows = [[np.einsum("nii->n", term(t, x)) for term in terms] for t in self.times.tolist()]
        return np.reshape(rows, (len(rows), -1)) if terms else None

    @cached_property
    def _jump_damping(self) -> FloatArray:
        """Shape (q, lengths): the least −Re ψ along any axis, at each length or a shorter one."""
        model, waves = self.model, 1 / self.lengths[::-1, None]
        rates = np.zeros((model.components, len(waves)))
        for term in model.terms:
            if isinstance(term, Jumps) and (singular := measure_of(term.kernel).singular):
                least = np.min([-singular.symbol(waves * e).real for e in np.eye(model.dim)], 0)
                own = slice(None) if term.component is None else term.component
                rates[own] += np.minimum.accumulate(least)[::-1]
        return rates
