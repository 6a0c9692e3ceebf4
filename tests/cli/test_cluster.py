import csv
import socket
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import adaptgrid as ag


def errors(path):
    with open(path, encoding="utf-8") as file:
        return [float(row["error"]) for row in csv.DictReader(file)]


def test_workers_that_lack_the_users_files_give_the_serial_results(cli, write_problem, monkeypatch):
    monkeypatch.setattr("adaptgrid.cli.outputs.draw", lambda *_: None)
    top = "import profiles\ndef decay(t, x, u):\n return -profiles.RATE * u"
    write_problem("initial=profiles.wave, forcing=decay", top, "named/mine.py")
    Path("named/profiles.py").write_text("import numpy\nRATE = 2\ndef wave(x): return numpy.cos(x)")
    write_problem("forcing=lambda t, x, u: -u", name="lambdas.py")
    sweep, solve = "--tols 1e-2 1e-3 --steps 2", "solve lambdas.py --points 17 --steps 2"

    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        there = f"--scheduler {cluster.scheduler_address} --out there"
        for command in (f"tune named/mine.py {sweep}", f"tune lambdas.py {sweep}", solve):
            before = cluster.scheduler.n_tasks
            assert cli(f"{command} {there}").status == 0
            assert cluster.scheduler.n_tasks > before
            assert cli(command).status == 0

    for name in ("mine-tune.csv", "lambdas-tune.csv"):
        np.testing.assert_allclose(errors(f"there/{name}"), errors(f"out/{name}"), atol=1e-12)
    shared, serial = ag.load("there/lambdas.npz"), ag.load("out/lambdas.npz")
    np.testing.assert_allclose(shared.values, serial.values, rtol=0, atol=1e-12)


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}"])
def test_a_scheduler_that_does_not_answer(cli, monkeypatch, address):
    monkeypatch.setattr("adaptgrid.cli.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:  # Holds a port on which nothing listens.
        silent.bind(("127.0.0.1", 0))
        result = cli(f"solve symmetric --scheduler {address.format(silent.getsockname()[1])}")
    assert result.status == 2
    assert result.err.startswith("adaptgrid: error: cannot reach a Dask scheduler")
    assert result.err.count("\n") == 1
