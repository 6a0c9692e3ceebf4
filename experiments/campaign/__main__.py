"""Solve seeded problems with known solutions, and count those that miss `tol` in silence.

Each problem that is not simply right gets a line. `--family F --seed S --count 1` repeats it.
The exit status is 1 after a silent miss or an exception that is not the library's own.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice

import numpy as np

from experiments.campaign.families import SHARES
from experiments.campaign.trial import SLOW, Outcome, attempt
from experiments.support.flags import count, positive, run

FAILURES = ("silent miss", "foreign exception")
VERDICTS = ("right", *FAILURES, "our error", "warning", "slow")


def problems(families: Sequence[str], first_seed: int) -> Iterator[tuple[str, int]]:
    """Yield families and seeds without end, each family in proportion to its share."""
    drawn = dict.fromkeys(families, 0)
    while True:
        family = min(drawn, key=lambda name: (drawn[name] + 0.5) / SHARES[name])
        yield family, first_seed + drawn[family]
        drawn[family] += 1


def outcomes(chosen: Sequence[tuple[str, int]], limit: float, workers: int) -> Iterator[Outcome]:
    task, columns = partial(attempt, limit=limit), zip(*chosen, strict=True)
    if workers == 1:
        yield from map(task, *columns)
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(task, *columns)


def table(found: Sequence[Outcome]) -> str:
    """Return the counts by family and in all, in Markdown."""
    groups = {name: [o for o in found if o.family == name] for name in SHARES} | {"all": found}
    rows = [["family", "problems", *VERDICTS, "median error / tol", "CPU s"]]
    rows.append(["---"] * len(rows[0]))
    for name, group in groups.items():
        if group:
            counts, ratios = Counter(o.verdict for o in group), [o.ratio for o in group]
            median = np.nan if np.isnan(ratios).all() else np.nanmedian(ratios)
            tally = [str(number) for number in (len(group), *(counts[v] for v in VERDICTS))]
            rows.append([name, *tally, f"{median:.2g}", f"{sum(o.seconds for o in group):.0f}"])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.campaign", description=__doc__)
    parser.add_argument("--count", type=count, default=100, help="problems in all")
    parser.add_argument("--seed", type=count, default=1, help="the first seed of each family")
    parser.add_argument("--family", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--workers", type=count, default=1, help="processes")
    parser.add_argument("--limit", type=positive, default=SLOW, help="CPU seconds for a solve")
    parser.add_argument("--all", action="store_true", help="list the right results too")
    flags = parser.parse_args(argv)

    found, chosen = [], list(islice(problems(flags.family, flags.seed), flags.count))
    for outcome in outcomes(chosen, flags.limit, flags.workers):
        found.append(outcome)
        if flags.all or outcome.verdict != "right":
            print(outcome, flush=True)
    print(table(found))
    if any(outcome.verdict in FAILURES for outcome in found):
        sys.exit(1)


if __name__ == "__main__":
    run(main)
