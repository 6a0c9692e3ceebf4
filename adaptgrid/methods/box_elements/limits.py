"""The requests that product elements take."""

import numpy as np

from adaptgrid.elements.assembly import weighted
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.methods.box_elements.jumps import mixes_marks, mixes_places
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Jumps
from adaptgrid.stepping.request import Request

#: The most nodes, about 1.5 GB, and the most nodes times steps.
MAX_POINTS, MAX_WORK = 800_000, 40_000_000

# Jumps whose weights differ from node to node cost the square of the nodes, which are then limited.
_MAX_MIXED_POINTS = 50_000

# Before there is a mesh, β is sampled at so many points. It always is at these shares of the run.
_SAMPLES, _TIME_SHARES = 64, (0.0, 1 / np.pi, 0.9)


def beyond_product_elements(request: Request) -> str | None:
    """Return why they cannot take the request, or None."""
    model = request.model
    diffuses = any(isinstance(term, Diffusion) for term in model.terms)
    refusals = {
        "takes no `scheme`": request.scheme is not None,
        "needs a `diffusion` or a `jump_size`": not (diffuses or _sized(model)),
        "takes no `region`": model.indicator is not None,
    }
    reason = next((reason for reason, holds in refusals.items() if holds), None)
    return reason or unfactorised_jumps(model, scattered(model.box, _SAMPLES))


def unfactorised_jumps(model: Model, x: FloatArray) -> str | None:
    """Return why the jumps from the points x are no product of one integral per axis, or None."""
    weights = [entry.weight for entry in model.inputs if isinstance(entry, JumpIntegral)]
    for term in _sized(model):
        parts = [measure_of(term.kernel).parts, *(weighted(term.kernel, w).parts for w in weights)]
        if not all(isinstance(law, Product) for own in parts for _, law in own):
            return "takes a `jump_size` only if the coordinates of e are independent"
        if mixes_marks(term, _times(model), x):
            return "takes a `jump_size` only if each of its coordinates depends on one of e"
        if model.dim > 2 and mixes_places(term, _times(model), x):
            return "takes a `jump_size` only if each of its coordinates depends on one of x"
    return None


def most_points(model: Model) -> int:
    x = scattered(model.box, _SAMPLES)
    mixed = any(mixes_places(term, _times(model), x) for term in _sized(model))
    return _MAX_MIXED_POINTS if mixed else MAX_POINTS


def _sized(model: Model) -> list[Jumps]:
    return [term for term in model.terms if isinstance(term, Jumps) and term.size]


def _times(model: Model) -> list[float]:
    return [share * (model.t_end if np.isfinite(model.t_end) else 1.0) for share in _TIME_SHARES]
