"""Cubature for a standard normal vector: Gauss–Hermite products, and Stroud's sparse rule.

All the weights are positive, so a step amplifies no Fourier mode. Smolyak's rule of the same
degree has negative ones from d = 5 on, and for d = 6 multiplies some modes by 11/3 in each step.
"""

import itertools
from functools import cache

import numpy as np

from adaptgrid.kernels.cubature import CubatureRule, tensor

# By dimension, the nodes per axis of a product. Three give the degree 5 that order 2 needs; more
# smooth a kink in the data sooner, and are cheap on a line.
_NODES_PER_AXIS = {1: 10, 2: 4}

# From this dimension on, half the corners of the cube have the same moments up to degree 5.
_HALF_CUBE_DIM = 6

#: The most dimensions of `normal_rule`, which has 532 nodes there and twice as many in each more.
MAX_DIM = 10


@cache
def gauss_hermite(count: int) -> CubatureRule:
    """Return the Gauss rule of the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@cache
def normal_rule(dim: int) -> CubatureRule:
    """Return nodes of shape (m, dim) and their probabilities, exact up to degree 5 at least."""
    if dim in _NODES_PER_AXIS:
        return tensor([gauss_hermite(_NODES_PER_AXIS[dim])] * dim)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
    if dim >= _HALF_CUBE_DIM:
        corners = corners[corners.prod(axis=1) > 0]
    on_axes = np.sqrt((dim + 2) / 2) * np.vstack([-np.eye(dim), np.eye(dim)])
    weights = np.repeat([4, (dim - 2) ** 2 / len(corners)], [2 * dim, len(corners)])
    nodes = np.vstack([on_axes, np.sqrt((dim + 2) / (dim - 2)) * corners])
    return nodes, weights / (dim + 2) ** 2
