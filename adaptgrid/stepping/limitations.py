"""Limitations that several methods share. Each is a clause, as `Method.limitation` returns it."""

from adaptgrid.problem.inputs import Convolution, Integral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps


def beyond_plain_jumps(model: Model) -> str | None:
    """Return what a problem has that the operators of constant, integrable jumps do not cover."""
    if not all(isinstance(term, Jumps) and term.constant for term in model.terms):
        return "takes no `drift`, `diffusion` or `jump_size`"
    if not all(isinstance(entry, Convolution | Integral) for entry in model.inputs):
        return "takes no Gradient or JumpIntegral"
    if model.indicator:
        return "takes no `region`"
    return None
