"""Scripts side by side in worker processes, with a progress bar."""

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
