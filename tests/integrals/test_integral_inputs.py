"""`Convolution` and `Integral` in whole solves, against exact solutions and independent ones."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from nystrom_parts import error, gauss_panels, integrated
from scipy import linalg, special, stats
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.examples.fragments import breakage
from adaptgrid.kernels import gaussian, laplace
from adaptgrid.stepping.time_loop import TimeLoop
from experiments import gallery_breakage

pytestmark = pytest.mark.filterwarnings("error")

LINE = (-np.inf, np.inf)


def fragments(x):
    return 9 * np.exp(-3 * x)


def test_breakage_meets_its_tolerance_at_a_cost_that_hardly_grows_with_the_domain():
    short, long = (ag.solve(breakage(length), tol=1e-8) for length in (25, 100))
    assert max(error(short, fragments, 4001), error(long, fragments, 4001)) < 1e-8
    short, long = ((s.stats.steps + s.stats.rejected) * s.stats.peak_points for s in (short, long))
    assert long <= 2 * short


def test_breakage_with_a_weight_that_is_singular_at_size_zero():
    daughters = ag.Integral(lambda x, y: 2 / y, limits=lambda x: (x, 25), of=lambda t, y, n: y * n)
    problem = ag.Problem(
        None, lambda x: np.exp(-x), (0, 25), 2, lambda t, x, n, b: b - x * n, inputs=[daughters]
    )
    assert error(ag.solve(problem, tol=1e-6), fragments) < 1e-6


def test_selection():
    def fitness(x):
        return 1 - (x - 0.3) ** 2

    def start(x):
        return np.exp(-x) * (x > -1 / np.pi)

    problem = ag.Problem(
        None, start, (-1, 1), 5, lambda t, x, u, n: u * (fitness(x) - n), inputs=[ag.Integral()]
    )
    y, w = gauss_panels(np.linspace(-1 / np.pi, 1, 9))
    total = 1 + w @ (start(y) * np.expm1(5 * fitness(y)) / fitness(y))
    solution = ag.solve(problem, tol=1e-8)
    assert error(solution, lambda x: start(x) * np.exp(5 * fitness(x)) / total) < 1e-8


def test_a_lopsided_weight_moves_mass_by_its_mean():
    problem = ag.Problem(
        None,
        lambda x: stats.norm.pdf(x, 0, 0.3),
        (-3, 12),
        1,
        lambda t, x, u, arriving: arriving - u,
        inputs=[ag.Convolution(lambda e: 2 * e, (0, 1))],
    )
    x, w = gauss_panels(np.linspace(-3, 12, 61))
    assert w @ (x * ag.solve(problem, tol=1e-7)(x)) == pytest.approx(2 / 3, abs=1e-5)


def accumulated(entry, start, domain, **others):
    """Return the problem whose second component ends as the input of the first, which is fixed."""
    return ag.Problem(
        None,
        lambda x: np.column_stack([start(x), np.zeros(len(x))]),
        domain,
        1,
        lambda t, x, u, integral: np.column_stack([0 * u[:, 0], integral[:, 0]]),
        inputs=[entry],
        **others,
    )


WEIGHTS = {
    "kink": (lambda x, y: np.minimum(x, y) - x * y, lambda x: x * (1 - x**2) / 6),
    "jump": (lambda x, y: np.sign(x - y), lambda x: x**2 - 0.5),
    "jump off the diagonal": (lambda x, y: y < x / 3, lambda x: x**2 / 18),
    "narrow": (
        lambda x, y: 1e5 * np.exp(-1e5 * np.abs(x - y)) * (y < x),
        lambda x: x + np.expm1(-1e5 * x) / 1e5,
    ),
    "narrow in x": (
        lambda x, y: 2 * np.exp(-(((x - 0.3) / 0.002) ** 2)) + 0 * y,
        lambda x: np.exp(-(((x - 0.3) / 0.002) ** 2)),
    ),
    "jump in x": (lambda x, y: 2.0 * (x < 1 / np.pi), lambda x: x < 1 / np.pi),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_on_a_line(name):
    weight, truth = WEIGHTS[name]
    solution = ag.solve(accumulated(ag.Integral(weight), lambda x: x, (0, 1)), tol=1e-8)
    assert error(solution, lambda x: np.column_stack([x, truth(x)])) < 1e-8


@pytest.mark.parametrize("weight", [None, lambda x, y: 1 + 0 * y])
@pytest.mark.parametrize("grid", [ag.Uniform(12, 2), ag.Adaptive(1e-9)])
def test_limits_are_clipped_and_keep_their_orientation(weight, grid):
    entry = ag.Integral(weight, limits=lambda x: (1000.2, 1000 + 3 * (x - 1000)))
    problem = accumulated(entry, lambda x: (x - 1000) ** 2, (999, 1001))
    solution = ag.solve(problem, grid=grid, scheme=ag.Theta(1))
    x = solution.points
    assert solution(x)[:, 1] == pytest.approx((np.clip(3 * (x - 1000), -1, 1) ** 3 - 0.008) / 3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("grid", [ag.Uniform(7), ag.Adaptive(1e-3)])
def test_a_smooth_weight_and_a_total_in_more_dimensions(dim, grid):
    box = np.array([[0.0, 1.0], [1.0, 2.0], [-1.0, 0.0]])[:dim]
    for weight in (None, lambda x, y: np.exp(-((x - y) ** 2).sum(axis=-1) / 2)):
        problem = accumulated(ag.Integral(weight), lambda x: 1 + 0 * x[:, 0], box)
        solution = ag.solve(problem, grid=grid, scheme=ag.Theta(1))
        x = solution.points
        masses = np.sqrt(2 * np.pi) * np.diff(stats.norm.cdf(box, x[:, :, None]))
        assert solution(x)[:, 1] == pytest.approx(masses.prod(axis=1)[:, 0] if weight else 1, 1e-7)


@pytest.mark.parametrize("dim", [1, 2])
def test_an_integral_over_the_domain_acts_outside_it_too(dim):
    # u = t · x₁ solves this on the whole space only if K is applied in the margins.
    def first(x):
        return x if dim == 1 else x[:, 0]

    problem = ag.Problem(
        gaussian(0.1, 1.0, dim=dim),
        lambda x: 0 * first(x),
        [(0, 1)] * dim,
        1,
        lambda t, x, u, integral: integral / (1 + t / 2),
        inputs=[ag.Integral(lambda x, y: first(x), of=lambda t, y, u: 1 + u)],
    )
    solution = ag.solve(problem, tol=1e-5)
    assert np.abs(solution(solution.points) - first(solution.points)).max() < 1e-5


EXTERIORS = {
    "WholeSpace": (ag.WholeSpace(), lambda y: y),
    "KnownSolution": (ag.KnownSolution(lambda t, x: np.c_[x**2, 0 * x]), lambda y: y**2),
    "VolumeConstraint": (ag.VolumeConstraint([3.0, 0.0]), lambda y: 3 + 0 * y),
    "Periodic": (ag.Periodic(), lambda y: y % 1),
    "NoFlux": (ag.NoFlux(), lambda y: 0 * y),
}


@pytest.mark.parametrize("name", EXTERIORS)
def test_a_weight_of_either_sign_under_every_exterior(name):
    exterior, outside = EXTERIORS[name]
    entry = ag.Convolution(lambda e: 0.2 - e, (-0.3, 1.4))
    solution = ag.solve(accumulated(entry, lambda x: x, (0, 1), exterior=exterior), tol=1e-8)
    for x in np.linspace(0.01, 0.99, 9):
        y, w = gauss_panels(np.unique(np.clip([-9.0, -1, 0, 1, 9], x - 1.4, x + 0.3)))
        truth = w @ ((0.2 - x + y) * np.where((y > 0) & (y < 1), y, outside(y)))
        assert solution(x)[1] == pytest.approx(truth, abs=1e-8)


def test_a_stiff_pointwise_part_does_not_shorten_the_steps():
    def steps(stiffness):
        problem = ag.Problem(
            None,
            lambda x: 1.0 * (x < 1 / 3),
            (0, 1),
            1,
            lambda t, x, u, near, total: near + total - stiffness * (u - np.sin(t) * (x < 1 / 3)),
            ag.NoFlux(),
            inputs=[ag.Convolution(gaussian(0.1, 1.0)), ag.Integral()],
        )
        return ag.solve(problem, tol=1e-6).stats.steps

    assert steps(1e6) <= 40


@pytest.mark.parametrize(
    "entry",
    [lambda: ag.Convolution(gaussian(0.1, 1)), lambda: ag.Integral(limits=lambda x: (0, x))],
)
def test_memory_grows_linearly(entry):
    problem = ag.Problem(None, np.cos, (0, 1), 1, lambda t, x, u, w: w, ag.NoFlux(), inputs=entry())
    peaks = []
    for points in (500, 2_000, 16_000):
        tracemalloc.start()
        ag.solve(problem, grid=ag.Uniform(points), scheme=ag.Theta(2))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 9 * peaks[1]


def solve_with(entry, domain=(0, 1)):
    problem = ag.Problem(None, lambda x: 1.0, domain, 1, lambda t, x, u, w: w, inputs=[entry])
    return ag.solve(problem, tol=1e-3)


SQUARE = [(0, 1)] * 2
REFUSALS = {
    "needs the `support`": lambda: ag.Convolution(np.cos),
    "has its own support": lambda: ag.Convolution(gaussian(1, 1), LINE),
    "must be integrable": lambda: ag.Convolution(ag.kernels.fractional(0.5)),
    "`of` of Convolution": lambda: ag.Convolution(gaussian(1, 1), of=2),
    "use Convolution": lambda: ag.Integral(gaussian(1, 1)),
    "`limits` of Integral must be a function": lambda: ag.Integral(limits=(0, 1)),
    "has 1 dimension": lambda: solve_with(ag.Convolution(gaussian(1, 1)), SQUARE),
    "on a line only": lambda: solve_with(ag.Integral(limits=lambda x: (0, x)), SQUARE),
    "two ends": lambda: solve_with(ag.Integral(limits=lambda x: x)),
    "returned nan": lambda: solve_with(ag.Integral(limits=lambda x: (0, np.sqrt(x - 0.5)))),
    "`of` returned nan": lambda: solve_with(ag.Integral(of=lambda t, y, u: np.sqrt(y - 0.5))),
    "must be finite for every y": lambda: solve_with(ag.Integral(lambda x, y: np.sqrt(x - y))),
    "too singular": lambda: solve_with(ag.Integral(lambda x, y: np.abs(x - y) ** -0.95)),
    "must be smooth": lambda: solve_with(ag.Integral(lambda x, y: x[:, 0] < y[:, 0]), SQUARE),
    "as a Convolution or an Integral": lambda: ag.solve(
        ag.Problem(None, np.sin, (0, 1), 1, lambda t, x, u: np.convolve(u, [1, 1, 1], "same"))
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ag.InputError, match=message):
        REFUSALS[message]()


def test_a_weight_that_is_not_known_closely_enough_is_reported():
    entry = ag.Integral(lambda x, y: np.exp(x * y).astype(np.float32))
    problem = accumulated(entry, lambda x: 1 + 0 * x, (0, 1))
    with pytest.warns(ag.AccuracyWarning, match="not known closely"):
        ag.solve(problem, tol=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_seed_far_below_the_tolerance_grows_through_an_integral(dim):
    entry = ag.Integral(of=lambda t, y, u: np.tanh(2 * u))
    problem = ag.Problem(
        None, lambda x: 1e-9, [(0, 1)] * dim, 21, lambda t, x, u, total: total - u, inputs=[entry]
    )
    truth = np.exp(
        integrated(lambda t, v: np.tanh(2 * np.exp(v)) / np.exp(v) - 1, [np.log(1e-9)], 21)
    )
    assert ag.solve(problem, tol=1e-3)([0.5] * dim) == pytest.approx(truth[0], abs=1e-3)


@pytest.mark.parametrize(
    ("entry", "exterior"),
    [
        (lambda: ag.Integral(limits=lambda x: (x, np.inf)), ag.WholeSpace()),
        (lambda: ag.Integral(lambda x, y: y > x), ag.WholeSpace()),
        (lambda: ag.Convolution(np.ones_like, (-1000, 0)), ag.NoFlux()),
    ],
)
def test_a_volterra_operator_is_not_taken_for_unstable(entry, exterior):
    problem = replace(breakage(1000), inputs=[entry()], exterior=exterior)
    solution = ag.solve(problem, tol=1e-6)
    assert error(solution, fragments, 4001) < 1e-6
    assert solution.stats.steps < 12


@pytest.mark.parametrize(
    ("grid", "scheme", "bound"),
    [
        (ag.Uniform(251), ag.Theta(200), 3e-3),
        (ag.Uniform(251), None, 3e-3),
        (ag.Adaptive(1e-4), ag.Multistep(30, 3), 3e-4),
        (None, ag.Theta(50), 2e-4),
    ],
)
def test_breakage_with_given_settings(grid, scheme, bound):
    assert error(ag.solve(breakage(), grid=grid, scheme=scheme), fragments) < bound


@pytest.mark.parametrize(
    "settings", [{"tol": 1e-5}, {"grid": ag.Adaptive(1e-2), "scheme": ag.Theta(20)}]
)
def test_a_checkpoint_resumes_the_same_integral_and_no_other(settings, monkeypatch, tmp_path):
    def with_power(power):
        entry = ag.Integral(lambda x, y: np.exp(x - y) ** power, limits=lambda x: (x, np.inf))
        return replace(breakage(), inputs=[entry])

    steps, path = Steps(monkeypatch.setattr, TimeLoop), tmp_path / "state.npz"
    whole, total = steps.solve(with_power(1), None, **settings), steps.count
    assert steps.solve(with_power(1), path, total - 1, **settings) is None
    with pytest.raises(ag.InputError, match="other inputs"):
        steps.solve(with_power(2), path, **settings)
    assert np.array_equal(steps.solve(with_power(1), path, 1, **settings).values, whole.values)


def test_the_gallery_entry_agrees_with_theory(tmp_path):
    gallery_breakage.main(["--out", str(tmp_path), "--tol", "1e-5"])
    table = np.loadtxt(tmp_path / "gallery_breakage.csv", delimiter=",", skiprows=1)
    assert table[:, 1].max() < 1e-5


def amari_front(z):
    return np.where(z > 0, np.exp(-np.abs(z)) / 4, 1 - (0.75 - z / 2) * np.exp(-np.abs(z)))


@pytest.mark.parametrize("tol", [1e-3, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_a_firing_rate_that_is_a_step_carries_a_front_at_unit_speed(tol):
    entry = ag.Convolution(laplace(1, 1), of=lambda t, y, u: u > 0.25)
    problem = ag.Problem(None, amari_front, (-5, 5), 1, lambda t, x, u, w: w - u, inputs=[entry])
    assert error(ag.solve(problem, tol=tol), lambda x: amari_front(x - 1)) < tol


# u = x + c(t) under u_t = ∫ G dy on (0, 1): G, c(0) and c(0.1).
BROKEN = {
    "brief pulse": (lambda t, y, u: 1000 * (abs(t - 0.06) < 5e-4) * (y < 0.2), 0.0, 0.2),
    "kink": (lambda t, y, u: np.maximum(u, 0), -0.7, 0.3 / (1 - 0.015) - 1),
    "window": (lambda t, y, u: (y < 0.2 + 5 * t) * (u - y), 1.0, np.exp(0.045)),
    "step, and a narrow patch": (
        lambda t, y, u: (u > 0.5) * (1 + 250 * (np.abs(y - 0.57) < 0.002)),
        0.0,
        1.5 * np.expm1(0.1),
    ),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_break_that_moves_under_the_integral_costs_few_points_and_steps(name):
    integrand, start, end = BROKEN[name]
    problem = ag.Problem(
        None,
        lambda x: x + start,
        (0, 1),
        0.1,
        lambda t, x, u, w: w,
        inputs=[ag.Integral(of=integrand)],
    )
    solution = ag.solve(problem, tol=1e-9)
    assert error(solution, lambda x: x + end) < 1e-9
    assert solution.stats.peak_points < 100
    assert solution.stats.steps < 10


def test_the_round_off_of_a_stiff_integral_is_not_taken_for_a_switch():
    problem = ag.Problem(
        None,
        lambda x: 1 + x,
        (0, 1),
        1,
        lambda t, x, u, n: 1e6 * (1 - n) - x * u,
        inputs=[ag.Integral()],
    )
    x, w = gauss_panels(np.linspace(0, 1, 3))
    matrix, source = -1e6 * w - np.diag(x), np.full(len(x), 1e6)
    rest = np.linalg.solve(matrix, -source)
    solution = ag.solve(problem, tol=1e-7)
    assert np.abs(solution(x) - rest - linalg.expm(matrix) @ (1 + x - rest)).max() < 1e-7
    assert solution.settings["method"] == "elements"


@pytest.mark.slow
def test_abels_kernel():
    entry = ag.Integral(lambda x, y: (np.pi * (x - y)) ** -0.5, limits=lambda x: (0, x))
    problem = ag.Problem(None, np.ones_like, (0, 1), 1, lambda t, x, u, w: -w, inputs=[entry])
    m = np.arange(20)
    terms = (-1.0) ** m / (special.factorial(m) * special.gamma(m / 2 + 1))
    assert error(ag.solve(problem, tol=1e-3), lambda x: x[:, None] ** (m / 2) @ terms) < 1e-3


STEADY = {
    "Fredholm": (ag.Integral(WEIGHTS["kink"][0]), lambda x: x, lambda x: np.sin(x) / np.sin(1)),
    "Volterra": (ag.Integral(limits=lambda x: (0, x)), np.ones_like, np.exp),
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_state_solves_an_integral_equation_of_the_second_kind(name):
    entry, source, truth = STEADY[name]
    problem = ag.Problem(
        None, np.zeros_like, (0, 1), np.inf, lambda t, x, u, w: source(x) + w - u, inputs=[entry]
    )
    assert error(ag.solve(problem, tol=1e-8), truth) < 1e-8


def test_several_inputs_beside_jumps_in_a_system():
    def forcing(t, x, u, near, below):
        return np.column_stack([near - u[:, 0], np.cos(t) * below[:, 0] - u[:, 1] * below[:, 1]])

    inputs = [
        ag.Convolution(gaussian(0.2, 1.0, 0.1), of=lambda t, y, u: u[:, 0] * u[:, 1]),
        ag.Integral(lambda x, y: np.cos(x - 2 * y)),
    ]
    kernel = ag.PerComponent(None, gaussian(0.2, 1.0))
    problem = ag.Problem(
        kernel, lambda x: np.c_[x < 1 / 3, 1 + x], (0, 1), 1, forcing, ag.NoFlux(), inputs=inputs
    )
    x, w = gauss_panels(np.linspace(0, 1, 7))
    near, jumps = (w * stats.norm.pdf(x[:, None] - x, mean, 0.2) for mean in (0.1, 0.0))

    def rate(t, flat):
        u = flat.reshape(-1, 2)
        rates = forcing(t, x, u, near @ u.prod(axis=1), w * np.cos(x[:, None] - 2 * x) @ u)
        rates[:, 1] += jumps @ u[:, 1] - jumps.sum(axis=1) * u[:, 1]
        return rates.ravel()

    truth = integrated(rate, problem.initial(x).ravel(), 1).reshape(-1, 2)
    with ThreadPoolExecutor(2) as executor:
        for workers in (None, executor):
            assert np.abs(ag.solve(problem, tol=1e-7, executor=workers)(x) - truth).max() < 1e-7


def test_a_convolution_survives_pickling():
    entry = pickle.loads(pickle.dumps(ag.Convolution(np.exp, (0, 1))))
    solution = ag.solve(accumulated(entry, np.ones_like, (0, 1)), tol=1e-8)
    assert solution(0.5)[1] == pytest.approx(np.e - 1, abs=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_convolution_stops_at_the_walls_in_more_dimensions(dim):
    entry = ag.Convolution(gaussian(0.3, 1.0, np.linspace(0.1, 0.3, dim)))
    problem = accumulated(entry, lambda x: 1 + 0 * x[:, 0], [(0, 1)] * dim, exterior=ag.NoFlux())
    x = np.random.default_rng(0).random((100, dim))
    masses = stats.norm.cdf([x, x - 1], np.linspace(0.1, 0.3, dim), 0.3)
    for settings in ({"tol": 1e-3}, {"grid": ag.Uniform(13), "scheme": ag.Theta(1)}):
        found = ag.solve(problem, **settings)(x)[:, 1]
        assert np.abs(found - (masses[0] - masses[1]).prod(axis=1)).mean() < 1e-3
