"""The choice of method: the first of the table that takes the request and resolves the problem."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from adaptgrid.methods.box_elements.method import BoxElementMethod
from adaptgrid.methods.box_elements.pixels.method import PixelMethod
from adaptgrid.methods.cut_cells.method import CutCellMethod
from adaptgrid.methods.fourier.method import FourierMethod
from adaptgrid.methods.line_elements.method import LineElementMethod
from adaptgrid.methods.sampling import multilevel as multilevel
from adaptgrid.methods.sampling.method import SamplingMethod
from adaptgrid.methods.sectors.method import SectorMethod
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.terms import Jumps
from adaptgrid.sparse_grid.adaptive import Adaptive, SparseMesh, search
from adaptgrid.sparse_grid.grid.probes import Probes
from adaptgrid.sparse_grid.method import SparseGridMethod
from adaptgrid.sparse_grid.obstacle import ProjectionMethod
from adaptgrid.sparse_grid.spectral.method import SpectralMethod
from adaptgrid.stepping.method import Inefficient, Method, Unresolved
from adaptgrid.stepping.request import Request

Result = TypeVar("Result")

FINITE = ("finite",)
INFINITE = ("infinite",)

_REGIONS = (
    "A `region` works on a line under VolumeConstraint, and in the plane with jumps and integrals "
    "alone; there, jumps of infinite rate need VolumeConstraint."
)
_NO_METHOD = "no method solves this problem"
_FINITE_RATE = "make the rate finite by cutting the shortest jumps out of the kernel"


class Refusal(InputError):
    """Every method that was asked has declined."""


class Row(NamedTuple):
    """A method, with the dimensions and the rates of jumps that it serves."""

    kind: type[Method]
    dims: range
    rates: tuple[str, ...] = FINITE + INFINITE


class SampledNodes(SamplingMethod):
    """Sampling gives values at points. The sparse grid makes a function of them."""

    grid = Adaptive

    @staticmethod
    def fit(start: SparseMesh, means: Sampler, probes: int) -> tuple[SparseMesh, FloatArray]:
        return search(start, means, Probes.spread(start.rules, probes), probes // 2)


#: The methods that choose their own grid, the quickest first.
AUTOMATIC = (
    Row(FourierMethod, range(1, 4)),
    Row(LineElementMethod, range(1, 2)),
    Row(BoxElementMethod, range(2, 4)),
    Row(CutCellMethod, range(2, 3), FINITE),
    Row(SectorMethod, range(2, 3), INFINITE),
    Row(SampledNodes, range(4, 1001), FINITE),
    Row(SpectralMethod, range(4, 1001), FINITE),
    Row(ProjectionMethod, range(1, 1001), FINITE),
    Row(SparseGridMethod, range(1, 1001), FINITE),
)

#: This comes before them if the problem has a `Raster`.
ON_PIXELS = (Row(PixelMethod, range(1, 4), FINITE),)

#: The methods for a user's `grid`.
GIVEN = (
    Row(SpectralMethod, range(1, 1001), FINITE),
    Row(ProjectionMethod, range(1, 1001), FINITE),
    Row(SparseGridMethod, range(1, 1001), FINITE),
    Row(LineElementMethod, range(1, 2)),
)


def check_method(name: object) -> None:
    """Raise `InputError` unless `name` is None or that of a method."""
    names = list(dict.fromkeys(row.kind.name for row in AUTOMATIC))
    if name is not None and not (isinstance(name, str) and name in names):
        listed = ", ".join(f'"{known}"' for known in names)
        raise InputError(f"`method` must be None or one of {listed}, not {name!r:.60}.")


def with_first_method(
    request: Request, task: Callable[[Method], Result]
) -> tuple[Result, dict[str, str]]:
    """Return the result of `task` with the first method that does not hand the problem on.

    A method that only handed over because it is `Inefficient` gets a second turn after all the
    others. The second result says, by name, why each other method passed.
    """
    _check_infinite_rate(request)
    kinds, reasons = _candidates(request), dict[str, str]()
    turns = [(kind, request.method is not None) for kind in kinds]
    for kind, last_resort in turns:
        missing = [extra for extra in request.model.extras if extra not in kind.extras]
        if (reason := f"takes no {missing[0]}" if missing else kind.limitation(request)) is None:
            try:
                result = task(kind(request, last_resort))
            except Unresolved as unresolved:
                reason = str(unresolved)
                if isinstance(unresolved, Inefficient) and not last_resort:
                    turns.append((kind, True))
            else:
                return result, {name: why for name, why in reasons.items() if name != kind.name}
        reasons[kind.name] = reason
    raise _refusal(request, reasons)


def _candidates(request: Request) -> list[type[Method]]:
    """Return the methods whose rows fit the request. A named `method` that has none is refused."""
    dim, name = request.model.dim, request.method
    rate = "infinite" if math.isinf(request.model.jump_rate) else "finite"
    automatic = ON_PIXELS + AUTOMATIC if request.model.rasters else AUTOMATIC
    table = automatic if request.grid is None else GIVEN
    named = [row for row in table if name in (None, row.kind.name)]
    in_dimension = [row for row in named if dim in row.dims]
    kinds = [row.kind for row in in_dimension if rate in row.rates]
    if name is None or kinds:
        return kinds
    if not named:
        reason = "takes no `grid`"
    elif not in_dimension:
        reason = f"does not work in {dim} dimension(s)"
    else:
        reason = f"takes no kernel of {rate} rate here"
    if named and request.grid is not None:
        reason += " with a `grid`"
    raise _refusal(request, {name: reason})


def _refusal(request: Request, reasons: dict[str, str]) -> Refusal:
    """Return the error for a request that each method has declined, for its reason by name."""
    causes = in_words(reasons) or f"none works in {request.model.dim} dimensions"
    if request.method is not None:
        return Refusal(f"the method {causes}. Leave out `method`, and the solver chooses one.")
    advice = "The manual lists the combinations that work."
    if request.model.indicator:
        advice = f"{_REGIONS} {advice}"
    if request.grid is not None or request.scheme is not None:
        advice = "Leave out `grid` and `scheme`, and give `tol` alone."
    return Refusal(f"{_NO_METHOD}: {causes}. {advice}")


def in_words(reasons: dict[str, str]) -> str:
    return "; ".join(f'"{name}" {reason}' for name, reason in reasons.items())


def _check_infinite_rate(request: Request) -> None:
    """Refuse at once what no method takes beside a kernel of infinite rate."""
    if math.isinf(request.model.jump_rate) and (message := _beyond_infinite_rate(request)):
        raise InputError(f"{_NO_METHOD}: {message}")


def _beyond_infinite_rate(request: Request) -> str | None:
    """Return the limit and the remedy, if one feature of the request rules out every method."""
    model, dim, exterior = request.model, request.model.dim, request.model.exterior
    if model.indicator and dim > 2:
        return f"a `region` is not supported in {dim} dimensions, whatever the kernel. {_REGIONS}"
    if dim > 3:
        return f"a kernel of infinite rate works in up to 3 dimensions. In {dim}, {_FINITE_RATE}."
    if dim == 3 and not isinstance(exterior, WholeSpace | Periodic):
        return (
            f"in 3 dimensions, a kernel of infinite rate is not supported in a bounded part of "
            f"space, as with "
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
    if request.grid is not None and not isinstance(request.grid.order, int):
        return "a kernel of infinite rate takes a `grid` only of `order` 1, 2 or 3, and on a line."
    if dim > 1 and (request.grid is not None or request.scheme is not None):
        return (
            "a kernel of infinite rate takes a `grid` or a `scheme` only on a line. Leave them "
            "out, and give `tol` alone."
        )
    return None
