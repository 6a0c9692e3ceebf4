import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from released.record import LINE as FRONT
from released.record import PLANE
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.methods.line_elements.method import LineElementMethod
from adaptgrid.solver import checkpoint as checkpoints
from adaptgrid.solver import table
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.state import State
from adaptgrid.stepping.time_loop import TimeLoop

FIXED = {"grid": ag.Uniform(17), "scheme": ag.Theta(8), "save_at": [0.1]}

SYSTEM = replace(
    FRONT,
    initial=lambda x: np.stack([np.cos(x), 1.0 * (x < 0.3)], axis=1),
    forcing=lambda t, x, u: np.stack([-u[:, 0] * u[:, 1], u[:, 0] - u[:, 1]], axis=1),
)
BOUNDED = replace(FRONT, exterior=ag.VolumeConstraint(lambda t, x: t + 0 * x))
CONVOLVED = replace(
    FRONT, kernel=None, inputs=[ag.Convolution(FRONT.kernel)], forcing=lambda t, x, u, w: w - u**2
)
MOVING = replace(FRONT, initial=np.cos, forcing=lambda t, x, u: u * (x < 0.2 + t / 2) - u**3)
STEADY = replace(FRONT, t_end=np.inf, forcing=lambda t, x, u: 1 - u, exterior=ag.Periodic())

CASES = {
    "tolerance": (FRONT, {"tol": 1e-5, "save_at": [0, 0.1, 0.3]}),
    "tolerance, no forcing": (replace(FRONT, forcing=None, t_end=8), {"tol": 1e-4}),
    "tolerance, system": (SYSTEM, {"tol": 1e-3}),
    "tolerance, volume constraint": (BOUNDED, {"tol": 1e-3}),
    "tolerance, plane": (PLANE, {"tol": 1e-2}),
    "tolerance, convolution": (CONVOLVED, {"tol": 1e-5}),
    "tolerance, moving edge": (MOVING, {"tol": 1e-3}),
    "steady state": (STEADY, {"tol": 1e-2, "save_at": [0.5]}),
    "uniform": (FRONT, FIXED),
    "checked": (FRONT, {"grid": ag.Adaptive(1e-3), "scheme": ag.Theta(6), "tol": 2.0}),
    "adaptive, multistep": (SYSTEM, {"grid": ag.Adaptive(1e-3), "scheme": ag.Multistep(8, 3)}),
    "tensor": (BOUNDED, {"grid": ag.Tensor(np.linspace(0, 1, 12) ** 2), "scheme": ag.Theta(5)}),
    "plane, adaptive": (PLANE, {"grid": ag.Adaptive(1e-2), "scheme": ag.Theta(4), "save_at": 0.2}),
    "plane, uniform": (PLANE, {"grid": ag.Uniform(9), "scheme": ag.Multistep(5, 2)}),
}


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch.setattr, TimeLoop)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def assert_same(one, other):
    assert replace(one.stats, seconds=0) == replace(other.stats, seconds=0)
    assert one.error_estimate == other.error_estimate
    np.testing.assert_array_equal(one.times, other.times)
    for t in one.times:
        np.testing.assert_array_equal(one.at(t).points, other.at(t).points)
        np.testing.assert_array_equal(one.at(t).values, other.at(t).values)
        np.testing.assert_array_equal(one(0.9 * one.points, t), other(0.9 * one.points, t))


