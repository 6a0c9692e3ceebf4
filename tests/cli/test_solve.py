import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import adaptgrid as ag


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the picture, which takes longer than these solves."""
    monkeypatch.setattr("adaptgrid.cli.outputs.draw", lambda *_: None)


def test_an_example_is_solved_to_its_tolerance_and_written_three_ways(cli):
    result = cli("solve discontinuous --tol 1e-8 --out new/folder")
    assert (result.status, result.err) == (0, "")
    assert float(result.facts["error"].split()[0]) <= 1e-8
    assert result.facts["jumps"] == "x = 0.5"

    solution = ag.load("new/folder/discontinuous.npz")
    np.testing.assert_allclose(solution.times, np.linspace(0, 0.5, 11))
    table = np.genfromtxt("new/folder/discontinuous.csv", delimiter=",", names=True)
    np.testing.assert_array_equal([table["x"], table["u"]], [solution.points, solution.values])
    assert np.abs(table["u"] - ag.examples.discontinuous().exact(0.5, table["x"])).max() <= 1e-8
    with Image.open("new/folder/discontinuous.png") as picture:
        assert np.asarray(picture).std() > 10
    assert len(os.listdir("new/folder")) == 3


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("flags", "grid", "scheme"),
    [
        (
            "--points 9 --order 1 --steps 3 --theta 1 --jumps 2 --forcing-jumps 1 "
            "--quadrature newton-cotes:4:2",
            ag.Uniform(9, 1),
            ag.Theta(3, 1.0, 2, 1, ag.quadrature.NewtonCotes(4, 2)),
        ),
        (
            "--grid-tol 1e-2 --order 2 --min-level 2 --max-level 6 --max-points 99 --norm l1 "
            "--steps 13 --multistep 2",
            ag.Adaptive(1e-2, 2, 2, 6, 99, norm="l1"),
            ag.Multistep(13, 2),
        ),
    ],
)
def test_flags_give_what_the_same_settings_give_in_python(cli, flags, grid, scheme):
    assert cli(f"solve symmetric {flags}").status == 0
    expected = ag.solve(ag.examples.symmetric(), grid=grid, scheme=scheme)
    solution = ag.load("out/symmetric.npz")
    assert solution.settings == expected.settings
    np.testing.assert_array_equal(solution.values, expected.values)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("flags", "times"),
    [("--frames 1", [1]), ("--frames 3", [0, 0.5, 1]), ("--save-at 0.3 0.1", [0.1, 0.3, 1])],
)
def test_kept_times(cli, write_problem, flags, times):
    write_problem()
    assert cli(f"solve mine.py {flags}").status == 0
    assert ag.load("out/mine.npz").times.tolist() == times


@pytest.mark.usefixtures("undrawn")
def test_a_problem_file_imports_its_siblings_and_skips_its_main_block(cli, write_problem):
    top = """
        import argparse
        from level import HEIGHT
        argparse.ArgumentParser().parse_args()
        assert __name__ != "__main__"
    """
    write_problem("initial=lambda x: HEIGHT", top, "models/mine.py")
    Path("models/level.py").write_text("HEIGHT = 7.0")
    assert cli("solve models/mine.py").status == 0
    assert ag.load("out/mine.npz")(0.5) == pytest.approx(7)


@pytest.mark.usefixtures("undrawn")
def test_a_system_in_two_dimensions(cli, write_problem):
    write_problem(
        "kernel=ag.kernels.gaussian(0.01, 1, dim=2), domain=[(0, 2), (0, 3)], "
        "initial=lambda x: x, exterior=ag.KnownSolution(lambda t, x: x), "
        "exact=lambda t, x: x + 0.25"
    )
    result = cli("solve mine.py --grid-tol 1e-6 --steps 1")
    assert result.facts["error"] == "2.5e-01 (mean)"
    table = np.genfromtxt("out/mine.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "u1", "u2", "level")
    np.testing.assert_allclose([table["u1"], table["u2"]], [table["x"], table["y"]], atol=1e-6)


@pytest.mark.usefixtures("undrawn")
def test_another_kernel_drops_what_held_only_for_the_old_one(cli, write_problem):
    write_problem("initial=lambda x: x, exact=lambda t, x: x, exterior=ag.KnownSolution(99.0)")
    Path("k.csv").write_text("e;other;γ\n0;5;4,0\n0,5;6;4", encoding="utf-16")
    result = cli("solve mine.py --kernel k.csv --columns e 3")
    assert "`exact` no longer holds" in result.err
    assert "KnownSolution exterior no longer holds" in result.err
    assert "error" not in result.facts
    # Jumps at rate 2 with mean 1/4 carry u = x along by 1/2.
    assert ag.load("out/mine.npz")(0.25) == pytest.approx(0.75, abs=1e-6)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.usefixtures("undrawn")
def test_a_named_method_with_dense_output(cli):
    result = cli(["solve", "discontinuous", "--tol=1e-3", "--dense-output", "--method=sparse grid"])
    assert result.facts["method"] == "sparse grid"
    exact = ag.examples.discontinuous().exact(0.123, np.array([0.8]))
    assert abs(ag.load("out/discontinuous.npz")(0.8, 0.123) - exact) <= 1e-3


def test_a_warning_is_one_line(cli):
    result = cli("solve discontinuous --grid-tol 1e-9 --max-points 20 --steps 2")
    assert result.status == 0
    assert result.err.startswith("adaptgrid: warning: ")
    assert result.err.count("\n") == 1


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("flags", "norm"), [("", "max"), ("--norm mean", "mean"), ("--norm max", "max")]
)
def test_the_norm_is_what_tol_bounds(cli, flags, norm):
    result = cli(f"solve symmetric --tol 1e-3 --frames 1 {flags}")
    assert ag.load("out/symmetric.npz").settings["norm"] == norm
    assert f"({norm})" in result.facts["estimate"]
    assert f"({norm})" in result.facts["error"]


@pytest.mark.parametrize(
    ("arguments", "summary"),
    [
        ("kernel=None, inputs=[ag.Integral()], forcing=lambda t, x, u, m: -m", "Integral, T = 1"),
        ("t_end=np.inf, forcing=lambda t, x, u: 1 - u, exterior=ag.NoFlux()", "2, steady state"),
    ],
)
def test_problems_without_jumps_or_without_an_end(cli, write_problem, arguments, summary):
    write_problem(arguments)
    assert cli("solve mine.py --tol 1e-2").facts["problem"].endswith(summary)
    solution = ag.load("out/mine.npz")
    assert (
        solution.to_xarray(3).t[-1] == solution.times[-1] == (np.inf if "inf" in arguments else 1)
    )
    assert cli("plot out/mine.npz").status == 0


def test_a_time_limit_ends_the_solve(cli):
    result = cli("solve discontinuous --time-limit 1e-12")
    assert result.status == 1
    assert "ran out" in result.err
    assert cli("solve discontinuous --time-limit 0").status == 2


def test_a_terminal_gets_a_progress_bar(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in cli("solve discontinuous").err


@pytest.mark.usefixtures("undrawn")
def test_an_interrupted_run_resumes_from_its_checkpoint(cli, write_problem):
    top = """
        import os
        def forcing(t, x, u):
            if 0.6 < t < 0.8 and os.path.exists("stop") and os.path.exists("state.npz"):
                raise KeyboardInterrupt
            return -u
    """
    write_problem("forcing=forcing", top)
    command = "solve mine.py --points 9 --steps 8"
    assert cli(f"{command} --out whole").status == 0
    Path("stop").touch()
    result = cli(f"{command} --checkpoint state.npz")
    assert result.status == 130
    assert "resumes from state.npz" in result.err
    os.remove("stop")
    assert cli(f"{command} --checkpoint state.npz").status == 0
    assert Path("out/mine.csv").read_text() == Path("whole/mine.csv").read_text()


def test_a_run_with_a_curve_is_summed_up_and_drawn(cli):
    Path("disc.py").write_text(
        "import adaptgrid as ag\n"
        "kernel, square = ag.kernels.gaussian(0.2, 1.0, dim=2), [(-1, 1)] * 2\n"
        "problem = ag.Problem(kernel, lambda x: (x**2).sum(axis=1) < 0.3, square, 0.5)\n"
    )
    result = cli("solve disc.py --tol 1e-3 --norm max --out out")
    assert (result.status, result.err) == (0, "")
    assert result.facts["jumps"] == "along 1 curve"
    assert "(max)" in result.facts["estimate"]
    assert cli("plot out/disc.npz").status == 0
