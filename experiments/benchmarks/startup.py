"""How long the command line takes in a fresh process, beside importing what it stands on."""

import subprocess
import sys
import tempfile
from functools import partial

from experiments.benchmarks.timing import best_times, print_table

#: The arguments of each command, and the modules whose import it is held against.
CASES = [
    ("--help", "numpy"),
    ("solve discontinuous", "numba, scipy, matplotlib.pyplot"),
]


def python(arguments: list[str], folder: str) -> None:
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def main() -> None:
    print("## Start-up\n")
    print(
        "The wall time of a whole new process, from its start to its exit, as the best of "
        "several runs with the compiled loops already cached. The solve includes writing its "
        "picture, table and run.\n"
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for command, modules in CASES:
            ours = partial(python, ["-m", "adaptgrid", *command.split()], folder)
            bare = partial(python, ["-c", f"import {modules}"], folder)
            ours()  # Fills the caches of Numba and Matplotlib.
            own, peer = best_times(ours, bare, repeats=7)
            times = f"{own:.3f}", f"`import {modules}`", f"{peer:.3f}", f"{own / peer:.2f}"
            rows.append([f"`adaptgrid {command}`", *times])
    print_table(["Command", "Seconds", "Beside", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
