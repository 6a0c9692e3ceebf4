"""The choice of method: the first of the table that takes the request and resolves the problem."""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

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
from adaptgrid.solver.refusal import check_infinite_rate, refusal
from adaptgrid.sparse_grid.given import GivenGridMethod
from adaptgrid.sparse_grid.method import SparseGridMethod
from adaptgrid.stepping.method import Method, Unresolved
from adaptgrid.stepping.request import Request

Result = TypeVar("Result")

#: Methods, each with the dimensions that it serves, the quickest first.
Table: TypeAlias = tuple[tuple[type[Method], range], ...]

#: The methods that choose their own grid, for jumps of finite rate or none.
AUTOMATIC: Table = (
    (FourierMethod, range(1, 4)),
    (PanelMethod, range(1, 2)),
    (MovingEdgeMethod, range(1, 2)),
    (ElementMethod, range(1, 2)),
    (ProductElementMethod, range(2, 4)),
    (CutCellMethod, range(2, 3)),
    (SparseGridMethod, range(2, 1000)),
    (PersistentFourierMethod, range(1, 4)),
)

#: The same for jumps of infinite rate.
AUTOMATIC_SINGULAR: Table = (
    (StretchedMethod, range(2, 4)),
    (FourierMethod, range(1, 4)),
    (PeriodicElementMethod, range(2, 4)),
    (MovingFrameMethod, range(1, 2)),
    (FractionalMethod, range(1, 2)),
    (SectorMethod, range(2, 3)),
    (PersistentFourierMethod, range(1, 4)),
)

#: The same two for a user's `grid`.
GIVEN: Table = ((GivenGridMethod, range(1, 1000)),)
GIVEN_SINGULAR: Table = ((FractionalGivenMethod, range(1, 2)),)


def with_first_method(request: Request, task: Callable[[Method], Result]) -> Result:
    """Return the result of `task` with the first method that does not hand the problem on."""
    check_infinite_rate(request)
    reasons = []
    for kind, dims in _table(request):
        if request.model.dim not in dims:
            continue
        if (reason := kind.limitation(request)) is None:
            try:
                return task(kind(request))
            except Unresolved as unresolved:
                reason = str(unresolved)
        reasons.append(reason)
    raise refusal(request, reasons)


def _table(request: Request) -> Table:
    if math.isinf(request.model.jump_rate):
        return AUTOMATIC_SINGULAR if request.grid is None else GIVEN_SINGULAR
    return AUTOMATIC if request.grid is None else GIVEN
