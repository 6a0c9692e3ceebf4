"""The boxes on which a BSDE is solved, from how far its paths get."""

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.bsde import BSDEModel
from adaptgrid.problem.model import Model
from adaptgrid.survey.paths import LIKELY
from adaptgrid.survey.reach import Reach, box_at, outer_box
from adaptgrid.survey.roughness import has_oblique_kink

# The box that stands for x0 has this share of max(|x0|, 1) to each side: room for floating point.
_POINT_SHARE = 1e-8

# Along an axis on which X stands still, a domain has this share.
_STILL_SHARE = 1e-3

# On a line the narrow domain is this share of where paths likely go: about half a deviation.
_NARROW_SHARE = 1 / 4

# The same with an obstacle in the plane. There the error at the free boundary itself is of order 1
# in the step, so the domain should not reach it.
_REFLECTED_SHARE = 1 / 32

# Paths leave the wide domain with at most this chance.
_ESCAPE = 1e-5

# Γ needs u one jump farther out, but for jumps of this chance.
_JUMP_ESCAPE = 1e-9

# Under heavy tails the wide domain ends at this multiple of the distance that paths likely go.
_WIDEST = 1000

# The ends of a box are rounded inwards to so many bits, in which no two processors differ.
_BITS = 12


class Domains:
    """Boxes around x0, of shape (d, 2)."""

    def __init__(self, model: BSDEModel) -> None:
        self._model, self._x0 = model, model.x0[:, None]
        self._unit = np.maximum(np.abs(self._x0), 1.0) * [-1.0, 1.0]
        reach = Reach(Model(model.problem(self._x0 + _POINT_SHARE * self._unit)))
        self._region = reach.region(_ESCAPE, stops=False)
        self._likely = box_at(self._region, LIKELY) - self._x0

    @property
    def narrow(self) -> FloatArray:
        """Where `tol` is held, so that two runs cannot agree at x0 by chance.

        The work for a largest error grows steeply with d, so the widths fall like 1 / d.
        """
        model = self._model
        share = _REFLECTED_SHARE if model.obstacle and model.dim == 2 else _NARROW_SHARE
        return self._around(share * self._likely / model.dim)

    @cached_property
    def wide(self) -> FloatArray:
        """Where paths plausibly go."""
        model, farthest = self._model, _WIDEST * np.ptp(self._likely, axis=1, keepdims=True)
        box = outer_box(self._region)
        if model.gamma:
            reach = Reach(Model(model.problem(self._around(box - self._x0))))
            box = outer_box(reach.region(_JUMP_ESCAPE, stops=True))
        # Paths that likely make no jump at all say nothing about how far is too far.
        farthest = np.where(self._still(farthest / _WIDEST), np.inf, farthest)
        return self._around(np.clip(box - self._x0, -farthest, farthest))

    @property
    def kinked(self) -> bool:
        """Whether φ has a kink across the axes, where paths likely go."""
        return has_oblique_kink(self._model.terminal, self._around(self._likely))

    def _still(self, widths: FloatArray) -> FloatArray:
        return np.asarray(widths < 4 * _POINT_SHARE * self._unit[:, 1:])

    def _around(self, offsets: FloatArray) -> FloatArray:
        widths = np.ptp(offsets, axis=1, keepdims=True)
        offsets = np.where(self._still(widths), _STILL_SHARE * self._unit, offsets)
        fractions, powers = np.frexp(offsets)
        return np.asarray(self._x0 + np.ldexp(np.trunc(fractions * 2**_BITS), powers - _BITS))
