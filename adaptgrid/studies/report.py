"""A study in words: its table, what limits the error, and what to use."""

import math
import textwrap
from collections.abc import Iterator

from adaptgrid.numerics.notebook import html_table
from adaptgrid.studies.jobs import arguments
from adaptgrid.studies.run import Findings, Run, series_of

# The columns of text at which sentences are wrapped.
_WIDTH = 92

# A threshold is a decade tighter at this ratio: just under 10, for round-off.
_DECADE = 9.9

# The error has stalled if a decade in the threshold reduces it by less than this factor.
_LEAST_GAIN = 1.5

# Advised steps = _STEP_SAFETY · steps · √(error / target), for a scheme of order 2.
_STEP_SAFETY = 1.2

# An advised threshold aims at target / _ERROR_SAFETY, since the error follows it only roughly.
_ERROR_SAFETY = 2


def report(study: Findings) -> str:
    """Return the table and the sentences as plain text."""
    rows = _table(study)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    table = ["  ".join([*map(str.rjust, row, widths), row[-1]]).rstrip() for row in rows]
    lines = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in _sentences(study)]
    return "\n".join([*table, "", *lines, *_call(study)])


def html_report(study: Findings) -> str:
    """Return the same for a notebook."""
    header, *rows = _table(study)
    return html_table("Tolerance study", rows, header, [*_sentences(study), *_call(study)])


def latex_table(study: Findings) -> str:
    """Return a `tabular` with the settings, and each error beside its observed orders."""
    settings = {"tol": "threshold", "order": "degree", "points": "nodes", "steps": "steps"}
    header = {name: head for name, head in settings.items() if name != "tol" or study.has(name)}
    symbols = ("Y_0", "Z_0", r"\Gamma_0") if study.has("z_error") else ("u",)
    for own, symbol in zip(study.prefixes, symbols, strict=False):
        header[f"{own}error"] = f"error in ${symbol}$"
        rates = {f"{own}rate": "order in nodes", f"{own}step_rate": "order in steps"}
        header |= {name: head for name, head in rates.items() if study.has(name)}
    rows = [header.values(), *([_latex_cell(run, name) for name in header] for run in study.runs)]
    first, *rest = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
    return "\n".join([begin, r"\hline", first, r"\hline", *rest, r"\hline", r"\end{tabular}", ""])


def _latex_cell(run: Run, name: str) -> str:
    spec = "z.2f" if name.endswith("rate") else ".2e" if name.endswith(("tol", "error")) else ""
    if (text := _cell(getattr(run, name), spec)) == "-":
        return "--"
    mantissa, _, exponent = text.partition("e")
    if spec != ".2e" or not exponent:
        return f"${text}$" if spec else text
    factor = "" if name == "tol" and mantissa == "1.00" else rf"{mantissa} \times "
    return f"${factor}10^{{{int(exponent)}}}$"


def _notes(study: Findings) -> dict[str, str]:
    """Return each failure or warning with the mark that refers to it."""
    remarks = dict.fromkeys(filter(None, map(_remark, study.runs)))
    return {remark: f"[{number}]" for number, remark in enumerate(remarks, 1)}


def _sentences(study: Findings) -> list[str]:
    where = "at s = 0 and x0" if study.has("z_error") else f"in the {study.norm} norm"
    return [
        *(f"{mark} {remark}" for remark, mark in _notes(study).items()),
        f"Errors are {where}, measured against {study.reference}.",
        *_diagnosis(study),
        _advice(study),
    ]


def _call(study: Findings) -> Iterator[str]:
    if run := study.recommended:
        yield f"* solve(problem, {arguments(run.grid, run.scheme)})"


def _remark(run: Run) -> str:
    return f"Failed: {run.failure}." if run.failure else run.warning and f"Warning: {run.warning}"


