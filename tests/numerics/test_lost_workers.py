"""When the threads or the cluster go away, the work ends or goes on, and never hangs."""

import subprocess
import sys
import threading
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import adaptgrid as ag
from adaptgrid.numerics import executors, workers

PROBLEM = ag.Problem(ag.kernels.laplace(0.1, 2.0), np.cos, (0, 1), 1.0, lambda t, x, u: -(u**3))
SETTINGS = {"grid": ag.Uniform(9), "scheme": ag.Theta(4, jumps=1, forcing_jumps=1)}

LATE_THREAD = """
import threading
import adaptgrid as ag

def work():
    threading.main_thread().join()
    import numpy as np
    problem = ag.Problem(ag.kernels.laplace(0.1, 2.0), np.ones_like, (0, 1), 1.0)
    solution = ag.solve(problem, grid=ag.Uniform(9), scheme=ag.Theta(1))
    print(solution(np.linspace(0, 1, 10**6)).mean().round(6), callable(ag.tune))

threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one_solves_and_evaluates(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    command, root = [sys.executable, "-c", LATE_THREAD], Path(ag.__file__).parents[1]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert result.stdout.split() == ["1.0", "True"], result.stderr


def error_of(call):
    """Return the exception of a call, which must end."""
    outcome = executors._in_background(call)
    return outcome.exception(timeout=120)


class Cancelling(Executor):
    def submit(self, function, /, *args):
        future = Future()
        future.cancel()
        return future


@pytest.mark.parametrize(
    "call", [ag.solve, lambda p, executor, **_: ag.tune(p, 1, executor=executor)]
)
def test_work_that_any_executor_cancels_ends_in_an_error(call):
    error = error_of(lambda: call(PROBLEM, executor=Cancelling(), **SETTINGS))
    assert isinstance(error, ag.InputError)
    assert "`executor` cancelled the work" in str(error)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SENDING", 0.0)
    monkeypatch.setattr(executors, "WORKERLESS_SECONDS", 0.5)
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


LOSSES = {
    "closed client": lambda client: client.close(),
    "closed cluster": lambda client: client.cluster.close(),
    "restart": lambda client: client.restart(wait_for_workers=False),
    "no workers": lambda client: client.cluster.scale(0),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_lost_cluster_ends_a_solve_with_its_checkpoint_kept(client, tmp_path, loss):
    path, lose = tmp_path / "state.npz", threading.Thread(target=LOSSES[loss], args=[client])
    executor = client.get_executor()

    def forcing(t, x, u):
        if t == 0.75 and not lose.ident:
            # From now on no task can start, so the loss finds the solve waiting for one.
            executor._kwargs["resources"] = {"missing": 1}
            lose.start()
        return PROBLEM.forcing(t, x, u)

    problem = replace(PROBLEM, forcing=forcing)
    error = error_of(lambda: ag.solve(problem, executor=executor, checkpoint=path, **SETTINGS))
    lose.join()
    assert isinstance(error, executors.ExecutorLost)
    assert "resumes from that file" in str(error)
    with np.load(path) as archive:
        assert 2 <= archive["0/numbers/steps"] < 4
    resumed = ag.solve(PROBLEM, checkpoint=path, **SETTINGS)
    np.testing.assert_allclose(resumed.values, ag.solve(PROBLEM, **SETTINGS).values, atol=1e-14)


def test_a_closed_client_ends_a_sweep(client):
    executor = client.get_executor(resources={"missing": 1})
    sweep = executors._in_background(lambda: ag.tune(PROBLEM, 0.1, executor=executor))
    while not client.futures and not sweep.done():
        threading.Event().wait(0.01)
    client.close()
    assert isinstance(sweep.exception(timeout=120), executors.ExecutorLost)
