"""A path that reuses its plan, its working set and its folded data gives the answers of single solves."""

from dataclasses import replace

import numpy as np
import pytest

import vsmodel
from vsmodel.compiler import Compiler
from vsmodel.instance import Instance
from vsmodel.operators.matrix import Matrix
from vsmodel.problem import tall
from vsmodel.problem.stack import stack_between
from vsmodel.solvers.auto.working_set import columns, local_model, stretch
from vsmodel.solvers.certificate.evidence import Examiner
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.certificate.stacked import examine_stack
from vsmodel.solvers.protocol import Iterate, Run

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


@pytest.mark.parametrize("model", [model for model, _ in (*MODELS[:3], *MODELS[4:6], MODELS[7])])
def test_values_examined_together_pass_alone(model, data, monkeypatch):
    solver, runs = vsmodel.compile(HEAD + model, data), counted(monkeypatch, Instance, "execute")
    path = solver.path("lam", VALUES)
    assert len(runs) <= 2
    for value, result in zip(path.values, path.results, strict=True):
        alone = solver.solve(init=result, params={"lam": value}, max_iter=0)
        assert (alone.status, alone.evidence) == ("converged", result.evidence)
        assert alone.objective == pytest.approx(result.objective, rel=1e-10)
        assert alone.residual <= 1.01 * result.residual + 1e-9


@pytest.mark.parametrize("model", [MODELS[k][0] for k in (0, 1, 2, 4, 7)])
def test_a_stack_accepts_no_point_that_a_single_run_refuses(model, data, rng, monkeypatch):
    """Answers are disturbed by amounts on both sides of the tolerance: in all entries, or in a single one."""
    stacks, tol, verdicts = [], 1e-6, []
    monkeypatch.setattr(
        stretch, "examine_stack", lambda *given: stacks.append(given) or examine_stack(*given)
    )
    solver = vsmodel.compile(HEAD + model, data)
    solver.path("lam", VALUES)
    stack, answers, _, decrement_of = stacks[-1]
    lowered = [solver._instance.lowered({"lam": value})[1] for value in VALUES[-len(answers) :]]
    problems = [tall.folded(problem, 100, tol) for problem in lowered]
    for trial in range(60):
        x, row = answers.copy(), trial % len(answers)
        moved = np.arange(13) == rng.choice([12, trial % 12]) if trial % 3 else x[row] != 0
        x[row] += moved * 10 ** rng.uniform(-9, -5) * rng.choice([1] if ">=" in model else [-1, 1], 13)
        with np.errstate(all="ignore"):
            examined = list(examine_stack(stack, x, tol, decrement_of))
            point, own = Iterate(x[row], []), certify(problems[row], x[row], [])
            finding = Examiner(problems[row], x[row], Run(tol), may_move=False).examine(point, own, 1)
        verdicts.append(len(examined) > row)
        if verdicts[-1]:
            assert own.residual <= tol and finding.evidence == examined[row][1].evidence
            assert own.objective == pytest.approx(examined[row][0].objective, rel=1e-10)
    assert 10 < sum(verdicts) < 50


def test_a_stack_refuses_a_point_that_is_not_a_minimum(data):
    low, high = (vsmodel.compile(HEAD + SQUARES + LASSO, data, {"lam": lam}) for lam in (0.1, 0.2))
    x = np.array([np.append(fit["w"], fit["c"]) for fit in (low.solve(), low.solve())])
    start = tall.folded(low._compiled.problem, 100, 1e-6)
    stack = stack_between(start, replace(start, blocks=high._compiled.problem.blocks), np.array([0.0, 1.0]))
    assert len(list(examine_stack(stack, x, 1e-6, lambda shifts, net: 0.0))) == 1
    assert not list(examine_stack(stack, x, 1e-6, lambda shifts, net: 1e-6))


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
    monkeypatch.setattr(local_model, "ROUGH_FROM", 0)
    monkeypatch.setattr(columns, "MOST_STREAMED", 0)
    data = {name: values[:30] for name, values in data.items()}
    solver, passes = vsmodel.compile(HEAD + model, data), counted(monkeypatch, Matrix, "rough_adjoint")
    path = solver.path("lam", VALUES)
    assert passes
    assert_like_single_solves(solver, path)
