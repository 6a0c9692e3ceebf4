"""The weights and limits of a problem's integrals: checked, and fitted once for all its meshes."""

from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from adaptgrid.integrals.inputs.degenerate_kernel import SmoothWeight
from adaptgrid.integrals.inputs.product_integration import LineWeight
from adaptgrid.numerics import checks
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model

# A weight whose fit is off by more than this share is of a kind that its method does not suit.
_LARGEST_ERROR = 1e-4

# The limits are sampled at as many points as find a feature of 1/1000 of the domain.
_LIMIT_SAMPLES = 1024


@dataclass(frozen=True)
class LimitShape:
    """What the limits of an integral are like.

    Attributes:
        side: 1 if y ≥ x throughout, −1 if y ≤ x, and otherwise 0.
        plain: Whether each end is a constant or x itself, so that it adds no detail in x.
    """

    side: int
    plain: bool


_shapes: WeakKeyDictionary[Model, dict[Integral, LimitShape]] = WeakKeyDictionary()
_fits: WeakKeyDictionary[Model, dict[Integral, LineWeight | SmoothWeight]] = WeakKeyDictionary()


def fitted_weight(entry: Integral, model: Model) -> LineWeight | SmoothWeight | None:
    """Return the fit of K, if there is a K."""
    if entry.weight is None:
        return None
    fits = _fits.setdefault(model, {})
    if entry not in fits:
        fits[entry] = _fit_on_line(entry, model.box) if model.dim == 1 else _fit(entry, model.box)
    return fits[entry]


def weight_error(model: Model) -> float:
    """Return the largest relative error of the weights of the inputs, which no mesh reduces."""
    weights = model.convolution_measures
    fits = [fitted_weight(entry, model) for entry in model.inputs if isinstance(entry, Integral)]
    return max([0.0, *(w.error for w in weights), *(fit.error for fit in fits if fit)])


def limits_at(entry: Integral, box: FloatArray, x: FloatArray) -> FloatArray:
    """Return the lower and the upper ends at points of shape (n,), in shape (2, n)."""
    if (limits := entry.limits) is None:
        return np.repeat(box.T, len(x), axis=1)

    def pair(at: FloatArray) -> FloatArray:
        ends = limits(at)
        if not np.iterable(ends) or len(ends := list(ends)) != 2:
            raise InputError(
                "`limits` of Integral must return two ends, as in lambda x: (x, np.inf). Each is "
                "a number, or an array like x."
            )
        return np.stack(np.broadcast_arrays(*ends, at)[:2], axis=-1)

    ends = Callback(pair, "limits", (2,)).unchecked(x[:, None])
    if np.isnan(ends).any():
        place = checks.place(x[np.isnan(ends).any(axis=1)][:1])
        raise InputError(f"`limits` of Integral returned nan at x = {place}. Return numbers.")
    return np.asarray(ends.T.clip(*box[0]))


def limit_shape(entry: Integral, model: Model) -> LimitShape:
    """Return what the limits are like, from samples."""
    if entry.limits is None:
        return LimitShape(0, plain=True)
    shapes = _shapes.setdefault(model, {})
    if entry not in shapes:
        x = np.concatenate([scattered(model.box, _LIMIT_SAMPLES), model.features])[:, 0]
        ends = limits_at(entry, model.box, x)
        side = int((ends >= x).all()) - int((ends <= x).all())
        shapes[entry] = LimitShape(side, all((end == x).all() or not np.ptp(end) for end in ends))
    return shapes[entry]


def _fit_on_line(entry: Integral, box: FloatArray) -> LineWeight:
    assert entry.weight
    function = Callback(entry.weight, "weight", (), {"y": ()})
    weight = LineWeight.of(function, box, partial(limits_at, entry, box))
    if weight.error > _LARGEST_ERROR:
        raise InputError(
            "`weight` of Integral is too singular or too rough in y to be integrated. Move a "
            "factor that depends on y alone into `of`, and give a singular function of x − y to "
            "Convolution."
        )
    return weight


def _fit(entry: Integral, box: FloatArray) -> SmoothWeight:
    assert entry.weight
    weight = SmoothWeight.of(Callback(entry.weight, "weight", (), {"y": (len(box),)}), box)
    if weight.error > _LARGEST_ERROR:
        raise InputError(
            f"in {len(box)} dimensions `weight` of Integral must be smooth on the scale of the "
            "domain, and this one has a kink, a jump or a narrow peak. Give a function of x − y "
            "to Convolution; move a factor in y alone into `of`, and one in x into the forcing."
        )
    return weight
