"""Convex jobs with composite terms, which users would otherwise give to CVXPY or statsmodels."""

import numpy as np
from sparse_models import compared, features, sparse_truth

import vsmodel


def ours(text, **data):
    def call():
        result = vsmodel.solve("".join(f"data {name}\n" for name in data) + text, data)
        return result["x"], result.status == "converged"

    return call


def by_cvxpy(size, model):
    """`model` takes CVXPY and the variable, and gives the objective and the constraints."""

    def call():
        import cvxpy as cp

        objective, *constraints = model(cp, x := cp.Variable(size))
        cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
        return x.value

    return call


def trend():
    rng, size, weight = np.random.default_rng(1), 20_000, 2000
    knots = np.linspace(0, size, 21)
    y = np.interp(np.arange(size), knots, 10 * rng.standard_normal(21).cumsum()) + rng.standard_normal(size)
    yield compared(
        "Trend filter, 20,000 points",
        "CVXPY (Clarabel)",
        "1.5×",
        ours(f"var x like y\nminimize 0.5 * sum_squares(x - y) + {weight} * norm1(diff(x, 2))", y=y),
        by_cvxpy(size, lambda cp, x: [0.5 * cp.sum_squares(x - y) + weight * cp.norm1(cp.diff(x, 2))]),
        lambda x: 0.5 * np.sum((x - y) ** 2) + weight * np.abs(np.diff(x, 2)).sum(),
    )


def portfolio():
    rng, assets = np.random.default_rng(1), 3000
    loadings, own, gain = rng.standard_normal((50, assets)), rng.random(assets), rng.normal(0, 0.1, assets)
    text = (
        "var x like gain\nminimize sum_squares(loadings @ x) + dot(own, x^2) - dot(gain, x)\n"
        "subject to sum(x) == 1, norm1(x) <= 2"
    )

    def model(cp, x):
        return cp.sum_squares(loadings @ x) + own @ x**2 - gain @ x, cp.sum(x) == 1, cp.norm1(x) <= 2

    yield compared(
        "Portfolio, 3000 assets and 50 factors",
        "CVXPY (Clarabel)",
        "1.5×",
        ours(text, loadings=loadings, own=own, gain=gain),
        by_cvxpy(assets, model),
        lambda x: np.sum((loadings @ x) ** 2) + own @ x**2 - gain @ x,
    )


def pursuit():
    rng = np.random.default_rng(1)
    A = features(rng, 300, 1200, 0.0)[0] + rng.standard_normal(1200) / np.sqrt(300)
    b = A @ sparse_truth(rng, 1200, 40)
    yield compared(
        "Basis pursuit, 300 × 1200",
        "CVXPY (Clarabel)",
        "keep 36×",
        ours("var x[1200]\nminimize norm1(x)\nsubject to A @ x == b", A=A, b=b),
        by_cvxpy(1200, lambda cp, x: [cp.norm1(x), A @ x == b]),
        lambda x: np.abs(x).sum(),
    )


def quantile():
    from statsmodels.regression.quantile_regression import QuantReg

    rng, rows, level = np.random.default_rng(1), 50_000, 0.9
    X = np.column_stack([np.ones(rows), features(rng, rows, 20, 0.5)[0]])
    y = X @ sparse_truth(rng, 21, 10) + rng.standard_t(3, rows)
    yield compared(
        "Quantile regression, 50,000 × 20",
        "statsmodels",
        "keep 11×",
        ours(f"var x[21]\nminimize pinball(y - X @ x, {level})", X=X, y=y),
        lambda: QuantReg(y, X).fit(level).params,
        lambda x: np.sum((y - X @ x) * (level - (y < X @ x))),
    )