def assert_refused(path, message, problem=FRONT, **settings):
    before = path.read_bytes()
    with pytest.raises(ag.InputError, match=message):
        ag.solve(problem, checkpoint=path, **FIXED | settings)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def alter(path, key, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    if (new := change(arrays.pop(key))) is not None:
        arrays[key] = new
    np.savez(path, **arrays)


@pytest.mark.parametrize("case", CASES)
def test_a_solve_in_pieces_takes_no_step_twice_and_gives_the_same_bits(steps, path, case):
    problem, settings = CASES[case]
    whole, total = steps.solve(problem, None, **settings), steps.count
    piece, taken, solution = max(1, total // 4), 0, None
    while solution is None and taken < total:
        solution = steps.solve(problem, path, piece, **settings)
        taken += steps.count
    assert taken == total > piece
    assert_same(solution, whole)

    finished = path.read_bytes()
    assert_same(steps.solve(problem, path, 0, **settings), whole)
    assert path.read_bytes() == finished


class HalfWay(LineElementMethod):
    """Hands over in the middle of its second run."""

    name = "half way"

    def plan(self, accuracy, index):
        plan = super().plan(accuracy, index)
        after_step = plan.adaptation.after_step

        def give_up(system, state, *arguments):
            if index == 1 and state.time > 0:
                raise Unresolved("gives up")
            return after_step(system, state, *arguments)

        object.__setattr__(plan.adaptation, "after_step", give_up)
        return plan


@pytest.mark.filterwarnings("error:.*cannot be continued")
def test_a_solve_whose_method_hands_over_resumes_from_any_step(steps, path, monkeypatch):
    methods = tuple(table.Row(kind, range(1, 2)) for kind in (HalfWay, LineElementMethod))
    monkeypatch.setattr(table, "AUTOMATIC", methods)
    problem = replace(FRONT, t_end=2.0)
    whole, total = steps.solve(problem, None, tol=1e-3), steps.count
    for _ in range(total - 1):
        assert steps.solve(problem, path, 1, tol=1e-3) is None
    assert_same(steps.solve(problem, path, 1, tol=1e-3), whole)
    with np.load(path) as archive:
        names = [dict(archive[f"{place}/key"])["method"] for place in archive["runs"]]
    assert names[:3] == ["half way", "half way", whole.settings["method"]]


def test_every_field_of_a_state_is_stored():
    stored = {"mesh", "past", "kept", *checkpoints.NUMBERS.values()}
    assert {field.name for field in fields(State)} == stored


CHILD = """
import sys, time
import adaptgrid as ag

def forcing(t, x, u):
    if len(sys.argv) > 1:
        time.sleep(0.002)
    return u * (1 - u)

problem = ag.Problem(ag.kernels.laplace(0.1, 2.0), lambda x: 1.0 * (x < 0.3), (0, 1), 1, forcing)
settings = {"grid": ag.Adaptive(1e-2), "scheme": ag.Theta(200)}
if __name__ == "__main__":
    ag.solve(problem, checkpoint=sys.argv[1], **settings)
"""


def stored_steps(path):
    if not path.exists():
        return 0
    with np.load(path) as archive:
        return int(archive["0/numbers/steps"])


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_resumes(steps, path, monkeypatch):
    environment = os.environ | {"PYTHONPATH": str(Path(ag.__file__).parents[1])}
    with subprocess.Popen([sys.executable, "-c", CHILD, path], env=environment) as child:
        try:
            while stored_steps(path) < 2 and child.poll() is None:
                time.sleep(0.01)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    done = stored_steps(path)
    assert 2 <= done < 200

    monkeypatch.setattr(sys, "argv", ["child"])
    exec(CHILD, script := {"__name__": "child"})
    resumed = steps.solve(script["problem"], path, **script["settings"])
    assert steps.count == 200 - done
    assert_same(resumed, ag.solve(script["problem"], **script["settings"]))


def test_a_callback_that_fails_for_good_loses_no_step(steps, path):
    def forcing(t, x, u):
        if steps.count >= 5:
            raise ConnectionError
        return FRONT.forcing(t, x, u)

    with pytest.raises(ConnectionError):
        steps.solve(replace(FRONT, forcing=forcing), path, **FIXED)
    resumed = steps.solve(FRONT, path, **FIXED)
    assert steps.count == 3
    assert_same(resumed, ag.solve(FRONT, **FIXED))


def test_a_blow_up_is_reported_again(path):
    problem = replace(FRONT, initial=lambda x: 4.0, forcing=lambda t, x, u: u**2)
    errors = []
    for checkpoint in (None, path, path):
        with pytest.raises(ag.ConvergenceError) as caught:
            ag.solve(problem, checkpoint=checkpoint, **FIXED)
        errors.append(caught.value)
    for error in errors[1:]:
        assert str(error) == str(errors[0])
        assert_same(error.solution, errors[0].solution)


def test_a_warning_from_before_the_break_is_repeated(steps, path):
    problem = replace(FRONT, forcing=lambda t, x, u: -100 * u * (t < 0.1))
    settings = FIXED | {"scheme": ag.Theta(8, theta=0)}
    for limit in (4, 4, 0):
        with pytest.warns(ag.AccuracyWarning, match="steps are too long"):
            solution = steps.solve(problem, path, limit, **settings)
    assert solution.stats.steps == 8


def bump(x, centre, width):
    return 1e-6 * (np.abs(x - centre) < width)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": FRONT.kernel.reflected()}, "another kernel"),
        ({"kernel": FRONT.kernel * (1 + 1e-8)}, "another kernel"),
        ({"kernel": PLANE.kernel, "domain": PLANE.domain, "initial": PLANE.initial}, "`domain`"),
        ({"initial": lambda x: 1.0 * (x < 0.301)}, "other initial values"),
        ({"initial": lambda x: (x < 0.3) + bump(x, 1.2, 0.02)}, "other initial values"),
        ({"initial": lambda x: (x < 0.3) + bump(x, 0.5, 1e-9)}, "other initial values"),
        ({"forcing": lambda t, x, u: u * (1 - u**2) * (1 + t)}, "another forcing"),
        ({"forcing": lambda t, x, u: FRONT.forcing(t, x, u) * (t < 0.45)}, "another forcing"),
        ({"forcing": lambda t, x, u: FRONT.forcing(t, x, u) + bump(x, 0.5, 1e-9)}, "forcing"),
        ({"forcing": None}, "another forcing"),
        ({"initial": SYSTEM.initial, "forcing": SYSTEM.forcing}, "`components`"),
        ({"exterior": ag.VolumeConstraint(0)}, "`exterior` is WholeSpace there"),
        ({"domain": (0, 1.001)}, "`domain`"),
        ({"t_end": 0.6}, "`t_end` is 0.5 there and 0.6 here"),
        ({"features": [0.7]}, "`features`"),
    ],
)
def test_another_problem_is_refused(steps, path, change, message):
    steps.solve(FRONT, path, 2, **FIXED)
    problem = replace(FRONT, **change)
    if problem.kernel.dim == 2:
        problem = replace(problem, forcing=None)
    assert_refused(path, f"another problem: .*{message}", problem)


