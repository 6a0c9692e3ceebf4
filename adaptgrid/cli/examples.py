"""`adaptgrid examples`."""

import inspect
from argparse import Namespace

from adaptgrid import examples
from adaptgrid.cli.terminal import print_facts


def run(options: Namespace) -> None:
    """List the built-in problems, each with the first line of its docstring."""
    docs = {name: inspect.getdoc(factory) or "" for name, factory in examples.NAMES.items()}
    print_facts({name: doc.partition("\n")[0] for name, doc in docs.items()})
