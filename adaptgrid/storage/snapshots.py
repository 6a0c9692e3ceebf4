"""The solution at one time, as arrays and back.

Compiled loops do not check their bounds, so nothing reaches an interpolant unchecked: types and
shapes are checked here, and indices by each `from_arrays`.
"""

import numpy as np

from adaptgrid.core.types import Arrays
from adaptgrid.grids.mesh import Interpolant, Snapshot
from adaptgrid.grids.piecewise import Piecewise
from adaptgrid.grids.sparse.interpolant import HierarchicalInterpolant
from adaptgrid.grids.tensor.lagrange import TensorInterpolant
from adaptgrid.storage.entries import Entries, Kind, Shape

_KINDS: dict[type, str] = {
    Piecewise: "piecewise",
    TensorInterpolant: "tensor",
    HierarchicalInterpolant: "hierarchical",
}


def pack(snapshot: Snapshot) -> Arrays:
    """Return the arrays of a snapshot."""
    function = {f"function/{name}": array for name, array in snapshot.function.arrays().items()}
    return function | {
        "kind": np.array(_KINDS[type(snapshot.function)]),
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


def _function(entries: Entries, dim: int, columns: int) -> Interpolant:
    kind = str(entries.take("kind", "U", ()))
    layout: dict[str, tuple[Kind, Shape]]
    if kind == "piecewise" and dim == 1:
        layout = {"edges": ("f", (None,)), "coefficients": ("f", (None, None, columns))}
        return Piecewise.from_arrays(_take_all(entries, layout))
    if kind == "tensor" and dim > 1:
        layout = {"values": ("f", (*[None] * dim, columns))}
        for axis in range(dim):
            layout[f"edges{axis}"] = ("f", (None,))
            layout[f"stencils{axis}"] = ("i", (None, None))
            layout[f"shapes{axis}"] = ("f", (None, None, None))
        return TensorInterpolant.from_arrays(_take_all(entries, layout))
    if kind == "hierarchical" and dim > 1:
        layout = {
            "points": ("f", (None, dim)),
            "parents": ("i", (None,)),
            "surpluses": ("f", (None, columns)),
            "box": ("f", (dim, 2)),
            "order": ("i", ()),
            "broken": ("b", ()),
        }
        return HierarchicalInterpolant.from_arrays(_take_all(entries, layout))
    raise ValueError(f"there is no interpolant of kind {kind!r:.30} in {dim} dimension(s)")


def _take_all(entries: Entries, layout: dict[str, tuple[Kind, Shape]]) -> Arrays:
    arrays = {name: entries.take(f"function/{name}", *form) for name, form in layout.items()}
    for name, array in arrays.items():
        if not array.size:
            raise ValueError(f"the {name} of an interpolant are empty")
        if name.startswith("edges") and ((np.diff(array) < 0).any() or array[0] == array[-1]):
            raise ValueError(f"the {name} of an interpolant do not increase")
    return arrays
