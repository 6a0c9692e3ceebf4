"""∫ (u(x + β(t, x, e)) − u(x)) η(e) γ(e) de by quadrature in e, querying the interpolant.

With η = 1 this is the generator of jumps that depend on the position, and otherwise the BSDE's Γ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.jumps.weights import line_basis, point_matrix
from adaptgrid.integrals.operator import Operator
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.terms import Jumps
from adaptgrid.quadrature.rule import checked_nodes
from adaptgrid.sparse_grid.algorithm import CompoundPoisson, Quadrature, poisson_mixture
from adaptgrid.sparse_grid.expectation.marks import (
    NEGLIGIBLE_SHARE,
    can_be_cut,
    common_marks,
    cut_marks,
)
from adaptgrid.sparse_grid.expectation.sampling import batches, shared

# What the Poisson series leaves out in a step: far below the error of the rule.
_SERIES_TAIL = 1e-11

# Past so many jumps in a step, a Krylov subspace is smaller than even a truncated series is long.
_MANY_JUMPS = 32

# The most coordinates of landing points that an operator keeps: 64 MB.
_KEPT_COORDINATES = 2**23


class TruncatedJumps(CompoundPoisson):
    """Constant jumps, whose Poisson series may leave out so much `loss` per unit of time."""

    def __init__(
        self, kernel: Kernel, discretisation: Discretisation[ProductMesh], loss: float
    ) -> None:
        super().__init__(kernel, discretisation)
        self._loss = loss

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        if self.rate * duration > _MANY_JUMPS:
            return super().exponential(duration, values)
        return poisson_mixture(self.transition, self.rate * duration, values, self._loss * duration)


class SampledJumps(Operator):
    """The integral at one time, by the user's rule or by one from `marks`.

    Args:
        weight: η, or None for 1.
        refinement: Each further one gives more nodes to the rule.
        loss: What the Poisson series, and a cut rule, may each leave out per unit of time.
    """

    def __init__(
        self,
        term: Jumps,
        weight: Callback | None,
        discretisation: Discretisation[ProductMesh],
        refinement: int,
        loss: float,
        t: float,
    ) -> None:
        self._term, self._weight, self._discretisation = term, weight, discretisation
        self._refinement, self._loss, self._t = refinement, loss, t
        kernel, rule, model = term.kernel, discretisation.rule, discretisation.model
        self._common = (
            common_marks(kernel, refinement) if rule is None else checked_nodes(rule, kernel)
        )
        self._common_rates = self._rates(*self._common)
        self._reflects = isinstance(model.exterior, NoFlux)
        self._cut = (self._reflects or model.stops) and rule is None and can_be_cut(kernel)

    def __call__(self, values: FloatArray) -> FloatArray:
        setting, result = self._discretisation, np.zeros(values.shape)
        if (matrix := self._line_matrix) is not None:
            rows = setting.moving
            result[rows] = matrix @ (self._line_basis.expansion @ setting.mesh.coefficients(values))
            result[rows] -= self._line_totals * values[rows]
            return result
        v = shared(setting.mesh.interpolant(values), setting.executor)
        for rows, quadrature in self._kept_landings or self._landings():
            result[rows] = quadrature(v) - quadrature.weights.sum(axis=1)[:, None] * values[rows]
        return result

    @property
    def norm(self) -> float:
        return 2 * float(np.abs(self._common_rates).sum())

    @property
    def local_part(self) -> float:
        return -float(self._common_rates.sum())

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        rate, tail = self._term.kernel.rate, max(self._loss * duration, _SERIES_TAIL)
        return poisson_mixture(lambda v: v + self(v) / rate, rate * duration, values, tail)

    @cached_property
    def _line_basis(self) -> Basis:
        return line_basis(self._discretisation.mesh)

    @cached_property
    def _line_matrix(self) -> sparse.csr_array | None:
        """On a line, the map from Legendre coefficients to the weighted sums of the samples."""
        setting = self._discretisation
        if setting.model.dim > 1 or setting.executor or not self._kept_landings:
            return None
        identity = sparse.eye_array(self._line_basis.expansion.shape[0], format="csr")
        basis = replace(self._line_basis, expansion=identity)
        blocks = [
            q.weights.tocsr() @ point_matrix(basis, q.points[:, 0]) for _, q in self._kept_landings
        ]
        return sparse.vstack(blocks, "csr")

    @cached_property
    def _line_totals(self) -> FloatArray:
        return np.concatenate([q.weights.sum(axis=1) for _, q in self._kept_landings])[:, None]

    @cached_property
    def _kept_landings(self) -> list[tuple[IntArray, Quadrature]]:
        few = len(self._discretisation.moving) * self._common[0].size <= _KEPT_COORDINATES
        return list(self._landings()) if few else []

    def _landings(self) -> Iterator[tuple[IntArray, Quadrature]]:
        """Yield batches of nodes, each with the rule whose weights are the rates of its jumps."""
        setting, model = self._discretisation, self._discretisation.model
        # A cut rule has twice the nodes along each axis, of which many have no chance.
        coordinates = self._common[0].size * (2**model.dim if self._cut else 1)
        for rows in batches(setting.moving, coordinates):
            x = setting.mesh.points[rows]
            owners, marks, rates = self._rule(x)
            points = extension_of(model).points(self._landing(x.take(owners, axis=0), marks))
            if self._reflects:
                stay = Region.bare(model.box).contains(points)
                owners, points, rates = owners[stay], points[stay], rates[stay]
            yield rows, Quadrature.of(len(rows), owners, points, rates)

    def _rule(self, x: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the jumps from the points x, point by point: its number, the mark, the rate."""
        if not self._cut:
            owners = np.repeat(np.arange(len(x)), len(self._common_rates))
            return (
                owners,
                np.tile(self._common[0], (len(x), 1)),
                np.tile(self._common_rates, len(x)),
            )
        box = self._discretisation.model.box
        marks, chances = cut_marks(self._term.kernel, self._refinement, self._landing, x, box)
        least = self._loss / (self._term.kernel.rate * len(self._common_rates))
        kept = chances > max(least, NEGLIGIBLE_SHARE)
        return np.nonzero(kept)[0], marks[kept], self._rates(marks[kept], chances[kept])

    def _rates(self, marks: FloatArray, chances: FloatArray) -> FloatArray:
        rates = self._term.kernel.rate * chances
        return rates if self._weight is None else rates * self._weight(marks)[:, 0]

    def _landing(self, x: FloatArray, marks: FloatArray) -> FloatArray:
        size = self._term.size
        return np.asarray(x + (marks if size is None else size(x, self._t, marks)))
