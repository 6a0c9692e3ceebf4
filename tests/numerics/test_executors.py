"""Whoever does the work, the result is that of a serial solve."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import references
from distributed import Client, LocalCluster

import adaptgrid as ag
from adaptgrid.numerics import executors, workers

START_METHODS = [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]


def logistic(problem):
    return replace(problem, forcing=lambda t, x, u: u * (1 - u), exact=None)


def radial():
    kernel = ag.Kernel.radial(lambda r: 50 * (1 - r / 0.2), 0.2, dim=2)
    return replace(logistic(references.bump(dim=2, width=0.2)), kernel=kernel)


def system():
    return ag.Problem(
        ag.kernels.laplace(0.05, 2.0),
        lambda x: np.column_stack([np.cos(3 * x), x < 0.4]),
        (0.0, 1.0),
        0.3,
        lambda t, x, u: u[:, ::-1] * [1, -1],
        ag.VolumeConstraint(0.0),
    )


def told(grid, **scheme):
    return {"grid": grid, "scheme": ag.Theta(2, **scheme)}


# One case for each way of taking the expectation.
CASES = {
    "tolerance": (references.step, {"tol": 1e-5}),
    "line": (lambda: logistic(references.step()), told(ag.Adaptive(1e-2, max_level=8))),
    "long line": (references.step, told(ag.Uniform(1500))),
    "system": (system, told(ag.Uniform(33))),
    "full plane": (lambda: logistic(references.bump(dim=2)), told(ag.Uniform(33))),
    "radial, full": (radial, told(ag.Uniform(17), jumps=2, forcing_jumps=2)),
    "radial, sparse": (radial, told(ag.Adaptive(1e-2), jumps=2, forcing_jumps=2)),
    "sampled": (
        lambda: references.bump(dim=2),
        told(ag.Adaptive(1e-1), jumps=2, quadrature=ag.quadrature.MonteCarlo(20, seed=1)),
    ),
    "space": (lambda: references.bump(dim=3, width=0.3), told(ag.Adaptive(1e-2), jumps=3)),
}


def solve(name, executor=None):
    problem, settings = CASES[name]
    return ag.solve(problem(), executor=executor, **settings)


serial = cache(solve)


def assert_same(solution, expected):
    np.testing.assert_allclose(solution.points, expected.points, rtol=0, atol=1e-12)
    np.testing.assert_allclose(solution.values, expected.values, rtol=0, atol=1e-12)


@pytest.fixture
def eager(monkeypatch):
    """Split and send even the smallest piece of work, as if the problem were large."""
    for name in CASES:
        serial(name)
    monkeypatch.setattr(workers, "WORTH_SENDING", 0.0)
    monkeypatch.setattr(executors, "_LEAST_WORK", 1.0)


class Inline(Executor):
    """A user's own executor, which counts its tasks."""

    tasks = 0

    def submit(self, function, /, *args):
        self.tasks += 1
        future = Future()
        future.set_result(function(*args))
        return future


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def executed(client):
    """Return how many tasks each worker has carried out."""
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize("name", CASES)
def test_threads_give_the_serial_result(name, eager):
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve(name, pool), serial(name))


@pytest.mark.parametrize("method", START_METHODS)
def test_processes_give_the_serial_result(method, eager):
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        for name in CASES:
            assert_same(solve(name, pool), serial(name))


@pytest.mark.parametrize("name", ["full plane", "radial, sparse", "space"])
def test_dask_gives_the_serial_result_with_both_workers_busy(name, client, eager):
    before = executed(client)
    assert_same(solve(name, client.get_executor()), serial(name))
    assert all(count > before[worker] for worker, count in executed(client).items())


@pytest.mark.parametrize("name", ["tolerance", "system"])
def test_dask_gives_the_serial_result_on_a_line(name, client):
    before = sum(executed(client).values())
    assert_same(solve(name, client.get_executor()), serial(name))
    assert sum(executed(client).values()) > before


def test_quick_blocks_stay_in_this_process_after_a_first_try(monkeypatch):
    sent = {}
    for worth in (0.0, 1e9):
        monkeypatch.setattr(workers, "WORTH_SENDING", worth)
        assert_same(solve("system", executor := Inline()), serial("system"))
        sent[worth] = executor.tasks
    assert 0 < sent[1e9] < sent[0.0] / 10


