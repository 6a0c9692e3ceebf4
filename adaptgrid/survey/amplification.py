"""How much the forcing amplifies an error before the end, from its linearisation at each node."""

from dataclasses import dataclass, field, replace

import numpy as np

from adaptgrid.numerics.callbacks import is_unread
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.problem.terms import Diffusion, LevyTriplet

# A larger factor would ask for errors below the smallest values that a front's tail needs.
_MAX_FACTOR = 1e30

# The forcing accumulates for at most this many of its fastest relaxation times.
_RELAXATION_TIMES = 100

# An error grows at most this many times more than u's own distance from the unstable state. What
# this leaves out shows in the difference between two runs.
_SATURATION_MARGIN = 5

# The multiples of that distance at which the forcing is sampled, up to past the largest factor.
_MULTIPLES = 4.0 ** np.arange(50)

# They are those of the node that gets farthest under at most this growth. With no bound it would be
# an undershoot beside a front, where g = u (1 − u) grows the fastest and never saturates.
_LEADING_FACTOR = 100.0

# u is about to blow up if ∂g/∂u exceeds g / u by this factor at its peak: growth is superlinear.
_SUPERLINEAR = 1.1

# Near a blow-up the tolerance is relaxed by (growth rate · remaining time / this)^1.5, which keeps
# the relative error steady.
_BLOW_UP_TIMES = 10

# That ratio counts up to this, so that the tolerance stays finite.
_MAX_RELAXATION = 1e6

# The factors are then capped at this, so that the steps get there.
_BLOW_UP_FACTOR = 200

# Before a run the forcing is linearised at so many points.
_POINTS = 256

# And at these shares of the end time. A run that meets a faster growth has to allow for it.
_TIME_SHARES = (0.01, 1 / np.pi, 0.7, 0.99)

# The steepnesses that a front may have, per width of the domain, about 5 % apart.
_STEEPNESSES = np.geomspace(1, 1e6, 256)

# This share of the jumps, the longest, is not counted on to spread a front.
_RARE_SHARE = 0.01

# A guard against overflow in the cumulant function.
_MAX_EXPONENT = 300.0

# Growth that depends on t is averaged over so many times, which gives its mean to about a fifth.
_LATER_TIMES = 8

# They are the first of these shares of the run that are still to come, and so change little from
# step to step. They are random, since any lattice is in step with some period.
_LATER_SHARES = np.random.default_rng(0).random(256)


@dataclass(frozen=True, eq=False)
class IntegralGrowth:
    """The `rates` of growth at the nodes by way of the integrals, and its `saturation`."""

    rates: FloatArray
    saturation: float


