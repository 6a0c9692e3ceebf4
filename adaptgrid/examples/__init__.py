"""Built-in problems: the paper's three, and a gallery of applications."""

from collections.abc import Callable

from adaptgrid.examples.drifting import option, sorption
from adaptgrid.examples.fragments import breakage
from adaptgrid.examples.gallery import claims, competition, invasion, plume
from adaptgrid.examples.habitat import island
from adaptgrid.examples.heavy_tails import heavy_plume
from adaptgrid.examples.measured import dispersal
from adaptgrid.examples.paper import discontinuous, singular, symmetric
from adaptgrid.examples.patterns import crowding, neural_field
from adaptgrid.problem.problem import Problem

__all__ = [
    "breakage",
    "claims",
    "competition",
    "crowding",
    "discontinuous",
    "dispersal",
    "heavy_plume",
    "invasion",
    "island",
    "neural_field",
    "option",
    "plume",
    "singular",
    "sorption",
    "symmetric",
]

#: The examples by the names that the command line knows.
NAMES: dict[str, Callable[[], Problem]] = {name: globals()[name] for name in __all__}
