"""The forward equation of a density, in the terms of the backward one.

With the kernel reflected and the drift turned, it reads

    u_t = ∇·(b u + D ∇u) + ∫ (u(x + e) γ(e) − u(x) γ(−e)) de + g,

where no part of the integral reaches beyond a closed side. That is the backward equation unless b
or D depends on x, a drift meets `NoFlux`, or a lopsided kernel meets a closed side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.boundary import Boundary
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term

# A kernel is even if its symbol is real at these wavenumbers, in units of 1 / width of the domain.
_WAVENUMBERS = np.geomspace(0.1, 1e3, 16)

# What is below this share of a symbol, or of the largest drift, is round-off.
_NOISE_SHARE = 1e-12

# The points of the domain, and of each wall, at which the drift is sampled.
_SAMPLES = 32


def reversed_terms(terms: Sequence[Term]) -> Iterator[Term]:
    """Yield the terms with the directions of the jumps and of the drifts turned."""
    for term in terms:
        if isinstance(term, Jumps):
            yield replace(term, kernel=term.kernel.reflected())
        elif isinstance(term, Drift):
            yield replace(term, coefficient=term.coefficient.negated())
        else:
            yield term


def differs_from_backward(terms: Sequence[Term], boundary: Boundary, box: FloatArray) -> bool:
    """Return whether the forward equation is more than the backward one of its reversed terms."""
    local = [term for term in terms if isinstance(term, Drift | Diffusion)]
    if not all(term.coefficient.uniform for term in local):
        return True
    walled = boundary.no_flux.any(axis=1)
    for drift in (term for term in local if isinstance(term, Drift)):
        if walled.any() and (not drift.constant or drift(0.0, box.T)[:, walled].any()):
            return True
    return is_lopsided_at_walls(terms, boundary, box)


def is_lopsided_at_walls(terms: Sequence[Term], boundary: Boundary, box: FloatArray) -> bool:
    """Return whether a side is closed to jumps that are not as likely as their opposites."""
    kernels = [term.kernel for term in terms if isinstance(term, Jumps)]
    return bool(boundary.closed.any()) and not all(_is_even(kernel, box) for kernel in kernels)


def check_walls(terms: Sequence[Term], boundary: Boundary, box: FloatArray, size: int) -> None:
    """Refuse a drift that carries any of `size` components into a wall, with no diffusion."""
    inside = scattered(box, _SAMPLES)
    for axis, side in np.argwhere(boundary.no_flux).tolist():
        x = np.vstack([np.where(np.arange(len(box)) == axis, box[axis, side], inside), inside])
        for component in range(size):
            speeds, spreads = np.zeros((2, len(x)))
            for term in (term for term in terms if term.component in (None, component)):
                if isinstance(term, Drift):
                    speeds += (1 - 2 * side) * term(0.0, x)[:, axis]
                elif isinstance(term, Diffusion):
                    spreads += term(0.0, x)[:, axis, axis]
            trapped = (speeds > _NOISE_SHARE * np.abs(speeds).max()) & (spreads == 0)
            if trapped[:_SAMPLES].any():
                raise InputError(
                    f"the drift carries mass into the NoFlux() wall at x = "
                    f"{checks.place(x[trapped.argmax()])}, where no `diffusion` keeps it from "
                    "piling up in a point. Add one, or let it out through Robin(0, 1) in Sides."
                )


def _is_even(kernel: Kernel, box: FloatArray) -> bool:
    directions = 0.5 + kronecker(len(_WAVENUMBERS), len(box))
    directions[::2, 1:] *= -1
    symbol = kernel.symbol((_WAVENUMBERS[:, None] * directions / np.ptp(box, axis=1)).squeeze())
    scale = kernel.rate if kernel.rate < np.inf else np.abs(symbol)
    return bool((np.abs(symbol.imag) <= _NOISE_SHARE * scale).all())
