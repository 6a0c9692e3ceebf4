"""The choice of method: the first of the table that takes the request and resolves the problem."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from adaptgrid.methods.box_elements.method import ProductElementMethod
from adaptgrid.methods.box_elements.stretched.method import PeriodicElementMethod, StretchedMethod
from adaptgrid.methods.cut_cells.method import CutCellMethod
from adaptgrid.methods.fourier.method import FourierMethod, PersistentFourierMethod
from adaptgrid.methods.line_elements.fractional.given import FractionalGivenMethod
from adaptgrid.methods.line_elements.fractional.method import FractionalMethod
from adaptgrid.methods.line_elements.fractional.moving_frame import MovingFrameMethod
from adaptgrid.methods.line_elements.method import ElementMethod
from adaptgrid.methods.line_elements.moving_edges import MovingEdgeMethod
from adaptgrid.methods.line_elements.panels import PanelMethod
from adaptgrid.methods.sectors.method import SectorMethod
from adaptgrid.numerics.errors import InputError
from adaptgrid.solver.refusal import check_infinite_rate, refusal
from adaptgrid.sparse_grid.given import GivenGridMethod
from adaptgrid.sparse_grid.method import SparseGridMethod
from adaptgrid.stepping.method import Inefficient, Method, Unresolved
from adaptgrid.stepping.request import Request

Result = TypeVar("Result")

FINITE, INFINITE = ("finite",), ("infinite",)


class Row(NamedTuple):
    """A method, with the dimensions and the rates of jumps that it serves."""

    kind: type[Method]
    dims: range
    rates: tuple[str, ...] = FINITE + INFINITE


#: The methods that choose their own grid, the quickest first.
AUTOMATIC = (
    Row(StretchedMethod, range(2, 4), INFINITE),
    Row(FourierMethod, range(1, 4)),
    Row(PanelMethod, range(1, 2), FINITE),
    Row(MovingEdgeMethod, range(1, 2), FINITE),
    Row(ElementMethod, range(1, 2), FINITE),
    Row(MovingFrameMethod, range(1, 2), INFINITE),
    Row(FractionalMethod, range(1, 2), INFINITE),
    Row(ProductElementMethod, range(2, 4), FINITE),
    Row(PeriodicElementMethod, range(2, 4), INFINITE),
    Row(CutCellMethod, range(2, 3), FINITE),
    Row(SectorMethod, range(2, 3), INFINITE),
    Row(SparseGridMethod, range(1, 1001), FINITE),
    Row(PersistentFourierMethod, range(1, 4)),
)

#: The methods for a user's `grid`.
GIVEN = (
    Row(GivenGridMethod, range(1, 1001), FINITE),
    Row(FractionalGivenMethod, range(1, 2), INFINITE),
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
    check_infinite_rate(request)
    kinds, reasons = _candidates(request), dict[str, str]()
    turns = [(kind, request.method is not None) for kind in kinds]
    for kind, last_resort in turns:
        if (reason := kind.limitation(request)) is None:
            try:
                result = task(kind(request, last_resort))
            except Unresolved as unresolved:
                reason = str(unresolved)
                if isinstance(unresolved, Inefficient) and not last_resort:
                    turns.append((kind, True))
            else:
                return result, {name: why for name, why in reasons.items() if name != kind.name}
        reasons[kind.name] = reason
    raise refusal(request, reasons)


def _candidates(request: Request) -> list[type[Method]]:
    """Return the methods whose rows fit the request. A named `method` that has none is refused."""
    dim, name = request.model.dim, request.method
    rate = "infinite" if math.isinf(request.model.jump_rate) else "finite"
    table = AUTOMATIC if request.grid is None else GIVEN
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
    raise refusal(request, {name: reason})
