"""Working sets over groups and tasks, against the plain path, CVXPY and explicit Hessians."""

import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.problem.gram import gram_of
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.working_set import columns, descent, group_subproblem, local_model, rounds
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.steps.support_system import support_solver

RNG = np.random.default_rng(5)
X = RNG.standard_normal((40, 132))
TRUTH = np.zeros((132, 3))
TRUTH[:6] = 2 + RNG.random((6, 3))
Y = X @ TRUTH + 0.3 * RNG.standard_normal((40, 3))
DATA = {
    "X": X,
    "S": scipy.sparse.csr_array(X * (RNG.random(X.shape) < 0.4)),
    "Y": Y,
    "y": Y.mean(axis=1),
    "g": np.arange(132) // 3,
    "mixed": RNG.integers(50, size=132),
    "v": RNG.uniform(0.5, 2, 40),
    "u": RNG.uniform(0.5, 2, 44) * (np.arange(44) != 7),
    "M": 1.0 * (RNG.random((40, 3)) < 0.8),
}
HEAD = "".join(f"data {name}\n" for name in DATA) + "penalty bent(t) = log(1 + abs(t))\n"
VECTOR, MATRIX = "var w[132]\nminimize ", "var W[132, 3]\nminimize "
FIT, FITS = "sum_squares(X @ w - y) / 2 + ", "sum_squares(X @ W - Y) / 2 + "
MODELS = [
    VECTOR + FIT + "20 * norm1(norms(w, groups = g))",
    VECTOR + FIT + "20 * sum(u * norms(w, groups = g)) + sum_squares(w)",
    VECTOR + FIT + "20 * norm1(norms(w, groups = mixed)) + 5 * norm1(w)",
    VECTOR + FIT + "20 * norm1(norms(w, groups = g))\nsubject to w >= 0",
    VECTOR + FIT + "10 * norm1(norms(2 * reshape(w, 44, 3), axis = 1))",
    VECTOR + FIT + "20 * norm1(norms(w[3:], groups = g[3:]))",
    VECTOR + FIT + "mcp(norms(w, groups = g), 20, 0.2)",
    VECTOR + FIT + "40 * bent(norms(w, groups = g))",
    VECTOR + "sum_squares(S @ w - y) / 2 + 20 * norm1(norms(w, groups = g))",
    "var c\n" + VECTOR + "sum(v * ((X + 3) @ w + c - y)^2) + 40 * norm1(norms(w, groups = g))",
    "var c\n" + VECTOR + "sum(softplus(-sign(y) * (X @ w + c))) + 4 * norm1(norms(w, groups = g))",
    MATRIX + FITS + "30 * norm1(norms(W, axis = 1))",
    MATRIX + FITS + "30 * norm1(norms(W, axis = 1)) + 5 * norm1(W) + sum_squares(W)",
    MATRIX + FITS + "60 * norm1(norms(W, groups = g))",
    MATRIX + FITS + "20 * norm1(W)",
    MATRIX + FITS + "30 * scad(norms(W, axis = 1), 1, 3.7)",
    MATRIX + FITS + "mcp(W, 15, 0.1)",
    MATRIX + "sum_squares(M * (X @ W - Y)) + 50 * norm1(norms(W, axis = 1))",
    "var b[3]\n"
    + MATRIX
    + "sum_squares(v[:, None] * ((X + 3) @ W + b - Y)) + 90 * norm1(norms(W, axis = 1))",
    "var b[3]\n" + MATRIX + "sum(softplus(-sign(Y) * (X @ W - b))) + 5 * norm1(norms(W, axis = 1))",
    "var W[3, 132]\nminimize sum_squares(X @ W.T - Y) + 60 * norm1(norms(W, axis = 0))",
    "var W[3, 132]\nminimize huber(W @ X.T - Y.T, 2) + 20 * norm1(norms(W, axis = 0))",
]


@pytest.mark.parametrize("model", MODELS)
def test_blocks_agree_with_the_plain_path(model, interpreted):
    solver = vsmodel.compile(HEAD + model, DATA)
    assert solver._compiled.plan.constants["engines"][0] == "working sets"
    fast, plain = solver.solve(), solver.solve(fast=False)
    assert fast.status == plain.status == "converged" and fast.iterations < 15
    assert fast.evidence == ("optimal" if solver._compiled.problem.is_convex else "local minimum")
    assert fast.objective == pytest.approx(plain.objective, rel=2e-6)


def test_a_compiled_multi_task_fit_meets_its_optimality_conditions(rng):
    A = rng.standard_normal((100, 800))
    B = A[:, :10] @ rng.standard_normal((10, 8)) + rng.standard_normal((100, 8))
    text = (
        "data A\ndata B\nvar W[800, 8]\nminimize sum_squares(A @ W - B) / 2 + 40 * norm1(norms(W, axis = 1))"
    )
    W = vsmodel.solve(text, {"A": A, "B": B})["W"]
    pull, norms = A.T @ (B - A @ W), np.linalg.norm(W, axis=1, keepdims=True)
    used = norms[:, 0] > 0
    assert 10 <= used.sum() < 200 and np.linalg.norm(pull[~used], axis=1).max() <= 40
    assert pull[used] == pytest.approx(40 * W[used] / norms[used], abs=1e-3)


