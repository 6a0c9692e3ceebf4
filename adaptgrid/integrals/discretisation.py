"""What an operator has to know of the run for which it is built."""

from abc import abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.problem.model import Model
from adaptgrid.quadrature.rule import Rule

MeshType_co = TypeVar("MeshType_co", bound=Mesh, covariant=True)


class DiscontinuousMesh(ProductMesh):
    """A mesh of a line with one polynomial per panel, and no continuity between the panels.

    Each function lives on one panel. So an integrand can be projected panel by panel, and the
    weights of a panel outlast the refinement of the others.

    Attributes:
        edges: The ends of the panels, increasing.
    """

    edges: FloatArray

    @property
    @abstractmethod
    def terms(self) -> int:
        """The nodes of each panel."""

    @property
    @abstractmethod
    def tol(self) -> float:
        """The surplus at which a panel is split."""

    @abstractmethod
    def interpolant(self, values: FloatArray) -> Piecewise: ...

    @abstractmethod
    def panel_of(self, x: FloatArray) -> IntArray:
        """Return the panel that holds each x."""

    @abstractmethod
    def jump_weights(
        self, line: PiecewiseDensity, x: FloatArray, extension: Extension
    ) -> FloatArray:
        """Return E[φ(x + e)] for increasing x (rows) and each function φ (columns)."""


@dataclass(frozen=True, eq=False)
class Discretisation(Generic[MeshType_co]):
    """A problem on one mesh.

    Attributes:
        stops: Whether a path stops when it leaves the domain. The generator is then 0 outside.
        rule: The user's rule for the integral over a jump, or None to integrate exactly.
    """

    model: Model
    region: Region
    mesh: MeshType_co
    stops: bool
    rule: Rule | None = None
    executor: Executor | None = None

    @cached_property
    def is_free(self) -> BoolArray:
        """Whether u is unknown at each node."""
        return self.model.is_free(self.mesh.points, self.mesh.inside)

    @cached_property
    def free(self) -> slice | IntArray:
        """The nodes at which u is unknown."""
        return slice(None) if self.model.given is None else np.flatnonzero(self.is_free)

    @cached_property
    def given(self) -> IntArray:
        """The nodes at which the exterior gives u."""
        return np.flatnonzero(~self.is_free)

    @cached_property
    def moving(self) -> IntArray:
        """The nodes from which paths move on: the rows of the generator that are not 0."""
        return np.arange(len(self.mesh.points))[self.free if self.stops else slice(None)]

    @cached_property
    def relevance(self) -> FloatArray:
        """How much an error at each node can count in the domain: 1 inside, and less outside."""
        weights = [self.region.weight(k, x, x) for k, x in enumerate(self.mesh.points.T)]
        return np.asarray(np.min(weights, axis=0))
