"""Rebuild every figure and table, and the page that compares them with the paper."""

import os
import signal
import sys
from collections.abc import Sequence

from experiments.support import report
from experiments.support.flags import Flags, count, run
from experiments.support.output import save_text
from experiments.support.parallel import run_scripts

TABLES = ["table1", "table2", "table3", "table4", "table5"]
FIGURES = ["figure1", "figure2", "figure3"]
FURTHER = [
    "general_order",
    "sharp_jump",
    "curved_jump",
    "tolerance",
    "random_tolerance",
    "curved_front",
    "sparse_or_full",
    "mixed_bases",
    "standard_bsdes",
]
GALLERY = [
    "exercise_boundary",
    "gallery",
    "gallery_island",
    "gallery_patterns",
    "gallery_drifting",
    "gallery_heavy_plume",
    "gallery_breakage",
    "gallery_dispersal",
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.prog = "python -m experiments"
    cores = min(os.cpu_count() or 1, 4)
    parser.add_argument("--jobs", type=count, default=cores, help="scripts at a time")
    flags = parser.read(argv)

    # The long scripts go first, so that the short ones fill the gaps at the end.
    names = [*reversed(FIGURES), *FURTHER, *GALLERY, *TABLES]
    if failed := run_scripts(names, flags.out, min(flags.jobs, len(names))):
        sys.exit(f"error: {', '.join(failed)} failed, so README.md was not rewritten.")
    save_text(flags.out / "README.md", report.page(flags.out, TABLES, FIGURES, FURTHER))
    print(f"{report.tally(flags.out, TABLES)} See {flags.out / 'README.md'}.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no worker is left behind.
    run(main)
