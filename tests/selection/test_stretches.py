"""Values that are solved and examined in stretches get the answers, and meet the standard, of single runs."""

import numpy as np
import pytest
import scipy.sparse as sp

import vsmodel
from vsmodel.instance import Instance
from vsmodel.operators.matrix import Matrix
from vsmodel.problem import tall
from vsmodel.solvers.auto.working_set import columns, corrector, follower, stretches
from vsmodel.solvers.certificate.evidence import Examiner
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.certificate.stacked import examine_stack
from vsmodel.solvers.protocol import Iterate, Run

HEAD = "data X[m, n]\ndata y[m]\ndata v[m]\ndata f[n]\nparam lam = 1\nvar w[n]\nvar c\nlet z = X @ w + c\n"
BENT = "penalty bent(t, a) = 1 + a * log(1 + abs(t))\n"
SQUARES, LASSO = "minimize sum_squares(z - y) / (2 * m) + ", "lam * norm1(w)"
LOGISTIC = "minimize mean(softplus(-sign(y) * z)) + "
VALUES, TOL = np.geomspace(0.8, 0.08, 9), 1e-6
MODELS = {
    "lasso": SQUARES + LASSO,
    "elastic net": SQUARES + "lam * (0.7 * norm1(f * w) + 0.15 * sum_squares(w))",
    "mcp": SQUARES + "mcp(w, lam, 30)",
    "weights and bounds": "minimize mean(v * (z - y)^2) + " + LASSO + "\nsubject to w >= 0",
    "a weight on the loss": "minimize (0.9 - lam) / 40 * sum_squares(z - y) + 0.3 * norm1(w)",
    "own penalty": BENT + SQUARES + "bent(w, lam / 4)",
    "offset columns": "minimize sum_squares((X + 3) @ w + c - y) / m + " + LASSO,
    "logistic": LOGISTIC + "lam / 4 * norm1(w) + 0.01 * sum_squares(w)",
    "logistic scad": LOGISTIC + "scad(w, lam / 3, 100)",
    "poisson": "minimize mean(exp(z) - abs(y) * z) + lam / 2 * norm1(w)",
    "huber": "minimize huber(z - y, 3) / m + " + LASSO,
}


@pytest.fixture(params=["folded", "whole", "selected", "rounded", "sparse"])
def data(request, rng, monkeypatch, interpreted):
    """Small data that takes each of the routes of large data."""
    monkeypatch.setattr(tall, "FEWEST_ENTRIES", 0 if request.param == "folded" else np.inf)
    monkeypatch.setattr(stretches, "LONGEST", 5)
    if request.param in ("selected", "rounded"):
        monkeypatch.setattr(columns, "MOST_STREAMED", 0)
        monkeypatch.setattr(follower, "SMALLEST_PRUNED", 0)
    if request.param == "rounded":
        monkeypatch.setattr(columns, "ROUGH_FROM", 0)
        monkeypatch.setattr(Matrix, "_suits_loops", True)
    X = rng.standard_normal((60, 10))
    y = X[:, :5] @ rng.uniform(0.3, 1, 5) + rng.standard_normal(60)
    X = sp.csr_array(X) if request.param == "sparse" else X
    return {"X": X, "y": y, "v": rng.random(60), "f": rng.uniform(0.5, 2, 10)}


def compiled(name, data):
    if name == "offset columns" and sp.issparse(data["X"]):
        data["X"] = data["X"].toarray()
    return vsmodel.compile(HEAD + MODELS[name], data)


def counted_runs(monkeypatch):
    runs, execute = [], Instance.execute
    monkeypatch.setattr(Instance, "execute", lambda *given: runs.append(1) or execute(*given))
    return runs


@pytest.mark.parametrize("name", MODELS)
def test_values_examined_together_pass_alone(name, data, monkeypatch):
    solver, runs = compiled(name, data), counted_runs(monkeypatch)
    path = solver.path("lam", VALUES)
    assert len(runs) <= 3 and np.count_nonzero(path.results[-1]["w"]) > 2
    for value, result in zip(path.values[2::3], path.results[2::3], strict=True):
        alone = solver.solve(init=result, params={"lam": value}, max_iter=0)
        assert (alone.status, alone.evidence) == ("converged", result.evidence)
        assert alone.objective == pytest.approx(result.objective, rel=1e-10)
    assert result["w"] == pytest.approx(solver.solve(params={"lam": value}, fast=False)["w"], abs=1e-4)


def reached_at(stack, points, row, x, problem):
    """What an honest method would report at x."""
    trace = stack.problem.smooth[stack.loss].at(problem.split(x))
    gradient = stack.problem.smooth_gradient(x, [trace.term])[1]
    own, matrix = stack.penalty(points.rows[row]), stack.problem.matrix_of(trace.term.affine)
    matrix, ridge = matrix.toarray() if sp.issparse(matrix) else matrix, stack.ridges[points.rows[row]]
    free, net = np.isfinite(bends := own.curvature(x)), gradient + ridge * x + own.derivative(x)
    hessian = (matrix.T * trace.curvature) @ matrix + np.diag(np.where(free, bends, 0) + ridge)
    decrement = net[free] @ np.linalg.solve(hessian[free][:, free], net[free])
    values = points.rows[row], x, trace.value, trace.slope, np.mean(trace.curvature), gradient, 0.0, decrement
    return points._make(np.array([value]) for value in values)._replace(error=0.0)


