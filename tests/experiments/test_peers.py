"""The peers are sound methods, and the measure that ranks them is right."""

import numpy as np
import pytest
from scipy import integrate, stats

from experiments.benchmarks.methods import Point, frontier
from experiments.benchmarks.peers import collocation, random_walk, scipy_baseline
from experiments.benchmarks.timed_problems import TimedProblem, fastest_within, first_within
from experiments.cases import problems
from experiments.support.norms import exact


@pytest.fixture(scope="module")
def step():
    return TimedProblem.step()


@pytest.fixture(scope="module")
def bump():
    return TimedProblem.bump()


@pytest.mark.parametrize(
    ("problem", "mean"), [(problems.step(), 0.02), (problems.bump(), 0), (problems.ball(1), 0)]
)
def test_the_reference_solutions_solve_the_equation(problem, mean):
    def u(t, x):
        return problem.exact(t, np.array([x]))[0]

    t, x, breaks = 0.3, 0.37, np.array([0.2, problems.STEP_AT, 0.8])
    density = stats.norm(mean, 0.1).pdf
    moved, _ = integrate.quad(lambda e: u(t, x + e) * density(e), -1, 1, points=breaks - x)
    change = (u(t + 1e-4, x) - u(t - 1e-4, x)) / 2e-4
    assert change == pytest.approx(2 * (moved - u(t, x)), rel=1e-6)
    assert u(0.0, x) == problem.initial(np.array([x]))[0]


@pytest.mark.parametrize("build", [problems.bump, problems.ball])
def test_the_reference_solutions_in_three_dimensions_are_means_over_paths(build):
    problem, x, generator = build(3), np.array([[0.4, 0.6, 0.7]]), np.random.default_rng(0)
    moves = np.sqrt(generator.poisson(1.0, (10**5, 1))) * generator.normal(0, 0.1, (10**5, 3))
    values = problem.initial(x + moves)
    assert exact(problem, x)[0] == pytest.approx(values.mean(), abs=4 * stats.sem(values))


def test_the_l2_error_sees_a_sliver_at_the_step(step):
    def wrong(x):
        return exact(step.problem, x) + ((x > problems.STEP_AT) & (x < problems.STEP_AT + 1e-8))

    assert step.l2_error(wrong) == pytest.approx(1e-4, rel=0.01)
    assert step.max_error(wrong) == pytest.approx(1)


def test_the_random_walk_is_seeded_and_its_standard_errors_are_true(step):
    runs = [random_walk.solve(step.task, 5000, nodes=5, seed=seed) for seed in range(100)]
    x = runs[0].nodes[:3]
    scores = np.array([(u(x) - exact(step.problem, x)) / u.standard_errors[:3] for u in runs])
    assert scores.mean(axis=0) == pytest.approx(0, abs=0.35)
    assert scores.std(axis=0) == pytest.approx(1, abs=0.25)
    assert (random_walk.solve(step.task, 5000, nodes=5, seed=0)(x) == runs[0](x)).all()


def test_collocation_has_order_two_on_smooth_data_and_follows_a_drift(bump, step):
    coarse, fine = (
        bump.l2_error(collocation.solve(bump.task, n, n // 16, 0.4)) for n in (128, 256)
    )
    assert coarse / fine == pytest.approx(4, rel=0.1)
    x = np.array([0.0, 0.2, 0.45, 1.0])
    assert collocation.solve(step.task, 512, 16, 0.3)(x) == pytest.approx(
        exact(step.problem, x), abs=3e-3
    )


def test_the_baseline_has_order_two_once_it_knows_of_the_jump(step, bump):
    for timed, solve in (
        (bump, scipy_baseline.solve_smooth),
        (step, lambda *settings: scipy_baseline.solve_split(*settings, problems.STEP_AT)),
    ):
        coarse, fine = (timed.max_error(solve(timed.task, n, 0.5, 1e-9)) for n in (512, 1024))
        assert coarse / fine == pytest.approx(4, rel=0.1)
    blind = scipy_baseline.solve(step.task, 1024, 0.5, 1e-9)
    # A jump of 1/e inside a cell of width h costs between √(h/12) and √(h/3) times its height.
    assert 12**-0.5 <= step.l2_error(blind) * np.e / np.sqrt(2 / 1024) <= 3**-0.5


def test_the_baseline_with_a_sampled_kernel_is_spectral_on_smooth_data(bump):
    u = scipy_baseline.solve_smooth(bump.task, 512, 0.5, 1e-9, scipy_baseline.samples)
    assert bump.max_error(u) < 1e-8


def test_the_baseline_follows_a_reaction(bump):
    # Linear growth multiplies the solution by exp(T).
    grown = bump.with_reaction(
        lambda u: u, lambda task: lambda x: np.exp(task.t_end) * exact(bump.problem, x)
    )
    u = scipy_baseline.solve_smooth(grown.task, 1024, 0.6, 1e-10, scipy_baseline.samples)
    assert grown.max_error(u) < 1e-8
    assert grown.max_error(grown.automatic(1e-6)()) < 1e-6


def test_only_runs_that_nothing_beats_are_drawn():
    slow, quick, beaten = Point(3.0, 1e-6, 0), Point(1.0, 1e-3, 0), Point(2.0, 1e-2, 0)
    assert frontier([slow, beaten, quick]) == [quick, slow]


def test_tuning_takes_the_first_setting_that_meets_the_target():
    entries = [lambda error=error: error for error in (1.0, 0.3, 0.09, 0.01)]
    assert first_within(0.1, float, entries) is entries[2]
    with pytest.raises(RuntimeError, match="no setting reached"):
        fastest_within(1e-3, float, [entries])
