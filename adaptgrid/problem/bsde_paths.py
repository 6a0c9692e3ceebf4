"""What follows from the functions of a BSDE and its u: the paths of X, and Γ."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.bsde import BSDEModel, z_of
from adaptgrid.problem.terms import Jumps
from adaptgrid.quadrature.jump_rule import jump_rule

# The fewest steps of a path whose terms vary, whatever the times at which it is wanted.
_LEAST_STEPS = 256

# Of a kernel of infinite rate, a path makes about so many jumps. Shorter ones act as a diffusion.
_SINGULAR_JUMPS = 200

# The shortest of those jumps is sought from this share of the kernel's scale upwards.
_SHORTEST_SHARE = 1e-6

# The cells of the rule for Γ, which then has all digits on a line.
_CELLS = 2**10

# Z is a central difference of order 6, over steps of this share of σ√T. Its error is then 1e-13.
_DIFFERENCE_SHARE = 2e-3

# Its weights, for 1, 2 and 3 steps.
_DIFFERENCE_WEIGHTS = 3 / 4, -3 / 20, 1 / 60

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
    marks, rates = jump_rule(model.kernel, _CELLS)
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


def exact_start(model: BSDEModel) -> list[FloatArray]:
    """Return Y₀ and Z₀, and Γ₀ if there is one, from the BSDE's `exact`."""
    assert model.exact
    u, x = partial(model.exact, t=0.0), model.x0[None]
    h = _DIFFERENCE_SHARE * math.sqrt(model.maturity)
    # Row j of σᵀ is the direction in which Z_j is a derivative.
    moves = h * z_of(model.volatility(0.0, x), np.eye(model.dim)[None])[0].T
    z = sum(w * (u(x + k * moves) - u(x - k * moves)) for k, w in enumerate(_DIFFERENCE_WEIGHTS, 1))
    return [u(x), np.transpose(z) / h, *([jump_integral(model, u, 0.0, x)] if model.gamma else [])]
