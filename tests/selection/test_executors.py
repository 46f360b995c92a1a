import multiprocessing
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import vsmodel
from vsmodel.selection import jobs
from vsmodel.selection.recipe import Recipe

MODEL = """
data X[m, n]
data y[m]
param lam = 2
var w[n]
var c
minimize 0.5 * sum_squares((X / std(X, 0)) @ w + c - y) + mcp(w, lam, 3)
"""
generator = np.random.default_rng(0)
DATA = {"X": generator.standard_normal((30, 16))[:, ::2], "y": generator.standard_normal(30)}


@pytest.fixture(scope="module", params=["threads", "processes"])
def executor(request):
    context = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(2, context) as pool:
        yield pool


def test_results_equal_the_serial_ones(executor):
    solver = vsmodel.compile(MODEL, DATA)
    serial, shared = (solver.path("lam", count=6, folds=3, segments=2, executor=e) for e in (None, executor))
    assert np.array_equal(serial["w"], shared["w"]) and np.array_equal(serial.fold_scores, shared.fold_scores)
    serial, shared = (solver.solve(starts=4, executor=e) for e in (None, executor))
    assert np.array_equal(serial["w"], shared["w"]) and serial.start_objectives == shared.start_objectives


def test_a_fault_in_a_job_arrives_whole(executor):
    solver = vsmodel.compile(MODEL, {**DATA, "X": np.c_[DATA["X"], np.eye(30)[0]]})
    with pytest.raises(vsmodel.ModelError, match="without fold") as caught:
        solver.path("lam", [1], folds=2, executor=executor)
    assert caught.value.diagnostics[0].line == 7


class Immediate(Executor):
    def __init__(self, interrupt_at=None):
        self.submitted, self.interrupt_at = 0, interrupt_at

    def submit(self, function, *arguments):
        future = Future()
        self.submitted += 1
        if self.submitted == self.interrupt_at:
            future.set_exception(KeyboardInterrupt())
        else:
            future.set_result(function(*arguments))
        return future


def test_data_is_pickled_once(monkeypatch):
    pickled, getstate = [], Recipe.__getstate__
    monkeypatch.setattr(Recipe, "__getstate__", lambda self: pickled.append(1) or getstate(self))
    executor = Immediate()
    vsmodel.compile(MODEL, DATA).path("lam", [1], folds=4, executor=executor)
    assert (len(pickled), executor.submitted) == (1, 5)


def test_workers_that_cannot_see_the_file_get_the_data_with_the_job(monkeypatch):
    def elsewhere(file):
        raise FileNotFoundError(file)

    monkeypatch.setattr(jobs, "_load", elsewhere)
    serial, shared = (vsmodel.solve(MODEL, DATA, starts=2, executor=e) for e in (None, Immediate()))
    assert serial.start_objectives == shared.start_objectives


def test_ctrl_c_keeps_the_finished_jobs():
    with pytest.warns(vsmodel.ConvergenceWarning, match="interrupted after 2 of 3"):
        path = vsmodel.compile(MODEL, DATA).path("lam", [3, 2, 1], segments=3, executor=Immediate(2))
    assert path.values.tolist() == [3, 1]


def test_data_that_cannot_be_sent():
    operator = LinearOperator((2, 2), lambda x: x, lambda x: x)
    with pytest.raises(vsmodel.ModelError, match="cannot be sent"):
        vsmodel.solve("data A\nvar x[2]\nminimize sum_squares(A @ x)", {"A": operator}, executor=Immediate())


def test_nothing_optional_is_imported():
    code = """
import sys, vsmodel
solver = vsmodel.compile("param lam = 1\\nvar x\\nminimize (x - 1)^2 + lam * abs(x)")
solver.solve()
assert "vsmodel.selection" not in sys.modules
solver.path("lam", count=2), solver.solve(starts=2)
assert not {"dask", "distributed", "sklearn", "matplotlib"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
