"""Adaptive sparse grids and BSDE schemes for nonlocal diffusion.

The public interface is `__all__` here and in `kernels`, `quadrature` and `examples`. Every other
name and module is private and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adaptgrid import examples, kernels, quadrature
    from adaptgrid.grids.tensor import Tensor, Uniform
    from adaptgrid.kernels.kernel import Kernel
    from adaptgrid.numerics.errors import AccuracyWarning, ConvergenceError, InputError
    from adaptgrid.problem.bsde import BSDE
    from adaptgrid.problem.exteriors import (
        KnownSolution,
        NoFlux,
        Periodic,
        Robin,
        Sides,
        VolumeConstraint,
        WholeSpace,
    )
    from adaptgrid.problem.inputs import Convolution, Gradient, Integral, JumpIntegral
    from adaptgrid.problem.problem import Problem
    from adaptgrid.problem.raster import Raster
    from adaptgrid.problem.terms import PerComponent
    from adaptgrid.solver.bsde_result import load
    from adaptgrid.solver.fitted_grid import SparseGrid
    from adaptgrid.solver.solution import Solution
    from adaptgrid.solver.solve import solve
    from adaptgrid.sparse_grid.adaptive import Adaptive
    from adaptgrid.sparse_grid.schemes import Multistep, Theta
    from adaptgrid.stepping.scheme import Equation, Scheme
    from adaptgrid.studies.tune import tune

__version__ = "0.1.0"

__all__ = [
    "BSDE",
    "AccuracyWarning",
    "Adaptive",
    "ConvergenceError",
    "Convolution",
    "Equation",
    "Gradient",
    "InputError",
    "Integral",
    "JumpIntegral",
    "Kernel",
    "KnownSolution",
    "Multistep",
    "NoFlux",
    "PerComponent",
    "Periodic",
    "Problem",
    "Raster",
    "Robin",
    "Scheme",
    "Sides",
    "Solution",
    "SparseGrid",
    "Tensor",
    "Theta",
    "Uniform",
    "VolumeConstraint",
    "WholeSpace",
    "examples",
    "kernels",
    "load",
    "quadrature",
    "solve",
    "tune",
]

# Names load on first use, so that `adaptgrid --help` does not wait for Numba and SciPy.
_HOMES = {
    "AccuracyWarning": "numerics.errors",
    "Adaptive": "sparse_grid.adaptive",
    "BSDE": "problem.bsde",
    "ConvergenceError": "numerics.errors",
    "Convolution": "problem.inputs",
    "Equation": "stepping.scheme",
    "Gradient": "problem.inputs",
    "InputError": "numerics.errors",
    "Integral": "problem.inputs",
    "JumpIntegral": "problem.inputs",
    "Kernel": "kernels.kernel",
    "KnownSolution": "problem.exteriors",
    "Multistep": "sparse_grid.schemes",
    "NoFlux": "problem.exteriors",
    "PerComponent": "problem.terms",
    "Periodic": "problem.exteriors",
    "Robin": "problem.exteriors",
    "Sides": "problem.exteriors",
    "Problem": "problem.problem",
    "Raster": "problem.raster",
    "Scheme": "stepping.scheme",
    "Solution": "solver.solution",
    "SparseGrid": "solver.fitted_grid",
    "Tensor": "grids.tensor",
    "Theta": "sparse_grid.schemes",
    "Uniform": "grids.tensor",
    "VolumeConstraint": "problem.exteriors",
    "WholeSpace": "problem.exteriors",
    "load": "solver.bsde_result",
    "solve": "solver.solve",
    "tune": "studies.tune",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