def test_a_saddle_among_groups_is_left(interpreted):
    # Two equal groups share the fit at the start, which is stationary. MCP gains by dropping one.
    A, text = np.hstack([np.eye(2), np.eye(2)]), "data A\nvar w[4] init [0.5, 0, 0.5, 0]\nminimize "
    text += "sum_squares(A @ w - [1.9, 0]) / 2 + mcp(norms(w, groups = [0, 0, 1, 1]), 1, 5)"
    found = vsmodel.solve(text, {"A": A})
    assert found.status == "converged" and np.sort(found["w"]) == pytest.approx([0, 0, 0, 1.125], abs=1e-5)


@pytest.mark.parametrize(("tasks", "shared"), [(1, True), (3, True), (3, False)])
def test_the_support_system_is_the_hessian(tasks, shared, rng):
    data = rng.standard_normal((1 if shared else tasks, 20, 6))
    grams, x = data.transpose(0, 2, 1) @ data, rng.standard_normal(6 * tasks)
    x[1] = 0.0
    radial = Separable(ATOMS["mcp"], (2.0, 3.0))
    penalty = GroupPenalty(Separable(ATOMS["norm1"]), radial, np.tile(np.arange(6) // 2, tasks), 3)
    steps = 1e-6 * np.eye(x.size)
    hessian = np.array([penalty.derivative(x + step) - penalty.derivative(x - step) for step in steps]) / 2e-6
    hessian += scipy.sparse.block_diag([grams[task % len(grams)] for task in range(tasks)]).toarray()
    right, free = rng.standard_normal(x.size), x != 0
    shifts, *ties = (
        a.reshape(tasks, 6) for a in (penalty.curvature(x), penalty.softening(x), penalty.member)
    )
    found = support_solver(grams, shifts, 1e-6, *ties)(right.reshape(tasks, 6)).ravel()
    assert found[1] == 0
    assert found[free] == pytest.approx(np.linalg.solve(hessian[free][:, free], right[free]), rel=1e-5)


def test_an_updated_factor_solves_like_a_new_one(rng, interpreted):
    data, factor = rng.standard_normal((60, 30)), Factor()
    gram, shifts, right = data.T @ data, np.zeros(30), rng.standard_normal(30)
    for _ in range(25):
        shifts[rng.integers(30, size=3)] = rng.choice([0.0, -1.0, np.inf], 3)
        free = np.flatnonzero(shifts < np.inf)
        assert factor.fit(gram, shifts) > 0
        exact = np.linalg.solve(gram[free][:, free] + np.diag(shifts[free]), right[free])
        assert factor.solve(right)[free] == pytest.approx(exact)
    assert factor.factorisations < 10
    shifts[0] = -1e3
    assert factor.fit(gram, shifts) == 0


@pytest.mark.parametrize("trial", range(8))
def test_newton_steps_between_walls_end_at_the_minimum_on_their_face(trial, interpreted, monkeypatch):
    monkeypatch.setattr("vsmodel.solvers.auto.working_set.factor.FEW_CHANGES", 24)
    rng, factor = np.random.default_rng(trial), Factor()
    data = rng.standard_normal((16, 12)) + rng.standard_normal((16, 1))
    gram, shifts, gradient = data.T @ data, rng.random(12), 5 * rng.standard_normal(12)
    walls = -rng.random(12), np.where(np.arange(12) % 3, rng.random(12), np.inf)
    factor.factorisations = 10
    assert factor.fit(gram, shifts) > 0 and factor.fit(gram, shifts) > 0
    x, is_done = factor.walk(gram, np.zeros(12), gradient, walls)
    hessian, is_inside = gram + np.diag(shifts), (walls[0] < x) & (x < walls[1])
    assert is_done and not is_inside.all() and (is_inside | (x == walls[0]) | (x == walls[1])).all()
    assert x @ (gradient + hessian @ x / 2) < 0
    assert (gradient + hessian @ x)[is_inside] == pytest.approx(0, abs=1e-10)
    inside = np.linalg.solve(hessian[is_inside][:, is_inside], gradient[is_inside])
    assert factor.solve(gradient)[is_inside] == pytest.approx(inside)


@pytest.mark.parametrize(("rows", "width"), [(9001, 70), (700, 140), (30_000, 5)])
@pytest.mark.parametrize(("stride", "is_weighted"), [(1, False), (1, True), (3, False)])
def test_a_gram_matrix_by_blocks_is_the_whole_product(rows, width, stride, is_weighted, rng):
    A, b, weights = rng.standard_normal((rows, width)), rng.random((rows, 1)), rng.random(rows) ** is_weighted
    found = gram_of(lambda s: [A[s], b[s]], range(0, rows, stride), weights if is_weighted else None, float)
    whole = np.hstack([A, b])[::stride]
    assert np.allclose(found, whole.T * weights[::stride] @ whole, rtol=0, atol=1e-8)


@pytest.mark.parametrize("rare", [False, True])
def test_sampled_hessians_reach_the_optimum_of_a_tall_count_model(rare, rng, interpreted):
    A = rng.standard_normal((6000, 4))
    A[:, 3] = np.arange(6000) == 1 if rare else A[:, 3]
    counts = rng.poisson(np.exp(1 + A @ [0.5, -0.4, 0, 0.3]))
    text = "data A\ndata k\nvar w[4]\nvar c\nminimize sum(exp(A @ w + c) - k * (A @ w + c)) + 0.1 * norm1(w)"
    found = vsmodel.solve(text, {"A": A, "k": counts})
    excess = counts - np.exp(A @ found["w"] + found["c"])
    assert found.evidence == "optimal" and found.iterations < 10 and abs(excess.sum()) < 1e-3
    assert excess @ A == pytest.approx(0.1 * np.sign(found["w"]), abs=1e-3)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[1], MODELS[3], MODELS[6], MODELS[10]])
