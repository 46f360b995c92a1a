"""Models with a log-determinant, a divergence or an entropy."""

import numpy as np
from scipy.special import kl_div
from timing import Row, loosest, median_time

import vsmodel

PRECISION = "data S[n, n]\nvar T[n, n] symmetric\nminimize trace(S @ T) - log_det(T) + "
KL_NMF = "data X[m, n]\nvar W[m, 16]\nvar H[16, n]\nminimize sum(kl_div(X, W @ H))\nsubject to W >= 0, H >= 0"
TRANSPORT = """data C[m, n]\ndata a[m]\ndata b[n]\nparam eps\nvar G[m, n]
minimize sum(C * G) - eps * sum(entr(G))\nsubject to sum(G, 1) == a, sum(G, 0) == b"""


def precision():
    from sklearn.covariance import graphical_lasso
    from sklearn.datasets import make_sparse_spd_matrix

    truths = {
        "a chain": np.eye(200) + 0.4 * (np.eye(200, k=1) + np.eye(200, k=-1)),
        "a random graph": make_sparse_spd_matrix(200, alpha=0.98, random_state=0),
    }
    for label, truth in truths.items():
        rows = np.random.default_rng(0).normal(size=(600, 200)) @ np.linalg.cholesky(np.linalg.inv(truth)).T
        S = np.corrcoef(rows.T)
        (ours, result), (concave, local) = (
            median_time(lambda: vsmodel.solve(PRECISION + penalty, {"S": S}), 0.5)
            for penalty in ("0.1 * norm1(T - diag(diag(T)))", "mcp(T, 0.1 * (1 - eye(n)), 3)")
        )

        def theirs(count):
            return graphical_lasso(S, 0.1, tol=1e-12, enet_tol=1e-5, max_iter=count)[1]

        def is_accurate(T):
            value = np.sum(S * T) - np.linalg.slogdet(T)[1] + 0.1 * (np.abs(T).sum() - T.trace())
            return value <= result.objective * (1 + 1e-6)

        count = loosest([2, 3, 4, 5, 6, 8, 10, 15, 20], theirs, is_accurate)
        peer = median_time(lambda: theirs(count or 20), 0.5, warm=False)[0]
        note = f"{result.evidence}; the peer {'within' if count else 'never within'} 1e-6"
        yield Row(f"Graphical lasso, 200 variables, {label}", "scikit-learn", ours, peer, "1×", note)
        yield Row("The same with MCP", "its lasso", concave, peer, "near 1×", local.evidence)


def kl_nmf():
    from sklearn.datasets import load_digits
    from sklearn.decomposition import non_negative_factorization

    X, rng = load_digits().data, np.random.default_rng(0)
    W, H = (np.sqrt(X.mean() / 16) * np.abs(rng.normal(size=shape)) for shape in ((len(X), 16), (16, 64)))

    def ours(count):
        return vsmodel.solve(KL_NMF, {"X": X}, init={"W": W, "H": H}, max_iter=count)

    for sweeps in (200, 1000):
        settings = {"init": "custom", "solver": "mu", "beta_loss": 1, "tol": 0, "max_iter": sweeps}
        peer, (left, right, _) = median_time(
            lambda: non_negative_factorization(X, W.copy(), H.copy(), 16, **settings), 0.5, warm=False
        )
        goal = kl_div(X, left @ right).sum()
        count = loosest([10, 15, 20, 30, 40, 60, 100, 300], ours, lambda result: result.objective <= goal)
        note = f"{'' if count else 'not '}as low as the peer after {sweeps} steps, from one start"
        own = median_time(lambda: ours(count or 300), 0.5)[0]
        yield Row("KL-NMF of digits, rank 16", "scikit-learn", own, peer, "1×", note)


def sinkhorn(C, a, b, eps):
    K, u = np.exp(C / -eps), np.ones(len(a))
    while True:
        v = b / (u @ K)
        sums = K @ v
        if np.abs(u * sums / a - 1).max() <= 1e-8:
            return u[:, None] * K * v
        u = a / sums


def transport():
    rng = np.random.default_rng(0)
    sources, sinks, weights = rng.normal(size=(500, 2)), rng.normal(size=(500, 2)) + 2, rng.random(500)
    data = {
        "C": np.sum((sources[:, None] - sinks) ** 2, 2) / 50,
        "a": np.full(500, 1 / 500),
        "b": weights / weights.sum(),
    }
    for eps in (0.05, 0.01, 0.002):
        ours, result = median_time(lambda: vsmodel.solve(TRANSPORT, data, {"eps": eps}), 0.5)
        peer, plan = median_time(lambda: sinkhorn(**data, eps=eps), 0.5)
        note = f"{result.evidence}; the plans differ by {np.abs(result['G'] - plan).sum():.0e} in all"
        yield Row(f"Entropic transport 500 × 500, ε = {eps}", "a Sinkhorn loop", ours, peer, "0.2×", note)
