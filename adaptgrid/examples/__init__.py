"""Built-in problems: the paper's three, and a gallery of applications."""

from collections.abc import Callable

from adaptgrid.examples.gallery import claims, competition, invasion, plume
from adaptgrid.examples.measured import dispersal
from adaptgrid.examples.paper import discontinuous, singular, symmetric
from adaptgrid.problem.problem import Problem

__all__ = [
    "claims",
    "competition",
    "discontinuous",
    "dispersal",
    "invasion",
    "plume",
    "singular",
    "symmetric",
]

#: The examples by the names that the command line knows.
NAMES: dict[str, Callable[[], Problem]] = {name: globals()[name] for name in __all__}
