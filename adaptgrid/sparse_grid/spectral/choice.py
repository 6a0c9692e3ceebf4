"""Which axes may be spectral, and along which of those the data are smooth enough."""

import numpy as np
from scipy.linalg import solve_triangular

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import BoolArray, FloatArray, Sampler
from adaptgrid.problem.exteriors import WholeSpace
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.grid.leja import AxisLaw
from adaptgrid.sparse_grid.spectral.operators import has_moments
from adaptgrid.sparse_grid.spectral.system import constant_coefficients

# The lines along each axis on which the data are tried.
_LINES = 24

# The degree to which they are interpolated there. A grid in four dimensions cannot afford more.
_DEGREE = 40

# The points on each line at which that interpolant is checked.
_CHECKS = 48


def limitation(model: Model, local: BoolArray) -> str | None:
    """Return why a grid with these `local` axes, and the rest spectral, cannot take a problem."""
    if not isinstance(model.exterior, WholeSpace):
        return "only on the whole space"
    if not np.isfinite(model.t_end):
        return "only up to a finite `t_end`"
    laws = [law for kernel in model.kernels for _, law in measure_of(kernel).parts]
    laws += [law for measure in model.convolution_measures for _, law in measure.parts]
    if not all(map(has_moments, laws)):
        return "only for product or radial kernels with no heavy tails"
    if not local.any():
        return None
    varies = not all(term.constant for term in model.terms)
    if varies or any(isinstance(entry, JumpIntegral) for entry in model.inputs):
        return "beside a local axis only for constant terms and no JumpIntegral"
    if not all(isinstance(law, Product) for law in laws):
        return "beside a local axis only for product kernels"
    for term in model.terms:
        matrix = constant_coefficients([term], model)[1]
        if isinstance(term, Diffusion) and (matrix - np.diag(matrix.diagonal()))[local].any():
            return "only if the `diffusion` correlates no local axis with another"
    return None


def line_errors(data: Sampler, laws: tuple[AxisLaw, ...]) -> FloatArray:
    """Return for each axis the mean error of polynomials of high degree, on lines along it."""
    dim = len(laws)
    shares = kronecker(_LINES * _CHECKS, 2 * dim + 2)
    starts = [law.quantiles(shares[:_LINES, 2 * k : 2 * k + 2]) for k, law in enumerate(laws)]
    errors, axes = np.empty(dim), {law: law.axis(_DEGREE) for law in set(laws)}
    for k, law in enumerate(laws):
        axis, checks = axes[law], law.quantiles(shares[:, -2:])
        x = np.tile(np.transpose(starts), (len(axis.nodes) + _CHECKS, 1))
        x[:, k] = np.append(np.repeat(axis.nodes, _LINES), checks)
        values = data(x).reshape(len(x) // _LINES, -1)
        nodal, truth = np.split(values, [len(axis.nodes)])
        surpluses = solve_triangular(axis.at_nodes, nodal, lower=True, check_finite=False)
        table = axis.table(checks).reshape(-1, _CHECKS, _LINES)
        fitted = np.einsum("fcl,flq->clq", table, surpluses.reshape(len(table), _LINES, -1))
        errors[k] = np.abs(fitted - truth.reshape(fitted.shape)).max(axis=2).mean()
    return errors
