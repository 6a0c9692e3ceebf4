"""What lines and boxes share on the way from the terms of a problem to their operators."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from adaptgrid.integrals.operator import (
    Operator,
    OperatorAt,
    at_all_times,
)
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.signed import SignedMeasure, weighted_measure
from adaptgrid.problem.boundary import RobinSide
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps, Term

# The operators of so many times are kept: those of one step of nine stages, and a few more.
_KEPT_TIMES = 12


def distinct_components(model: Model) -> Sequence[int | None]:
    """Return the components, or None alone if they all have the same drift and diffusion."""
    alike = all(term.component is None for term in model.terms if not isinstance(term, Jumps))
    return [None] if alike else range(model.components)


@lru_cache(maxsize=8)
def weighted(kernel: Kernel, weight: Callable[..., Any]) -> SignedMeasure:
    """Return the measure η·γ of a `JumpIntegral`."""
    return weighted_measure(kernel, weight, "weight")


def in_time(operator: Callable[..., Operator], terms: Sequence[Term | RobinSide]) -> OperatorAt:
    if all(term.steady for term in terms):
        return at_all_times(operator(0.0))
    return lru_cache(maxsize=_KEPT_TIMES)(operator)
