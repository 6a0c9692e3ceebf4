"""Pictures of solutions, grids and kernels.

Each function draws into the axes that it is given, and only reaches for pyplot when given none.
"""

from adaptgrid.plotting.kernel import plot_kernel
from adaptgrid.plotting.snapshot import plot_snapshot

__all__ = ["plot_kernel", "plot_snapshot"]
