"""A stable boundary closure for a tensor grid, by the matrix method of stability analysis.

One-sided stencils of a high degree are unstable where values flow in through a face, and under
some sampled diffusions. So a step of the problem, with frozen coefficients, is formed along each
axis, and the degree of those stencils is lowered until its spectral radius does no harm.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.lagrange import lagrange_basis, piecewise_lagrange
from adaptgrid.grids.mesh import Grid
from adaptgrid.grids.region import Region
from adaptgrid.grids.tensor import LoweredEnds, Tensor, Uniform
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import LevyTriplet
from adaptgrid.sparse_grid.expectation.hermite import gauss_hermite, normal_rule
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms, is_gaussian

# One-sided stencils up to this degree are stable under all of them.
_STABLE_ORDER = 3

# Each degree less makes the error of interpolation about this many times larger.
_COST_OF_A_DEGREE = 10.0

# The cells that are kept at each end of an axis. A boundary mode decays within a few.
_END_CELLS = 14

# The times at which the coefficients are frozen: both ends of the run, and its quarters.
_TIMES = 5

# A run to a steady state is taken to be this long, so that any growth counts.
_LONG_RUN = 1e6

# A sampled step is unstable only at certain lengths, in cells. Those of automatic steps are not
# known, so these shares of the run are tried.
_AUTOMATIC_SHARES = np.geomspace(1e-3, 1 / 4, 24)

# With uneven steps or varying coefficients, these shares of the longest given step are tried.
_GIVEN_SHARES = np.geomspace(1 / 8, 3 / 2, 16)

# So many Gauss–Hermite nodes stand for the exact integral over a Brownian increment.
_EXACT_NODES = 64


def stable_grid(grid: Uniform | Tensor, model: Model, times: FloatArray | None) -> Grid:
    """Return the grid with the closure of least error, for the `times` of the steps if known."""
    if grid.order <= _STABLE_ORDER or isinstance(model.exterior, WholeSpace):
        return grid
    span, region = min(model.t_end, _LONG_RUN), Region.bare(model.box)
    groups = LocalTerms.of(model, region)
    steps = span * _AUTOMATIC_SHARES[: None if groups else 1]
    if times is not None:
        lengths = np.diff(times)
        alike = all(term.constant for term in model.terms) and np.allclose(
            lengths, lengths[0], atol=0
        )
        steps = lengths.max() * (np.ones(1) if alike or not groups else _GIVEN_SHARES)
    normals, chances = gauss_hermite(_EXACT_NODES)
    if not all(is_gaussian(terms, model) for terms in groups):
        nodes, chances = normal_rule(model.dim)
        normals = nodes[:, 0]
    lines = [
        _Line(model, _shortened(nodes, sign), terms, (normals, chances))
        for axis, nodes in enumerate(grid.inner_nodes(region))
        for sign in (-1, 1)
        for terms in _triplets(model, axis, sign, span)
    ]
    costs = {}
    for end_order in range(grid.order, _STABLE_ORDER - 1, -1):
        rate = max((line.growth_rate(steps, grid.order, end_order) for line in lines), default=0.0)
        costs[end_order] = rate * span + (grid.order - end_order) * math.log(_COST_OF_A_DEGREE)
        if rate * span <= math.log(_COST_OF_A_DEGREE):
            break
    best = min(costs, key=costs.__getitem__)
    return grid if best == grid.order else LoweredEnds(grid, best)


def _shortened(nodes: FloatArray, sign: int) -> FloatArray:
    """Return the nodes less the middle ones, from 0 and in the direction of `sign`."""
    widths = np.diff(nodes)
    if len(widths) > 2 * _END_CELLS:
        widths = np.append(widths[:_END_CELLS], widths[-_END_CELLS:])
    return np.append(0.0, np.cumsum(widths[::sign]))


def _triplets(model: Model, axis: int, sign: int, span: float) -> list[LevyTriplet]:
    """Return the terms of each component at the middle of a face, outwards from it."""
    x, times = model.box.mean(axis=1)[None], np.linspace(0.0, span, _TIMES)
    x[0, axis] = model.box[axis, (sign + 1) // 2]
    pairs = [(term.component, term.triplet(axis, sign, times, x)) for term in model.terms]
    return [
        sum((triplet for own, triplet in pairs if own in (None, component)), LevyTriplet())
        for component in {own for own, _ in pairs}
    ]


@dataclass(frozen=True, eq=False)
class _Line:
    """The nodes x of one axis, with frozen `terms` and the `rule` for their Brownian increment."""

    model: Model
    x: FloatArray
    terms: LevyTriplet
    rule: CubatureRule

    def growth_rate(self, steps: FloatArray, order: int, end_order: int) -> float:
        """Return the fastest rate at which steps of any of these lengths amplify an error."""
        from scipy.linalg import expm

        x, terms, (normals, chances), rates = self.x, self.terms, self.rule, [0.0]
        basis = lagrange_basis(x, piecewise_lagrange(x, order)[0], order, end_order)
        jumps = self._jumps(basis) - terms.rates.sum() * np.eye(len(x))
        for h in steps.tolist():
            matrix = expm(h * jumps)
            if terms.drift or terms.diffusion:
                offsets = h * terms.drift + math.sqrt(2 * h * terms.diffusion) * normals
                matrix = matrix @ self._paths(basis, offsets, chances)
            if not np.isfinite(matrix).all():
                return np.inf
            rates.append(math.log(max(np.abs(np.linalg.eigvals(matrix)).max(), 1.0)) / h)
        return max(rates)

    def _jumps(self, basis: Basis) -> FloatArray:
        x, y = self.x[:, None], self._landings(self.terms.offsets)
        inside = (y >= 0) & (y <= x[-1])
        if isinstance(self.model.exterior, NoFlux):
            return _expectation(basis, np.where(inside, y, x), self.terms.rates)
        return _expectation(basis, y, inside * self.terms.rates)

    def _paths(self, basis: Basis, offsets: FloatArray, chances: FloatArray) -> FloatArray:
        """Return the step of an error, which is even about a reflecting wall, and 0 on others."""
        y, end = self._landings(offsets), self.x[-1]
        inside, images = (y >= 0) & (y <= end), end - np.abs(end - np.abs(y))
        if not self.model.given:
            return _expectation(basis, images if self.terms.diffusion else y, chances)
        parity = -1.0 if self.model.stops and self.terms.diffusion else 0.0
        matrix = _expectation(basis, images, np.where(inside, 1.0, parity) * chances)
        if parity:
            matrix[[0, -1]] = 0.0
        return matrix

    def _landings(self, offsets: FloatArray) -> FloatArray:
        y, end = self.x[:, None] + offsets, self.x[-1]
        if isinstance(self.model.exterior, Periodic):
            return np.where((y < 0) | (y > end), y % end, y)
        return np.asarray(y)


def _expectation(basis: Basis, y: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the weighted sum of the functions over each row of the points y."""
    count = len(basis.nodes)
    samples = point_matrix(basis, y.clip(0, basis.nodes[-1]).ravel()).toarray()
    return np.asarray((weights[..., None] * samples.reshape(*y.shape, count)).sum(axis=1))
