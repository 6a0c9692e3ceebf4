"""Legendre polynomials on [−1, 1], the form in which every piecewise polynomial is held."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import FloatArray, IntArray

#: The most terms in a compiled recurrence.
MAX_TERMS = 32

# Bonnet's recurrence: P_{k+1} = ALPHA[k] z P_k − BETA[k] P_{k−1}
ALPHA = (2 * np.arange(MAX_TERMS) + 1) / (np.arange(MAX_TERMS) + 1)
BETA = np.arange(MAX_TERMS) / (np.arange(MAX_TERMS) + 1)

# The points that are evaluated at a time: few enough for their coefficients to stay in the cache.
_BATCH = 4096


@cache
def gauss(count: int) -> tuple[FloatArray, FloatArray]:
    """Return the nodes and weights of the Gauss–Legendre rule."""
    return legendre.leggauss(count)


def gauss_nodes(edges: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return the Gauss–Legendre nodes and weights of each panel, in shape (panels, count)."""
    z, weights = gauss(count)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + z), half * weights


@cache
def lobatto(count: int) -> FloatArray:
    """Return the Gauss–Lobatto nodes, which include both ends."""
    inner = np.sort(legendre.Legendre.basis(count - 1).deriv().roots().real)
    return np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])


def lobatto_nodes(edges: FloatArray, count: int, inset: float) -> FloatArray:
    """Return those of each panel, (panels, count), with its ends moved in by a share of it."""
    shares = np.clip((1 + lobatto(count)) / 2, inset, 1 - inset)
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * shares)


@cache
def from_gauss(count: int) -> FloatArray:
    """Return the matrix that takes values at the Gauss nodes to Legendre coefficients."""
    return from_values(gauss(count)[0])


@cache
def at_ends(terms: int) -> FloatArray:
    """Return the polynomials' values at −1 and at 1, in shape (2, terms)."""
    return vandermonde(np.array([-1.0, 1.0]), terms)


def from_values(nodes: FloatArray) -> FloatArray:
    """Return the matrices that take values at `nodes` (..., n) to Legendre coefficients."""
    return np.linalg.inv(vandermonde(nodes, nodes.shape[-1])).astype(float, copy=False)


def vandermonde(z: FloatArray, terms: int) -> FloatArray:
    """Return P_0(z), ..., P_{terms−1}(z) along a new last axis."""
    if terms > MAX_TERMS:
        return legendre.legvander(z.ravel(), terms - 1).astype(float).reshape(*z.shape, terms)
    return _vandermonde(np.ascontiguousarray(z).ravel(), terms).reshape(*z.shape, terms)


def tensor_series(coefficients: FloatArray, rows: IntArray, z: FloatArray) -> FloatArray:
    """Return Σ c[row, i, j] P_i(z_0) P_j(z_1), of shape (n, m), for n `rows` and points z."""
    _, first, second, columns = coefficients.shape
    values = np.empty((len(rows), columns))
    for start in range(0, len(rows), _BATCH):
        part = slice(start, start + _BATCH)
        along, up = vandermonde(z[part, 0], first), vandermonde(z[part, 1], second)
        lines = along[:, None] @ coefficients[rows[part]].reshape(len(along), first, -1)
        values[part] = np.einsum("kjm,kj->km", lines.reshape(-1, second, columns), up)
    return values


@compiled
def _vandermonde(z: FloatArray, terms: int) -> FloatArray:
    table = np.empty((len(z), terms))
    for i in range(len(z)):
        before, current = 0.0, 1.0
        for k in range(terms):
            table[i, k] = current
            before, current = current, ALPHA[k] * z[i] * current - BETA[k] * before
    return table
