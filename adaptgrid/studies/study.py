"""The result of a sweep."""

import csv
import io
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from adaptgrid.numerics.files import PathLike, atomic
from adaptgrid.studies.report import html_report, latex_table, report
from adaptgrid.studies.run import Findings, Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = (
    "tol", "order", "steps", "points", "seconds", "work", "error", "rate", "step_rate", "limit",
    "warning", "failure",
)  # fmt: skip


@dataclass(frozen=True, repr=False)
class Study:
    """Error against cost over a sweep of settings. `tune` makes one; print it for the report.

    Attributes:
        runs: By order, then by steps, then from the loosest threshold to the tightest.
        target: The error that was asked for, or None.
        norm: The norm of the errors.
        reference: In words, what the errors were measured against.
    """

    runs: tuple[Run, ...]
    target: float | None
    norm: str
    reference: str
    _uncertainty: float

    @property
    def recommended(self) -> Run | None:
        """The run of least `work` that meets the target, or None if no run does.

        A finer run's own error counts against the target. Without a target, the bar is twice the
        smallest error.
        """
        return self._findings.recommended

    @property
    def limit(self) -> str:
        """What limits the most accurate run: "space" or "time", or "" if that is not known."""
        return best.limit if (best := self._findings.best) else ""

    def to_csv(self, path: PathLike) -> None:
        """Write a row per run to `path`, with an empty cell for whatever was not measured."""
        text = io.StringIO()
        writer, recommended = csv.writer(text, lineterminator="\n"), self.recommended
        fields = ("error", "rate", "step_rate")
        columns = [
            *_COLUMNS,
            *(own + name for own in self._findings.prefixes[1:] for name in fields),
        ]
        writer.writerow([*columns, "recommended", "norm", "reference"])
        for run in self.runs:
            cells = (getattr(run, name) for name in columns)
            shown = ("" if _is_missing(cell) else cell for cell in cells)
            writer.writerow([*shown, int(run is recommended), self.norm, self.reference])
        with atomic(path) as file:
            file.write(text.getvalue().encode())

    def to_latex(self, path: PathLike | None = None) -> str:
        """Return the errors and their orders as a LaTeX `tabular`, and write it to any `path`."""
        text = latex_table(self._findings)
        if path is not None:
            with atomic(path) as file:
                file.write(text.encode())
        return text

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw error against points into `ax`, a curve for each order and number of steps."""
        from adaptgrid.studies.picture import plot_study

        return plot_study(self._findings, ax)

    def __str__(self) -> str:
        return report(self._findings)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_report(self._findings)

    @property
    def _findings(self) -> Findings:
        return Findings(self.runs, self.target, self.norm, self.reference, self._uncertainty)


def _is_missing(cell: object) -> bool:
    return math.isnan(cell) if isinstance(cell, float) else not cell
