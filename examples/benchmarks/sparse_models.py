"""Paths, groups, several tasks, counts, classes and survival times, each against the specialist for it."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import logsumexp
from timing import Row, median_time

import vsmodel

HEAD = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[n]\n"
SQUARES = "minimize sum_squares(X @ w - y) / (2 * m) + "


def features(rng, rows, columns, correlation):
    """Standardised columns, each correlated with the one before. Peers get them stored by column."""
    noise = rng.standard_normal((rows, columns))
    X = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)
    X = np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0))
    return X, np.asfortranarray(X)


def sparse_truth(rng, columns, count):
    return rng.permutation(np.concatenate([rng.standard_normal(count), np.zeros(columns - count)]))


def compared(job, peer, target, ours, theirs, objective):
    """`ours` gives its answer, and whether it converged."""
    our_time, (answer, converged) = median_time(ours)
    their_time, reference = median_time(theirs)
    assert converged
    excess = objective(answer) / objective(reference) - 1
    return Row(job, peer, our_time, their_time, target, f"objective {excess:+.0e}")


def solved(text, data, lam, read):
    result = vsmodel.solve(text, data, {"lam": lam})
    return read(result), result.status == "converged"


def traced(text, X, y, grid):
    path = vsmodel.compile(text, {"X": X, "y": y}).path("lam", grid)
    return path["w"], path.status == "complete" and path.converged.all()


def adelie_path(by_column, family, y, grid):
    import adelie

    loss = getattr(adelie.glm, family)(y)
    settings = {"intercept": False, "early_exit": False, "progress_bar": False, "tol": 1e-9}
    return adelie.grpnet(by_column, loss, lmda_path=grid, **settings).betas.toarray()


def lasso_path_row(rows, columns, end):
    from sklearn.linear_model import lasso_path

    rng = np.random.default_rng(0)
    X, by_column = features(rng, rows, columns, 0.7)
    y = X @ sparse_truth(rng, columns, 30) + 2 * rng.standard_normal(rows)
    grid = np.abs(y @ X).max() / rows * np.geomspace(1, end, 100)
    peers = {
        True: ("adelie", "2×", lambda: adelie_path(by_column, "gaussian", y, grid)),
        False: (
            "scikit-learn",
            "1×",
            lambda: lasso_path(by_column, y, alphas=grid, precompute=True, tol=1e-7)[1].T,
        ),
    }
    peer, target, theirs = peers[columns > rows]
    return compared(
        f"100-point lasso path, {rows:,} × {columns:,}",
        peer,
        target,
        lambda: traced(HEAD + SQUARES + "lam * norm1(w)", X, y, grid),
        theirs,
        lambda W: np.sum((W @ X.T - y) ** 2) / (2 * rows) + grid @ np.abs(W).sum(axis=1),
    )


def paths():
    yield lasso_path_row(500, 10_000, 0.01)
    yield lasso_path_row(50_000, 100, 0.001)
    rng = np.random.default_rng(0)
    X, by_column = features(rng, 2000, 1000, 0.5)
    y = np.where(X @ sparse_truth(rng, 1000, 30) > rng.logistic(size=2000), 1.0, 0.0)
    grid = np.abs((y - y.mean()) @ X).max() / 2000 * np.geomspace(1, 0.02, 50)
    text = HEAD + "let score = X @ w\nminimize mean(softplus(score) - y * score) + lam * norm1(w)"
    yield compared(
        "50-point logistic path, 2,000 × 1,000",
        "adelie",
        "1.5×",
        lambda: traced(text, X, y, grid),
        lambda: adelie_path(by_column, "binomial", y, grid),
        lambda W: np.logaddexp(0, (1 - 2 * y) * (W @ X.T)).sum() / 2000 + grid @ np.abs(W).sum(axis=1),
    )


def groups():
    from skglm import GroupLasso

    rng = np.random.default_rng(0)
    X, by_column = features(rng, 1000, 5000, 0.5)
    y = X @ sparse_truth(rng, 5000, 30) + rng.standard_normal(1000)
    labels = np.repeat(np.arange(1000), 5)

    def norms(w):
        return np.sqrt(np.bincount(labels, w * w))

    lam, data = norms(y @ X).max() / 1000 / 20, {"X": X, "y": y, "labels": labels}
    text = HEAD + "data labels[n]\n" + SQUARES + "lam * norm1(norms(w, groups = labels))"
    yield compared(
        "Group lasso, 1,000 × 5,000 in groups of 5",
        "skglm",
        "3×",
        lambda: solved(text, data, lam, lambda result: result["w"]),
        lambda: GroupLasso(groups=5, alpha=lam, tol=1e-6, fit_intercept=False).fit(by_column, y).coef_,
        lambda w: np.sum((X @ w - y) ** 2) / 2000 + lam * norms(w).sum(),
    )


def tasks():
    from sklearn.linear_model import MultiTaskLasso

    rng = np.random.default_rng(0)
    X, by_column = features(rng, 300, 5000, 0.5)
    truth = rng.standard_normal((30, 5000)) * sparse_truth(rng, 5000, 15)
    Y = X @ truth.T + rng.standard_normal((300, 30))
    lam = np.linalg.norm(Y.T @ X, axis=0).max() / 300 / 10
    text = "data X[m, n]\ndata Y[m, t]\nparam lam\nvar W[n, t]\n"
    text += "minimize sum_squares(X @ W - Y) / (2 * m) + lam * norm1(norms(W, axis = 1))"
    yield compared(
        "Multi-task lasso, 300 × 5,000, 30 tasks",
        "scikit-learn",
        "3×",
        lambda: solved(text, {"X": X, "Y": Y}, lam, lambda result: result["W"]),
        lambda: MultiTaskLasso(alpha=lam, tol=1e-6, fit_intercept=False).fit(by_column, Y).coef_.T,
        lambda W: np.sum((X @ W - Y) ** 2) / 600 + lam * np.linalg.norm(W, axis=1).sum(),
    )


def counts():
    from glum import GeneralizedLinearRegressor

    rng, lam = np.random.default_rng(0), 0.003
    X, by_column = features(rng, 100_000, 50, 0.5)
    y = rng.poisson(np.exp(X @ sparse_truth(rng, 50, 10) / 5)).astype(float)
    text = HEAD + "var c\nlet score = X @ w + c\nminimize mean(exp(score) - y * score) + lam * norm1(w)"
    peer = GeneralizedLinearRegressor(family="poisson", alpha=lam, l1_ratio=1, gradient_tol=1e-6)

    def objective(fit):
        score = X @ fit[0] + fit[1]
        return np.mean(np.exp(score) - y * score) + lam * np.abs(fit[0]).sum()

    yield compared(
        "Poisson lasso, 100,000 × 50",
        "glum",
        "2×",
        lambda: solved(text, {"X": X, "y": y}, lam, lambda result: (result["w"], result["c"])),
        lambda: (peer.fit(by_column, y).coef_, peer.intercept_),
        objective,
    )


def concave_row(job, text, data, lam, convex_time):
    """No peer has MCP for these losses, so it is timed against our own lasso at the same λ."""
    time, (_, converged) = median_time(lambda: solved(text, data, lam, lambda result: None))
    assert converged
    return Row(job, "our lasso", time, convex_time, "near 1×")


def classes():
    """adelie penalises each feature's row, and divides the loss by the number of classes. skglm has no
    multinomial loss.
    """
    import adelie

    rng = np.random.default_rng(0)
    X, by_column = features(rng, 2000, 1000, 0.5)
    truth = sparse_truth(rng, 1000, 30)[:, None] * rng.standard_normal((1000, 5)) / 2
    Y = np.eye(5)[np.argmax(X @ truth + rng.gumbel(size=(2000, 5)), axis=1)]
    lam, data = np.linalg.norm((Y - Y.mean(axis=0)).T @ X, axis=0).max() / 2000 / 8, {"X": X, "Y": Y}
    text = "data X[m, n]\ndata Y[m, k]\nparam lam\nvar W[n, k]\nvar b[k]\nlet Z = X @ W + b\n"
    text += "minimize mean(logsumexp(Z, axis = 1) - sum(Y * Z, axis = 1)) + "

    def peer():
        settings = {"penalty": np.ones(1000), "early_exit": False, "progress_bar": False, "tol": 1e-9}
        fit = adelie.grpnet(by_column, adelie.glm.multinomial(Y), lmda_path=[lam / 5], **settings)
        return fit.betas.toarray().reshape(1000, 5), fit.intercepts[0]

    def objective(fit):
        Z = X @ fit[0] + fit[1]
        return (
            np.mean(logsumexp(Z, axis=1) - np.sum(Y * Z, axis=1)) + lam * np.linalg.norm(fit[0], axis=1).sum()
        )

    lasso = text + "lam * norm1(norms(W, axis = 1))"
    yield (
        row := compared(
            "Multinomial lasso by rows, 2,000 × 1,000, 5 classes",
            "adelie",
            "1×",
            lambda: solved(lasso, data, lam, lambda result: (result["W"], result["b"])),
            peer,
            objective,
        )
    )
    yield concave_row(
        "The same with MCP, γ = 30", text + "mcp(norms(W, axis = 1), lam, 30)", data, lam, row.ours
    )


def survival():
    import adelie
    from skglm import CoxEstimator

    rng = np.random.default_rng(0)
    X, _ = features(rng, 2000, 1000, 0.5)
    times = rng.exponential(np.exp(X @ sparse_truth(rng, 1000, 30) / -2))
    X, times, event = X[np.argsort(-times)], -np.sort(-times), 1.0 * (rng.random(2000) < 0.7)
    expected = np.cumsum((event / np.arange(1, 2001))[::-1])[::-1]
    lam, by_column = np.abs((event - expected) @ X).max() / 2000 / 8, np.asfortranarray(X)
    text = HEAD + "let s = X @ w\nminimize mean(y * (log(cumsum(exp(s))) - s)) + "
    loss, data = adelie.glm.cox(np.zeros(2000), times, event, tie_method="breslow"), {"X": X, "y": event}
    settings = {"intercept": False, "early_exit": False, "progress_bar": False, "tol": 1e-9}
    peers = {
        "adelie": lambda: adelie.grpnet(by_column, loss, lmda_path=[lam], **settings).betas.toarray()[0],
        "skglm": lambda: (
            CoxEstimator(lam, 1.0, "breslow", tol=1e-6).fit(by_column, np.c_[times, event]).coef_
        ),
    }
    rows = [
        compared(
            "Cox lasso, 2,000 × 1,000",
            peer,
            "1×",
            lambda: solved(text + "lam * norm1(w)", data, lam, lambda result: result["w"]),
            theirs,
            lambda w: event @ (np.logaddexp.accumulate(X @ w) - X @ w) / 2000 + lam * np.abs(w).sum(),
        )
        for peer, theirs in peers.items()
    ]
    yield (row := min(rows, key=lambda row: row.theirs))
    yield concave_row("The same with MCP, γ = 3", text + "mcp(w, lam, 3)", data, lam, row.ours)
