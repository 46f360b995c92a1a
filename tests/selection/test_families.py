"""A path that reuses its plan, its working set and its folded data gives the answers of single solves."""

import numpy as np
import pytest

import vsmodel
from vsmodel.compiler import Compiler
from vsmodel.operators.matrix import Matrix
from vsmodel.operators.rounded import Rounded
from vsmodel.problem import tall
from vsmodel.solvers.auto.working_set import columns

HEAD = "data X[m, n]\ndata y[m]\ndata v[m]\nparam lam = 1\nvar w[n]\nvar c\n"
SQUARES, LASSO = "minimize sum_squares(X @ w + c - y) / (2 * m) + ", "lam * norm1(w)"
BENT = "penalty bent(t, a) = where(abs(t) <= 9 * a, a * abs(t) - t^2 / 18, 4.5 * a^2)\n"
VALUES = np.geomspace(1, 0.02, 8)
# Each with the number of times that the path may lower it.
MODELS = [
    (SQUARES + LASSO + "\nreport scaled = lam * sum(w)", 2),
    (SQUARES + "lam * (0.7 * norm1(w) + 0.15 * sum_squares(w))", 2),
    (SQUARES + "mcp(w, lam, 30)", 2),
    (SQUARES + f"lam * norm1(norms(w, groups = {[0, 1, 2] * 4})) + lam / 2 * norm1(w)", 2),
    ("minimize mean(v * (standardize(X) @ w + c - y)^2) + " + LASSO + "\nsubject to w >= 0", 2),
    ("minimize sum_squares((X + 1e4) @ w + c - y) / m + " + LASSO, 2),
    ("minimize mean(softplus(-sign(y) * (X @ w + c))) + lam / 5 * norm1(w)", 2),
    (BENT + SQUARES + "bent(w, lam)", 2),
    (BENT + SQUARES + f"bent(norms(w, groups = {[0, 1, 2] * 4}), 2 * lam)", 2),
    (BENT + SQUARES + "bent(w, lam^2)", 8),
    ("penalty bent(t) = lam^2 * log(1 + abs(t))\n" + SQUARES + "bent(w)", 8),
    (SQUARES + "lam^2 * norm1(w)", 8),
    (SQUARES + "norm1(lam * w)", 8),
    ("let half = lam / 2\n" + SQUARES + "half * norm1(w)\nreport scaled = half * sum(w)", 8),
    ("minimize sum_squares(X @ w + c - y) / (m * lam) + norm1(w)", 8),
    ("minimize huber(X @ w + c - y, 1 + lam) / m + " + LASSO, 8),
    ("minimize sum_squares(X @ w + c - lam * y) / m + 0.1 * norm1(w)", 8),
]


@pytest.fixture
def data(rng, monkeypatch, interpreted):
    monkeypatch.setattr(tall, "FEWEST_ENTRIES", 0)
    X = rng.standard_normal((120, 12))
    return {"X": X, "y": X[:, :5] @ rng.uniform(0.3, 2, 5) + rng.standard_normal(120), "v": rng.random(120)}


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def assert_like_single_solves(solver, path):
    for value, result in zip(path.values, path.results, strict=True):
        single = solver.solve(params={"lam": value})
        assert (result.status, result.evidence, result.params) == (
            "converged",
            single.evidence,
            single.params,
        )
        assert result.objective == pytest.approx(single.objective, rel=1e-8)
        assert result["w"] == pytest.approx(single["w"], abs=1e-4)
        assert result.reports == pytest.approx(single.reports, abs=1e-4)


@pytest.mark.parametrize(("model", "lowerings"), MODELS)
def test_a_path_agrees_with_single_solves(model, lowerings, data, monkeypatch):
    solver = vsmodel.compile(HEAD + model, data)
    calls = counted(monkeypatch, Compiler, "lowered")
    path = solver.path("lam", VALUES)
    assert len(calls) == lowerings
    assert_like_single_solves(solver, path)


@pytest.mark.parametrize("penalty", [LASSO, "bent(w, lam)"])
@pytest.mark.parametrize("dependent", [False, True])
def test_tall_data_is_not_read_for_each_value(penalty, dependent, data, monkeypatch):
    if dependent:
        data["X"][:, -2:] = np.eye(2)[np.arange(120) % 2]
    solver = vsmodel.compile(HEAD + "penalty bent(t, a) = a * log(1 + abs(t))\n" + SQUARES + penalty, data)
    passes = counted(monkeypatch, Matrix, "adjoint")
    path = solver.path("lam", VALUES)
    assert len(passes) <= 1 and path.converged.all()
    fits = path["w"] @ data["X"].T + path["c"][:, None]
    slopes = (data["y"] - fits) @ data["X"] / 120 * (1 if penalty == LASSO else 1 + abs(path["w"]))
    assert (abs(slopes) <= VALUES[:, None] + 1e-5).all()
    assert slopes[path["w"] != 0] == pytest.approx(
        (VALUES[:, None] * np.sign(path["w"]))[path["w"] != 0], abs=1e-5
    )


@pytest.mark.parametrize("fault", ["a nearly exact fit", "nearly dependent columns"])
def test_data_that_a_gram_matrix_would_blur_is_not_folded(fault, data, rng):
    noise = 1e-7 * rng.standard_normal(120)
    if fault == "a nearly exact fit":
        data["y"] = data["X"].sum(axis=1) + noise
    else:
        data["X"][:, 0] = data["X"][:, 1] + noise
    problem = vsmodel.compile(HEAD + SQUARES + LASSO, data)._compiled.problem
    assert tall.folded(problem, 100, 1e-6) is problem


@pytest.mark.parametrize("model", [MODELS[0][0], MODELS[3][0], MODELS[4][0], MODELS[6][0]])
def test_rough_passes_do_not_change_a_wide_path(model, data, monkeypatch, rng):
    monkeypatch.setattr(columns, "ROUGH_FROM", 0)
    monkeypatch.setattr(columns, "MOST_STREAMED", 0)
    monkeypatch.setattr(Matrix, "_suits_loops", True)
    data = {name: values[:30] for name, values in data.items()}
    solver, passes = vsmodel.compile(HEAD + model, data), counted(monkeypatch, Rounded, "adjoint")
    path = solver.path("lam", VALUES)
    assert passes
    assert_like_single_solves(solver, path)
