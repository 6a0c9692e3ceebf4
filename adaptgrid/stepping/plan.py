"""The choices of one run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.grids.mesh import Grid
from adaptgrid.grids.region import Region
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.step_control import StepController
from adaptgrid.stepping.system import System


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
