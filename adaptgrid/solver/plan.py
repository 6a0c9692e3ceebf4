"""The choices of one run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.grids.mesh import Grid
from adaptgrid.grids.region import Region
from adaptgrid.operators.system import System
from adaptgrid.solver.adaptation import MeshAdaptation
from adaptgrid.solver.step_control import StepController


@dataclass(frozen=True, eq=False)
class Plan:
    """The interchangeable parts of the loop over steps.

    Attributes:
        grid: Makes the first mesh, and restores one from a checkpoint.
        region: The space that the meshes cover.
        discretise: Returns the system on a mesh of `grid`.
        budget: The most work, in nodes times steps.
    """

    grid: Grid
    region: Region
    discretise: Callable[[Any], System]
    controller: StepController
    adaptation: MeshAdaptation
    budget: float = np.inf