@pytest.mark.parametrize("settings", [FIXED | {"scheme": ag.Theta(100)}, {"tol": 1e-3}])
@pytest.mark.parametrize("shift", [-0.006, 0.006])
def test_a_forcing_that_starts_a_moment_sooner_or_later_is_refused(path, settings, shift):
    def switched(start):
        return replace(FRONT, initial=np.cos, forcing=lambda t, x, u: np.sin(x) * (t > start))

    ag.solve(switched(0.312), checkpoint=path, **settings)
    settings = dict.fromkeys(FIXED) | settings
    assert_refused(path, "another forcing", switched(0.312 + shift), **settings)


def test_other_values_outside_the_domain_are_refused(steps, path):
    steps.solve(BOUNDED, path, 2, **FIXED)
    assert_refused(path, "exterior", replace(BOUNDED, exterior=ag.VolumeConstraint(0)))


class Euler:
    def __init__(self, share):
        self._share = share

    def times(self, t_end):
        return np.linspace(0, t_end, 5)

    def step(self, equation, past, t):
        before, u = past[-1]
        return u + self._share * (t - before) * equation.rate * (equation.jump(u) - u)


UNEVEN = 0.5 * np.linspace(0, 1, 41)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("tol", lambda: 2.0, 3.0),
        ("save_at", lambda: [0.1], [0.2]),
        ("grid", lambda: ag.Uniform(17), ag.Uniform(17, 2)),
        ("grid", lambda: ag.Tensor(2 * UNEVEN), ag.Tensor((2 * UNEVEN) ** 1.001)),
        ("scheme", lambda: ag.Theta(8), ag.Theta(8, jumps=0)),
        ("scheme", lambda: ag.Theta(UNEVEN), ag.Theta(UNEVEN + 1e-9 * (UNEVEN == 0.25))),
        ("scheme", lambda: Euler(1.0), Euler(0.5)),
    ],
)
def test_other_settings_are_refused_and_equal_ones_are_not(steps, path, name, first, second):
    steps.solve(FRONT, path, 1, **FIXED | {name: first()})
    assert_refused(path, f"another problem: `{name}`", **{name: second})
    steps.solve(FRONT, path, 1, **FIXED | {name: first()})
    assert stored_steps(path) == 2


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("checkpoint_format", lambda a: a + 1, "newer format 4.*upgrade"),
        ("checkpoint_format", lambda a: 0 * a, "damaged"),
        ("checkpoint_format", lambda a: None, "not a checkpoint"),
        ("facts", lambda a: a[1:], "damaged"),
        ("problem/sums/kernel.0", lambda a: a[:0], "damaged"),
        ("problem/sums/forcing", lambda a: None, "damaged"),
        ("problem/rates", lambda a: a[:0], "damaged"),
        ("problem/values", lambda a: a[1:], "damaged"),
        ("0/past/0", lambda a: a * np.nan, "damaged"),
        ("0/past_times", lambda a: a[:0], "damaged"),
        ("0/numbers/steps", lambda a: np.array("two"), "damaged"),
        ("0/kept/0/function/edges", lambda a: None, "damaged"),
        ("0/samples/0/points", lambda a: None, "damaged"),
    ],
)
def test_a_wrong_entry_is_refused(steps, path, key, change, message):
    steps.solve(FRONT, path, 2, **FIXED)
    alter(path, key, change)
    assert_refused(path, message)


