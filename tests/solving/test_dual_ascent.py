"""A ridge beside a nonsmooth loss of data is solved on the dual, one row at a time."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.kernels import cache
from vsmodel.solvers.auto import dual_ascent, schedule

RNG = np.random.default_rng(2)
X = RNG.standard_normal((30, 9)) * (RNG.random((30, 9)) < 0.5) / 2
X[4] = 0
t = X @ RNG.standard_normal(9) + 1 + 0.3 * RNG.standard_normal(30)
y, v = np.sign(t - 0.5), RNG.uniform(0, 2, 30) * (RNG.random(30) < 0.9)
HEAD = "data X\ndata t\ndata y\ndata v\npenalty tube(r) = max(abs(r) - 0.2, 0)\nvar w[9]\nvar c\n"
MODELS = {
    "hinge(y * (X @ w + c)) + c^2": lambda w, c: cp.sum(cp.pos(1 - cp.multiply(y, X @ w + c))) + c**2,
    "sum(v * max(0, 1 - y * (X @ w + c))) + 0.5 * norm1(w)": lambda w, c: (
        v @ cp.pos(1 - cp.multiply(y, X @ w + c)) + 0.5 * cp.norm1(w)
    ),
    "pinball(t - X @ w - c, 0.8) + sum(w)": lambda w, c: (
        cp.sum(cp.maximum(0.8 * (t - X @ w - c), -0.2 * (t - X @ w - c))) + cp.sum(w)
    ),
    "norm1(X @ w - t) + huber(X @ w + c, 0.3)": lambda w, c: (
        cp.norm1(X @ w - t) + cp.sum(cp.huber(X @ w + c, 0.3)) / 2
    ),
    "norm1(X @ w + c - t)": lambda w, c: cp.norm1(X @ w + c - t),
    "tube(X @ w + c - t)": lambda w, c: cp.sum(cp.pos(cp.abs(X @ w + c - t) - 0.2)),
    "sum(max(X @ w + c - t - 0.2, 0) + max(t - X @ w - c - 0.2, 0))": lambda w, c: cp.sum(
        cp.pos(cp.abs(X @ w + c - t) - 0.2)
    ),
}


def solve(terms, matrix=X, **options):
    data = {"X": matrix, "t": t, "y": y, "v": v}
    return vsmodel.solve(f"{HEAD}minimize sum_squares(w) + {terms}", data, **options)


@pytest.fixture
def interpreted(monkeypatch):
    monkeypatch.setattr(cache, "STEPS_THAT_REPAY_LOADING", math.inf)
    monkeypatch.setattr(cache, "STEPS_THAT_REPAY_COMPILING", math.inf)
    monkeypatch.setattr(schedule, "ENGINES", (dual_ascent.DUAL_ASCENT,))


@pytest.mark.parametrize("terms", MODELS)
def test_losses_agree_with_cvxpy(terms, interpreted):
    w, c = cp.Variable(9), cp.Variable()
    best = cp.Problem(cp.Minimize(cp.sum_squares(w) + MODELS[terms](w, c))).solve(solver="CLARABEL")
    result = solve(terms)
    assert (result.status, result.evidence) == ("converged", "optimal")
    assert result.objective == pytest.approx(best, rel=2e-6)


def test_a_squared_hinge_agrees_with_cvxpy(interpreted, monkeypatch):
    monkeypatch.setattr(dual_ascent.tolerances, "CHEAP", 0.0)
    w, c = cp.Variable(9), cp.Variable()
    loss = v @ cp.pos(1 - cp.multiply(y, X @ w + c)) ** 2
    best = cp.Problem(cp.Minimize(cp.sum_squares(w) + loss)).solve(solver="CLARABEL")
    result = solve("sum(v * max(0, 1 - y * (X @ w + c))^2)")
    assert result.evidence == "optimal"
    assert result.objective == pytest.approx(best, rel=2e-6)


def test_a_penalty_that_the_ridge_outweighs_agrees_with_the_plain_path(interpreted, monkeypatch):
    terms = "norm1(X @ w + c - t) + mcp(w, 0.5, 3)"
    result = solve(terms)
    monkeypatch.undo()
    assert result.status == "converged"
    assert result.objective == pytest.approx(solve(terms, fast=False).objective, rel=2e-6)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_large_sparse_machine_in_several_calls(intercept, rng, monkeypatch):
    monkeypatch.setattr(dual_ascent, "ENTRIES_PER_CALL", 9000)
    A = scipy.sparse.random_array((3000, 6000), density=0.002, random_state=rng, format="csr")
    labels = np.sign(A @ rng.standard_normal(6000) + 0.1)
    text = "data A\ndata y\nvar w[6000]\n" + "var c\n" * intercept
    text += f"minimize sum_squares(w) / 2 + 0.2 * hinge(y * (A @ w{' + c' * intercept}))"
    solver = vsmodel.compile(text, {"A": A, "y": labels})
    result = solver.solve()
    assert "Engine: dual coordinate ascent" in str(solver.explain())
    # Weak duality, by hand. With an intercept, the two classes' shares must weigh the same.
    shares = np.clip(-next(iter(result.multipliers.values())), 0, 0.2)
    if intercept:
        weights = shares * (0.2 - shares)
        shares -= labels * weights * (labels @ shares) / weights.sum()
    bound = shares.sum() - np.sum((A.T @ (labels * shares)) ** 2) / 2
    assert result.evidence == "optimal" and shares.min() >= 0 and shares.max() <= 0.2
    assert bound <= result.objective <= bound * (1 + 2e-6)
    assert result.objective - bound <= 2 * result.gap


def test_the_last_active_rows_are_solved_for_together(interpreted, monkeypatch, rng):
    A = rng.standard_normal((60, 12))
    data, sweeps = {"A": A, "y": np.sign(A[:, 0] + rng.standard_normal(60))}, []
    text = "data A\ndata y\nvar w[12]\nvar c\nminimize sum_squares(w) + 2 * hinge(y * (A @ w + c))"
    fits, sweep = [], dual_ascent._Rows.sweep
    monkeypatch.setattr(dual_ascent._Rows, "sweep", lambda *given: sweeps.append(len(fits)) or sweep(*given))
    for most in (1000, 0):
        monkeypatch.setattr(dual_ascent, "MOST_SOLVED_ROWS", most)
        fits.append(vsmodel.solve(text, data))
    assert fits[0].evidence == "optimal" and sweeps.count(0) < sweeps.count(1) / 2
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=2e-6)