@pytest.mark.parametrize("name", ["elastic net", "mcp", "logistic", "a weight on the loss"])
def test_what_a_stretch_reports_is_true_or_cautious(name, data, monkeypatch):
    seen = examined_stretches(monkeypatch)
    compiled(name, data).path("lam", VALUES, tol=1e-2)
    stack, points, _ = seen[-1]
    for row, x in enumerate(points.x):
        true = reached_at(stack, points, row, x, stack.problem)
        assert points.decrements[row] >= 0.999 * true.decrements[0] - 1e-25
        errors = points.error[row] if np.ndim(points.error) else 0.0
        assert (np.abs(points.gradient[row] - true.gradient[0]) <= errors + 1e-12).all()
        assert points.losses[row] == pytest.approx(true.losses[0], rel=1e-12)


def examined_stretches(monkeypatch):
    seen = []
    monkeypatch.setattr(
        stretches, "examine_stack", lambda *given: seen.append(given) or examine_stack(*given)
    )
    return seen


@pytest.mark.parametrize("data", ["folded", "selected"], indirect=True)
@pytest.mark.parametrize("name", ["lasso", "elastic net", "mcp", "weights and bounds", "poisson"])
def test_a_stack_accepts_no_point_that_a_single_run_refuses(name, data, rng, monkeypatch):
    """Answers are disturbed by amounts on both sides of the tolerance: in all entries, or in a single one."""
    seen, verdicts = examined_stretches(monkeypatch), []
    compiled(name, data).path("lam", VALUES)
    stack, points, run = seen[-1]
    for trial in range(40):
        row = trial % len(points.rows)
        x, problem = points.x[row].copy(), stack.problem_at(points.rows[row])
        moved = np.arange(11) == rng.choice([10, trial % 10]) if trial % 3 else x != 0
        x += moved * 10 ** rng.uniform(-9, -4) * rng.choice([1] if "bounds" in name else [-1, 1], 11)
        with np.errstate(all="ignore"):
            (found,) = examine_stack(stack, reached_at(stack, points, row, x, problem), run)
            own = certify(problem, x, [])
            finding = Examiner(problem, x, Run(TOL), may_move=False).examine(Iterate(x, []), own, 1)
        verdicts.append(found is not None)
        if found:
            assert own.residual <= TOL and finding.evidence == found[1].evidence
            assert own.objective == pytest.approx(found[0].objective, rel=1e-10)
    assert 5 < sum(verdicts) < 35


@pytest.mark.parametrize("data", ["rounded"], indirect=True)
@pytest.mark.parametrize("fault", ["decrements", "error"])
def test_a_stack_refuses_a_large_decrement_and_a_gradient_that_is_too_rough(fault, data, monkeypatch):
    seen = examined_stretches(monkeypatch)
    compiled("lasso", data).path("lam", VALUES)
    stack, points, run = seen[0]
    assert all(examine_stack(stack, points, run))
    spoilt = {"decrements": points.decrements + 1e-6, "error": points.error * 1e5}[fault]
    assert not any(examine_stack(stack, points._replace(**{fault: spoilt}), run))


@pytest.mark.parametrize("data", ["selected"], indirect=True)
@pytest.mark.parametrize("limit", [(corrector, "MOST_STEPS", 1), (follower, "LARGEST_GRAM", 4)])
def test_a_value_that_a_stretch_cannot_reach_gets_a_run(limit, data, monkeypatch):
    expected = compiled("logistic", data).path("lam", VALUES)
    monkeypatch.setattr(*limit)
    runs, path = counted_runs(monkeypatch), compiled("logistic", data).path("lam", VALUES)
    assert len(runs) > 3 and path.converged.all()
    assert path["w"] == pytest.approx(expected["w"], abs=1e-4)


@pytest.mark.parametrize("data", ["selected"], indirect=True)
def test_a_stretch_ends_when_its_work_is_done(data, monkeypatch):
    monkeypatch.setattr(follower, "MOST_READ", 1)
    seen = examined_stretches(monkeypatch)
    assert compiled("lasso", data).path("lam", VALUES).converged.all()
    assert [len(points.rows) for _, points, _ in seen] == [1] * (len(VALUES) - 1)


@pytest.mark.parametrize("data", ["whole"], indirect=True)
def test_classes_that_a_flat_penalty_lets_separate_get_no_certificate(data):
    data["y"] = data["X"][:, 0] + 0.5 * data["X"][:, 1]
    with pytest.warns(UserWarning, match="no certificate"):
        path = vsmodel.compile(HEAD + LOGISTIC + "mcp(w, lam / 2, 8)", data).path("lam", VALUES)
    margins = np.sign(data["y"]) * (path["w"] @ data["X"].T + path["c"][:, None])
    assert (margins > 0).all(axis=1).any() and not (path.converged & (margins > 0).all(axis=1)).any()
