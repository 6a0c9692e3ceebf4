"""What follows from the functions of a BSDE and its u: the paths of X, and Γ."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import LATTICE_DIM, Law, Product
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.bsde import BSDEModel
from adaptgrid.problem.terms import Jumps

# The fewest steps of a path whose terms vary, whatever the times at which it is wanted.
_LEAST_STEPS = 256

# Of a kernel of infinite rate, a path makes about so many jumps. Shorter ones act as a diffusion.
_SINGULAR_JUMPS = 200

# The shortest of those jumps is sought from this share of the kernel's scale upwards.
_SHORTEST_SHARE = 1e-6

# The cells of the rule for Γ, over all the axes together. Each has two nodes along each axis.
_CELLS = 2**10

# On a line the cells are of equal probability, and each has a Gauss rule of so many nodes.
_LINE_NODES = 4

# In more dimensions than a lattice serves, Γ is the mean over so many random jumps.
_SAMPLED_MARKS = 2**16

# u is evaluated at about so many points at a time.
_BATCH = 2**18


def simulate(model: BSDEModel, count: int, steps: int, random: np.random.Generator) -> FloatArray:
    """Return X at `steps` + 1 equally spaced times, in shape (count, steps + 1, d)."""
    shortest, variance = _short_jumps(model)
    process, span = model.process(shortest), model.maturity / steps
    parts = 1 if process.constant else math.ceil(_LEAST_STEPS / steps)
    process, spans = replace(process, cells=parts * steps), np.full(count, span / parts)
    x = np.tile(model.x0, (count, steps + 1, 1))
    now = x[:, :1]
    for step in range(parts * steps):
        now = process.advance(step * spans, now, spans, process.noise(spans, 1, random))
        if variance:
            now = now + np.sqrt(variance * span / parts) * random.standard_normal(now.shape)
        x[:, 1 + step // parts] = now[:, 0]
    return x


def _short_jumps(model: BSDEModel) -> tuple[float, float]:
    """Return the length below which jumps act as a diffusion, and its variance per unit time."""
    singular = model.kernel and measure_of(model.kernel).singular
    if not singular:
        return 0.0, 0.0

    def moment(order: int, low: float, high: float) -> float:
        return sum(float(singular.moment(order, low, high, side)) for side in (-1, 0, 1))

    length = _SHORTEST_SHARE * singular.scale
    while model.maturity * moment(0, length, np.inf) > _SINGULAR_JUMPS:
        length *= 2
    return length, moment(2, 0.0, length) / model.dim


def jump_integral(model: BSDEModel, u: Sampler, s: float, x: FloatArray) -> FloatArray:
    """Return Γ at the time s and the points x, in shape (n, q)."""
    assert model.kernel
    rules = ((rate, *_rule(law)) for rate, law in measure_of(model.kernel).parts)
    marks, rates = cubature.joined([(e, rate * chances) for rate, e, chances in rules])
    weights, jumps, integrals = (
        rates * model.weight(marks)[:, 0],
        Jumps(model.kernel, model.size),
        [],
    )
    for own in np.array_split(x, min(1 + len(x) * len(marks) // _BATCH, len(x))):
        ends = own[:, None] + (jumps.sizes(s, own, marks) if model.size else marks)
        after = u(ends.reshape(-1, model.dim)).reshape(*ends.shape[:2], -1)
        integrals.append(weights @ model.of_jump(after - u(own).reshape(len(own), 1, -1)))
    return np.concatenate(integrals)


def _rule(law: Law) -> CubatureRule:
    if law.dim == 1:
        assert isinstance(law, Product)
        line = law.factors[0]
        # Weights such as |e| have a kink at 0.
        cuts = np.append(line.quantile(np.arange(1, _CELLS) / _CELLS), 0.0)
        offsets, chances = line.split(np.unique(cuts)).rule(_LINE_NODES)
        return offsets[:, None], chances
    if law.dim > LATTICE_DIM:
        marks = law.sample(_SAMPLED_MARKS, np.random.default_rng(0))
        return marks, np.full(len(marks), 1 / len(marks))
    return law.rule(np.ptp(law.extent(), axis=1) / _CELLS ** (1 / law.dim), np.inf)