def test_a_foreign_or_broken_file_is_refused(steps, path, format1):
    steps.solve(FRONT, path, 2, **FIXED)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content, message in (
        (whole[:middle], "cut short"),
        (whole[:middle] + bytes(range(64)) + whole[middle + 64 :], "damaged"),
        (b"notes of a year", "not an .npz"),
        ((format1 / "tensor.npz").read_bytes(), "a saved run, not a checkpoint"),
    ):
        path.write_bytes(content)
        assert_refused(path, message)


def test_an_empty_file_is_taken(path):
    path.touch()
    ag.solve(FRONT, checkpoint=path, **FIXED)
    assert stored_steps(path) == 8


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing/state.npz", "does not exist"), (".", "folder"), (True, "`checkpoint` must be")],
)
def test_a_bad_path_is_refused_before_the_first_step(steps, tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ag.InputError, match=message):
        steps.solve(FRONT, name, 0, **FIXED)


def test_a_full_disk_costs_a_warning_but_neither_the_solve_nor_the_file(steps, path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    steps.solve(FRONT, path, 2, **FIXED)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="out of date.*No space") as caught:
        solution = steps.solve(FRONT, path, **FIXED)
    assert len(caught) == 1
    assert stored_steps(path) == 2
    assert_same(solution, ag.solve(FRONT, **FIXED))


def test_writes_take_a_small_share_of_the_time(steps, path, monkeypatch):
    """On this clock a step takes one second and a write three."""
    writes = []
    monkeypatch.setattr(checkpoints, "write_checkpoint", lambda *_: writes.append(steps.count))
    clock = type("Clock", (), {"monotonic": lambda: steps.count + 3 * len(writes)})
    monkeypatch.setattr(checkpoints, "time", clock)
    steps.solve(FRONT, path, grid=ag.Uniform(5), scheme=ag.Theta(70))
    assert writes == [1, 31, 61, 70]


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("0/key", lambda a: np.where(a[:, :1] == "revision", ["revision", "0"], a)),
        ("0/points", lambda a: a + 1e-3),
        ("0/mesh/slots", lambda a: None),
        ("0/numbers/work", lambda a: None),
    ],
)
def test_a_run_that_another_version_laid_out_otherwise_starts_over(steps, path, key, change):
    settings = {"grid": ag.Adaptive(1e-2), "scheme": ag.Theta(4)}
    steps.solve(FRONT, path, 2, **settings)
    alter(path, key, change)
    with pytest.warns(UserWarning, match="run 1 in the checkpoint .* cannot be continued"):
        solution = steps.solve(FRONT, path, **settings)
    assert steps.count == 4
    assert_same(solution, ag.solve(FRONT, **settings))


def test_a_checkpoint_of_format_1_resumes(steps, format1, path):
    """The file holds 3 of these 8 steps."""
    shutil.copyfile(format1 / "checkpoint.npz", path)
    assert_refused(path, "another forcing", replace(FRONT, forcing=None))
    resumed = steps.solve(FRONT, path, **FIXED)
    assert steps.count == 5
    whole = ag.solve(FRONT, **FIXED)
    for t in (0.1, 0.5):
        np.testing.assert_allclose(resumed.at(t).values, whole.at(t).values, rtol=0, atol=1e-10)
