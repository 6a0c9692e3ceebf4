"""The late part of a run to a finite time: where it is heading, or why it has no limit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray

#: The times at which u is looked at, as shares of the run. Those of the second half are uneven, so
#: that no period divides them.
SHARES = np.concatenate([[0.25, 0.5], np.sort(0.5 + np.sqrt(np.arange(2, 12) + 0.5) % 1 / 2), [1]])

# The points at which it is looked at, besides the nodes.
_POINTS = 256

# u oscillates if its way in the second half is this many times as long as its range.
_WINDING = 2.0

# Changes over doubling times are summed as a geometric series if their ratio is in this range, as
# for t^−p with p from 1/3 to 4/3. A smaller ratio may be that of a quick mode beside a slow one.
_ALGEBRAIC = 0.4, 0.8

# A speed is steady if u keeps to its chord within this share of the change. An exponential does
# until half of its time scale has passed; no power t^−p does.
_BEND = 0.03

# An exponential that bends more has at most 3.5 times the change of the second half still to come.
_MOST_TO_COME = 5.0


@dataclass(frozen=True, eq=False)
class Transient:
    """u at the points x and the times `SHARES` · `horizon`, in shape (times, points, q)."""

    horizon: float
    x: FloatArray
    values: FloatArray

    @classmethod
    def of(cls, kept: Mapping[float, Snapshot], horizon: float, box: FloatArray) -> "Transient":
        nodes = kept[horizon].points
        x = np.concatenate([scattered(box, _POINTS), nodes[:: 1 + len(nodes) // (4 * _POINTS)]])
        return cls(horizon, x, np.array([kept[t].function(x) for t in (SHARES * horizon).tolist()]))

    @property
    def early_change(self) -> float:
        """The largest change from a quarter to a half of the run."""
        return float(np.abs(self.values[1] - self.values[0]).max())

    @property
    def late_change(self) -> float:
        """The largest range in the second half."""
        return float(np.ptp(self.values[1:], axis=0).max())

    @property
    def speed(self) -> float:
        """That range per unit of time."""
        return 2 * self.late_change / self.horizon

    @property
    def place(self) -> FloatArray:
        """Where that range is."""
        return np.asarray(self.x[np.ptp(self.values[1:], axis=0).max(axis=1).argmax()])

    @property
    def oscillates(self) -> bool:
        way = np.abs(np.diff(self.values[1:], axis=0)).sum(axis=0).max()
        return bool(way > _WINDING * self.late_change)

    @property
    def remaining_change(self) -> float:
        """The most that is still to come in any component, unless it `creeps`."""
        late = np.ptp(self.values[1:], axis=0).max(axis=0)
        ratios = late / np.maximum(np.abs(self.values[1] - self.values[0]).max(axis=0), 1e-300)
        algebraic = (ratios > _ALGEBRAIC[0]) & (ratios < _ALGEBRAIC[1])
        return float((late * np.where(algebraic, ratios / (1 - ratios), _MOST_TO_COME)).max())

    def creeps(self, least: float) -> bool:
        """Whether some value changes by more than `least` in the second half, at a steady speed."""
        late = self.values[1:] - self.values[1]
        bends = np.abs(late - np.multiply.outer(2 * SHARES[1:] - 1, late[-1])).max(axis=0)
        return bool(((np.abs(late[-1]) > least) & (bends < _BEND * np.abs(late[-1]))).any())

    def distances(self, limit: Snapshot) -> FloatArray:
        """Return the distance from a state at each time."""
        return np.asarray(np.abs(self.values - limit.function(self.x)).max(axis=(1, 2)))
