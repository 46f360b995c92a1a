"""Multinomial and Cox losses on working sets, against the plain path, hand-made gradients and differences."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import softmax

import vsmodel
from vsmodel.problem import coupling
from vsmodel.solvers.auto.working_set import cross_terms, descent

RNG = np.random.default_rng(3)
X = RNG.standard_normal((48, 130))
X = X[np.argsort(X[:, :3].sum(axis=1) + RNG.gumbel(size=48))]
DATA = {
    "X": X,
    "S": scipy.sparse.csr_array(X * (RNG.random(X.shape) < 0.3)),
    "Y": np.eye(3)[np.argmax(X[:, :3] + RNG.gumbel(size=(48, 3)), axis=1)],
    "event": 1.0 * (RNG.random(48) < 0.7),
    "v": RNG.uniform(0.5, 2, 48),
    "last": np.arange(48) | 1,
    "g": np.arange(130) // 2,
}
HEAD = "".join(f"data {name}\n" for name in DATA) + "penalty bent(t) = log(1 + abs(t))\n"
CLASSES, COX = "sum(logsumexp(Z, axis = 1)) - sum(Y * Z)", "sum(event * (log(cumsum(exp(s))) - s))"
MATRIX, WITH_INTERCEPTS = "var W[130, 3]\nlet Z = X @ W\n", "var W[130, 3]\nvar b[3]\nlet Z = X @ W + b\n"
VECTOR = "var w[130]\nlet s = X @ w\n"
MODELS = [
    (MATRIX, CLASSES + " + 7 * norm1(W)"),
    (WITH_INTERCEPTS, CLASSES + " + 9 * norm1(norms(W, axis = 1)) + sum_squares(W)"),
    (WITH_INTERCEPTS, CLASSES + " + 8 * scad(W, 1, 30)"),
    (WITH_INTERCEPTS, "sum(v * (logsumexp(Z, axis = 1) - sum(Y * Z, axis = 1))) + 10 * norm1(W)"),
    (MATRIX.replace("X", "S"), CLASSES + " + mcp(norms(W, axis = 1), 5, 5)"),
    (MATRIX, "sum(log(1 + sum(exp(Z), axis = 1))) - sum(Y * Z) + 7 * norm1(W)"),
    ("var W[3, 130]\nlet Z = W @ X.T\n", "sum(logsumexp(Z, axis = 0)) - sum(Y.T * Z) + 7 * norm1(W)"),
    (VECTOR, COX + " + 9 * norm1(w)"),
    (VECTOR, COX + " + 11 * bent(w)"),
    (VECTOR.replace("X", "(X + 50)"), COX + " + mcp(w, 11, 0.5)"),
    (VECTOR.replace("X", "(X + 50)[:, :9]").replace("130", "9"), COX + " + norm1(w)"),
    (VECTOR, "sum(v * event * (log(cumsum(v * exp(s))[last]) - s)) + 18 * norm1(norms(w, groups = g))"),
    ("var w[130]\nlet s = (X[::-1] @ w)[::-1]\n", COX + " + 9 * norm1(w)"),
]


@pytest.mark.parametrize(("unknowns", "objective"), MODELS)
def test_they_agree_with_the_plain_path(unknowns, objective, interpreted):
    solver = vsmodel.compile(f"{HEAD}{unknowns}minimize {objective}", DATA)
    assert solver._compiled.plan.constants["engines"][0] == "working sets"
    fast = solver.solve()
    assert fast.status == "converged" and fast.iterations < 25
    is_convex = solver._compiled.problem.is_convex
    assert fast.evidence == ("optimal" if is_convex else "local minimum")
    plain = solver.solve(None if is_convex else fast, fast=False)
    assert fast.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize(("unknowns", "objective"), [MODELS[k] for k in (3, 5, 6, 7, 11, 12)])
def test_the_hessian_is_the_change_of_the_gradient(unknowns, objective, rng):
    problem = vsmodel.compile(f"{HEAD}{unknowns}minimize {objective}", DATA)._compiled.problem
    design, x = problem.design, rng.standard_normal(problem.size) / 10
    lines, (trace,) = np.array([0, 4, 7, design.lines - 1]), [t.at(problem.split(x)) for t in problem.smooth]
    is_free = rng.random((design.tasks, 4)) < 0.8 if design.tasks > 1 else np.ones((1, 4), bool)
    entries = design.entries_of(lines)[is_free.ravel()]
    steps = 1e-5 * np.eye(problem.size)[entries]
    changes = np.array([problem.smooth_gradient(x + h)[1] - problem.smooth_gradient(x - h)[1] for h in steps])
    found = coupling.hessian_on(design, [trace], lines, is_free)
    assert found == pytest.approx(changes[:, entries] / 2e-5, abs=1e-6)
    units = np.eye(trace.image.size).reshape(-1, *trace.image.shape)
    diagonal = [np.sum(unit * trace.image_hessian_product(unit)) for unit in units]
    assert trace.image_curvature.ravel() == pytest.approx(diagonal)


def test_tasks_whose_rows_are_coupled_get_no_hessian_by_rows():
    problem = vsmodel.compile(f"{HEAD}{MATRIX}minimize logsumexp(Z) + norm1(W)", DATA)._compiled.problem
    traces = [term.at(problem.split(np.zeros(problem.size))) for term in problem.smooth]
    assert coupling.hessian_on(problem.design, traces, np.arange(2), np.ones((3, 2), bool)) is None


@pytest.mark.parametrize(
    ("more", "count"), [("", 1), (" + 1e-7 * sum(b)", 0), (" + 1e-9 * sum_squares(b)", 0), (" + norm1(b)", 0)]
)
def test_an_intercept_is_redundant_only_if_a_common_shift_is_free(more, count):
    text = f"{HEAD}{WITH_INTERCEPTS}minimize {CLASSES} + norm1(W){more}"
    problem = vsmodel.compile(text, DATA)._compiled.problem
    x = np.zeros(problem.size)
    traces, gradient = [term.at(problem.split(x)) for term in problem.smooth], problem.smooth_gradient(x)[1]
    assert coupling.redundant_entries(problem, traces, gradient, np.full(x.size, 10.0)).size == count


def test_a_large_multinomial_fit_with_intercepts_is_proved_optimal(rng):
    A = rng.standard_normal((600, 700))
    B = np.eye(4)[np.argmax(A[:, :4] + [0, 1, 0, -1] + rng.gumbel(size=(600, 4)), axis=1)]
    text = "data X\ndata Y\nvar W[700, 4]\nvar b[4]\nlet Z = X @ W + b\n"
    found = vsmodel.solve(f"{text}minimize {CLASSES} + 25 * norm1(norms(W, axis = 1))", {"X": A, "Y": B})
    W = found["W"]
    misses, norms = B - softmax(A @ W + found["b"], axis=1), np.linalg.norm(W, axis=1, keepdims=True)
    pull, used = A.T @ misses, norms[:, 0] > 0
    assert found.evidence == "optimal" and np.abs(misses.sum(axis=0)).max() < 1e-4
    assert np.linalg.norm(pull[~used], axis=1).max() <= 25
    assert pull[used] == pytest.approx(25 * W[used] / norms[used], abs=1e-3)


@pytest.mark.parametrize("penalty", ["mcp(norms(W, axis = 1), 12, 0.1)", "mcp(W, 3, 0.05)"])
def test_rows_that_shift_freely_under_a_level_penalty_need_no_search(penalty, interpreted, monkeypatch):
    monkeypatch.delattr("vsmodel.solvers.certificate.evidence.Examiner._on_few_entries")
    text = "var W[3, 3] init 1\nvar b[3]\nlet Z = X[:, :3] @ W + b\n"
    found = vsmodel.solve(f"{HEAD}{text}minimize {CLASSES} + {penalty}", DATA)
    misses = DATA["Y"] - softmax(X[:, :3] @ found["W"] + found["b"], axis=1)
    is_level = np.abs(found["W"]).min(axis=1) > 0.15
    assert found.evidence == "local minimum" and is_level.any()
    assert np.abs(X[:, :3].T @ misses)[is_level].max() < 1e-4


def test_classes_that_a_level_penalty_lets_separate_have_no_minimum(interpreted):
    with pytest.warns(vsmodel.ConvergenceWarning):
        found = vsmodel.solve(f"{HEAD}{WITH_INTERCEPTS}minimize {CLASSES} + mcp(W, 2, 0.5)", DATA)
    scores = X @ found["W"] + found["b"]
    assert found.status != "converged" and np.array_equal(scores.argmax(axis=1), DATA["Y"].argmax(axis=1))


@pytest.mark.parametrize(("unknowns", "objective"), [MODELS[k] for k in (1, 2, 3, 9)])
def test_newton_steps_shorten_the_tail(unknowns, objective, interpreted, monkeypatch):
    steps, fits, extrapolate = [], [], cross_terms.CrossTerms.extrapolate
    monkeypatch.setattr(
        cross_terms.CrossTerms, "extrapolate", lambda *a: steps.append(len(fits)) or extrapolate(*a)
    )
    monkeypatch.setattr(descent, "SLOW", 0.0)
    for overheads in (-1e9, 1e9):
        monkeypatch.setattr(cross_terms, "STEP_OVERHEADS", overheads)
        fits.append(vsmodel.solve(f"{HEAD}{unknowns}minimize {objective}", DATA))
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-8) and steps.count(1) < steps.count(0)
