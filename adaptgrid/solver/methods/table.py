"""The choice of method: the first of the table that takes the request and resolves the problem."""

from collections.abc import Callable
from typing import TypeVar

from adaptgrid.core.errors import InputError
from adaptgrid.solver.method import Method, Unresolved
from adaptgrid.solver.methods.cut_cells.method import CutCellMethod
from adaptgrid.solver.methods.elements.method import ElementMethod
from adaptgrid.solver.methods.fourier.method import FourierMethod, PersistentFourierMethod
from adaptgrid.solver.methods.fractional.given import FractionalGivenMethod
from adaptgrid.solver.methods.fractional.method import FractionalMethod
from adaptgrid.solver.methods.fractional.moving_frame import MovingFrameMethod
from adaptgrid.solver.methods.given import GivenGridMethod
from adaptgrid.solver.methods.moving_edges import MovingEdgeMethod
from adaptgrid.solver.methods.panels import PanelMethod
from adaptgrid.solver.methods.product_elements.method import ProductElementMethod
from adaptgrid.solver.methods.sectors.method import SectorMethod
from adaptgrid.solver.methods.sparse_grid import SparseGridMethod
from adaptgrid.solver.methods.stretched.method import StretchedMethod
from adaptgrid.solver.request import Request

Result = TypeVar("Result")

#: The methods that choose their own grid, by the dimensions that they serve, the quickest first.
AUTOMATIC: tuple[tuple[type[Method], range], ...] = (
    (StretchedMethod, range(2, 4)),
    (FourierMethod, range(1, 4)),
    (MovingFrameMethod, range(1, 2)),
    (FractionalMethod, range(1, 2)),
    (SectorMethod, range(2, 3)),
    (PanelMethod, range(1, 2)),
    (MovingEdgeMethod, range(1, 2)),
    (ElementMethod, range(1, 2)),
    (ProductElementMethod, range(2, 4)),
    (CutCellMethod, range(2, 3)),
    (SparseGridMethod, range(2, 1000)),
    (PersistentFourierMethod, range(1, 4)),
)

#: The same for a user's `grid`.
GIVEN: tuple[tuple[type[Method], range], ...] = (
    (FractionalGivenMethod, range(1, 2)),
    (GivenGridMethod, range(1, 1000)),
)


def with_first_method(request: Request, task: Callable[[Method], Result]) -> Result:
    """Return the result of `task` with the first method that does not hand the problem on."""
    reasons = []
    for kind, dims in AUTOMATIC if request.grid is None else GIVEN:
        if request.model.dim not in dims:
            continue
        if (reason := kind.limitation(request)) is None:
            try:
                return task(kind(request))
            except Unresolved as unresolved:
                reason = str(unresolved)
        reasons.append(f"the method {kind.name!r} {reason}")
    advice = "Change one of those; the manual lists the combinations that work."
    if request.grid is not None or request.scheme is not None:
        advice = "Leave out `grid` and `scheme`, and give `tol` alone."
    raise InputError(f"no method solves this problem: {'; '.join(reasons)}. {advice}")
