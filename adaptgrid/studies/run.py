"""The rows of a study, and which of them stand out."""

import math
from dataclasses import dataclass

from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.schemes import Theta

#: Without a target, a run is good enough within this multiple of the smallest error.
NEAR_BEST = 2


@dataclass(frozen=True)
class Run:
    """One setting, and what it gave. What could not be measured is nan, or 0 for a count.

    Attributes:
        grid: The `grid` of `solve`.
        scheme: The `scheme` of `solve`; None if the steps were automatic.
        steps: The time steps, given or taken.
        points: The nodes within the domain at the last time.
        seconds: The wall time, less compilation.
        work: The cost as a count that is the same on every machine: all steps, repeated ones too,
            times the most nodes at once plus a fixed 300.
        error: The error at the last time, in the study's norm.
        rate: r in error ∝ points⁻ʳ, from the next looser threshold.
        step_rate: r in error ∝ steps⁻ʳ, from the next smaller number of steps.
        limit: "space" or "time", whichever causes more of the error; "" if that is not known.
        warning: The text of the run's `AccuracyWarning`, or "".
        failure: Why the run has no result, or "".
    """

    grid: Adaptive
    scheme: Theta | None
    steps: int = 0
    points: int = 0
    seconds: float = math.nan
    work: int = 0
    error: float = math.nan
    rate: float = math.nan
    step_rate: float = math.nan
    limit: str = ""
    warning: str = ""
    failure: str = ""

    @property
    def tol(self) -> float:
        """The surplus threshold."""
        return self.grid.tol

    @property
    def order(self) -> int:
        """The degree of the basis."""
        return self.grid.order


def series_of(run: Run) -> tuple[int, int]:
    """Return what the runs that differ only in their threshold have in common."""
    return run.order, run.steps if run.scheme else 0


@dataclass(frozen=True)
class Findings:
    """The fields of a `Study`, as its report and its picture read them.

    Attributes:
        uncertainty: The error of the reference, as far as that is known.
    """

    runs: tuple[Run, ...]
    target: float | None
    norm: str
    reference: str
    uncertainty: float

    @property
    def best(self) -> Run | None:
        """The run with the smallest error."""
        measured = [run for run in self.runs if not math.isnan(run.error)]
        return min(measured, key=lambda run: run.error, default=None)

    @property
    def recommended(self) -> Run | None:
        if (best := self.best) is None:
            return None
        bar = NEAR_BEST * best.error if self.target is None else self.target - self.uncertainty
        enough = [run for run in self.runs if run.error <= bar]
        return min(enough, key=lambda run: (run.work, run.error), default=None)
