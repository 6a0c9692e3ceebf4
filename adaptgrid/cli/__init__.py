"""The `adaptgrid` command. Each subcommand is a module of its name, with a function `run`.

A subcommand is imported only once the arguments are parsed, so `--help` never waits for NumPy.
"""

import atexit
import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from adaptgrid.cli import terminal
from adaptgrid.cli.parser import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    terminal.tolerate_any_encoding()
    parser = make_parser(sys.argv[1:] if arguments is None else arguments)
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    from adaptgrid.cli.failures import report

    try:
        with _rare_collections(), warnings.catch_warnings():
            terminal.show_warnings_plainly()
            import_module(f"{__name__}.{options.command}").run(options)
        sys.stdout.flush()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if options.traceback:
            raise
        return report(error)
    return 0


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Keep the garbage collector from searching the imported libraries over and over.

    On a short run those searches, and the last ones at exit, take longer than the solve.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
