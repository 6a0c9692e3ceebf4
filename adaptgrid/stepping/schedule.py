"""The meshes and steps that a run took, as arrays, so that another run can take them again."""

from dataclasses import dataclass, field

from adaptgrid.grids.mesh import Mesh
from adaptgrid.numerics.types import Arrays
from adaptgrid.stepping.integrator import Step

#: A schedule holds at most so many bytes of meshes, unless it was asked for.
USUAL_BYTES = 2**21


@dataclass(frozen=True, eq=False)
class TakenStep:
    """An accepted step.

    Attributes:
        mesh: The one on which it began. It is the same object for as long as the mesh stays.
        moved: The one on which it ended. It is the same object unless the mesh moved.
    """

    end: float
    variant: str
    mesh: Arrays
    moved: Arrays


@dataclass(eq=False)
class Schedule:
    """The accepted steps of a run, in order.

    Attributes:
        room: The bytes that further meshes may take. Once it is negative, no steps are held.
        nodes: The size of the first mesh.
        limit: The mesh of the steady state, if the run went on to one.
    """

    room: float = USUAL_BYTES
    steps: list[TakenStep] = field(default_factory=list)
    nodes: int = 0
    limit: Arrays | None = None

    def add(self, start: float, end: float, mesh: Mesh | None, step: Step) -> None:
        """Add a step. `mesh` is None if it is the one on which the last step ended."""
        if self.room < 0 or (start and not self.steps):  # A resumed run lacks its first steps.
            return
        if mesh and not self.steps:
            self.nodes = len(mesh.points)
        before = self._stored(mesh) if mesh else self.steps[-1].moved
        after = self._stored(step.mesh) if step.mesh else before
        self.steps.append(TakenStep(end, step.variant, before, after))
        if self.room < 0:
            self.steps.clear()

    def _stored(self, mesh: Mesh) -> Arrays:
        arrays = mesh.arrays()
        self.room -= sum(array.nbytes for array in arrays.values())
        return arrays
