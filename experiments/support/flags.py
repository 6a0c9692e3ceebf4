"""Flags, checked before anything is computed."""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import adaptgrid as ag

ROOT = Path(__file__).resolve().parents[2]


class Flags(argparse.ArgumentParser):
    """The flags of a script. Every script has `--out`."""

    def __init__(self, description: str | None, out: Path = ROOT / "paper_figures") -> None:
        super().__init__(description=description, formatter_class=_Formatter, allow_abbrev=False)
        self.add_argument("--out", type=Path, default=out, metavar="DIR", help="where to write")

    def read(self, argv: Sequence[str] | None) -> argparse.Namespace:
        """Return the flags, with the folder made and known to be writable, or exit with 2."""
        flags = self.parse_args(argv)
        self.require_writable(flags.out)
        return flags

    def at_defaults(self, flags: argparse.Namespace) -> bool:
        """Return whether no flag but `--out` changes anything."""
        return all(v == self.get_default(name) for name, v in vars(flags).items() if name != "out")

    def require_writable(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            self.error(f"cannot write into {folder} ({cause}); choose another folder with --out")


class _Formatter(argparse.RawDescriptionHelpFormatter, argparse.ArgumentDefaultsHelpFormatter):
    pass


def positive(text: str) -> float:
    """Read a flag that is a finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number above 0, not {text!r}")


def count(text: str) -> int:
    """Read a flag that is a whole number from 1 on."""
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"expected a whole number from 1 on, not {text!r}")


def run(main: Callable[[], None]) -> None:
    """Run a script, and end with one line where the solver refuses its flags or a write fails."""
    try:
        main()
    except (ag.InputError, ag.ConvergenceError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted. Every file is whole.", file=sys.stderr)
        sys.exit(130)
