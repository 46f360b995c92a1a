"""Sparse regression against skglm, celer, scikit-learn and CVXPY."""

import math
import time

import numpy as np
import scipy.sparse
from scipy.special import expit
from timing import Row, loosest, median_time

import vsmodel

HEAD = "data C[m, n]\ndata b[m]\nparam lam\nvar x[n]\n"
MCP = HEAD + "minimize 0.5 * sum_squares(C @ x - b) + mcp(x, lam, 3)"
LASSO = HEAD + "minimize 0.5 * sum_squares(C @ x - b) + lam * norm1(x)"
LOGISTIC = HEAD + "minimize sum(softplus(-b * (C @ x))) + lam * norm1(x)"
TOLERANCES = [10.0**-k for k in range(2, 13)]


def paper_instance(m, n, seed=0):
    """Unit Gaussian columns, 3% nonzeros, noise of variance 1e-3."""
    rng = np.random.default_rng(seed)
    C = rng.standard_normal((m, n))
    C /= np.linalg.norm(C, axis=0)
    x = np.zeros(n)
    x[rng.choice(n, int(0.03 * n), replace=False)] = rng.standard_normal(int(0.03 * n))
    return C, C @ x + np.sqrt(1e-3) * rng.standard_normal(m)


def sparse_instance(m, n, seed=0):
    """Ten entries per column, and 500 nonzeros in the signal."""
    rng = np.random.default_rng(seed)
    places = rng.integers(m, size=10 * n), np.repeat(np.arange(n), 10)
    C = scipy.sparse.csc_matrix((rng.standard_normal(10 * n), places), (m, n))
    x = np.zeros(n)
    x[rng.choice(n, 500, replace=False)] = rng.standard_normal(500)
    return C, C @ x + 0.1 * rng.standard_normal(m)


def violation(gradient, x, lam, gamma=math.inf):
    """The largest distance from the negative gradient to the subdifferential of l1 or MCP."""
    slope = np.sign(x) * np.maximum(lam - np.abs(x) / gamma, 0)
    return np.max(np.where(x == 0, np.abs(gradient) - lam, np.abs(gradient + slope)))


def mcp_objective(C, b, x, lam):
    inside = np.minimum(np.abs(x), 3 * lam)
    return np.sum((C @ x - b) ** 2) / 2 + np.sum(inside * (lam - inside / 6))


def mcp_row(m, n, fraction, seeds, target):
    """Times are geometric means over the seeds."""
    from skglm import MCPRegression

    times, ratios = [], []
    for seed in range(seeds):
        C, b = paper_instance(m, n, seed)
        lam, by_column = fraction * np.abs(C.T @ b).max(), np.asfortranarray(C)
        peer = MCPRegression(lam / m, 3 * m, tol=1e-6 / m, fit_intercept=False, max_iter=500)
        ours, x = median_time(lambda: vsmodel.solve(MCP, {"C": C, "b": b}, {"lam": lam})["x"], 0.5)
        theirs, z = median_time(lambda: peer.fit(by_column, b).coef_, 0.5, warm=m < 4000)
        assert max(violation(C.T @ (C @ w - b), w, lam, 3) for w in (x, z)) <= 1.001e-6
        times.append((ours, theirs))
        ratios.append(mcp_objective(C, b, x, lam) / mcp_objective(C, b, z, lam))
    note = f"objective ratio {np.mean(ratios):.4f}, worst {max(ratios):.4f}"
    return Row(f"MCP {m} × {n}, λ = {fraction}", "skglm", *np.exp(np.log(times).mean(axis=0)), target, note)


def mcp():
    for fraction in (0.01, 0.04):
        yield mcp_row(128, 512, fraction, 5, "2×")
    rows = []
    for m, seeds in ((1000, 3), (1500, 3), (4000, 1)):
        for fraction in (0.01, 0.04):
            rows.append(mcp_row(m, 2 * m, fraction, seeds, "2×"))
            yield rows[-1]
    means = np.exp(np.log([(row.ours, row.theirs) for row in rows]).mean(axis=0))
    yield Row("MCP, geometric mean of those six", "skglm", *means, "6×")


