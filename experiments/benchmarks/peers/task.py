"""A problem as the peers take it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Function = Callable[[Array], Array]


class Task(NamedTuple):
    """The equation on the whole line. The answer is wanted on [0, 1] at `t_end`."""

    #: The law of one jump, as a frozen distribution of `scipy.stats`.
    jump: Any
    rate: float
    initial: Function
    t_end: float
    #: The forcing as a function of u. Only the SciPy baseline takes one.
    reaction: Function | None = None

    def reach(self, tail: float) -> float:
        """Return a length that one jump exceeds with a chance of at most 2·`tail`."""
        return float(max(-self.jump.ppf(tail), self.jump.isf(tail)))
