"""Chains, support vector machines, sparse and sampled factorisations, and matrix completion."""

import subprocess
import sys

import numpy as np
import scipy.sparse as sp
from timing import Row, duration, median_time

import vsmodel

SIGNAL = "data y[n]\nvar x[n]\nminimize 0.5 * sum_squares(x - y)"
TABLE = "data X[m, n]\ndata y[m]\nvar w[n]\nminimize "


def compared(job, model, data, peer_name, peer, objective, target):
    """`peer` returns the unknowns in the model's order."""
    theirs, reference = median_time(peer)
    ours, result = median_time(lambda: vsmodel.solve(model, data))
    excess = objective(*result.variables.values()) / objective(*reference) - 1
    return Row(job, peer_name, ours, theirs, target, f"{result.evidence}; objective {excess:+.0e}")


def chains():
    import cvxpy as cp
    import prox_tv
    from scipy.optimize import isotonic_regression

    rng = np.random.default_rng(1)
    steps = rng.normal(size=500).repeat(2000) + rng.normal(size=1_000_000)
    yield compared(
        "TV of 10⁶ points",
        SIGNAL + " + 20 * norm1(diff(x))",
        {"y": steps},
        "prox_tv",
        lambda: [prox_tv.tv1_1d(steps, 20)],
        lambda x: np.sum((x - steps) ** 2) / 2 + 20 * np.linalg.norm(np.diff(x), 1),
        "0.25×",
    )
    ramp = rng.normal(np.linspace(0, 3, 100_000))
    yield compared(
        "Isotonic regression, 10⁵ points",
        SIGNAL + "\nsubject to diff(x) >= 0",
        {"y": ramp},
        "SciPy",
        lambda: [isotonic_regression(ramp).x],
        lambda x: np.sum((x - ramp) ** 2),
        "0.25×",
    )
    X, w = rng.normal(size=(200, 1000)), cp.Variable(1000)
    y = rng.normal(X @ np.repeat(rng.normal(size=10) * (np.arange(10) % 2), 100))

    def fused(w):
        return cp.sum_squares(X @ w - y) / 2 + 2 * cp.norm1(w) + 50 * cp.norm1(cp.diff(w))

    def conic():
        cp.Problem(cp.Minimize(fused(w))).solve(solver="CLARABEL")
        return [w.value]

    model = TABLE + "0.5 * sum_squares(X @ w - y) + 2 * norm1(w) + 50 * norm1(diff(w))"
    job = "Fused lasso, 200 × 1000"
    yield compared(job, model, {"X": X, "y": y}, "CVXPY", conic, lambda w: fused(w).value, "1.5×")


def svm():
    from sklearn.svm import LinearSVC

    rng = np.random.default_rng(1)
    X = sp.random_array((20_000, 20_000), density=0.002, format="csr", random_state=rng)
    y = np.sign(rng.normal(X @ rng.normal(size=20_000)))
    machine = LinearSVC(loss="hinge", C=0.1, tol=1e-5, fit_intercept=False, max_iter=100_000)
    yield compared(
        "Linear SVM, sparse 20,000 × 20,000",
        TABLE + "0.5 * sum_squares(w) + 0.1 * hinge(y * (X @ w))",
        {"X": X, "y": y},
        "liblinear",
        lambda: machine.fit(X, y).coef_,
        lambda w: np.sum(w**2) / 2 + 0.1 * np.sum(np.clip(1 - y * (X @ w), 0, None)),
        "1×",
    )


def sparse_nmf():
    from sklearn.decomposition import non_negative_factorization

    rng = np.random.default_rng(1)
    topics, words, noise = (
        sp.random_array(shape, density=density, format="csr", random_state=rng)
        for shape, density in (((5000, 10), 0.15), ((10, 8000), 0.01), ((5000, 8000), 0.002))
    )
    X, settings = topics @ words + noise, {"init": "random", "random_state": 0, "tol": 1e-6, "max_iter": 1000}
    yield compared(
        "NMF, sparse 5000 × 8000, rank 10",
        "data X[m, n]\nvar W[m, 10]\nvar H[10, n]\nminimize sum_squares(W @ H - X)\n"
        "subject to W >= 0, H >= 0",
        {"X": X},
        "scikit-learn",
        lambda: non_negative_factorization(X, n_components=10, **settings)[:2],
        lambda W, H: np.sum((W @ H - X) ** 2),
        "1.5×",
    )


def soft_impute(M, known, lam):
    """With momentum, and one subspace iteration for each step."""
    current = ahead = np.zeros(M.shape)
    right = np.random.default_rng(0).normal(size=(12, M.shape[1]))
    while True:
        filled = np.where(known, M, ahead)
        basis = np.linalg.qr(filled @ right.T).Q
        left, values, right = np.linalg.svd(basis.T @ filled, full_matrices=False)
        move = basis @ (left * np.clip(values - lam, 0, None)) @ right - current
        current = current + move
        ahead = current + 0.45 * move
        if np.linalg.norm(move) < 1e-6 * np.linalg.norm(current):
            return [current]


def completion():
    rng = np.random.default_rng(1)
    M = rng.normal(rng.normal(size=(600, 5)) @ rng.normal(size=(5, 500)), 0.3)
    known = rng.random(M.shape) < 0.2
    yield compared(
        "Nuclear-norm completion, 600 × 500",
        "data M\ndata K\nvar X like M\nminimize 0.5 * sum_squares(K * (X - M)) + 10 * nuclear(X)",
        {"M": M, "K": known},
        "NumPy soft-impute",
        lambda: soft_impute(M, known, 10),
        lambda X: np.sum((X - M)[known] ** 2) / 2 + 10 * np.linalg.norm(X, "nuc"),
        "1×",
    )


def ratings():
    """Each size runs in a process of its own, whose peak memory includes the data."""
    for count in 10**6, 10**7:
        yield subprocess.check_output([sys.executable, __file__, str(count)], text=True).strip()


def _fit_ratings(count, side=100_000):
    import resource
    import time

    from vsmodel.solvers.auto.factors.sweeps import SampledFactor

    rng = np.random.default_rng(1)
    i, j = rng.integers(side, size=(2, count))
    r = rng.normal(0, 0.3, count)
    for _ in range(10):
        r += rng.normal(size=side)[i] * rng.normal(size=side)[j] / 3
    model = (
        f"data i\ndata j\ndata r\nvar U[{side}, 10]\nvar V[{side}, 10]\n"
        "minimize sum_squares((U @ V.T)[i, j] - r) + sum_squares(U) + sum_squares(V)"
    )
    # An iteration updates both factors. A callback would add a certificate to each.
    seconds, update = [], SampledFactor.update

    def timed(*arguments):
        began = time.perf_counter()
        update(*arguments)
        seconds.append(time.perf_counter() - began)

    SampledFactor.update = timed
    result = vsmodel.solve(model, {"i": i, "j": j, "r": r}, max_iter=60)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    job = f"{count:,} ratings, 10⁵ × 10⁵, rank 10"
    note = f"one iteration; {result.status} after {result.iterations}; peak {peak / 1e9:.2f} GB"
    print(f"| {job} | | {duration(2 * np.median(seconds))} | | | 2 GB | {note} |")


if __name__ == "__main__":
    _fit_ratings(int(sys.argv[1]))
