import errno
import os
import re
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import adaptgrid as ag


def assert_one_message(result, pattern, status=2):
    assert re.fullmatch(rf"adaptgrid: \w+: .*{pattern}.*\n", result.err), result.err
    assert (result.status, result.out) == (status, "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dissolve", "invalid choice"),
        ("solve", "required"),
        ("solve discontinous", r"Did you mean discontinuous\?"),
        ("solve xyz", "Examples: .*symmetric"),
        ("solve absent.py", "Cannot read absent.py"),
        ("solve k.csv", "not a Python file"),
        ("solve symmetric --tol abc", "--tol"),
        ("solve symmetric --tol 0", "--tol.*greater than 0"),
        ("solve symmetric --tol -1e-3", "--tol.*greater than 0"),
        ("solve symmetric --tol nan", "--tol.*finite"),
        ("solve symmetric --steps 4 --theta 2", r"theta.*\[0, 1\]"),
        ("solve symmetric --theta 1", "--theta needs --steps"),
        ("solve symmetric --steps 4 --multistep 2 --jumps 1", "--jumps belongs to"),
        ("solve symmetric --steps 4 --quadrature simpson", "RULE:N"),
        ("solve symmetric --points 9 --grid-tol 1", "--points .*--grid-tol"),
        ("solve symmetric --points 9 --max-level 3", "--max-level belongs to"),
        ("solve symmetric --order 2", "--order needs a grid"),
        ("solve symmetric --points 100000000000", "`points` must be"),
        ("solve symmetric --frames 0", "--frames"),
        ("solve symmetric --save-at 99", "save_at"),
        ("solve symmetric --columns 1 2", "--kernel"),
        ("solve symmetric --kernel bad.csv", "bad.csv: line 2: .*negative"),
        ("solve symmetric --scheduler=", "--scheduler is empty"),
        ("tune symmetric", "--tols"),
        ("tune symmetric --tols 1e-2 0", "tols"),
        ("kernel absent.csv", "Cannot read absent.csv"),
        ("kernel k.csv --out k.docx", "must end in .png"),
        ("plot k.csv", "not an .npz"),
    ],
)
def test_bad_arguments(cli, line, message):
    Path("k.csv").write_text("0,1\n1,1")
    Path("bad.csv").write_text("0,1\n1,-1")
    assert_one_message(cli(line), message)
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize(
    ("arguments", "top", "message"),
    [
        ("", "x = (", "mine.py, line 3: SyntaxError"),
        ("", "import absent", "mine.py, line 3: ModuleNotFoundError"),
        ("", "raise SystemExit(0)", "mine.py, line 3: SystemExit"),
        ("", "import sibling", "sibling.py, line 2: ZeroDivisionError"),
        ("domain=(1, 0)", "", "mine.py, line 4: `domain`"),
        ("initial=f", "def f(x):\n return y", "mine.py, line 4: NameError"),
        ("initial=f", "def f(x):\n return x.reshape(7, 7, 7)", "mine.py, line 4: `initial`"),
        ("forcing=f", "def f(t, x, u):\n return np.load('no')", "mine.py, line 4: FileNotFound"),
        ("initial=lambda x: np.log(-1 - x * x)", "", "`initial` returned nan"),
        ("exact=lambda t, x: y", "", "line 4: NameError.*succeeded, and wrote"),
    ],
)
def test_faults_in_a_problem_file_are_traced_to_their_line(
    cli, write_problem, arguments, top, message
):
    write_problem(arguments, top)
    Path("sibling.py").write_text("\n1 / 0")
    assert_one_message(cli("solve mine.py"), message)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (b"", "does not define `problem`"),
        (b"problem = 3", "`problem` with the type int"),
        (b"import adaptgrid\np = adaptgrid.examples.symmetric()", "Add `problem = p`"),
        ("problem = 3".encode("utf-16"), "Save it as UTF-8"),
        (b"name = '\xe9'", "mine.py, line 1"),
    ],
)
def test_a_file_without_a_problem(cli, source, message):
    Path("mine.py").write_bytes(source)
    assert_one_message(cli("solve mine.py"), message)


def test_traceback_lets_the_error_through(cli, write_problem):
    write_problem(top="1 / 0")
    with pytest.raises(ZeroDivisionError):
        cli("solve mine.py --traceback")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out mine.csv", "cannot make the folder"),
        ("--out mine.csv/below", "cannot make the folder"),
        ("--out taken", "Cannot write taken/mine.png"),
        ("--out . --kernel mine.csv", "overwrite the input mine.csv"),
        ("--checkpoint out/mine.npz", "overwrite the input"),
    ],
)
def test_the_outputs_are_checked_before_anything_is_computed(cli, write_problem, flags, message):
    write_problem("initial=lambda x: 1 / 0")
    Path("mine.csv").write_text("0,1\n1,1")
    os.makedirs("taken/mine.png")
    assert_one_message(cli(f"solve mine.py {flags}"), message)
    assert Path("mine.csv").read_text() == "0,1\n1,1"


def test_a_blow_up_leaves_the_solution_so_far_and_spares_an_earlier_run(cli, write_problem):
    write_problem("initial=lambda x: 2.0, forcing=lambda t, x, u: u**2")
    os.mkdir("out")
    Path("out/mine.npz").write_text("earlier")
    assert_one_message(cli("solve mine.py --tol 1e-4"), "is in out/mine-partial.npz", status=1)
    assert ag.load("out/mine-partial.npz")(0.5, 0.3) == pytest.approx(2 / (1 - 2 * 0.3), rel=1e-3)
    assert Path("out/mine.npz").read_text() == "earlier"


def test_ctrl_c(cli, write_problem):
    write_problem("initial=f", "import signal\nf = lambda x: signal.default_int_handler(2, None)")
    assert_one_message(cli("solve mine.py"), "interrupted", status=130)


def test_a_full_disk(cli, write_problem, monkeypatch):
    full = Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
    write_problem()
    monkeypatch.setattr(os, "fsync", full)
    assert_one_message(cli("solve mine.py"), "No space left", status=1)
    assert not os.listdir("out")


def test_without_dask_the_message_says_how_to_get_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert_one_message(cli("solve symmetric --scheduler unused"), "pip install")