def _table(study: Findings) -> list[list[str]]:
    """Return the header and a row for each run. The last column holds the marks."""
    formats = {"tol": "g", "order": "", "steps": ",", "points": ",", "seconds": ".3f"}
    for own in study.prefixes:
        rates = (f"{own}rate", f"{own}step_rate")
        formats[f"{own}error"] = ".2e"
        formats |= {name: "z.2f" for name in rates if name == "rate" or study.has(name)}
    formats["limit"] = "s"
    rows = [[*(name.replace("_", " ") for name in formats), ""]]
    notes, recommended = _notes(study), study.recommended
    for run in study.runs:
        note = notes.get(_remark(run), "")
        mark = f"* {note}" if run is recommended else f"failed {note}" if run.failure else note
        rows.append([*(_cell(getattr(run, name), spec) for name, spec in formats.items()), mark])
    return rows


def _cell(value: float | str, spec: str) -> str:
    missing = math.isnan(value) if isinstance(value, float) else not value
    return "-" if missing else format(value, spec)


def _diagnosis(study: Findings) -> Iterator[str]:
    if (best := study.best) is None:
        return
    smallest = f"the smallest error, {best.error:.2e}"
    if best.limit == "time":
        yield f"Time limits {smallest}: take more steps. A tighter threshold will not help."
    elif best.limit == "":
        yield f"Whether space or time limits {smallest}, is not known: the run to tell that failed."
    elif best.warning:
        yield f"Space limits {smallest}: the run spent its points, so raise `max_points`."
    elif stalled := _stalled(_series(study, best)):
        yield (
            f"Space limits {smallest}, but it has hardly fallen since the threshold "
            f"{stalled.tol:g}. The cause may be round-off, `max_level`, a jump under the max norm, "
            "a basis that is already exact, or an error in what the runs are measured against."
        )
    else:
        steps = "More steps will not help" if best.scheme else "The automatic steps keep up with it"
        remedy = "take more nodes" if math.isnan(best.tol) else "tighten the threshold"
        yield f"Space limits {smallest}: {remedy}. {steps}."
    if best.error < 2 * study.uncertainty:
        yield f"Errors below {2 * study.uncertainty:.1e} are within the doubt about the finer run."


def _series(study: Findings, best: Run) -> list[Run]:
    """Return the measured runs that differ from `best` only in their threshold."""
    return [run for run in study.runs if series_of(run) == series_of(best) and run.error >= 0]


def _stalled(series: list[Run]) -> Run | None:
    """Return the loosest run, ten times looser or more, that the tightest does not beat clearly."""
    last = series[-1]
    stale = (
        run
        for run in series
        if run.tol > _DECADE * last.tol and run.error <= _LEAST_GAIN * last.error
    )
    return next(stale, None)


def _advice(study: Findings) -> str:
    best, target = study.best, study.target
    if best is None:
        return "No error could be measured, so there is no recommendation."
    if target is None:
        return "Recommended, as the cheapest run within twice the smallest error:"
    if study.recommended:
        return f"Recommended, as the cheapest run that meets the target {target:g}:"
    if best.error <= target:
        return f"No run is sure to meet the target {target:g}. Add a tighter threshold."
    excess = best.error / target
    if best.limit == "time":
        steps = math.ceil(_STEP_SAFETY * best.steps * math.sqrt(excess))
        return f"No run meets the target {target:g}. Try {steps:,} steps or more."
    series = _series(study, best)
    if best.warning or math.isnan(best.tol) or _stalled(series):
        return (
            f"No run meets the target {target:g}. Try solve(problem, tol=...), which chooses its "
            "own grid, and in one dimension locates jumps."
        )
    threshold = best.tol * (_ERROR_SAFETY * excess) ** (-1 / _response(series, best))
    return f"No run meets the target {target:g}. Try the threshold {threshold:.0e}."


def _response(series: list[Run], best: Run) -> float:
    """Return r in error ∝ thresholdʳ near `best`. A smooth solution has 1, and a rough one less."""
    looser = [run for run in series if run.tol > best.tol]
    if not looser:
        return 1.0
    observed = math.log(looser[-1].error / best.error) / math.log(looser[-1].tol / best.tol)
    return min(max(observed, 0.5), 1.0)
