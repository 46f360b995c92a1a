"""Ctrl-C and time limits reach the regression engines between two short calls to a kernel."""

import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.kernels.cache import Kernel
from vsmodel.solvers.auto import dual_ascent, schedule
from vsmodel.solvers.auto.working_set import columns, descent, rounds, stores, subproblem
from vsmodel.solvers.protocol import Run

RNG = np.random.default_rng(4)
X = RNG.standard_normal((30, 140))
DATA = {"X": X, "S": scipy.sparse.csr_array(X * (X > 0)), "Y": X[:, :4] @ RNG.standard_normal((4, 2))}
HEAD = "data X\ndata S\ndata Y\nlet y = Y[:, 0]\nvar w[140]\nminimize "
MACHINE = "sum_squares(w) + hinge(sign(y) * ({} @ w))"
# The kernel that each model spends its time in.
MODELS = [
    ("sweep", MACHINE.format("X")),
    ("sweep", MACHINE.format("S") + " + norm1(w)"),
    ("gram_sweeps", "sum_squares(X @ w - y) + mcp(w, 0.5, 3)"),
    ("gram_sweeps", "sum_squares(X @ w - y) + norm1(norms(reshape(w, 70, 2), axis = 1))"),
    ("gram_sweeps", "sum(log(cumsum(exp(X @ w))) - X @ w) + norm1(w)"),
    ("column_sweep", "sum_squares(S @ w - y) + norm1(w)"),
]


@pytest.fixture(autouse=True)
def short_calls(monkeypatch, interpreted):
    monkeypatch.setattr(schedule, "ENGINES", (rounds.WORKING_SETS, dual_ascent.DUAL_ASCENT))
    monkeypatch.setattr(dual_ascent, "ENTRIES_PER_CALL", 300)
    monkeypatch.setattr(subproblem, "WORK_PER_CALL", 1)
    monkeypatch.setattr(descent, "LARGEST_SPARSE_GRAM", 0)


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
@pytest.mark.parametrize(("loop", "model"), MODELS)
def test_no_sweep_follows_the_one_in_which_the_run_ends(loop, model, status, monkeypatch):
    calls, run = [], Kernel.run

    def counted(self, name, steps, *arguments):
        calls.extend([steps] * (name == loop))
        if status == "interrupted" and name == loop and len(calls) == 3:
            raise KeyboardInterrupt
        return run(self, name, steps, *arguments)

    monkeypatch.setattr(Kernel, "run", counted)
    monkeypatch.setattr(Run, "expired", lambda self: len(calls) >= 3)
    with pytest.warns(vsmodel.ConvergenceWarning):
        result = vsmodel.solve(HEAD + model, DATA)
    assert result.status == status and len(calls) == 3 and np.isfinite(result.objective)
    # A call of dual ascent takes whole rows, and so one more than its share at most.
    assert loop != "sweep" or max(calls) <= 300 + 141


def test_gram_matrices_are_formed_in_bands_that_a_time_limit_stops(monkeypatch):
    text = HEAD + "sum_squares(X @ w - y) + 5 * norm1(w)"
    whole, bands, products = vsmodel.solve(text, DATA), [], stores.DenseStore.products
    monkeypatch.setattr(columns, "BAND_WORK", 1000)
    monkeypatch.setattr(stores.DenseStore, "products", lambda *a: bands.append(a[3] - a[2]) or products(*a))
    assert vsmodel.solve(text, DATA)["w"] == pytest.approx(whole["w"], abs=1e-6) and max(bands) <= 2
    bands.clear()
    monkeypatch.setattr(Run, "expired", lambda self: len(bands) >= 3)
    with pytest.warns(vsmodel.ConvergenceWarning):
        assert vsmodel.solve(text, DATA).status == "time_limit"
    assert len(bands) == 3
