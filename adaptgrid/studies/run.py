"""The rows of a study, and which of them stand out."""

import math
from dataclasses import dataclass
from typing import Any

from adaptgrid.solver.solve import UserGrid
from adaptgrid.stepping.scheme import Scheme

#: What precedes `error`, `rate` and `step_rate` in the fields for Y or u, for Z and for Γ.
PREFIXES = "", "z_", "gamma_"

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
        error: The error at the last time, in the study's norm. For a BSDE, that of Y₀.
        rate: r in error ∝ points⁻ʳ, from the next looser threshold.
        step_rate: r in error ∝ steps⁻ʳ, from the next smaller number of steps.
        limit: "space" or "time", whichever causes more of the error; "" if that is not known.
        warning: The text of the run's `AccuracyWarning`, or "".
        failure: Why the run has no result, or "".
        z_error: For a BSDE, the largest error in Z₀. Its rates are `z_rate` and `z_step_rate`.
        gamma_error: The same for Γ₀, with `gamma_rate` and `gamma_step_rate`.
    """

    grid: UserGrid
    scheme: Scheme | None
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
    z_error: float = math.nan
    z_rate: float = math.nan
    z_step_rate: float = math.nan
    gamma_error: float = math.nan
    gamma_rate: float = math.nan
    gamma_step_rate: float = math.nan

    @property
    def tol(self) -> float:
        """The surplus threshold, or nan for a grid of fixed nodes."""
        return self.grid.threshold or math.nan

    @property
    def order(self) -> Any:
        """The degree of the basis."""
        return self.grid.order


def series_of(run: Run) -> tuple[Any, int]:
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
    def prefixes(self) -> list[str]:
        """Those of `PREFIXES` that the table shows. Only a BSDE has more than the first."""
        return [own for own in PREFIXES if not own or self.has(f"{own}error")]

    def has(self, name: str) -> bool:
        """Return whether a field was measured in any run."""
        return not all(math.isnan(getattr(run, name)) for run in self.runs)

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
