"""Problems with drift and diffusion: bad input, files, checkpoints, `tune`, executors, commands."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import diffusing_problems
import drifting_problems as problems
import numpy as np
import pytest
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.cli import main
from adaptgrid.stepping.time_loop import TimeLoop

PRICE, PHASES = problems.merton_in_the_price(), problems.two_phases()
PLANE = diffusing_problems.reflected()
CASES = {
    "jump_size": PRICE,
    "system": PHASES,
    "input": problems.heated_by_its_total(),
    "moving panels": problems.through_a_sink(),
    "plane": diffusing_problems.cooling_box(),
}


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch.setattr, TimeLoop)


@pytest.mark.parametrize(
    ("problem", "changes", "message"),
    [
        (PLANE, {"diffusion": [[1, 2], [2, 1]]}, "`diffusion` has the negative eigenvalue -1"),
        (PLANE, {"diffusion": [[1, 0.5], [0, 1]]}, "`diffusion` is not symmetric"),
        (PLANE, {"diffusion": lambda t, x: 0.4 - t + 0 * x[:, 0]}, "negative eigenvalue"),
        (PLANE, {"diffusion": np.eye(3)}, r"`diffusion` has shape \(3, 3\)"),
        (PLANE, {"drift": 1.0}, r"`drift` has shape \(\)"),
        (PLANE, {"drift": lambda t, x: x[:, 0]}, r"`drift` has shape \(\)"),
        (PRICE, {"drift": np.nan}, "`drift` must be finite"),
        (PRICE, {"diffusion": lambda x: x}, "diffusion"),
        (PRICE, {"jump_size": lambda t, x: x}, "jump_size"),
        (PRICE, {"kernel": None}, "jump_size"),
        (PRICE, {"inputs": [ag.Gradient()]}, "forcing"),
        (PRICE, {"forcing": lambda t, x, u, slope: slope}, "forcing"),
        (PHASES, {"drift": [1.0, 0.0]}, "PerComponent"),
        (PHASES, {"drift": ag.PerComponent(1.0, None, 2.0)}, "PerComponent"),
        (PHASES, {"diffusion": ag.PerComponent(0.1)}, "PerComponent"),
    ],
)
def test_bad_input_is_named_before_the_first_step(steps, problem, changes, message):
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(problem, **changes), tol=1e-3)
    assert steps.count == 0


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_and_saved_run_keeps_every_bit(steps, tmp_path, case):
    problem = CASES[case]
    settings = {"tol": 1e-2, "save_at": [problem.t_end / 2]}
    whole, total = steps.solve(problem, None, **settings), steps.count
    assert steps.solve(problem, tmp_path / "state.npz", total - 1, **settings) is None
    resumed = steps.solve(problem, tmp_path / "state.npz", 1, **settings)
    resumed.save(tmp_path / "run.npz")
    loaded = ag.load(tmp_path / "run.npz")
    for t in whole.times:
        np.testing.assert_array_equal(loaded(whole.points, t), whole(whole.points, t))
    np.testing.assert_array_equal(loaded.gradient(whole.points), whole.gradient(whole.points))


@pytest.mark.parametrize(
    ("problem", "changes"),
    [
        (PRICE, {"drift": lambda t, s: 0.1 * s}),
        (PRICE, {"diffusion": lambda t, s: PRICE.diffusion(t, s) * (1 + t)}),
        (PRICE, {"jump_size": lambda t, s, e: s * np.expm1(1.01 * e)}),
        (PHASES, {"drift": ag.PerComponent(None, -0.5)}),
        (PLANE, {"diffusion": [[0.05, 0.01], [0.01, 0.05]]}),
    ],
)
def test_a_checkpoint_of_other_coefficients_is_refused(tmp_path, problem, changes):
    ag.solve(problem, tol=1e-2, checkpoint=tmp_path / "state.npz")
    with pytest.raises(ag.InputError, match=next(iter(changes))):
        ag.solve(replace(problem, **changes), tol=1e-2, checkpoint=tmp_path / "state.npz")


def test_an_executor_gives_the_same_prices():
    problem = problems.merton()
    with ThreadPoolExecutor(2) as executor:
        solution = ag.solve(problem, tol=1e-6, executor=executor)
    assert solution.error(norm="max") <= 1e-6


def test_the_command_line_solves_a_file_with_these_terms(tmp_path):
    (tmp_path / "put.py").write_text(
        "from drifting_problems import merton_in_the_price\nproblem = merton_in_the_price()\n"
    )
    assert not main(["solve", str(tmp_path / "put.py"), "--tol", "1e-6", "--out", str(tmp_path)])
    assert ag.load(tmp_path / "put.npz")(100.0) == pytest.approx(3.149025739, abs=1e-6)