def test_groups_that_repeat_their_steps_through_the_columns_agree(model, interpreted, monkeypatch):
    usual = vsmodel.solve(HEAD + model, DATA)
    monkeypatch.setattr(columns, "WIDE", 0)
    monkeypatch.setattr(group_subproblem, "STEP_COST", 1)
    monkeypatch.setattr(group_subproblem, "PROX_COST", 0)
    found = vsmodel.solve(HEAD + model, DATA)
    assert (found.evidence, found.iterations < 15) == (usual.evidence, True)
    assert found["w"] == pytest.approx(usual["w"], abs=1e-5)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[10], MODELS[14], MODELS[16], MODELS[19]])
def test_a_gradient_that_is_carried_over_stays_within_its_bound(model, interpreted, monkeypatch):
    carried, carry_over = [], local_model.LocalModel.carry_over

    def checked(self, _):
        if carry_over(self, np.inf):
            errors = np.abs(self.gradient - self.problem.smooth_gradient(self.x)[1])
            carried.append(np.all(errors <= self.uncertainty + 1e-9))
        return self.is_complete

    usual = vsmodel.solve(HEAD + model, DATA)
    monkeypatch.setattr(local_model, "CARRIED_FROM", 0)
    monkeypatch.setattr(local_model.LocalModel, "carry_over", checked)
    found = vsmodel.solve(HEAD + model, DATA)
    assert carried and all(carried) and found.evidence == usual.evidence
    assert found.objective == pytest.approx(usual.objective, rel=1e-8)


@pytest.mark.parametrize(
    "loss", ["sum_squares(M * (S @ W - Y))", "sum(logsumexp(S @ W, axis = 1)) - sum(M * (S @ W)) / 3"]
)
def test_tasks_on_sparse_columns_need_no_gram_matrix(loss, interpreted, monkeypatch):
    text = f"{HEAD}{MATRIX}{loss} + {1 if 'exp' in loss else 15} * norm1(W)"
    plain = vsmodel.solve(text, DATA, fast=False)
    monkeypatch.setattr(descent, "LARGEST_SPARSE_GRAM", 0)
    monkeypatch.setattr(schedule, "ENGINES", (rounds.WORKING_SETS,))
    found = vsmodel.solve(text, DATA)
    assert found.evidence == "optimal" and found["W"].any()
    assert found.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize("name", ATOMS)
def test_an_entry_that_is_held_stays_at_zero(name, rng):
    atom, x = ATOMS[name], np.zeros(400)
    weight, scale, lower = rng.uniform(0, 2, 400), rng.uniform(-2, 2, 400), rng.choice([-np.inf, 0, 0.1], 400)
    penalty, force = Separable(atom, atom.example, weight, scale, 0.0, lower), rng.uniform(-3, 3, 400)
    step = 0.99 / max(penalty.rho, 1.0) if penalty.rho < np.inf else 1.0
    with np.errstate(all="ignore"):
        held, moved = penalty.is_held(x, np.abs(force)), penalty.prox(step * force, step)
    assert not moved[held].any() and (held.any() or name not in ("norm1", "mcp", "scad", "logsum"))


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_sweeps_in_single_precision_work_in_any_units(unit, rng, interpreted, monkeypatch):
    monkeypatch.setattr("vsmodel.solvers.auto.working_set.columns.SINGLE_FROM", 0)
    monkeypatch.setattr("vsmodel.solvers.auto.working_set.columns.MOST_STREAMED", 0)
    A, b = rng.standard_normal((40, 60)), rng.standard_normal(40)
    text = f"data A\ndata b\nvar x[60]\nminimize 0.5 * sum_squares(A @ x - b) + {4 * unit} * norm1(x)"
    result = vsmodel.solve(text, {"A": A, "b": unit * b})
    x = result["x"] / unit
    slopes = (b - A @ x) @ A
    assert result.status == "converged" and result.iterations < 8 and (np.abs(slopes) < 4 + 1e-4).all()
    assert slopes[x != 0] == pytest.approx(4 * np.sign(x[x != 0]), abs=1e-4)
