"""The `adaptgrid` command. Each subcommand is a module of its name, with a function `run`.

A subcommand is imported only once the arguments are parsed, so `--help` never waits for NumPy.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from adaptgrid.cli import terminal
from adaptgrid.cli.parser import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    terminal.tolerate_any_encoding()
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    from adaptgrid.cli.failures import report

    try:
        with warnings.catch_warnings():
            terminal.show_warnings_plainly()
            import_module(f"{__name__}.{options.command}").run(options)
        sys.stdout.flush()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if options.traceback:
            raise
        return report(error)
    return 0
