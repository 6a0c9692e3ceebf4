"""The matrix of the one-jump expectation on panels, updated from that of the run's previous mesh.

An entry depends only on its row's point and its column's panel, and most of both outlast a
refinement. An entry that is reused is the very number that would be computed.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.weights import jump_columns, jump_matrix
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.types import FloatArray, IntArray

# With fewer entries than these to reuse, sorting them out costs more than computing them.
_LEAST_REUSED = 8_000


@dataclass(frozen=True, eq=False)
class PanelWeights:
    """E[φ(x + e)] for each x (rows) and each function φ of the panels between `edges`."""

    x: FloatArray
    edges: FloatArray
    entries: FloatArray


def panel_weights(
    line: PiecewiseDensity,
    mesh: DiscontinuousMesh,
    x: FloatArray,
    extension: Extension,
    old: PanelWeights | None,
) -> PanelWeights:
    """Return the weights at increasing points x, with what still holds of the `old` ones."""
    line, basis = extension.along(0, line, mesh.bases[0])
    old_rows = old_columns = np.empty(0, np.int64)
    if old and len(old.x):
        old_rows, old_columns = _places(old.x, x), _old_columns(old.edges, mesh.edges, mesh.terms)
    rows, columns = np.flatnonzero(old_rows >= 0), np.flatnonzero(old_columns >= 0)
    if old and len(rows) * len(columns) >= _LEAST_REUSED:
        entries = _rearranged(old.entries, old_rows, old_columns)
        new_rows, new_columns = np.flatnonzero(old_rows < 0), np.flatnonzero(old_columns < 0)
        entries[new_rows] = jump_matrix(line, basis, x[new_rows])
        entries[np.ix_(rows, new_columns)] = jump_columns(line, basis, x[rows], new_columns)
    else:
        entries = jump_matrix(line, basis, x)
    return PanelWeights(x, mesh.edges, entries)


def _rearranged(entries: FloatArray, rows: IntArray, columns: IntArray) -> FloatArray:
    """Return the chosen rows and columns, copied in blocks. Where either is −1, nothing is set."""
    result = np.empty((len(rows), len(columns)))
    for (new_rows, old_rows), (new, old) in product(_runs(rows), _runs(columns)):
        result[new_rows, new] = entries[old_rows, old]
    return result


def _runs(places: IntArray) -> list[tuple[slice, slice]]:
    """Return each run of consecutive places: where it stands, and the places."""
    starts = np.flatnonzero((np.diff(places, prepend=-3) != 1) | (places == 0)).tolist()
    pairs = pairwise([*starts, len(places)])
    return [(slice(a, b), slice(places[a], places[a] + b - a)) for a, b in pairs if places[a] >= 0]


def _places(among: FloatArray, x: FloatArray) -> IntArray:
    """Return where each x stands among increasing numbers, or −1."""
    places = np.searchsorted(among, x).clip(None, len(among) - 1)
    return np.where(among[places] == x, places, -1)


def _old_columns(old_edges: FloatArray, edges: FloatArray, terms: int) -> IntArray:
    """Return the column that each function had on the panels between `old_edges`, or −1."""
    places = _places(old_edges, edges)
    same = (places[:-1] >= 0) & (np.diff(places) == 1)
    return np.where(same[:, None], terms * places[:-1, None] + np.arange(terms), -1).ravel()
