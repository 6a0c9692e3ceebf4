"""The solution at one time, or over one step, as arrays and back.

Compiled loops do not check their bounds, so nothing reaches an interpolant unchecked: types and
shapes are checked here, and indices by each `from_arrays`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import DomainInterpolant, Snapshot
from adaptgrid.grids.trajectory import MovingPolynomial, TimePolynomial
from adaptgrid.methods.cut_cells.interpolant import CutCellInterpolant
from adaptgrid.methods.sectors.interpolant import SectorInterpolant
from adaptgrid.numerics import checks
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import Arrays
from adaptgrid.sparse_grid.grid.interpolant import HierarchicalInterpolant
from adaptgrid.sparse_grid.grid.mixed_interpolant import MixedInterpolant
from adaptgrid.storage.entries import Entries, Kind, Shape, under

#: The type and the shape of each array of an interpolant.
Layout: TypeAlias = dict[str, tuple[Kind, Shape]]


@dataclass(frozen=True)
class _InterpolantKind:
    """One class of interpolant, as files hold it.

    Attributes:
        interpolant: The class, which has `arrays` and `from_arrays`.
        layout: Takes the dimension and the number of components.
        dims: The dimensions in which it occurs.
    """

    interpolant: Any
    layout: Callable[[int, int], Layout]
    dims: range = range(2, 1000)


def _piecewise(dim: int, columns: int) -> Layout:
    return {"edges": ("f", (None,)), "coefficients": ("f", (None, None, columns))}


def _tensor(dim: int, columns: int) -> Layout:
    layout: Layout = {"values": ("f", (*[None] * dim, columns))}
    for axis in range(dim):
        layout[f"edges{axis}"] = ("f", (None,))
        layout[f"stencils{axis}"] = ("i", (None, None))
        layout[f"shapes{axis}"] = ("f", (None, None, None))
    return layout


def _hierarchical(dim: int, columns: int) -> Layout:
    return {
        "points": ("f", (None, dim)),
        "parents": ("i", (None,)),
        "surpluses": ("f", (None, columns)),
        "box": ("f", (dim, 2)),
        "order": ("i", ()),
        "broken": ("b", ()),
    }


def _mixed(dim: int, columns: int) -> Layout:
    return {
        "indices": ("i", (None, dim)),
        "surpluses": ("f", (None, columns)),
        "box": ("f", (dim, 2)),
        "counts": ("i", (dim,)),
        "terms": ("i", (dim,)),
        "nodes": ("f", (None,)),
        "piece_places": ("i", (None, 2)),
        "piece_entries": ("f", (None,)),
    }


def _cut_cells(dim: int, columns: int) -> Layout:
    return {
        "box": ("f", (2, 2)),
        "edges0": ("f", (None,)),
        "edges1": ("f", (None,)),
        "cell_halvings": ("i", (None, 2)),
        "cell": ("i", (None,)),
        "base": ("i", (None,)),
        "span": ("f", (None, 2)),
        "graphs": ("f", (None, 2, None)),
        "patch_halvings": ("i", (None, 2)),
        "leaves": ("i", (None,)),
        "coefficients": ("f", (None, None, None, columns)),
        "limits": ("f", (2, 2)),
        "least_jump": ("f", ()),
        "given": ("i", (None,)),
    }


def _sectors(dim: int, columns: int) -> Layout:
    return {
        "origin": ("f", (2,)),
        "scale": ("f", ()),
        "apexes": ("f", (None, 2)),
        "rays": ("f", (None, None, 2)),
        "sector": ("i", (None,)),
        "spans": ("f", (None, 2)),
        "interior": ("b", (None,)),
        "coefficients": ("f", (None, None, None, columns)),
        "outside": ("f", (columns,)),
    }


# By the name in files. Kinds may be added, but a released name and its layout never change.
_KINDS = {
    "piecewise": _InterpolantKind(Piecewise, _piecewise, range(1, 2)),
    "tensor": _InterpolantKind(TensorInterpolant, _tensor),
    "hierarchical": _InterpolantKind(HierarchicalInterpolant, _hierarchical),
    "mixed": _InterpolantKind(MixedInterpolant, _mixed),
    "cut cells": _InterpolantKind(CutCellInterpolant, _cut_cells, range(2, 3)),
    "sectors": _InterpolantKind(SectorInterpolant, _sectors, range(2, 3)),
}
_NAMES = {kind.interpolant: name for name, kind in _KINDS.items()}


def pack(snapshot: Snapshot) -> Arrays:
    """Return the arrays of a snapshot."""
    function = {f"function/{name}": array for name, array in snapshot.function.arrays().items()}
    return function | {
        "kind": np.array(_NAMES[type(snapshot.function)]),
        "points": snapshot.points,
        "values": snapshot.values,
        "levels": snapshot.levels,
        "discontinuities": snapshot.discontinuities,
    }


def unpack(entries: Entries, dim: int, columns: int) -> Snapshot:
    """Return a snapshot with `columns` values at each point, or raise `ValueError`."""
    points = entries.take("points", "f", (None, dim))
    if not len(points):
        raise ValueError("a grid has no nodes")
    return Snapshot(
        _function(entries, dim, columns),
        points,
        entries.take("values", "f", (len(points), columns)),
        entries.take("levels", "i", (len(points),)),
        entries.take("discontinuities", "f", (None,)),
    )


def pack_polynomials(polynomials: Sequence[TimePolynomial]) -> Arrays:
    """Return the arrays of polynomials in time."""
    arrays: Arrays = {"polynomial_count": np.array(len(polynomials))}
    for index, polynomial in enumerate(polynomials):
        own = pack(polynomial.snapshot) | {"times": polynomial.times, "kept": polynomial.kept}
        if isinstance(polynomial, MovingPolynomial):
            periodic = np.array(polynomial.periodic)
            own |= {"edges": polynomial.edges, "ends": polynomial.ends, "periodic": periodic}
        arrays |= under(f"polynomials/{index}", own)
    return arrays


def unpack_polynomials(
    count: int, folders: Entries, dim: int, columns: int
) -> tuple[TimePolynomial, ...]:
    """Return so many polynomials with `columns` values at each time, or raise `ValueError`."""
    polynomials: list[TimePolynomial] = []
    checks.integer(count, "polynomial_count", 0)
    for entries in map(folders.within, map(str, range(count))):
        times, kept = np.array(entries.times("times")), np.array(entries.times("kept", least=0))
        start = polynomials[-1].times[-1] if polynomials else 0.0
        if (
            not start <= times[0] <= times[-1] < np.inf
            or (kept != kept.clip(*times[[0, -1]])).any()
        ):
            raise ValueError("the times of the polynomials are out of order")
        fixed = TimePolynomial(times, unpack(entries, dim, columns * len(times)), kept)
        polynomials.append(_moving(fixed, entries) if "edges" in entries.names else fixed)
    return tuple(polynomials)


def _moving(fixed: TimePolynomial, entries: Entries) -> MovingPolynomial:
    if not isinstance(function := fixed.snapshot.function, Piecewise):
        raise ValueError("only the cells of a line can move")
    edges = entries.take("edges", "f", (len(fixed.times), len(function.edges)))
    ends = entries.take("ends", "f", (2,))
    if not (ends[0] < ends[1] and (edges[:, 0] < edges[:, -1]).all()):
        raise ValueError("the edges of a polynomial do not increase")
    periodic = bool(entries.take("periodic", "b", ()))
    return MovingPolynomial(fixed.times, fixed.snapshot, fixed.kept, edges, ends, periodic)


def _function(entries: Entries, dim: int, columns: int) -> DomainInterpolant:
    name = str(entries.take("kind", "U", ()))
    kind = _KINDS.get(name)
    if kind is None or dim not in kind.dims:
        raise ValueError(f"there is no interpolant of kind {name!r:.30} in {dim} dimension(s)")
    function: DomainInterpolant = kind.interpolant.from_arrays(
        _take_all(entries, kind.layout(dim, columns))
    )
    return function


def _take_all(entries: Entries, layout: Layout) -> Arrays:
    arrays = {
        name: np.empty(0, np.int64)
        if name == "given" and "function/given" not in entries.names  # Format 1 lacks it.
        else entries.take(f"function/{name}", *form)
        for name, form in layout.items()
    }
    for name, array in arrays.items():
        if not array.size and not name.endswith(("halvings", "given", "places", "entries")):
            raise ValueError(f"the {name} of an interpolant are empty")
        if name.startswith("edges") and ((np.diff(array) < 0).any() or array[0] == array[-1]):
            raise ValueError(f"the {name} of an interpolant do not increase")
    return arrays