def _peers(logistic, lam, m):
    import celer
    import skglm
    from sklearn import linear_model

    if logistic:
        return {
            "skglm": lambda tol: skglm.SparseLogisticRegression(
                lam / m, tol=tol, fit_intercept=False, max_iter=200
            ),
            "celer": lambda tol: celer.LogisticRegression(C=1 / lam, tol=tol, max_iter=200),
            "scikit-learn": lambda tol: linear_model.LogisticRegression(
                l1_ratio=1, C=1 / lam, tol=tol, solver="liblinear", fit_intercept=False, random_state=0
            ),
        }
    return {
        "skglm": lambda tol: skglm.Lasso(lam / m, tol=tol, fit_intercept=False),
        "celer": lambda tol: celer.Lasso(lam / m, tol=tol, fit_intercept=False),
        "scikit-learn": lambda tol: linear_model.Lasso(lam / m, tol=tol, fit_intercept=False, copy_X=False),
    }


def l1_row(label, C, b, logistic, fraction):
    """Every solver runs at the loosest tolerance that brings the violation under 1e-6 of the largest λ."""
    b = np.where(b > 0, 1.0, -1.0) if logistic else b
    largest = np.abs(C.T @ b).max() / (2 if logistic else 1)
    lam, by_column = fraction * largest, C if scipy.sparse.issparse(C) else np.asfortranarray(C)

    def is_accurate(x):
        x = np.ravel(x)
        return (
            violation(C.T @ (-b * expit(-b * (C @ x)) if logistic else C @ x - b), x, lam) <= 1e-6 * largest
        )

    runs = {
        "vsmodel": lambda tol: vsmodel.solve(
            LOGISTIC if logistic else LASSO, {"C": C, "b": b}, {"lam": lam}, tol=tol
        )["x"]
    }
    for name, make in _peers(logistic, lam, len(b)).items():
        runs[name] = lambda tol, make=make: make(tol).fit(by_column, b).coef_
    times = {}
    for name, run in runs.items():
        if tol := loosest(TOLERANCES, run, is_accurate):
            times[name] = median_time(lambda: run(tol), 1.0)[0]
    ours = times.pop("vsmodel")
    fastest = min(times, key=times.get)
    return Row(
        f"{'Logistic' if logistic else 'Lasso'}, {label}, λ = {fraction}",
        fastest,
        ours,
        times[fastest],
        "1.5×",
    )


def l1():
    instances = {
        "dense 1000 × 2000": paper_instance(1000, 2000),
        "sparse 10⁴ × 10⁵": sparse_instance(10**4, 10**5),
    }
    for label, (C, b) in instances.items():
        for logistic in (False, True):
            for fraction in (0.1, 0.02):
                yield l1_row(label, C, b, logistic, fraction)


def cvxpy():
    import cvxpy as cp

    C, b = paper_instance(1000, 2000)
    lam = 0.04 * np.abs(C.T @ b).max()
    ours, result = median_time(lambda: vsmodel.solve(LASSO, {"C": C, "b": b}, {"lam": lam}))
    x, began = cp.Variable(2000), time.perf_counter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(C @ x - b) / 2 + lam * cp.norm1(x)))
    problem.solve()
    note = f"objectives differ by {abs(problem.objective.value / result.objective - 1):.0e}; one run"
    peer = f"CVXPY ({problem.solver_stats.solver_name})"
    yield Row("Lasso 1000 × 2000, λ = 0.04", peer, ours, time.perf_counter() - began, "200×", note)


def path():
    from skglm import MCPRegression

    C, b = paper_instance(1000, 2000)
    by_column = np.asfortranarray(C)
    for end in (0.04, 0.01):
        grid = np.abs(C.T @ b).max() * np.geomspace(1, end, 50)
        peer = MCPRegression(1.0, 3000, tol=1e-9, fit_intercept=False, max_iter=500)
        ours, found = median_time(
            lambda: vsmodel.compile(MCP, {"C": C, "b": b}, {"lam": 1}).path("lam", grid)
        )
        theirs, columns = median_time(lambda: peer.path(by_column, b, grid / 1000)[1])
        points = list(zip([result["x"] for result in found.results], columns.T, grid, strict=True))
        assert (
            max(violation(C.T @ (C @ w - b), w, lam, 3) for x, z, lam in points for w in (x, z)) <= 1.001e-6
        )
        ratios = [mcp_objective(C, b, x, lam) / mcp_objective(C, b, z, lam) for x, z, lam in points]
        note = f"objective ratio {np.mean(ratios):.4f}, worst {max(ratios):.4f}"
        yield Row(f"50-point MCP path, 1000 × 2000, down to λ = {end}", "skglm", ours, theirs, "2×", note)
