"""Built-in problems: the paper's three, and a gallery of applications."""

from collections.abc import Callable

from adaptgrid.examples.paper import discontinuous, singular, symmetric
from adaptgrid.expectation.problem import Problem

__all__ = ["discontinuous", "singular", "symmetric"]

#: The examples by the names that the command line knows.
NAMES: dict[str, Callable[[], Problem]] = {name: globals()[name] for name in __all__}
