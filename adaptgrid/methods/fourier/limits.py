"""What the Fourier method does not take, and how much it may spend on the rest."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.integrals.operator import MAX_DENSE
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import has_fast_symbol
from adaptgrid.methods.fourier.probes import is_rough
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps, Term
from adaptgrid.stepping.request import Request


@dataclass(frozen=True)
class Budget:
    """The most `nodes`, nodes times steps, and exponential steps that stiffness may call for."""

    nodes: int
    work: float
    stiff_steps: float = np.inf


#: By dimension. On a line, panels and implicit steps are quicker beyond this. In more dimensions
#: the nodes take about 1 GB, and the work a few minutes.
QUICK = {1: Budget(2**15, 3e7, 1000), 2: Budget(2**21, 3e8, 5000), 3: Budget(2**22, 3e8, 5000)}

#: The same where no other method is left, with fewer nodes for data that would take any number.
PERSISTENT = {1: Budget(2**18, 2e8), 2: Budget(2**20, 3e8), 3: Budget(2**22, 3e8)}

# With drift or diffusion, an implicit step costs about this many times as much as with jumps alone.
_LOCAL_COST = 5

ONLY_SMOOTH = "takes only data that are smooth and have no very narrow feature"


def beyond_fourier(request: Request) -> str | None:
    """Return what a request has that no periodic cell and no multiplier can stand for."""
    model = request.model
    if request.scheme is not None:
        return "takes no `scheme`"
    if any(isinstance(term, Jumps) and not term.constant for term in model.terms):
        return "takes no `jump_size`"
    if isinstance(model.exterior, NoFlux):
        if model.indicator or model.inputs or not all(map(_reflects, model.terms)):
            return "takes NoFlux() only on a box, with a constant diffusion along the axes alone"
    elif not isinstance(model.exterior, WholeSpace | Periodic):
        return f"does not take {type(model.exterior).__name__}()"
    for entry in model.inputs:
        if isinstance(entry, Integral) and (entry.limits or model.exterior != Periodic()):
            return "takes an Integral only under Periodic(), and with no `limits`"
    return None


def slow_symbol(model: Model) -> str | None:
    """Return a clause if the symbol of a kernel would take seconds on every mesh."""
    if all(has_fast_symbol(measure_of(kernel)) for kernel in model.kernels):
        return None
    return "is slow on a rough kernel that is neither radial nor a product"


def plainly_rough(request: Request) -> str | None:
    """Return a clause if one look along a line finds a jump or a kink, which saves the survey."""
    model = request.model
    if model.dim > 1:
        return None
    low, high = model.box[0]
    finest = (high - low) / QUICK[1].nodes
    rough = is_rough(lambda x: model.initial(x[:, None]), low, high, finest, request.tol)
    return ONLY_SMOOTH if rough else None


def max_nodes(model: Model, budget: Budget, index: int) -> int:
    """Return the most nodes of a run. The first has fewer, so that the next can improve on it."""
    dense = any(isinstance(entry, Integral) and entry.weight for entry in model.inputs)
    return (MAX_DENSE if dense else budget.nodes) // (1 if index else 2)


def most_stiff_steps(model: Model, budget: Budget) -> float:
    """Return the most steps that stability may call for before implicit ones are quicker."""
    jumps_alone = all(isinstance(term, Jumps) for term in model.terms)
    return budget.stiff_steps * (1 if jumps_alone else _LOCAL_COST)


def _reflects(term: Term) -> bool:
    """Return whether a term commutes with the reflection in each wall."""
    return isinstance(term, Diffusion) and term.constant and len(term.coefficient.shape) < 2
