"""Rebuild every figure and table, and the page that compares them with the paper."""

import contextlib
import importlib
import io
import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from tqdm import tqdm

from experiments.support import report
from experiments.support.flags import Flags, count, run
from experiments.support.output import save_text

TABLES = ["table1", "table2", "table3", "table4", "table5"]
FIGURES = ["figure1", "figure2", "figure3"]
FURTHER = ["sharp_jump", "tolerance", "curved_front", "sparse_or_full", "gallery"]


def run_script(name: str, out: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):  # The page repeats what a table prints.
        importlib.import_module(f"experiments.{name}").main(["--out", str(out)])


def run_scripts(names: Sequence[str], out: Path, jobs: int) -> list[str]:
    """Run the scripts side by side, and return the names of those that failed."""
    # One thread each: the processes fill the cores, and sums keep one order on every run.
    for library in ("OPENBLAS", "MKL", "OMP", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    failed = []
    with ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        try:
            scripts = {pool.submit(run_script, name, out): name for name in names}
            progress = tqdm(as_completed(scripts), "Experiments", len(names), unit="script")
            for done in progress:
                progress.set_postfix_str(f"finished {scripts[done]}", refresh=False)
                if error := done.exception():
                    failed.append(scripts[done])
                    progress.write("".join(traceback.format_exception(error)), sys.stderr)
        except KeyboardInterrupt:
            for worker in context.active_children():
                worker.terminate()
            raise
    return failed


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.prog = "python -m experiments"
    cores = min(os.cpu_count() or 1, 4)
    parser.add_argument("--jobs", type=count, default=cores, help="scripts at a time")
    flags = parser.read(argv)

    # The long scripts go first, so that the short ones fill the gaps at the end.
    names = [*reversed(FIGURES), *FURTHER, *TABLES]
    if failed := run_scripts(names, flags.out, min(flags.jobs, len(names))):
        sys.exit(f"error: {', '.join(failed)} failed, so README.md was not rewritten.")
    save_text(flags.out / "README.md", report.page(flags.out, TABLES, FIGURES, FURTHER))
    print(f"{report.tally(flags.out, TABLES)} See {flags.out / 'README.md'}.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no worker is left behind.
    run(main)
