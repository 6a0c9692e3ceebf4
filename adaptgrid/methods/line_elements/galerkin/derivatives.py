"""b u′ + D u″ in the Galerkin space of a non-integrable kernel, on panels or on a user's grid.

Where the functions are discontinuous the drift is upwinded, and the diffusion takes the symmetric
interior penalty form. The mass matrix is that of the jumps, so the sum of both dissipates.
"""

from functools import partial

import numpy as np
from scipy import sparse

from adaptgrid.elements.galerkin import Line
from adaptgrid.elements.product import LineProduct
from adaptgrid.grids.region import Region
from adaptgrid.methods.line_elements.assembly import local_parts
from adaptgrid.methods.line_elements.galerkin.galerkin import GalerkinOperator
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import FloatArray, Sampler

# The penalty on a discontinuity, in terms² times D per width. The form is stable from about 1.
_PENALTY = 4.0


def drift_and_diffusion(space: GalerkinSpace, coefficients: Sampler) -> GalerkinOperator:
    """Return the operator. `coefficients` takes points (n, 1) to b and D, in shape (2, n)."""
    assemble = partial(drift_and_diffusion, coefficients=coefficients)
    return GalerkinOperator(space, _integrals(space, coefficients), assemble)


def gradient(space: GalerkinSpace) -> GalerkinOperator:
    """Return u′, as the mean of the two upwind forms."""

    def upwind(b: float) -> sparse.csr_array:
        return _integrals(space, lambda x: np.outer([b, 0], np.ones(len(x))))

    return GalerkinOperator(space, (upwind(1) - upwind(-1)) / 2, gradient)


class RestrictedOperator(GalerkinOperator):
    """The local operator of discontinuous panels with their sides, on the functions of a space.

    Each cell becomes a panel with a node more than it has terms, so that its rule is exact.
    """

    def __init__(self, t: float, space: GalerkinSpace, component: int) -> None:
        basis, model, terms = space.basis, space.model, space.basis.terms + 1
        line, cells = Line(basis.edges, terms, space.periodic), len(basis.edges) - 1
        fitter = Fitter(terms, lambda low, *_: low, Region.bare(model.box).gap(0), 0)
        x = fitter.nodes(basis.edges[:-1], basis.edges[1:]).reshape(-1, 1)
        x = np.where(free := np.repeat(space.tested, terms)[:, None], model.boundary.clipped(x), x)
        self._parts = local_parts(model, LineProduct([line], x), free[:, 0], component, t)
        table = legendre.vandermonde(legendre.lobatto(terms), basis.terms)
        values = _by_cell(np.broadcast_to(table, (cells, *table.shape))) @ basis.expansion
        self._tests = sparse.csr_array(values.T * line.weights)
        form = sum(self._tests @ part.local_part @ values for part in self._parts)
        super().__init__(space, form, partial(RestrictedOperator, t, component=component))

    def source(self, t: float) -> FloatArray | None:
        if (rates := self._parts[-1].source(t)) is None:
            return None
        return self.space.projection(self.space.scaling @ self._tests @ rates[:, None])[:, 0]


def _integrals(space: GalerkinSpace, coefficients: Sampler) -> sparse.csr_array:
    basis, tested = space.basis, space.tested
    widths, terms = np.diff(basis.edges), basis.terms
    z, weights = legendre.gauss(terms + 1)
    x = basis.edges[:-1, None] + widths[:, None] * (1 + z) / 2
    drift, diffusion = sampled = np.zeros((2, *x.shape))
    sampled[:, tested] = coefficients(x[tested].reshape(-1, 1)).reshape(2, -1, len(z))

    slope = np.pad(np.polynomial.legendre.legder(np.eye(terms)), ((0, 1), (0, 0)))
    table = legendre.vandermonde(z, terms)
    operated = drift[:, :, None] * (table @ slope)
    operated += (2 * diffusion / widths[:, None])[:, :, None] * (table @ slope @ slope)
    form = _by_cell((table.T * weights) @ operated)

    # By end of a cell (lower, upper): the traces of u and u′, and the coefficients.
    ends = legendre.at_ends(terms)
    value = [_by_cell(np.broadcast_to(end, (len(widths), 1, terms))) for end in ends]
    derivative = [_by_cell(2 * (end @ slope) / widths[:, None, None]) for end in ends]
    extrapolation = legendre.at_ends(len(z)) @ legendre.from_gauss(len(z))
    b, d = extrapolation @ drift.T, np.maximum(extrapolation @ diffusion.T, 0.0)

    below = np.arange(len(widths) - (not space.periodic))
    above = (below + 1) % len(widths)
    jump, kink = (trace[0][above] - trace[1][below] for trace in (value, derivative))
    penalty = _PENALTY * terms**2 / np.minimum(widths[below], widths[above])
    for sign, end, own, other in ((1, 1, below, above), (-1, 0, above, below)):
        # At a wall the flux is taken from the inside alone: the given values do not continue u′.
        share = np.where(tested[other], 0.5, 1.0)
        v, v_slope, at_end = value[end][own].T, derivative[end][own].T, d[end, own]
        upwind = np.maximum(sign * b[end, own], 0.0)
        form += v @ sparse.diags_array(sign * (upwind + penalty * at_end)) @ jump
        form += v @ sparse.diags_array((1 - share) * at_end) @ kink
        form -= v_slope @ sparse.diags_array(share * at_end) @ jump
        if not space.periodic:
            # A path that meets an end of the mesh is reflected.
            cell = [-end]
            held = np.maximum(sign * b[end, cell], 0.0) * widths[cell] / terms**2
            form -= value[end][cell].T @ (sign * (d[end, cell] + held)[0] * derivative[end][cell])
    return sparse.csr_array(basis.expansion.T @ form @ basis.expansion)


def _by_cell(blocks: FloatArray) -> sparse.csr_array:
    count = len(blocks)
    entries = np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(entries).tocsr()
