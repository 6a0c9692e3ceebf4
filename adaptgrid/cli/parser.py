"""The arguments of every subcommand. Nothing here may import NumPy."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from adaptgrid import __version__

#: The names of quadrature rules on the command line, and their classes.
RULES = {
    "gauss-legendre": "GaussLegendre",
    "gauss-jacobi": "GaussJacobi",
    "newton-cotes": "NewtonCotes",
    "sparse": "Sparse",
    "monte-carlo": "MonteCarlo",
}

_PROBLEM = "a name from `adaptgrid examples`, or a Python file that defines `problem`"
_PICTURE = "a folder, or a file such as picture.pdf (default: out)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        # Otherwise -1e-3 is taken for a flag, and the message is that a value is missing.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"adaptgrid: error: {message}. See `{self.prog} --help`.\n")


def make_parser(arguments: Sequence[str] = ()) -> argparse.ArgumentParser:
    """Return the parser of the whole command line, for the `arguments` that it will parse."""
    parser = _Parser(
        prog="adaptgrid",
        description="Solve nonlocal diffusion equations to a tolerance.",
        epilog="Start with: adaptgrid solve discontinuous",
    )
    parser.add_argument("--version", action="version", version=f"adaptgrid {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary, add_arguments in (
        ("solve", "solve a problem; write a picture, a table and the run", _solve),
        ("tune", "sweep the surplus tolerance; report error against cost", _tune),
        ("kernel", "draw a kernel; print its rate, mean and variance", _kernel),
        ("plot", "draw a saved run, or animate it", _plot),
        ("examples", "list the built-in problems", None),
    ):
        # No abbreviations: a script that relied on one would break with the next new flag.
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        if add_arguments:
            add_arguments(command)
        if name in ("solve", "tune", "kernel"):
            # A fixed count lets a file name follow the columns, but only values come in pairs.
            words = {argument.removeprefix("--kind=") for argument in arguments}
            _table(command, "+" if {"bins", "centres", "samples"} & words else 2)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _solve(command: argparse.ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument
    add("--tol", type=float, help="bound on the absolute error; chooses the grid and the scheme")
    add(
        "--norm",
        choices=("max", "mean", "l1"),
        help="the error that --tol bounds and --grid-tol refines for; l1: mean, for the grid only",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the random numbers, for sampling")
    add("--method", metavar="NAME", help='such as "sparse grid" (default: the quickest)')
    add("--dense-output", action="store_true", help="save u between the kept times too")
    add("--time-limit", type=float, metavar="SECONDS", help="then stop, and keep the best so far")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")

    add = command.add_argument_group("grid (default: automatic)").add_argument
    add("--grid-tol", type=float, metavar="TOL", help="an adaptive grid of this surplus threshold")
    add("--points", type=int, metavar="N", help="a uniform grid of N nodes per axis")
    add(
        "--order",
        type=_order,
        metavar="P",
        help="degree of the basis (default: 3), spectral, or 3,spectral,…",
    )
    add("--min-level", type=int, metavar="L", help="adaptive: the level that is always kept")
    add("--max-level", type=int, metavar="L", help="adaptive: the finest level")
    add("--max-points", type=int, metavar="N", help="adaptive: the most nodes")

    add = command.add_argument_group("scheme (default: automatic)").add_argument
    add("--steps", type=int, metavar="N", help="N equal steps of the theta-scheme")
    add("--theta", type=float, help="from 0, explicit, to 1, implicit (default: 0.5)")
    add("--jumps", type=int, metavar="M", help="the most jumps per step in E[u] (default: all)")
    add("--forcing-jumps", type=int, metavar="M", help="the same for the forcing")
    add("--quadrature", metavar="RULE:N", help=f"RULE is one of {', '.join(RULES)}")
    add("--multistep", type=int, metavar="ORDER", help="take the steps by a multistep scheme")

    add = command.add_argument_group("kept times").add_mutually_exclusive_group().add_argument
    add("--save-at", type=float, nargs="+", metavar="T", help="these, and the last")
    add("--frames", type=int, metavar="N", help="N evenly spaced ones (default: 11; in 3D up, 1)")


def _tune(command: argparse.ArgumentParser) -> None:
    _problem(command)
    add = command.add_argument
    add("--tols", type=float, nargs="+", required=True, metavar="TOL", help="surplus thresholds")
    add("--target", type=float, metavar="ERROR", help="recommend the cheapest run this accurate")
    add("--orders", type=_order, nargs="+", metavar="P", help="degrees of the basis to try")
    add("--steps", type=int, nargs="+", metavar="N", help="numbers of time steps to try")
    add("--latex", type=Path, metavar="FILE", help="write the errors and orders as a table")
    add("--norm", choices=("l2", "l1", "max"), help="of the errors (default: l2)")


def _kernel(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("source", metavar="FILE", help="a table of offsets and values; or a problem, as for solve")
    add("--out", default="out", metavar="PATH", help=_PICTURE)


def _plot(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("run", metavar="RUN.npz", help="a file from `adaptgrid solve` or Solution.save")
    add("--out", default="out", metavar="PATH", help=_PICTURE)
    add("--time", type=float, metavar="T", help="the kept time to draw (default: the last)")
    add("--gif", action="store_true", help="animate the kept times, as --out NAME.gif also does")
    add("--fps", type=float, default=10.0, help="frames per second (default: 10)")
    add("--no-mesh", action="store_true", help="leave out the nodes and the cells")


def _problem(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", metavar="NAME|problem.py", help=_PROBLEM)
    add("--out", default="out", metavar="DIR", help="the folder for the results (default: out)")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask scheduler's workers")
    add("--kernel", metavar="FILE", help="replace the kernel by a table of offsets and values")


def _table(command: argparse.ArgumentParser, columns: int | str) -> None:
    add = command.add_argument_group("kernel table").add_argument
    add(
        "--kind",
        choices=("offsets", "distances", "bins", "centres", "samples"),
        help="values by offset (default) or by distance; weights of bins, by both edges or by "
        "their centres; or one observed jump on each row",
    )
    add("--rate", type=float, help="scale the kernel to this rate of jumps")
    add("--dim", type=int, metavar="D", help="the dimension, for all but offsets (default: 1)")
    add(
        "--columns",
        nargs=columns,
        metavar="COLUMN",
        help="offsets and values, by header or by number from 1; for bins, three columns or one; "
        "for centres and samples, two or one",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help='"." or ",", if the file is unclear')


def _order(text: str) -> int | str | tuple[int | str, ...]:
    """Return a basis, or one for each axis. The grid checks them."""
    orders = tuple(int(word) if word.lstrip("-").isdecimal() else word for word in text.split(","))
    return orders if len(orders) > 1 else orders[0]
