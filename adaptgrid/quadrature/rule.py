"""What a quadrature rule has to provide."""

from typing import Protocol, runtime_checkable

import numpy as np

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import FloatArray

#: Every node of the grid is moved by every offset, so a longer rule is of no practical use.
MAX_NODES = 1_000_000

# Weights whose sum is farther than this share from λ do not resolve the kernel.
_MASS_TOLERANCE = 1e-3


@runtime_checkable
class Rule(Protocol):
    """Any object with this one method can be passed as `quadrature=`."""

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return offsets e and weights w such that Σ w f(e) approximates ∫ f(e) γ(e) de.

        The offsets have shape (n,) in one dimension and (n, d) in more.
        """


def checked_nodes(rule: Rule, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
    """Return the offsets of any rule in shape (n, d), and its weights scaled to add up to 1."""
    check_kernel(kernel)
    name, result = f"{type(rule).__name__}.nodes", rule.nodes(kernel)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(f"`{name}` must return (offsets, weights), not {result!r:.60}.")
    offsets, weights = (checks.floats(array, f"the result of {name}") for array in result)
    count = len(weights) if weights.ndim == 1 else 0
    shape = (count,) if kernel.dim == 1 else (count, kernel.dim)
    if not count or offsets.shape not in (shape, (count, kernel.dim)):
        wanted = "(n,)" if kernel.dim == 1 else f"(n, {kernel.dim})"
        raise InputError(
            f"`{name}` returned shapes {offsets.shape} and {weights.shape}. It must return offsets "
            f"of shape {wanted} and weights of shape (n,), with n ≥ 1."
        )
    check_count(count)
    if not (np.isfinite(offsets).all() and np.isfinite(weights).all()):
        raise InputError(f"`{name}` must return finite numbers. Keep its nodes off singularities.")
    total = float(weights.sum())
    found = f"the weights of {rule!r:.60} add up to {total:.6g}, but λ is {kernel.rate:.6g}"
    if total <= 0:
        raise InputError(f"{found}. They must include the kernel's values; use more nodes.")
    if abs(total / kernel.rate - 1) > _MASS_TOLERANCE:
        warn_inaccurate(
            f"{found}. They were rescaled, but the rule does not resolve the kernel. Use more "
            "nodes, GaussJacobi at a singularity, or quadrature=None."
        )
    used = weights != 0
    return offsets.reshape(count, -1)[used], weights[used] / total


def check_kernel(kernel: object) -> None:
    """Refuse what is no kernel with a finite rate."""
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"`kernel` must be a Kernel, not {kernel!r:.60}. Wrap a function as "
            "Kernel(density, support)."
        )
    if kernel.rate == np.inf:
        raise InputError(
            "a `quadrature` rule needs a kernel with a finite rate, and this one is not "
            "integrable. Leave `quadrature` out: the integral is then taken exactly."
        )


def check_count(count: int) -> None:
    """Refuse a rule with more nodes than can be used."""
    if count > MAX_NODES:
        raise InputError(
            f"`quadrature` would have {count:,} nodes, and the limit is {MAX_NODES:,}. Use fewer "
            "per axis, quadrature.Sparse, or quadrature=None."
        )
