"""The L² projection of a piecewise polynomial onto other panels.

It keeps the mass and the moments of a layer that the new panels do not resolve, and those are all
that a diffusion remembers of it.
"""

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray


def project(function: Piecewise, edges: FloatArray) -> Piecewise:
    """Return the nearest function of the same degree on the panels between `edges`."""
    terms, cells = function.coefficients.shape[1], np.union1d(function.edges, edges)
    z, weights = legendre.gauss(terms)
    halves = np.diff(cells)[:, None] / 2

    def polynomials(own: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the panel of each cell, and its Legendre polynomials at the cell's nodes."""
        panel = np.searchsorted(own[1:-1], cells[:-1], side="right")
        places = (cells[:-1] - own[panel])[:, None] + halves * (1 + z)
        return panel, legendre.vandermonde(2 * places / np.diff(own)[panel, None] - 1, terms)

    (old, at_old), (new, at_new) = polynomials(function.edges), polynomials(edges)
    values = (halves * weights)[:, :, None] * (at_old @ function.coefficients[old])
    starts = np.searchsorted(new, np.arange(len(edges) - 1))
    moments = np.add.reduceat(at_new.swapaxes(1, 2) @ values, starts)
    norms = (2 * np.arange(terms) + 1) / np.diff(edges)[:, None]
    return Piecewise(edges, moments * norms[:, :, None])
