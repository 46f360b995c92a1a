import json
import socket

import distributed
import numpy as np
import pytest

import vsmodel
from vsmodel.cli.main import main
from vsmodel.selection import cluster as on_cluster

MODEL = """
data X[m, n]
data y[m]
param lam = 2
var w[n]
minimize 0.5 * sum_squares(X @ w - y) + mcp(w, lam, 3)
"""
generator = np.random.default_rng(0)
DATA = {"X": generator.standard_normal((30, 8)), "y": generator.standard_normal(30)}


@pytest.fixture
def sends(monkeypatch):
    sent, send = [], on_cluster._send
    monkeypatch.setattr(on_cluster, "_send", lambda *arguments: sent.append(send(*arguments)) or sent[-1])
    return sent


def test_results_equal_the_serial_ones_and_data_is_sent_once(client, sends):
    solver = vsmodel.compile(MODEL, DATA)
    serial, shared = (solver.path("lam", count=6, folds=3, segments=2, executor=e) for e in (None, client))
    assert np.array_equal(serial["w"], shared["w"]) and np.array_equal(serial.fold_scores, shared.fold_scores)
    assert len(sends) == 1
    serial, shared = (solver.solve(starts=4, executor=e) for e in (None, client))
    assert np.array_equal(serial["w"], shared["w"]) and serial.start_objectives == shared.start_objectives


def test_a_fault_on_a_worker_arrives_whole(client):
    solver = vsmodel.compile(MODEL.replace("X @ w", "(X / std(X, 0)) @ w"), {**DATA, "X": np.eye(30, 3)})
    with pytest.raises(vsmodel.ModelError, match="without fold"):
        solver.path("lam", [1], folds=2, executor=client)


@pytest.mark.parametrize("victims", [1, 2])
def test_killing_workers_loses_nothing(client, kill_worker, monkeypatch, sends, victims):
    as_completed, addresses = distributed.as_completed, list(client.nthreads())[:victims]

    def with_deaths(*arguments, **keywords):
        for future in as_completed(*arguments, **keywords):
            yield future
            while addresses:
                kill_worker(addresses.pop())

    monkeypatch.setattr(distributed, "as_completed", with_deaths)
    solver = vsmodel.compile(MODEL, DATA)
    serial, shared = (solver.path("lam", count=5, folds=8, executor=e) for e in (None, client))
    assert not addresses and shared.status == "complete"
    assert np.array_equal(serial.fold_scores, shared.fold_scores)
    assert len(sends) > 1 or victims == 1


def test_a_closed_client(cluster):
    client = distributed.Client(cluster, set_as_default=False)
    client.close()
    with pytest.raises(vsmodel.ModelError, match="closed"):
        vsmodel.solve(MODEL, DATA, starts=2, executor=client)


def test_the_command_line_uses_a_scheduler(cluster, sends, tmp_path, capsys):
    (tmp_path / "wells.vsm").write_text("var x init 1\nminimize (x^2 - 1)^2 + 0.3 * x\n")
    objectives = []
    for extra in ([], ["--scheduler", cluster.scheduler_address]):
        assert main(["solve", str(tmp_path / "wells.vsm"), "--starts", "3", "--json", *extra]) == 0
        objectives.append(json.loads(capsys.readouterr().out)["start_objectives"])
    assert objectives[0] == objectives[1] and len(sends) == 1


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(on_cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(vsmodel.ModelError, match="cannot reach a Dask scheduler"):
            on_cluster.connect(f"tcp://127.0.0.1:{silent.getsockname()[1]}")
