import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
from random_models import RandomModel
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso

import vsmodel
from vsmodel.problem import costs
from vsmodel.solvers.certificate import tolerances


@pytest.mark.parametrize(
    ("seed", "spread"), [*((seed, 0) for seed in range(60)), *((seed, 3) for seed in range(60, 80))]
)
def test_random_convex_models(seed, spread):
    model = RandomModel(seed, spread)
    assert model.disagreement(vsmodel.solve(model.text, model.data)) is None, model.text


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("seed", range(12, 32))
def test_wider_random_models(seed):
    model = RandomModel(seed, wider=True)
    assert model.disagreement(vsmodel.solve(model.text, model.data)) is None, model.text


@pytest.mark.parametrize("seed", range(25))
def test_the_engines_for_large_problems_on_random_models(seed, monkeypatch):
    monkeypatch.setattr(costs, "AFFORDABLE", -1)
    monkeypatch.setattr(tolerances, "CHEAP", -1)
    model = RandomModel(seed)
    assert model.disagreement(vsmodel.solve(model.text, model.data)) is None, model.text


def test_lasso_on_raw_diabetes_matches_scikit_learn():
    X, y = load_diabetes(scaled=False, return_X_y=True, as_frame=True)
    text = (
        "data X[m, n]\ndata y[m]\nvar w[n]\nvar c\nminimize sum_squares(X @ w + c - y) / (2 * m) + norm1(w)"
    )
    result, peer = vsmodel.solve(text, {"X": X, "y": y}), Lasso(1.0, tol=1e-13, max_iter=10**6).fit(X, y)
    assert result.status == "converged" and result.labels["w"] == tuple(X.columns)
    assert result["w"] == pytest.approx(peer.coef_, rel=1e-6, abs=1e-6) and result["c"] == pytest.approx(
        peer.intercept_
    )


LOSSES = {
    "norm1(z - y)": lambda z, y: cp.norm1(z - y),
    "pinball(y - z, 0.9)": lambda z, y: cp.sum(cp.maximum(0.9 * (y - z), 0.1 * (z - y))),
    "norm2(z - y)": lambda z, y: cp.norm2(z - y),
    "norminf(z - y)": lambda z, y: cp.norm_inf(z - y),
    "hinge(sign(y - mean(y)) * z)": lambda z, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(y - y.mean()), z))),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "table", [load_diabetes(scaled=False), load_breast_cancer()], ids=["diabetes", "cancer"]
)
def test_nonsmooth_losses_on_unscaled_tables(loss, table):
    text = f"data X[m, n]\ndata y[m]\nvar w[n]\nvar c\nlet z = X @ w + c\nminimize {loss} + 0.1 * norm1(w)"
    result = vsmodel.solve(text, {"X": table.data, "y": table.target})
    w, c = cp.Variable(table.data.shape[1]), cp.Variable()
    best = cp.Problem(cp.Minimize(LOSSES[loss](table.data @ w + c, table.target) + 0.1 * cp.norm1(w))).solve(
        cp.CLARABEL
    )
    assert result.status == "converged" and result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    "wrap",
    [scipy.sparse.csc_matrix, scipy.sparse.linalg.aslinearoperator, pylops.MatrixMult, np.ndarray.tolist],
)
@pytest.mark.parametrize("method", ["auto", "pg"])
def test_every_kind_of_matrix_gives_the_same_lasso(wrap, method, rng):
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    text = (
        "data A[m, n]\ndata b[m]\nparam lam = 0.2 * norminf(A.T @ b)\nvar x[n]\n"
        "minimize sum_squares(A @ x - b) / 2 + lam * norm1(x)"
    )
    peer = Lasso(0.2 * abs(A.T @ b).max() / 30, fit_intercept=False, tol=1e-12).fit(A, b)
    assert vsmodel.solve(text, {"A": wrap(A), "b": b}, method=method)["x"] == pytest.approx(
        peer.coef_, abs=1e-5
    )
