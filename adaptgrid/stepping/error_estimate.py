"""A result with its estimated error, and the runs that the estimate rests on."""

from dataclasses import dataclass, field

from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.stepping.state import Run


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """A run, its estimated `error`, the tolerance it was held to, and why it may have missed it."""

    run: Run
    error: float
    tol: float
    reason: str = ""


@dataclass(eq=False)
class History:
    """The runs of one method so far.

    Attributes:
        differences: The distance of each run, but the first, from the one before it.
        estimates: What each of those differences says.
        failures: The errors of the runs that did not reach the end.
    """

    runs: list[Run] = field(default_factory=list)
    differences: list[float] = field(default_factory=list)
    estimates: list[ErrorEstimate] = field(default_factory=list)
    failures: list[ConvergenceError] = field(default_factory=list)

    @property
    def finer(self) -> Run:
        """The more accurate of the last two runs."""
        return min(self.runs[-2:], key=lambda run: run.accuracy)

    @property
    def best(self) -> ErrorEstimate:
        """The smallest estimate; of equal ones, the latest."""
        return min(reversed(self.estimates), key=lambda estimate: estimate.error)