@dataclass(frozen=True, eq=False)
class ErrorAmplification:
    """What the forcing will make of the present values, to first order.

    Attributes:
        forcing_time: The time over which the forcing accumulates in u.
        factors: For each node, by how much an error there will have grown at the end.
        growth_rate: The fastest rate at which the forcing makes a disturbance grow.
        saturation: The size at which a disturbance stops growing.
        magnification: The most by which the forcing magnifies the round-off in u.
        least: The least factor to assume, even where the forcing shows no growth yet.
        lasting: The share of an error that a diffusion leaves, which the `factors` already hold.
        foldings: s·x at the nodes of each axis, if a change spreads at least like exp(−s |x|).
    """

    forcing_time: float
    factors: FloatArray
    growth_rate: float = 0.0
    saturation: float = np.inf
    magnification: float = 1.0
    least: float = 1.0
    lasting: FloatArray | float = field(default=1.0, kw_only=True)
    foldings: tuple[FloatArray, ...] = field(default=(), kw_only=True)

    def weighted(self, shares: FloatArray | float) -> "ErrorAmplification":
        """Return the amplification of errors of which only these `shares` last."""
        return replace(self, factors=self.factors * shares, lasting=self.lasting * shares)

    def at(self, nodes: IntArray) -> "ErrorAmplification":
        """Return it at some of the nodes of a line, in order."""
        lasting = np.broadcast_to(self.lasting, self.factors.shape)[nodes]
        foldings = tuple(sx[nodes] for sx in self.foldings)
        return replace(self, factors=self.factors[nodes], lasting=lasting, foldings=foldings)

    def after(self, change: FloatArray) -> "ErrorAmplification":
        """Return the amplification at the end of a step that changes u by `change`.

        An error grows no more than that change can, however still the node was before. Nor does it
        outgrow a change nearby, which will have spread to the node by then.
        """
        sizes = np.abs(change).max(axis=1) + 1e-100
        sizes = _spread(sizes, self.foldings) if self.foldings else sizes
        most = self.lasting * np.maximum(self.saturation / sizes, self.least)
        return replace(self, factors=np.minimum(self.factors, most))

    @classmethod
    def bound(
        cls,
        model: Model,
        x: FloatArray,
        t: float,
        u: FloatArray,
        remaining: float,
        inputs: FloatArray | None = None,
        transport: FloatArray | None = None,
        integrals: IntegralGrowth | None = None,
    ) -> "ErrorAmplification":
        """Return a bound from the values `u` at time t, with the time `remaining` to go.

        `transport` is the generator's share of du/dt. Where it moves u through an unstable state,
        as at a bistable front, an error has no time to grow there.
        """
        g = model.unchecked_forcing(t, x, u, inputs)
        jacobian = model.jacobian(t, x, u, g, inputs)
        stiffness = np.abs(jacobian).sum(axis=2).max(axis=1)
        # Stiff forcing is balanced long before the end, and it magnifies the noise in u.
        rate = max(1 / remaining + stiffness.min(), stiffness.max() / _RELAXATION_TIMES)
        growth = pointwise = abscissas(jacobian)
        present, fastest = g, max(float(pointwise.max()), 0.0)
        if model.forcing and not is_unread(model.forcing.function, 0):
            t, g, growth = _mean_growth(model, x, t, u, remaining, inputs, g, growth)
        if integrals:
            growth = np.maximum(growth, integrals.rates)
            fastest = max(fastest, float(integrals.rates.max()))
        if not growth.max() > 0:
            return cls(float(1 / rate), np.ones(len(x)))
        factors = np.exp(np.clip(growth * remaining, 0.0, np.log(_MAX_FACTOR)))
        with np.errstate(all="ignore"):
            distances = np.where(factors[:, None] > 2, np.nan_to_num(g / growth[:, None]), 0.0)
            size = max(np.abs(u).max(), _saturation(model, x, t, u, inputs, distances, factors))
            size = max(size, integrals.saturation if integrals else 0.0)
            speeds = np.abs(g) if transport is None else np.maximum(np.abs(g), np.abs(transport))
            saturated = _SATURATION_MARGIN * size * growth / speeds.max(axis=1)
        factors = np.maximum(np.fmin(factors, saturated), 1.0)
        # Near a blow-up no absolute tolerance can hold.
        peak = np.abs(u).max(axis=1).argmax()
        if pointwise[peak] * (u[peak] @ u[peak]) > _SUPERLINEAR * (u[peak] @ present[peak]) > 0:
            foldings = max(growth[peak], pointwise[peak]) * remaining
            relaxation = min(foldings / _BLOW_UP_TIMES, _MAX_RELAXATION) ** 1.5
            if relaxation > 1:
                factors = np.minimum(factors, min(factors[peak], _BLOW_UP_FACTOR)) / relaxation
        saturation, magnification = _SATURATION_MARGIN * size, float(1 + stiffness.max() / rate)
        return cls(float(1 / rate), factors, fastest, saturation, magnification)


def _mean_growth(
    model: Model,
    x: FloatArray,
    t: float,
    u: FloatArray,
    remaining: float,
    inputs: FloatArray | None,
    g: FloatArray,
    growth: FloatArray,
) -> tuple[float, FloatArray, FloatArray]:
    """Return a time of fast growth, and the means of g and of its rate over the time to come.

    Only times of growth count. The present `g` and `growth` stand for what no sample sees. With
    those alone, a mesh would be refined and coarsened in every period of a seasonal forcing.
    """
    later = model.t_end * _LATER_SHARES
    times = later[later > model.t_end - remaining][:_LATER_TIMES].tolist()
    count, fastest = max(len(times), 1), (float(growth.max()), t)
    mean_g, mean = np.zeros(g.shape), np.zeros(len(x))
    for s in times:
        then = model.sources(s, x, u, 1.0, inputs)
        rates = np.fmax(abscissas(model.jacobian(s, x, u, then, inputs)), 0.0)
        mean_g, mean = mean_g + then * (rates > 0)[:, None], mean + rates
        fastest = max(fastest, (float(rates.max()), s))
    unseen = growth > mean
    mean_g[unseen], mean[unseen] = g[unseen], growth[unseen]
    return fastest[1], mean_g / count, mean / count


def _saturation(
    model: Model,
    x: FloatArray,
    t: float,
    u: FloatArray,
    inputs: FloatArray | None,
    distances: FloatArray,
    factors: FloatArray,
) -> float:
    """Return how far from its unstable state u can get, from the `distances` that it has now.

    They grow by the `factors`, unless the forcing changes its sign first.
    """
    node = (np.abs(distances).max(axis=1) * np.minimum(factors, _LEADING_FACTOR)).argmax()
    changes = np.outer(_MULTIPLES[factors[node] > _MULTIPLES], distances[node])
    if not changes.any():
        return 0.0
    rows = np.full(len(changes), node)
    g = model.sources(t, x[rows], u[node] + changes, 1.0, rows_of(inputs, rows))
    growing = np.logical_and.accumulate(g @ distances[node] > 0)
    return float(np.abs(changes[growing]).max(initial=0.0))


