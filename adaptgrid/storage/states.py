"""A run in progress, as arrays and back."""

from dataclasses import dataclass, fields

import numpy as np

from adaptgrid.core.types import Arrays, FloatArray
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.state import State
from adaptgrid.storage import snapshots
from adaptgrid.storage.entries import Entries, under

#: Every other field of a state is one number.
_NUMBERS = [field.name for field in fields(State) if field.name not in ("mesh", "past", "kept")]


@dataclass(frozen=True, eq=False)
class StoredState:
    """A `State` whose mesh is only arrays, since it takes a plan to rebuild a mesh."""

    mesh: Arrays
    points: FloatArray
    past: tuple[tuple[float, FloatArray], ...]
    kept: dict[float, Snapshot]
    numbers: Arrays

    @classmethod
    def of(cls, state: State) -> "StoredState":
        numbers = {name: np.array(getattr(state, name)) for name in _NUMBERS}
        return cls(state.mesh.arrays(), state.mesh.points, state.past, state.kept, numbers)

    def revive(self, plan: Plan) -> State | None:
        """Return the state, or None if this version of the library would lay out other nodes."""
        try:
            mesh = plan.grid.restore(plan.region, self.mesh)
            points = mesh.points
        except (ValueError, KeyError, IndexError, TypeError):
            return None
        slack = 1e-13 * (np.abs(self.points) + np.diff(plan.region.box).T)
        if points.shape != self.points.shape or not (np.abs(points - self.points) <= slack).all():
            return None
        if any(name not in self.numbers for name in _NUMBERS):
            return None
        numbers = {name: self.numbers[name].item() for name in _NUMBERS}
        return State(mesh=mesh, past=self.past, kept=self.kept, **numbers)

    def pack(self) -> Arrays:
        arrays = {"points": self.points, "kept_times": np.array(list(self.kept), dtype=float)}
        arrays["past_times"] = np.array([t for t, _ in self.past], dtype=float)
        # One entry each keeps the order in memory, on which the last bit of a product can depend.
        arrays |= {f"past/{index}": values for index, (_, values) in enumerate(self.past)}
        for index, snapshot in enumerate(self.kept.values()):
            arrays |= under(f"kept/{index}", snapshots.pack(snapshot))
        return arrays | under("mesh", self.mesh) | under("numbers", self.numbers)

    @classmethod
    def unpack(cls, entries: Entries, dim: int, columns: int) -> "StoredState":
        """Return what `pack` packed, or raise `ValueError`."""
        points = entries.take("points", "f", (None, dim))
        past_times = entries.take("past_times", "f", (None,))
        if not len(past_times) or (np.diff(past_times) <= 0).any() or past_times[0] < 0:
            raise ValueError("the times of a run do not increase")
        past = tuple(
            (t, entries.take(f"past/{index}", "f", (len(points), columns)))
            for index, t in enumerate(past_times.tolist())
        )
        folders = entries.nested("kept")
        kept = {
            t: snapshots.unpack(folders.within(str(index)), dim, columns)
            for index, t in enumerate(entries.take("kept_times", "f", (None,)).tolist())
        }
        numbers = entries.all("numbers")
        if any(a.ndim or a.dtype.kind not in "fib" or np.isnan(a) for a in numbers.values()):
            raise ValueError("a counter of a run is not a number")
        return cls(entries.all("mesh"), points, past, kept, numbers)
