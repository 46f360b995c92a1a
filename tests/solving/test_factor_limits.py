"""Factorisations and completion run in short calls, between which Ctrl-C and the time limit act."""

import threading
from collections import deque
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import vsmodel
from vsmodel.analysis import graph
from vsmodel.kernels.cache import Kernel
from vsmodel.kernels.threads import Crew
from vsmodel.operators import sampling, sparse_rows
from vsmodel.solvers.auto import poisson_factors
from vsmodel.solvers.auto.factors import sweeps
from vsmodel.solvers.certificate.lanczos import Pencil, lowest_direction
from vsmodel.solvers.protocol import Run

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")

SIDE = 64
FACTORS = f"var W[{SIDE}, 2]\nvar H[2, {SIDE}]\nminimize "
SIGNS = "\nsubject to W >= 0, H >= 0"
# The kernel that each model spends its time in.
MODELS = [
    ("shared_gram_sweeps", FACTORS + "sum_squares(W @ H - S)"),
    ("shared_gram_sweeps", FACTORS + "sum_squares(W @ H - M)"),
    ("own_gram_sweeps", FACTORS + "sum((1 + M) * (W @ H - M)^2)"),
    ("sampled_sweeps", FACTORS + "sum_squares((W @ H - M)[i, j])"),
    ("poisson_sweeps", FACTORS + "sum(W @ H - M * log(W @ H))" + SIGNS),
    ("sparse_times", "var X like M\nminimize sum_squares((X - M)[i, j]) + 3 * nuclear(X)"),
]


@pytest.fixture
def solve(rng, never_compiled, monkeypatch):
    """Solves with calls so short that a pass takes several. `event` runs in the second call of the kernel."""
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)
    monkeypatch.setenv("VSMODEL_THREADS", "1")
    monkeypatch.setattr(sweeps._SharedGram, "tile", 4)
    monkeypatch.setattr(poisson_factors, "CALL_WORK", 100)
    for module in sampling, sparse_rows:
        monkeypatch.setattr(module, "PRODUCTS_PER_CALL", 100)
    M = rng.random((SIDE, 2)) @ rng.random((2, SIDE))
    known = rng.random(M.shape) < 0.1
    data = {"M": M, "S": sp.csr_array(M * known)} | dict(zip("ij", np.nonzero(known), strict=True))

    def run(kernel, text, event):
        rows, plain = [], Kernel.run

        def counted(self, name, steps, *arguments):
            if name == kernel:
                rows.append(arguments[-1] - arguments[-2])
                if len(rows) == 2:
                    event()
            return plain(self, name, steps, *arguments)

        monkeypatch.setattr(Kernel, "run", counted)
        monkeypatch.setattr(Kernel, "repays", lambda self, steps: f"def {kernel}(" in self.source)
        return vsmodel.solve("".join(f"data {name}\n" for name in data) + text, data), rows

    return run


@pytest.mark.parametrize("kernel, text", MODELS)
def test_ctrl_c_ends_a_pass_between_short_calls(kernel, text, solve):
    def interrupt():
        raise KeyboardInterrupt

    result, rows = solve(kernel, text, interrupt)
    assert result.status == "interrupted"
    assert np.isfinite(result.objective)
    assert len(rows) == 2
    assert max(rows) <= SIDE / 2


@pytest.mark.parametrize("kernel, text", MODELS)
def test_the_time_limit_ends_the_first_iteration(kernel, text, solve, monkeypatch):
    result, rows = solve(kernel, text, lambda: monkeypatch.setattr(Run, "expired", lambda self: True))
    assert result.status == "time_limit"
    assert result.iterations == 1
    assert np.isfinite(result.objective)
    # Soft-impute finishes its step, and the sweeps not even their pass.
    assert kernel == "sparse_times" or len(rows) <= 3


def test_lanczos_stops_at_the_time_limit():
    products = []
    pencil = Pencil(lambda v: products.append(1) or np.arange(1, 101) * v, None, lambda noise: noise)
    assert lowest_direction(pencil, 100, lambda: len(products) >= 3) == []
    assert len(products) == 3


def test_helpers_take_no_more_work_after_ctrl_c(monkeypatch):
    taken, is_busy, is_released = [], threading.Event(), threading.Event()
    # The caller empties the queue of work before it waits for its helper.
    monkeypatch.setattr(
        "vsmodel.kernels.threads.deque", lambda *rest, **how: (deque(*rest, **how), is_released.set())
    )
    caller = threading.get_ident()

    def work(k):
        taken.append(k)
        if threading.get_ident() == caller:
            is_busy.wait()
            raise KeyboardInterrupt
        is_busy.set()
        is_released.wait()

    with pytest.raises(KeyboardInterrupt), closing(Crew(2)) as crew:
        crew.each(work, 100)
    assert len(taken) == 2


def test_a_helpers_error_reaches_the_caller_and_the_crew_goes_on():
    caller, has_failed, done = threading.get_ident(), threading.Event(), []

    def work(k):
        if threading.get_ident() != caller:
            has_failed.set()
            raise MemoryError
        has_failed.wait()

    with closing(Crew(3)) as crew:
        with pytest.raises(MemoryError):
            crew.each(work, 10)
        for _ in range(200):
            crew.each(done.append, 5)
    assert sorted(done) == sorted([*range(5)] * 200)
