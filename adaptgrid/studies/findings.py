"""What a sweep measured, and which of its runs stand out."""

import math
from dataclasses import dataclass

from adaptgrid.studies.run import Run

#: Without a target, a run is good enough within this multiple of the smallest error.
NEAR_BEST = 2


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
