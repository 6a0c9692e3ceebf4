"""The README of the output folder. Every number in it is read from the files beside it."""

import csv
import importlib
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from experiments import general_order, published
from experiments.support import comparison
from experiments.support.flags import ROOT
from experiments.support.tables import fitted_rate

_PEERS = """\
## Other methods that the paper discusses

![Error against time]({docs}/figures/error_against_time.png)

The paper discusses a random walk and dense collocation, and measures neither. Here they run beside
this solver and a SciPy baseline. Times change from run to run, so this picture comes from
`make bench`, and [docs/benchmarks.md]({docs}/benchmarks.md) has its hardware and its ratios.

`python -m experiments.benchmarks methods` ·
[error_against_time.pdf]({docs}/figures/error_against_time.pdf) ·
[error_against_time.csv]({docs}/figures/error_against_time.csv)"""


def page(out: Path, tables: Sequence[str], figures: Sequence[str], further: Sequence[str]) -> str:
    docs = _docs(out)
    parts = [
        "# The paper's results, recomputed",
        f"`make figures` writes this folder. The printed values are from {published.CITATION}. "
        f"[docs/reproduction.md]({docs}/reproduction.md) gives the conventions, and the known "
        "reasons for the differences.",
        "## Tables",
        f"{tally(out, tables)} {comparison.RULE}",
    ]
    for name in tables:
        parts += [*_caption(name), comparison.side_by_side(out / f"{name}.csv"), _links(out, name)]
    for heading, names in (("## Figures", figures), ("## Beyond the paper", further)):
        parts.append(heading)
        for name in names:
            title, caption = _caption(name)
            caption = caption.replace("](../docs/", f"]({docs}/")
            pictures = [f"![{Path(p).stem}]({p})" for p in _files(out, name, "png")]
            findings = [_FINDINGS[name](out)] if name in _FINDINGS else []
            parts += [title, *pictures, caption, *findings, _links(out, name)]
    parts.append(
        f"The other pictures in this folder are those of the [gallery]({docs}/gallery.md)."
    )
    parts.append(_PEERS.format(docs=docs))
    return "\n\n".join(part for part in parts if part) + "\n"


def tally(out: Path, tables: Sequence[str]) -> str:
    """Return a sentence that counts the verdicts."""
    pairs = [pair for name in tables for pair in comparison.pairs(out / f"{name}.csv")]
    counts = Counter(comparison.verdict(*pair) for pair in pairs)
    digits, rates, neither = (counts[verdict] for verdict in comparison.VERDICTS)
    return (
        f"Of {len(pairs)} printed rows, the digits agree in {digits}, the rate alone in {rates}, "
        f"and neither in {neither}."
    )


def _docs(out: Path) -> str:
    """Return the link from `out` to the manual."""
    if out.resolve().anchor != ROOT.anchor:  # No relative path leads to another drive.
        return (ROOT / "docs").as_uri()
    return quote(Path(os.path.relpath(ROOT / "docs", out.resolve())).as_posix())


def _caption(name: str) -> tuple[str, str]:
    """Return the heading and the text of a script's docstring."""
    title, _, text = (importlib.import_module(f"experiments.{name}").__doc__ or "").partition("\n")
    return f"### {title.rstrip('.')}", text.strip()


def _files(out: Path, name: str, suffix: str) -> list[str]:
    paths = [*out.glob(f"{name}.{suffix}"), *sorted(out.glob(f"{name}_*.{suffix}"))]
    return [path.name for path in paths]


def _links(out: Path, name: str) -> str:
    files = [file for suffix in ("pdf", "csv", "tex") for file in _files(out, name, suffix)]
    return " · ".join([f"`python -m experiments.{name}`", *(f"[{f}]({f})" for f in files)])


def _records(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _figure2(out: Path) -> str:
    (run,) = _records(out / "figure2_error.csv")
    rows = [
        ["printed", str(published.FIGURE2_POINTS), f"{published.FIGURE2_ERROR:.3e}"],
        ["computed", run["points"], f"{float(run['l2_error']):.3e}"],
    ]
    return comparison.markdown(["", "Points", "L² error"], rows)


def _figure3(out: Path) -> str:
    """Return the slopes beside those that the paper's text states."""
    claims = [
        ("(a)", "uniform", "points", "l2_error", "½"),
        ("(a)", "adaptive", "points", "l2_error", "2"),
        ("(b)", "uniform", "dx", "l2_error", "½"),
        ("(b)", "adaptive", "dx", "l2_error", "2"),
        ("(d)", "uniform", "dx", "max_error_beside_jump", "0"),
        ("(d)", "adaptive", "dx", "max_error_beside_jump", "2"),
    ]
    records, rows = _records(out / "figure3.csv"), []
    for panel, study, size, norm, stated in claims:
        x, y = ([float(r[key]) for r in records if r["study"] == study] for key in (size, norm))
        sign = -1 if size == "points" else 1
        rates = (sign * fitted_rate(x[start:], y[start:]) for start in (0, -2))
        rows.append([panel, study, stated, *(f"{rate:.2f}" for rate in rates)])
    header = ["Panel", "Grid", "Rate in the paper", "Fitted rate", "Between the two finest"]
    return comparison.markdown(header, rows)


def _tolerance(out: Path) -> str:
    runs = _records(out / "tolerance.csv")
    shares = [float(run["error"]) / float(run["tol"]) for run in runs]
    bounded = sum(float(run["error"]) <= float(run["estimate"]) for run in runs)
    warned = sum(run["warned"] == "True" for run in runs)
    return (
        f"Of {len(runs)} runs, {sum(share <= 1 for share in shares)} meet their tolerance, and "
        f"{warned or 'none'} warn. The largest error is {max(shares):.2g} of the tolerance. The "
        f"estimate is at least the true error in {bounded}."
    )


_FINDINGS = {
    "figure2": _figure2,
    "figure3": _figure3,
    "general_order": lambda out: general_order.beside_the_paper(out / "general_order.csv"),
    "tolerance": _tolerance,
}
