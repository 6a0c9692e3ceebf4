"""A rule over all the jumps of a kernel, for integrands that are not linear in u."""

from functools import lru_cache

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import LATTICE_DIM, Law, Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray

# Cells end at the quantiles of equally spaced normal scores, out to a chance of 1e-9.
_FARTHEST_SCORE = 6.0

# The Gauss nodes per panel, before those of a cell are merged into two.
_PANEL_NODES = 10

# The Gauss–Legendre nodes of a cell that a break may have cut.
_CELL_NODES = 3

# Beyond a lattice's dimensions the rule has so many random jumps for each cell that is asked for.
_SAMPLES_PER_CELL = 64


def jump_rule(kernel: Kernel, cells: int) -> CubatureRule:
    """Return marks (m, d) and their rates. The error falls like cells^−4 on a line."""
    rules = ((rate, *_rule(law, cells)) for rate, law in measure_of(kernel).parts)
    return cubature.joined([(marks, rate * chances) for rate, marks, chances in rules])


def _rule(law: Law, cells: int) -> CubatureRule:
    if law.dim > LATTICE_DIM:
        marks = law.sample(_SAMPLES_PER_CELL * cells, np.random.default_rng(cells))
        return marks, np.full(len(marks), 1 / len(marks))
    per_axis = cells ** (1 / law.dim)
    if not isinstance(law, Product):
        return law.rule(np.ptp(law.extent(), axis=1) / per_axis, np.inf)
    if law.dim == 1:
        return cubature.tensor([_in_cells(law.factors[0], cells)])
    return cubature.tensor([cubature.gauss(line, round(2 * per_axis)) for line in law.factors])


def rules_between(kernel: Kernel, cells: int, breaks: FloatArray) -> CubatureRule:
    """Return a rule on a line for each row of `breaks`, the marks at which its integrand jumps.

    The marks have the shape (rows, k, 1), and their rates (rows, k).
    """
    line = measure_of(kernel).line
    cuts = _cuts(line, cells)
    edges = np.sort(np.hstack([np.tile(cuts, (len(breaks), 1)), breaks.clip(*cuts[[0, -1]])]))
    z, weights = legendre.gauss(_CELL_NODES)
    marks = edges[:, :-1, None] + np.diff(edges)[:, :, None] * (1 + z) / 2
    shares = weights * (np.maximum(line(marks), 0.0) + 1e-300)
    masses = np.diff(line.below(edges.ravel()).reshape(edges.shape))
    rates = kernel.rate * masses[:, :, None] * shares / shares.sum(axis=2, keepdims=True)
    return marks.reshape(len(breaks), -1, 1), rates.reshape(len(breaks), -1)


def _in_cells(line: PiecewiseDensity, cells: int) -> CubatureRule:
    cuts = _cuts(line, cells)
    offsets, chances = line.split(cuts).rule(_PANEL_NODES)
    kept = chances > 0
    return cubature.binned(offsets[kept], chances[kept], np.searchsorted(cuts, offsets[kept]))


@lru_cache(maxsize=8)
def _cuts(line: PiecewiseDensity, cells: int) -> FloatArray:
    from scipy.special import ndtr

    # Integrands such as |e| and max(U, 0) have a kink at 0.
    cuts = line.quantile(ndtr(np.linspace(-1, 1, cells) * _FARTHEST_SCORE))
    return np.unique([*cuts, 0.0, *(line.breaks if len(line.breaks) < cells else ())])
