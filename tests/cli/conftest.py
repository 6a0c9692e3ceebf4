import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

from adaptgrid.cli import main
from adaptgrid.cli.problems import users_modules


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def cli(line):
        try:
            status = main(line.split() if isinstance(line, str) else line)
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        facts = dict(line.split("  ", 1) for line in out.splitlines() if "  " in line)
        facts = {name: text.strip() for name, text in facts.items()}
        return SimpleNamespace(status=status, out=out, err=err, facts=facts)

    yield cli
    for module in users_modules():
        del sys.modules[module.__name__]


@pytest.fixture
def write_problem(tmp_path):
    """Return a function that writes a problem file, whose `top` begins on line 3."""

    def write_problem(arguments="", top="", name="mine.py"):
        defaults = "kernel=ag.kernels.uniform(-0.1, 0.1, 2), initial=np.cos, domain=(0, 1), t_end=1"
        path = Path(tmp_path, name)
        path.parent.mkdir(exist_ok=True)
        path.write_text(
            f"import numpy as np\nimport adaptgrid as ag\n{textwrap.dedent(top).strip()}\n"
            f"problem = ag.Problem(**dict({defaults}) | dict({arguments}))\n"
        )

    return write_problem
