"""∫ (u(x + β(t, x, e)) − u(x)) η(e) γ(e) de by quadrature in e, querying the interpolant.

With η = 1 this is the generator of jumps that depend on the position, and otherwise the BSDE's Γ.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from adaptgrid.core.callbacks import Callback
from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.forward_step.sampling import batches, evaluate
from adaptgrid.operators.jumps.extension import extension_of
from adaptgrid.operators.jumps.generator import JumpOperator, poisson_weights
from adaptgrid.operators.jumps.line import line_basis
from adaptgrid.operators.jumps.weights import point_matrix
from adaptgrid.operators.operator import Operator
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.terms import Jumps
from adaptgrid.quadrature.assembly import by_axis, over_parts
from adaptgrid.quadrature.rule import Rule, checked_nodes
from adaptgrid.quadrature.sparse import Sparse

# On a line the rule is composite, since u, β and η may have kinks: the kernel's own panels are cut
# at 0 and into so many parts of equal chance, with so many Gauss nodes on each.
_LINE_PANELS, _PANEL_NODES = 12, 8

# In more dimensions it is a Gauss rule with these nodes per axis, or Smolyak's of this level.
_NODES_PER_AXIS, _SPARSE_LEVEL = {2: 8, 3: 4}, 2

# Jumps that are rarer than this share change nothing, and β may overflow there.
_NEGLIGIBLE_SHARE = 1e-16

# What the Poisson series leaves out in a step: far below the error of the rule.
_SERIES_TAIL = 1e-11

# Past so many jumps in a step, a Krylov subspace is smaller than even a truncated series is long.
_MANY_JUMPS = 32

# The most coordinates of landing points that an operator keeps: 64 MB.
_KEPT_COORDINATES = 2**23


@lru_cache(maxsize=16)
def default_marks(kernel: Kernel, refinement: int) -> CubatureRule:
    """Return values of e, of shape (m, d), and their chances. Each `refinement` adds nodes."""
    if kernel.dim == 1:
        line = measure_of(kernel).line
        cuts = line.quantile(np.linspace(0, 1, _LINE_PANELS * (1 + refinement) + 1)[1:-1])
        marks, chances = line.split(np.append(cuts, 0.0)).rule(_PANEL_NODES)
    elif kernel.dim in _NODES_PER_AXIS:
        count = _NODES_PER_AXIS[kernel.dim] + refinement
        along = partial(cubature.gauss, count=count)
        marks, chances = over_parts(kernel, lambda law: by_axis(law, along, count))
    else:
        marks, chances = Sparse(_SPARSE_LEVEL + (refinement + 1) // 2).nodes(kernel)
    kept = np.abs(chances) > _NEGLIGIBLE_SHARE * chances.sum()
    return marks.reshape(len(chances), -1)[kept], chances[kept] / chances.sum()


def marks_of(kernel: Kernel, rule: Rule | None, refinement: int) -> CubatureRule:
    """Return the nodes of the user's rule, or else `default_marks`."""
    return default_marks(kernel, refinement) if rule is None else checked_nodes(rule, kernel)


class TruncatedJumps(JumpOperator):
    """Constant jumps, whose Poisson series may leave out so much `loss` per unit of time."""

    def __init__(
        self, kernel: Kernel, discretisation: Discretisation[ProductMesh], loss: float
    ) -> None:
        super().__init__(kernel, discretisation)
        self._loss = loss

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        if self.rate * duration > _MANY_JUMPS:
            return super().exponential(duration, values)
        return _poisson_series(self, self.rate, duration, values, self._loss * duration)


class SampledJumps(Operator):
    """The integral at one time, from `marks`: values of e and their chances.

    Args:
        weight: η, or None for 1.
        loss: What the Poisson series may leave out per unit of time.
    """

    def __init__(
        self,
        term: Jumps,
        marks: CubatureRule,
        weight: Callback | None,
        discretisation: Discretisation[ProductMesh],
        loss: float,
        t: float,
    ) -> None:
        self._term, self._discretisation, self._loss, self._t = term, discretisation, loss, t
        self._marks, self._rates = marks[0], term.kernel.rate * marks[1]
        if weight is not None:
            self._rates = self._rates * weight(self._marks)[:, 0]

    def __call__(self, values: FloatArray) -> FloatArray:
        setting, result = self._discretisation, np.zeros(values.shape)
        if (matrix := self._line_matrix) is not None:
            sums = matrix @ (self._line_basis.expansion @ setting.mesh.coefficients(values))
            result[setting.moving] = sums - self._rates.sum() * values[setting.moving]
            return result
        function = setting.mesh.interpolant(values)
        for rows, points in self._kept_landings or self._landings():
            samples = evaluate(function, points, setting.executor)
            changes = samples.reshape(len(rows), len(self._rates), -1) - values[rows, None]
            result[rows] = self._rates @ changes
        return result

    @property
    def norm(self) -> float:
        return 2 * float(np.abs(self._rates).sum())

    @property
    def local_part(self) -> float:
        return -float(self._rates.sum())

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        tail = max(self._loss * duration, _SERIES_TAIL)
        return _poisson_series(self, self._term.kernel.rate, duration, values, tail)

    @cached_property
    def _line_basis(self) -> Basis:
        return line_basis(self._discretisation.mesh)

    @cached_property
    def _line_matrix(self) -> sparse.csr_array | None:
        """On a line, the map from Legendre coefficients to the weighted sums of the samples."""
        setting = self._discretisation
        if setting.model.dim > 1 or setting.executor or not self._kept_landings:
            return None
        basis, blocks = self._line_basis, []
        basis = replace(basis, expansion=sparse.eye_array(basis.expansion.shape[0], format="csr"))
        for rows, points in self._kept_landings:
            sums = sparse.kron(sparse.eye_array(len(rows)), self._rates[None], "csr")
            blocks.append(sums @ point_matrix(basis, points[:, 0]))
        return sparse.vstack(blocks, "csr")

    @cached_property
    def _kept_landings(self) -> list[tuple[IntArray, FloatArray]]:
        few = len(self._discretisation.moving) * self._marks.size <= _KEPT_COORDINATES
        return list(self._landings()) if few else []

    def _landings(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield some nodes, and the points at which their jumps land, node by node."""
        setting, term, model = self._discretisation, self._term, self._discretisation.model
        for rows in batches(setting.moving, self._marks.size):
            x = setting.mesh.points[rows]
            sizes = term.sizes(self._t, x, self._marks) if term.size else self._marks
            points = extension_of(model).points(x[:, None] + sizes)
            if isinstance(model.exterior, NoFlux):
                leaves = (points != np.clip(points, *model.box.T)).any(axis=2, keepdims=True)
                points = np.where(leaves, x[:, None], points)
            yield rows, points.reshape(-1, model.dim)


def _poisson_series(
    generator: Operator, rate: float, duration: float, values: FloatArray, tail: float
) -> FloatArray:
    """Return exp(duration · generator) · values by uniformisation, less a `tail` of the series."""
    weights = poisson_weights(rate * duration, None, tail)
    total: FloatArray = weights[0] * values
    for weight in weights[1:]:
        values = values + generator(values) / rate
        total += weight * values
    return total