def test_a_dask_sweep_takes_lambdas_and_gives_the_serial_result(client):
    problem, tols = references.nonlinear(references.bump()), [1e-2, 1e-3]
    before = sum(executed(client).values())
    shared = ag.tune(problem, tols, steps=2, executor=client.get_executor())
    assert sum(executed(client).values()) >= before + len(tols)
    for run, alone in zip(shared.runs, ag.tune(problem, tols, steps=2).runs, strict=True):
        assert (run.points, run.error) == (alone.points, pytest.approx(alone.error, abs=1e-12))


def test_a_client_in_place_of_its_executor_or_a_closed_one_is_named(client):
    with pytest.raises(ag.InputError, match=r"client\.get_executor\(\)"):
        solve("line", client)
    executor = client.get_executor()
    client.close()
    with pytest.raises(ag.InputError, match="has been shut down"):
        ag.tune(references.step(), 1e-2, executor=executor)
    with pytest.raises(ag.InputError, match="has been shut down"):
        solve("line", executor)


def with_a_death(name, kill):
    """Return a case whose forcing, in this process, calls `kill` once between two steps."""
    problem, settings = CASES[name][0](), CASES[name][1]
    pending = [kill]

    def forcing(t, x, u):
        if t == problem.t_end / 2 and pending:
            pending.pop()()
        return problem.forcing(t, x, u)

    return replace(problem, forcing=forcing), settings, pending


def test_a_dask_worker_dies_with_the_blocks_that_it_held(client, eager):
    def kill():
        held = client.has_what()
        victim = max(held, key=lambda worker: len(held[worker]))
        assert held[victim]
        os.kill(client.run(os.getpid)[victim], signal.SIGKILL)

    problem, settings, pending = with_a_death("full plane", kill)
    assert_same(ag.solve(problem, executor=client.get_executor(), **settings), serial("full plane"))
    assert not pending


def test_a_dask_worker_dies_in_the_middle_of_a_run_of_a_sweep(client, tmp_path):
    problem, home, token = references.nonlinear(references.bump()), os.getpid(), tmp_path / "token"

    def forcing(t, x, u):
        if os.getpid() != home and t == problem.t_end:
            try:
                token.mkdir()
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return problem.forcing(t, x, u)

    deadly = replace(problem, forcing=forcing)
    shared = ag.tune(deadly, [1e-2, 1e-3], steps=2, executor=client.get_executor())
    assert token.exists()
    errors = [run.error for run in ag.tune(problem, [1e-2, 1e-3], steps=2).runs]
    np.testing.assert_allclose([run.error for run in shared.runs], errors, rtol=0, atol=1e-12)


def test_a_broken_process_pool_costs_time_and_not_the_run(eager):
    with ProcessPoolExecutor(1, multiprocessing.get_context(START_METHODS[0])) as pool:
        victim = pool.submit(os.getpid).result()
        problem, settings, _ = with_a_death("line", lambda: os.kill(victim, signal.SIGKILL))
        with pytest.warns(UserWarning, match="goes on in this process"):
            assert_same(ag.solve(problem, executor=pool, **settings), serial("line"))


def test_an_executor_that_was_shut_down_is_named():
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ag.InputError, match=r"`executor`.*`with`"):
        solve("line", pool)


def test_several_threads_solve_at_once():
    names = [*CASES, "line", "line"]
    shared = {name: problem() for name, (problem, _) in CASES.items()}
    barrier = threading.Barrier(len(names))

    def work(name):
        barrier.wait(timeout=60)
        return ag.solve(shared[name], **CASES[name][1])

    with ThreadPoolExecutor(len(names)) as pool:
        for name, solution in zip(names, pool.map(work, names), strict=True):
            assert_same(solution, serial(name))


@pytest.mark.parametrize("method", START_METHODS)
def test_a_child_process_solves_after_its_parent_has(method, eager):
    # The parent sets the library's own threads to work, and a fork does not inherit them.
    problem, settings = ag.examples.competition(t_end=0.5), told(ag.Uniform(33))
    expected = ag.solve(problem, **settings)
    with multiprocessing.get_context(method).Pool(1) as pool:
        solution = pool.apply_async(ag.solve, (problem,), settings).get(timeout=300)
    assert_same(solution, expected)
