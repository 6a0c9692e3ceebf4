"""A BSDE in its own terms, on a grid."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import adaptgrid as ag
from adaptgrid.cli import main
from adaptgrid.problem.model import Model
from experiments.cases import bsdes

SINE = ag.BSDE(0.3, 1.0, np.sin, volatility=1.0)

STALLS = pytest.mark.xfail(
    raises=ag.AccuracyWarning, reason="elements stall near 2e-6 at a kink of the driver in y"
)


@pytest.fixture(scope="module")
def wave():
    return ag.solve(bsdes.wave_with_jumps(), tol=1e-6)


def true_gamma(s, x):
    transform = 2 * ((0.2 + 0.09j) * np.exp(0.2j - 0.045) - 0.2)
    return (np.exp(1j * (s + x)) * transform).imag


@pytest.mark.parametrize(
    "case",
    [
        bsdes.logistic(),
        bsdes.trigonometric(),
        pytest.param(bsdes.call_spread(), marks=pytest.mark.slow),
        pytest.param(bsdes.default_risk(1), marks=[pytest.mark.slow, STALLS]),
    ],
)
def test_standard_problems_on_a_line(case):
    result = ag.solve(case.bsde, tol=1e-6)
    assert abs(result.y0 - case.y0) <= result.error_estimate + case.doubt
    assert result.error_estimate <= 1e-6
    if case.z0 is not None:
        assert abs(result.z0 - case.z0) <= result.z0_error_estimate + 5 * case.doubt
        assert result.z0_error_estimate < 1e-3


def test_y_z_and_gamma_hold_at_any_time(wave):
    s, x = np.array([[0.0], [0.37], [0.9]]), np.linspace(-1, 2, 7)
    assert wave.y(s, x) == pytest.approx(np.sin(s + x), abs=1e-6)
    assert wave.z(s, x) == pytest.approx(np.cos(s + x) / 2, abs=1e-5)
    assert wave.gamma(s, x) == pytest.approx(true_gamma(s, x), abs=1e-5)
    assert wave.gamma0 == pytest.approx(true_gamma(0, 0.3), abs=1e-5)


def test_paths_have_the_law_of_x_and_the_values_of_u(wave):
    paths = wave.paths(4000, 4, seed=1)
    assert paths.x.shape == paths.y.shape == paths.z.shape == (4000, 5)
    assert paths.y == pytest.approx(np.sin(paths.s + paths.x), abs=1e-6)
    assert paths.x[:, -1].mean() == pytest.approx(0.3, abs=0.04)
    assert paths.x[:, -1].var() == pytest.approx(0.25 + 2 * 0.13, rel=0.08)
    assert np.array_equal(wave.paths(4000, 4, seed=1).x, paths.x)
    assert [ax.get_ylabel() for ax in wave.plot(Figure().add_subplot())] == ["X", "Y", "Z"]


@pytest.mark.slow
def test_paths_under_an_infinite_rate_have_its_variance_and_mean():
    kernel = ag.Kernel(lambda e: np.exp(-5 * np.abs(e) + e) / np.abs(e) ** 2.5, (-np.inf, np.inf))
    bsde = ag.BSDE(0.0, 0.2, np.cos, kernel=kernel.compensated())
    ends = ag.solve(bsde, tol=1e-3).paths(1000, 1, seed=0).x[:, -1]
    assert ends.var() == pytest.approx(0.2 * np.sqrt(np.pi) * (4**-0.5 + 6**-0.5), rel=0.15)
    assert abs(ends.mean()) < 0.06


@pytest.mark.slow
def test_a_matrix_volatility_and_a_vector_y():
    sigma, k = np.array([[0.3, 0.1, 0.0], [0.2, -0.4, 0.1]]), np.array([1.0, 2.0])
    theta = np.array([0.5, 0.0, -1.0])
    bsde = ag.BSDE(
        [0.1, 0.2],
        0.5,
        lambda x: np.column_stack([np.cos(x @ k), np.sin(x @ k)]),
        lambda s, x, y, z: z @ theta + y[:, ::-1] * [-1, 1],
        drift=0.1,
        volatility=sigma,
    )
    wave = np.exp(0.5j + 0.5 * (1j * (1.3 + k @ sigma @ theta) - np.sum((k @ sigma) ** 2) / 2))
    result = ag.solve(bsde, tol=1e-5)
    assert result.y0 == pytest.approx([wave.real, wave.imag], abs=1e-5)
    z0 = np.outer([-wave.imag, wave.real], k @ sigma)
    assert np.abs(result.z0 - z0).max() <= result.z0_error_estimate < 1e-3
    sampled = ag.solve(bsde, tol=1e-2, method="sampling")
    assert np.abs(sampled.y0 - result.y0).max() <= sampled.error_estimate <= 1e-2
    assert np.abs(sampled.z0 - z0).max() <= sampled.z0_error_estimate < 0.1


@pytest.mark.slow
def test_time_runs_forwards():
    bsde = replace(SINE, drift=lambda s, x: s, driver=lambda s, x, y, z: -(s**2) * y)
    result = ag.solve(bsde)
    assert result.y(0.5, 0.0) == pytest.approx(np.sin(0.375) * np.exp(-0.25 - 7 / 24), abs=1e-6)


def test_what_the_functions_ignore_is_passed_on():
    model = Model(bsdes.logistic().bsde.problem((0, 1)))
    assert model.autonomous
    assert model.uniform
    assert not model.inputs
    assert all(term.constant for term in model.terms)
    model = Model(bsdes.call_spread().bsde.problem((90, 110)))
    assert model.autonomous
    assert not model.uniform
    assert not Model(bsdes.trigonometric().bsde.problem((0, 1))).autonomous


def test_given_settings_are_checked_against_tol():
    case, settings = bsdes.logistic(), {"grid": ag.Adaptive(1e-6), "scheme": ag.Theta(4)}
    assert ag.solve(case.bsde, **settings).error_estimate is None
    with pytest.warns(ag.AccuracyWarning, match="too coarse"):
        result = ag.solve(case.bsde, tol=1e-6, **settings)
    assert abs(result.y0 - 0.5) == pytest.approx(result.error_estimate, abs=3e-7)


def test_a_reflected_bsde_is_an_american_put():
    def payoff(x):
        return np.maximum(40 - np.exp(x), 0)

    bsde = ag.BSDE(
        np.log(36),
        1.0,
        payoff,
        lambda s, x, y, z: -0.06 * y,
        drift=0.04,
        volatility=0.2,
        obstacle=lambda s, x: payoff(x),
    )
    result = ag.solve(bsde, grid=ag.Adaptive(1e-3), scheme=ag.Theta(64))
    assert result.y0 == pytest.approx(4.4866744, abs=2e-2)
    with pytest.raises(ag.InputError, match="`obstacle` is above `terminal`"):
        ag.solve(
            replace(bsde, obstacle=lambda s, x: 50), grid=ag.Adaptive(1e-3), scheme=ag.Theta(4)
        )


def test_a_result_is_saved_and_loaded(tmp_path):
    bsde = ag.BSDE(1.0, 0.5, lambda x: x**2, volatility=lambda s, x: 0.3 * x)
    result = ag.solve(bsde, tol=1e-4, checkpoint=tmp_path / "run.npz")
    assert ag.solve(bsde, tol=1e-4, checkpoint=tmp_path / "run.npz").y0 == result.y0
    with pytest.raises(ag.InputError, match="checkpoint of another problem"):
        ag.solve(replace(bsde, terminal=np.sin), tol=1e-4, checkpoint=tmp_path / "run.npz")
    result.save(tmp_path / "result.npz")
    loaded = ag.load(tmp_path / "result.npz")
    assert (loaded.y0, loaded.z0, loaded.stats) == (result.y0, result.z0, result.stats)
    assert loaded.y(0.2, 1.1) == result.y(0.2, 1.1)
    assert loaded.z(0.2, 1.1) == pytest.approx(0.6 * 1.21 * np.exp(0.027), abs=1e-3)
    with pytest.raises(ag.InputError, match=r"load\(path, bsde\)"):
        loaded.paths(1, 1)
    ends = ag.load(tmp_path / "result.npz", bsde).paths(2000, 2, seed=0).x[:, -1]
    assert stats.kstest(np.log(ends), "norm", (-0.0225, 0.3 * 0.5**0.5)).pvalue > 0.01
    assert pickle.loads(pickle.dumps(result)).y0 == result.y0


def test_functions_that_changed_after_the_solve_are_noticed():
    height = [1.0]
    result = ag.solve(replace(SINE, terminal=lambda x: height[0] * np.sin(x)))
    height[0] = 1.1
    with pytest.warns(ag.AccuracyWarning, match="have changed since the solve"):
        result.y(0.5, 0.0)


@pytest.mark.slow
def test_the_command_line_takes_a_bsde(tmp_path, capsys):
    source = tmp_path / "sine.py"
    source.write_text(
        "import numpy, adaptgrid\nbsde = adaptgrid.BSDE(1, 2, numpy.sin, volatility=1)"
    )
    assert not main(["solve", str(source), "--out", str(tmp_path)])
    assert "0.30955" in capsys.readouterr().out
    assert (tmp_path / "sine.csv").read_text().splitlines()[2].startswith("z0,0.19876")
    assert not main(["plot", str(tmp_path / "sine.npz"), "--out", str(tmp_path / "again.png")])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [[0, 1]]}, "`x0` must be"),
        ({"x0": np.nan}, "`x0` must be"),
        ({"maturity": np.inf}, "`maturity` must be a finite"),
        ({"terminal": 1.0}, r"`terminal` must be a function of \(x\)"),
        ({"terminal": lambda x: np.sqrt(x)}, "`terminal` returned nan"),
        ({"driver": lambda s, x, y: y}, r"called as driver\(s, x, y, z\)"),
        ({"driver": lambda s, x, y, z: np.log(x)}, "`driver` returned .* at s = "),
        ({"volatility": [1, 2]}, "`volatility` has shape"),
        ({"volatility": lambda s, x: np.sqrt(x + 0.5) + 1}, "`volatility` returned nan at s"),
        ({"drift": "up"}, "`drift` must hold real numbers"),
        ({"gamma": ag.JumpIntegral(abs)}, "`gamma` is given, but X has no jumps"),
        ({"kernel": ag.kernels.gaussian(1, 1, dim=2)}, "`x0` has 1"),
        ({"events": [2.0]}, "`events` must be times"),
    ],
)
def test_bad_input_is_named_in_the_words_of_the_bsde(changes, message):
    with pytest.raises(ag.InputError, match=message) as caught:
        ag.solve(replace(SINE, **changes))
    assert not any(w in str(caught.value) for w in ("forcing", "initial", "diffusion", "domain"))


def test_a_blow_up_is_reported_in_calendar_time():
    bsde = ag.BSDE(0.0, 3.0, lambda x: 1, lambda s, x, y, z: y**2, volatility=1.0)
    with pytest.raises(ag.ConvergenceError, match=r"at s = (2|1\.99)") as caught:
        ag.solve(bsde, tol=1e-3)
    assert caught.value.time == pytest.approx(2, abs=1e-2)


def test_bad_queries_are_refused(wave):
    with pytest.raises(ag.InputError, match="The time comes first"):
        wave.y(2.0, 0.0)
    with pytest.raises(ag.InputError, match="plausibly"):
        wave.z(0.5, 100.0)
    with pytest.raises(ag.InputError, match="no `save_at`"):
        ag.solve(SINE, save_at=0.5)
