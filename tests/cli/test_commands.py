import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import adaptgrid as ag

RUN = Path(__file__).parents[1] / "storage" / "format1" / "piecewise.npz"


def python(*arguments, **environment):
    environment = os.environ | environment | {"PYTHONPATH": str(Path(ag.__file__).parents[1])}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["solve", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    result = python("-X", "importtime", "-m", "adaptgrid", *arguments)
    assert "adaptgrid" in result.stdout
    imported = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "numba", "matplotlib", "tqdm", "distributed"}


def test_version(cli):
    assert cli("--version").out == f"adaptgrid {ag.__version__}\n"


def test_no_command_shows_the_help(cli):
    result = cli("")
    assert result.status == 2
    assert "solve" in result.err


def test_every_example_is_listed_with_a_description(cli):
    facts = cli("examples").facts
    assert list(facts) == list(ag.examples.NAMES)
    assert all(facts.values())


def test_a_terminal_that_knows_only_ascii_gets_symbols_spelled_out():
    listing = python("-m", "adaptgrid", "examples", PYTHONIOENCODING="ascii").stdout
    assert "[-delta, delta]" in listing
    assert "?" not in listing


def test_kernel_prints_the_moments_and_draws(cli):
    Path("k.txt").write_text("A triangle\n−1\t0\n0,5\t3\n3\t0", encoding="utf-8")
    facts = cli("kernel k.txt").facts
    assert facts["rate"] == "λ = 6"
    assert float(facts["mean"]) == pytest.approx(2.5 / 3)
    assert float(facts["variance"]) == pytest.approx(12.25 / 18)
    with Image.open("out/k-kernel.png") as picture:
        assert np.asarray(picture).std() > 10


def test_kernel_takes_a_problem_too(cli):
    assert cli("kernel symmetric --out pictures/k.svg").facts["mean"] == "0"
    assert "<svg" in Path("pictures/k.svg").read_text(encoding="utf-8")


def test_plot_draws_a_kept_time_or_animates_them_all(cli):
    Path("run.npz").write_bytes(RUN.read_bytes())
    assert cli("plot run.npz --time 0.25 --out early.svg").status == 0
    assert "t = 0.25" in Path("early.svg").read_text(encoding="utf-8")
    assert cli("plot run.npz --gif").status == 0
    with Image.open("out/run.gif") as animation:
        assert animation.n_frames == 2
    assert "was not kept" in cli("plot run.npz --time 0.3").err
    assert "--frames" in cli("plot run.npz --time 0.25 --out one.gif").err


def test_tune_prints_the_study_and_writes_it(cli):
    result = cli("tune symmetric --tols 1e-2 1e-3 --orders 1 2 --steps 8 --target 0.1")
    assert result.status == 0
    assert "0.1" in result.out
    with open("out/symmetric-tune.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    swept = {(float(row["tol"]), row["order"], row["steps"]) for row in rows}
    assert swept == {(tol, order, "8") for tol in (1e-2, 1e-3) for order in "12"}
    with Image.open("out/symmetric-tune.png") as picture:
        assert np.asarray(picture).std() > 10


def test_a_problem_file_may_end_in_capitals(cli, write_problem):
    write_problem(name="MINE.PY")
    assert cli("kernel MINE.PY").facts["rate"] == "λ = 2"


@pytest.mark.parametrize("command", ["solve", "tune", "kernel", "plot", "examples"])
def test_the_manual_names_every_flag(cli, command):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = re.compile(r"--[a-z][a-z-]*")
    assert set(flags.findall(cli(f"{command} --help").out)) <= set(flags.findall(page))
