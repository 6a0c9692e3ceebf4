"""Where paths from the domain are at each time, which is where a spectral axis puts its nodes.

u at a kept time t_k depends on u(t) where paths from the domain are after τ = t_k − t. Along each
axis their law is taken as a uniform one on an interval, which the mean velocity carries, plus a
centred step with the variance of the diffusion and the jumps.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import Parts
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.sparse_grid.grid.leja import AxisLaw
from adaptgrid.survey.transport import gradient_jacobian

# The points of the domain that are followed, besides two opposite corners.
_POINTS = 32

# The Euler steps in which they are. Nodes need only lie near the paths, so first order will do.
_STEPS = 16

# The jumps with which the moments of a `jump_size` are sampled, to about a tenth.
_MARKS = 128


@dataclass(frozen=True, eq=False)
class Frame:
    """The law of paths after each of `durations`, by axis. Tables have shape (durations, d).

    Attributes:
        kept: The times at which u is wanted in the domain. The last is the end time.
        lows: The lower ends of the intervals.
        highs: Their upper ends.
        variances: Of the diffusion.
        jump_variances: Of all the jumps so far.
        rate: Of the jumps.
    """

    kept: FloatArray
    durations: FloatArray
    lows: FloatArray
    highs: FloatArray
    variances: FloatArray
    jump_variances: FloatArray
    rate: float

    @classmethod
    def of(cls, model: Model, kept: FloatArray) -> "Frame":
        """Return the widest laws over the components of a system."""
        alike = all(term.component is None for term in model.terms)
        tables = np.array([_follow(model, k) for k in range(1 if alike else model.components)])
        rate = model.jump_rate + sum(measure.norm for measure in model.convolution_measures)
        durations = np.linspace(0.0, model.t_end, tables.shape[2])
        lows, (highs, variances, of_jumps) = tables[:, 0].min(axis=0), tables[:, 1:].max(axis=0)
        return cls(kept, durations, lows, highs, variances, of_jumps, rate)

    def laws(self, start: float, end: float, sign: float = 1.0) -> tuple[AxisLaw, ...]:
        """Return laws that cover the paths throughout a step, for all the kept times to come."""
        longest = self.kept[-1] - start
        shortest = max(self.kept[np.searchsorted(self.kept, start, side="right")] - end, 0.0)
        spans = np.append(self.durations.clip(shortest, longest), longest)
        lows, highs, variances, jump_variances = (
            self._at(table, spans)
            for table in (self.lows, self.highs, self.variances, self.jump_variances)
        )
        jumps = self.rate * longest
        columns = lows.min(axis=0), highs.max(axis=0), variances.max(axis=0), jump_variances[-1]
        return tuple(
            AxisLaw(low, high, variance, jumps if spread else 0.0, spread and spread / jumps, sign)
            for low, high, variance, spread in np.transpose(columns).tolist()
        )

    def crossing_time(self, t: float) -> float:
        """Return the time in which the paths move by their own deviation, along any axis."""
        ends, h = np.array([self.lows, self.highs]), self.durations[1]
        speeds = np.abs(np.diff(ends, axis=1)).max(axis=(0, 1)) / h
        deviations = [law.deviation for law in self.laws(t, t)]
        return float(1 / max((speeds / deviations).max(), 1e-300))

    def _at(self, table: FloatArray, spans: FloatArray) -> FloatArray:
        places = spans / self.durations[1]
        rows = np.minimum(places.astype(int), len(table) - 2)
        return np.asarray(table[rows] + (places - rows)[:, None] * (table[rows + 1] - table[rows]))


def _follow(model: Model, component: int) -> FloatArray:
    """Return the four tables of a `Frame` for one component, in shape (4, durations, d).

    The variances obey v' = 2 a v + c, where a is the rate at which the interval stretches.
    """
    terms = [term for term in model.terms if term.component in (None, component)]
    steps = 1 if all(term.constant for term in terms) else _STEPS
    x, h = np.vstack([model.box.T, scattered(model.box, _POINTS)]), model.t_end / steps
    carried, variances = _velocity_of_forcing(model, x, component), np.zeros((2, model.dim))
    rows = [[*model.box.T, *variances]]
    for t in model.t_end - h * (np.arange(steps) + 0.5):
        velocity, growth = np.tile(carried, (len(x), 1)), np.zeros((2, model.dim))
        for measure in model.convolution_measures:
            growth[1] += _moments(measure.parts)[1]
        for term in terms:
            if isinstance(term, Drift):
                velocity += term(t, x)
            elif isinstance(term, Diffusion):
                growth[0] += 2 * np.einsum("nkk->k", term(t, x)) / len(x)
            elif isinstance(term, Jumps):
                mean, square = _jump_moments(term, t, x)
                velocity, growth[1] = velocity + mean, growth[1] + square
        widths, x = np.ptp(x, axis=0), x + h * velocity
        stretch = 1.0 if steps == 1 else np.ptp(x, axis=0) / widths
        variances = variances * stretch**2 + h * growth
        rows.append([x.min(axis=0), x.max(axis=0), *variances])
    return np.array(rows).swapaxes(0, 1)


def _velocity_of_forcing(model: Model, x: FloatArray, component: int) -> FloatArray:
    """Return the mean of ∂g/∂(∇u) at u0 and ∇u = 0, which carries u as a drift does."""
    if not (model.forcing and any(isinstance(entry, Gradient) for entry in model.inputs)):
        return np.zeros(model.dim)
    u, inputs = model.initial(x), np.zeros((len(x), model.input_columns))
    by_slope = gradient_jacobian(model, model.t_end / np.pi, x, u, inputs)[:, component]
    own = by_slope.reshape(len(x), -1, model.dim)[:, component]
    return np.asarray(np.where(np.isfinite(own), own, 0.0).mean(axis=0))


def _jump_moments(term: Jumps, t: float, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ∫ β γ de at each point, and the mean over the points of ∫ β² γ de, by axis."""
    parts = measure_of(term.kernel).parts
    if term.size is None:
        return _moments(parts)
    mean, square, random = np.zeros(x.shape), np.zeros(x.shape[1]), np.random.default_rng(0)
    for rate, law in parts:
        sizes = term.sizes(t, x, law.sample(_MARKS, random))
        mean, square = mean + rate * sizes.mean(axis=1), square + rate * (sizes**2).mean((0, 1))
    return mean, square


def _moments(parts: Parts) -> tuple[FloatArray, FloatArray]:
    """Return ∫ e |γ| de and ∫ e² |γ| de, by axis."""
    total = 0.0
    for rate, law in parts:
        rules = map(law.marginal, range(law.dim))
        total += abs(rate) * np.array([[p @ e, p @ e**2] for e, p in rules])
    mean, square = np.transpose(total)
    return mean, square
