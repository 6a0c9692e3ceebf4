"""Flags, files and the generated page."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

import adaptgrid as ag
from experiments import __main__ as everything
from experiments import figure1, figure2, figure3, published, sharp_jump, table1, table2, table3
from experiments.support import comparison, report
from experiments.support.flags import ROOT, run
from experiments.support.output import save_text
from experiments.support.parallel import run_scripts
from experiments.support.tables import ErrorRow, read_table, save_space_table, save_time_table

QUICK = {
    figure1: ["--steps", "4", "8", "--delta", "0.5"],
    figure2: ["--steps", "8", "--tol", "0.02"],
    figure3: ["--steps", "4", "--tols", "0.02"],
}


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.setattr(ag, "solve", lambda *_, **__: pytest.fail("computed before checking"))


@pytest.mark.parametrize(
    ("script", "flags", "message"),
    [
        (table1, ["--delta", "-1"], "--delta: expected a number above 0"),
        (table2, ["--steps", "1.5"], "--steps: expected a whole number"),
        (table3, ["--steps", "4", "0"], "--steps: expected a whole number"),
        (figure2, ["--tol", "nan"], "--tol: expected a number above 0"),
        (figure3, ["--tols", "0.1", "tight"], "--tols: expected a number above 0"),
        (sharp_jump, ["--tolerance", "1"], "unrecognized arguments"),
        (everything, ["--jobs", "0"], "--jobs: expected a whole number"),
    ],
)
def test_a_bad_flag_is_refused_first(script, flags, message, tmp_path, capsys, no_solver):
    with pytest.raises(SystemExit, match="2"):
        script.main([*flags, "--out", str(tmp_path / "new")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("script", [table1, figure2, everything])
@pytest.mark.parametrize("folder", ["file", "file/inside"])
def test_an_unwritable_folder_is_refused_first(script, folder, tmp_path, capsys, no_solver):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        script.main(["--out", str(tmp_path / folder)])
    assert "cannot write into" in capsys.readouterr().err


def test_a_flag_that_the_solver_refuses_gives_one_line(tmp_path, no_solver):
    with pytest.raises(SystemExit, match=r"error: .*points"):
        run(lambda: table2.main(["--cells", "1", "--out", str(tmp_path)]))


def test_figure_2_takes_a_finest_level_and_then_does_not_quote_the_paper(tmp_path, capsys):
    figure2.main([*QUICK[figure2], "--max-level", "5", "--out", str(tmp_path)])
    assert "paper" not in capsys.readouterr().out
    rows = (tmp_path / "figure2.csv").read_text(encoding="utf-8").splitlines()[1:]
    assert max(int(row.split(",")[2]) for row in rows) == 5


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def half(path, content):
        with path.open("wb") as file:
            file.write(content[:2])
        raise KeyboardInterrupt

    save_text(tmp_path / "table.csv", "earlier")
    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(KeyboardInterrupt):
        save_text(tmp_path / "table.csv", "later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_script_runs_by_its_path_and_compares_only_at_the_papers_parameters(tmp_path):
    command = [sys.executable, ROOT / "experiments/table3.py", "--steps", "2", "4", "--out", "here"]
    output = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert "not the paper's parameters" in output
    assert "agree" not in output
    assert read_table(tmp_path / "here/table3.csv").columns == ["N = 2", "N = 4"]


def test_a_second_run_gives_the_same_bytes(tmp_path):
    for folder in ("first", "second"):
        figure2.main([*QUICK[figure2], "--out", str(tmp_path / folder)])
    files = {path.name: path.read_bytes() for path in (tmp_path / "first").iterdir()}
    assert {"figure2.png", "figure2.pdf", "figure2.csv"} <= set(files)
    assert files == {path.name: path.read_bytes() for path in (tmp_path / "second").iterdir()}
    assert b"CreationDate" not in files["figure2.pdf"]


def test_a_failed_script_loses_no_other(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    assert run_scripts(["absent", "table3"], tmp_path, jobs=1) == ["absent"]
    assert "No module named" in capsys.readouterr().err
    assert len(read_table(tmp_path / "table3.csv").rows) == 10


def test_tables_are_written_with_their_rates_as_csv_and_latex(tmp_path):
    in_time = save_time_table(tmp_path / "a", [2, 8], {(0.5, 2, 1): [1.6, 0.1]})
    in_space = save_space_table(tmp_path / "b", [3, 6], {"delta0.1_l2": [8e-11, 1e-11]})
    assert read_table(in_time).rows == [ErrorRow("θ = 0.5, M_y = 2, M_f = 1", [1.6, 0.1], 2)]
    assert read_table(in_space) == (["Δx = 1/3", "Δx = 1/6"], [("δ = 0.1, L²", [8e-11, 1e-11], 3)])
    first, second = ((tmp_path / name).read_text() for name in ("a.tex", "b.tex"))
    assert (first + second).isascii()
    assert r"$1.600 \times 10^{0}$ & $1.000 \times 10^{-1}$ & $2.000$ \\" in first
    assert r"$\delta = 0.1,\ L^2$ & $8.000 \times 10^{-11}$" in second


@pytest.mark.parametrize(
    ("errors", "rate", "verdict"),
    [
        ([4.01e-9, 1e-9], 2.0, "digits agree"),
        ([4e-9, 1.01e-9], 1.99, "rate agrees"),
        ([4e-9, 2e-9], 1.0, "differs"),
        ([4e-9, float("nan")], float("nan"), "differs"),
    ],
)
def test_verdicts_follow_from_the_numbers(errors, rate, verdict):
    assert (
        comparison.verdict(ErrorRow("", [4e-9, 1e-9], 2.0), ErrorRow("", errors, rate)) == verdict
    )


def test_the_page_shows_every_figure_and_judges_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(figure3, "LEVELS", [3, 4])
    monkeypatch.setattr(figure3, "STEP_COUNTS", [2, 4])
    for script, flags in QUICK.items():
        script.main([*flags, "--out", str(tmp_path)])
    for name in everything.TABLES:
        shutil.copyfile(published.FOLDER / f"{name}.csv", tmp_path / f"{name}.csv")
    changed = tmp_path / "table3.csv"
    changed.write_text(changed.read_text().replace("7.286E-5,1.954", "7.286E-4,1.290"))

    page = report.page(tmp_path, everything.TABLES, everything.FIGURES, [])
    assert (
        "Of 32 printed rows, the digits agree in 31, the rate alone in 0, and neither in 1" in page
    )
    assert re.search(r"7\.286e-05 .*\n.* computed .* 7\.286e-04 .* differs", page)
    *pictures, peers = re.findall(r"!\[.*\]\((.*)\)", page)
    assert pictures == [f"{name}.png" for name in everything.FIGURES]
    assert (tmp_path / unquote(peers)).samefile(ROOT / "docs/figures/error_against_time.png")
