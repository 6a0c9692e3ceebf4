"""`JumpIntegral` with `of`: a rule over the jumps, at interpolated points."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh, Discretisation
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.operator import InputOperator
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.terms import Jumps
from adaptgrid.quadrature.jump_rule import jump_rule, rules_between

# The fewest cells of the rule, which give a smooth integrand to about 1e-5.
_FEWEST_CELLS = 16

# The most, at which a kink costs about 1e-7.
_MOST_CELLS = 512

# u is interpolated at about so many points at a time.
_BATCH = 2**18

# The slope of `of` at 0 is a central difference over this share of |u|.
_SLOPE_SHARE = 1e-6

_rule = lru_cache(maxsize=8)(jump_rule)


@dataclass(frozen=True, eq=False)
class NonlinearJumpIntegral(InputOperator):
    """∫ of(u(x + β) − u(x)) η(e) γ(e) de.

    Its `operators` are those without `of`. With its slope at 0, they serve Newton's method.

    Attributes:
        accuracy: Of the run. A finer one takes a finer rule, so that runs differ in that error.
    """

    entry: JumpIntegral = field(kw_only=True)
    setting: Discretisation[Mesh] = field(kw_only=True)
    accuracy: float = field(kw_only=True)

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        model, total = self.setting.model, np.zeros(u.shape)
        function, extension = self.setting.mesh.interpolant(u), extension_of(model)
        moving = self.setting.moving
        for term, marks, rates in self._rules:
            columns = slice(None) if term.component is None else term.component
            count = marks.shape[1]
            for own in np.array_split(np.arange(len(moving)), 1 + marks[..., 0].size // _BATCH):
                rows = moving[own]
                sizes = term.sizes(t, x[rows], marks[0]) if term.size else marks[own]
                ends = (x[rows, None] + sizes).reshape(-1, model.dim)
                after = function(extension.points(ends))
                values = self._of(after - np.repeat(u[rows], count, axis=0))
                for axis, side in extension.closed:
                    values[extension.is_beyond(axis, side, ends[:, axis])] = 0.0
                if model.indicator and isinstance(model.exterior, NoFlux):
                    values[~model.contains(ends)] = 0.0
                sums = np.einsum("nk,nkq->nq", rates[own], values.reshape(-1, count, u.shape[1]))
                total[rows, columns] += sums[:, columns]
        return total

    def operand_jacobian(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        steps = _SLOPE_SHARE * (np.abs(u).max() or 1.0) * np.eye(u.shape[1])
        slopes = np.nan_to_num((self._of(steps) - self._of(-steps)).T / (2 * steps.max()))
        return np.broadcast_to(slopes, (*u.shape, u.shape[1]))

    @cached_property
    def _rules(self) -> list[tuple[Jumps, FloatArray, FloatArray]]:
        """For each term, the marks (n, k, d) of each moving node, and η times their rates."""
        model, x = self.setting.model, self.setting.mesh.points[self.setting.moving]
        cells = int(np.clip(self.accuracy**-0.25, _FEWEST_CELLS, _MOST_CELLS))
        weight, rules = Callback(self.entry.weight, "weight", ()), []
        for term in (term for term in model.terms if isinstance(term, Jumps)):
            if model.dim == 1 and term.size is None:
                marks, rates = rules_between(term.kernel, cells, self._breaks - x)
            else:
                marks, rates = (own[None] for own in _rule(term.kernel, cells))
            rates = rates * weight(marks.reshape(-1, model.dim)).reshape(rates.shape)
            marks = np.broadcast_to(marks, (len(x), *marks.shape[1:]))
            rules.append((term, marks, np.broadcast_to(rates, marks.shape[:2])))
        return rules

    @property
    def _breaks(self) -> FloatArray:
        """The places on a line at which the continuation of u may jump."""
        model, mesh = self.setting.model, self.setting.mesh
        breaks = mesh.edges if isinstance(mesh, DiscontinuousMesh) else model.box[0]
        if model.boundary.periodic[0]:
            return np.unique(np.add.outer(np.ptp(model.box) * np.arange(-1, 2), breaks))
        return breaks

    def _of(self, differences: FloatArray) -> FloatArray:
        return self.setting.model.jump_integrands[self.entry].unchecked(differences)


def with_integrand(
    linear: InputOperator, entry: JumpIntegral, setting: Discretisation[Mesh], accuracy: float
) -> InputOperator:
    """Return the input for an `entry`, from the one that it would be without `of`."""
    if entry.of is None:
        return linear
    return NonlinearJumpIntegral(linear.operators, entry=entry, setting=setting, accuracy=accuracy)