@dataclass(frozen=True)
class InitialRates:
    """Bounds from ∂g/∂u over the range of the initial values.

    Attributes:
        growth: On the rate at which a disturbance grows.
        variation: On how much that derivative differs from place to place.
    """

    growth: float = 0.0
    variation: float = 0.0

    @classmethod
    def of(cls, model: Model) -> "InitialRates":
        if not model.forcing:
            return cls()
        x = scattered(model.box, _POINTS)
        if (free := model.is_free(x)).any():  # Beyond a region, the sources are the given values.
            x = np.resize(x[free], x.shape)
        u = model.initial(x)
        u[::2] = u.min(axis=0) + np.ptp(u, axis=0) * kronecker(_POINTS // 2, u.shape[1])
        times = [model.t_end * share for share in _TIME_SHARES[: 1 if model.autonomous else None]]
        jacobian = np.concatenate(
            [model.jacobian(t, x, u, model.sources(t, x, u, 1.0)) for t in times]
        )
        least, most = jacobian.min(axis=0), jacobian.max(axis=0)
        return cls(growth_bound(least, most), largest_eigenvalue(most - least))


def edge_steepness(model: Model, axis: int, rate: float) -> float:
    """Return an s such that no front is steeper than exp(−s |x|) along an axis, or else infinity.

    That holds if ψ(±s) ≥ `rate` ≥ |∂g/∂u|, where ψ is the cumulant function of the terms. Terms
    that vary, the rarest jumps, and what may move along a slanted line are not counted on.
    """
    shared = all(term.constant and term.component is None for term in model.terms)
    if not shared or model.inputs or model.indicator or model.jump_rate == np.inf:
        return np.inf
    s, x, steepest = _STEEPNESSES / np.ptp(model.box[axis]), model.box.T[:1], 0.0
    rows = [term(0.0, x)[0, axis] for term in model.terms if isinstance(term, Diffusion)]
    diffusion = sum(max(2 * row[axis] - np.abs(row).sum(), 0.0) for row in rows)
    for sign in (-1, 1):
        own = sum((term.triplet(axis, sign, np.zeros(1), x) for term in model.terms), LevyTriplet())
        order = np.argsort(own.offsets)
        offsets, rates = own.offsets[order], own.rates[order]
        common = (np.cumsum(rates) <= (1 - _RARE_SHARE) * rates.sum()) & (model.dim == 1)
        jumps = np.expm1(np.minimum(np.outer(s, offsets[common]), _MAX_EXPONENT)) @ rates[common]
        steep = own.drift * s + diffusion * s * s + jumps >= rate
        steepest = max(steepest, float(s[steep].min(initial=np.inf)))
    return steepest


def _spread(sizes: FloatArray, foldings: tuple[FloatArray, ...]) -> FloatArray:
    """Return the largest of sizes(y) exp(−Σ |s_i x_i − s_i y_i|) over the nodes y, at each x."""
    logs = np.log(sizes).reshape([len(sx) for sx in foldings])
    for sx in reversed(foldings):
        from_below = np.fmax.accumulate(logs + sx, -1) - sx
        from_above = np.fmax.accumulate((logs - sx)[..., ::-1], -1)[..., ::-1] + sx
        logs = np.moveaxis(np.fmax(from_below, from_above), -1, 0)
    return np.exp(logs).ravel()


def growth_bound(least: FloatArray, most: FloatArray, further: float = 0.0) -> float:
    """Return a rate that no disturbance outgrows, under Jacobians with entries between these.

    That is the largest eigenvalue of their majorant, by the comparison principle, plus a `further`
    rate from the inputs.
    """
    majorant = np.maximum(most, -least)
    majorant.flat[:: len(most) + 1] = most.diagonal()
    return max(largest_eigenvalue(majorant) + further, 0.0)


def largest_eigenvalue(matrix: FloatArray) -> float:
    """Return it for a majorant, where it bounds a rate whatever the units of the components."""
    return float(abscissas(matrix[None])[0])


def abscissas(matrices: FloatArray) -> FloatArray:
    """Return the largest real part of an eigenvalue, for each of the matrices (n, q, q)."""
    if matrices.shape[1] > 2:
        return np.asarray(np.linalg.eigvals(matrices).real.max(axis=1))
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return np.asarray((a + d) / 2 + np.sqrt(np.maximum(((a - d) / 2) ** 2 + b * c, 0.0)))
