"""The error for a problem that no method takes, with what to change."""

import math

from adaptgrid.numerics.errors import InputError
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.request import Request

_NO_METHOD = "no method solves this problem"
_FINITE_RATE = "make the rate finite by cutting the shortest jumps out of the kernel"


def refusal(request: Request, reasons: dict[str, str]) -> InputError:
    """Return the error for a request that each method has declined, for its reason by name."""
    causes = in_words(reasons) or f"none works in {request.model.dim} dimensions"
    if request.method is not None:
        return InputError(f"the method {causes}. Leave out `method`, and the solver chooses one.")
    advice = "The manual lists the combinations that work."
    if request.grid is not None or request.scheme is not None:
        advice = "Leave out `grid` and `scheme`, and give `tol` alone."
    return InputError(f"{_NO_METHOD}: {causes}. {advice}")


def in_words(reasons: dict[str, str]) -> str:
    return "; ".join(f'"{name}" {reason}' for name, reason in reasons.items())


def check_infinite_rate(request: Request) -> None:
    """Refuse at once what no method takes beside a kernel of infinite rate."""
    if math.isinf(request.model.jump_rate) and (message := _beyond_infinite_rate(request)):
        raise InputError(f"{_NO_METHOD}: {message}")


def _beyond_infinite_rate(request: Request) -> str | None:
    """Return the limit and the remedy, if one feature of the request rules out every method."""
    model, dim, exterior = request.model, request.model.dim, request.model.exterior
    if dim > 3:
        return f"a kernel of infinite rate works in up to 3 dimensions. In {dim}, {_FINITE_RATE}."
    if dim == 3 and not isinstance(exterior, WholeSpace | Periodic):
        return (
            f"in 3 dimensions, a kernel of infinite rate does not work with "
            f"{type(exterior).__name__}(). Use WholeSpace() or Periodic(), or {_FINITE_RATE}."
        )
    if dim == 2 and isinstance(exterior, NoFlux):
        return (
            "in the plane, a kernel of infinite rate does not work with NoFlux(). Use Periodic(), "
            f"which keeps the mass too, or VolumeConstraint(), or {_FINITE_RATE}."
        )
    if any(isinstance(term, Jumps) and not term.constant for term in model.terms):
        return f"a kernel of infinite rate takes no `jump_size`. Leave it out, or {_FINITE_RATE}."
    if any(isinstance(entry, JumpIntegral) for entry in model.inputs):
        return f"a kernel of infinite rate takes no JumpIntegral. Leave it out, or {_FINITE_RATE}."
    if dim > 1 and (request.grid is not None or request.scheme is not None):
        return (
            "a kernel of infinite rate takes a `grid` or a `scheme` only on a line. Leave them "
            "out, and give `tol` alone."
        )
    return None
