"""Adaptive sparse grids and BSDE schemes for nonlocal diffusion.

The public interface is `__all__` here and in `kernels`, `quadrature` and `examples`. Every other
name and module is private and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adaptgrid import examples, kernels, quadrature
    from adaptgrid.core.errors import AccuracyWarning, ConvergenceError, InputError
    from adaptgrid.driver.solution import Solution
    from adaptgrid.driver.solve import solve
    from adaptgrid.expectation.equation import Equation
    from adaptgrid.expectation.problem import KnownSolution, Problem, VolumeConstraint, WholeSpace
    from adaptgrid.grids.adaptive import Adaptive
    from adaptgrid.grids.sparse import SparseGrid
    from adaptgrid.grids.tensor import Tensor, Uniform
    from adaptgrid.kernels.kernel import Kernel
    from adaptgrid.schemes.multistep import Multistep
    from adaptgrid.schemes.scheme import Scheme
    from adaptgrid.schemes.theta import Theta
    from adaptgrid.storage.runs import load
    from adaptgrid.studies.tune import tune

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "ConvergenceError",
    "Equation",
    "InputError",
    "Kernel",
    "KnownSolution",
    "Multistep",
    "Problem",
    "Scheme",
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
    "AccuracyWarning": "core.errors",
    "Adaptive": "grids.adaptive",
    "ConvergenceError": "core.errors",
    "Equation": "expectation.equation",
    "InputError": "core.errors",
    "Kernel": "kernels.kernel",
    "KnownSolution": "expectation.problem",
    "Multistep": "schemes.multistep",
    "Problem": "expectation.problem",
    "Scheme": "schemes.scheme",
    "Solution": "driver.solution",
    "SparseGrid": "grids.sparse",
    "Tensor": "grids.tensor",
    "Theta": "schemes.theta",
    "Uniform": "grids.tensor",
    "VolumeConstraint": "expectation.problem",
    "WholeSpace": "expectation.problem",
    "load": "storage.runs",
    "solve": "driver.solve",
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
