"""A run in progress, and a run that has ended."""

from dataclasses import dataclass, field, replace
from typing import Any

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics.types import FloatArray


@dataclass(frozen=True, eq=False)
class State:
    """All that a run needs in order to go on.

    Attributes:
        past: The latest times reached, with the values at the nodes of `mesh`.
        dt: The length of the next step, if the integrator leaves it open.
        kept: The solution at the times to keep that have been passed.
        work: The sum of the mesh's size over all steps, rejected ones too.
    """

    mesh: Mesh
    past: tuple[tuple[float, FloatArray], ...]
    dt: float
    kept: Trajectory = field(default_factory=Trajectory)
    steps: int = 0
    rejected: int = 0
    peak_points: int = 0
    work: int = 0

    @property
    def time(self) -> float:
        return self.past[-1][0]

    @property
    def values(self) -> FloatArray:
        return self.past[-1][1]


@dataclass(frozen=True)
class RunKey:
    """The facts that tell one run of a solve from the others, in any version of the library.

    Attributes:
        method: The name of the method.
        revision: That of the method.
        index: The run's place among those of the method.
        accuracy: The local tolerance that the run was planned for.
    """

    method: str
    revision: int
    index: int
    accuracy: float


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """What is left of a run that has ended.

    Attributes:
        precedent: What the solver needs in order to repeat it for another problem.
    """

    key: RunKey
    kept: Trajectory
    steps: int
    rejected: int
    peak_points: int
    exhausted: bool
    precedent: Any = None

    @classmethod
    def of(cls, state: State, key: RunKey) -> "FinishedRun":
        kept = state.kept
        if state.time not in kept:
            kept = kept.extended({state.time: state.mesh.snapshot(state.values)})
        return cls(key, kept, state.steps, state.rejected, state.peak_points, state.mesh.exhausted)

    @property
    def accuracy(self) -> float:
        return self.key.accuracy

    @property
    def size(self) -> float:
        """The largest |u| at the kept times."""
        return self.kept.size

    def at(self, times: list[float]) -> "FinishedRun":
        """Return it with snapshots at some of its kept times alone."""
        return replace(self, kept=Trajectory({t: self.kept[t] for t in times}))
