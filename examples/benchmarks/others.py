"""Factorisation, single vsapg iterations, a user's penalty, and whole processes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
from imaging import CLEAN, MCP_TV, NOISE, NOISY, gradient, gradient_adjoint
from regression import MCP, paper_instance
from timing import Row, loosest, median_time

import vsmodel

NMF = (
    "data X[m, n]\nvar W[m, 16]\nvar H[16, n]\nminimize 0.5 * sum_squares(W @ H - X)\n"
    "subject to W >= 0, H >= 0"
)
RECOVERY = """data C[m, n]
data b[m]
param lam
var x[n]
var y[n]
convex f = 0.5 * sum_squares(C @ x - b)
weakly convex g = mcp(y, lam, 3)
smooth H = 2.5 * sum_squares(x - y)
minimize f + g + H"""
SPLIT_DENOISING = """data b
var x like b
var y[2, 512, 512]
convex f = 0.5 * sum_squares(x - b)
weakly convex g = mcp(y, 0.01, 3)
smooth H = 0.5 * sum_squares(y - grad(x))
minimize f + g + H"""
PAPER = {"method": "vsapg", "alpha": 0.2, "beta": 0.99, "sigma": 0.2, "mu1": 1.5, "L22": 5}
FIRM = "penalty firm(t, lam, g) = where(abs(t) <= g * lam, lam * abs(t) - t^2 / (2 * g), g * lam^2 / 2)\n"
SKGLM_SCRIPT = """import numpy as np, skglm
C, b = np.asfortranarray(np.load("C.npy")), np.load("b.npy")
lam = 0.01 * abs(C.T @ b).max()
skglm.MCPRegression(lam / 128, 3 * 128, tol=1e-6 / 128, fit_intercept=False).fit(C, b)"""


def nmf():
    from sklearn.datasets import load_digits
    from sklearn.decomposition import non_negative_factorization

    X, times = load_digits().data, []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        W, H = (
            np.sqrt(X.mean() / 16) * np.abs(rng.standard_normal(shape)) for shape in ((len(X), 16), (16, 64))
        )

        def ours(count, W=W, H=H):
            result = vsmodel.solve(NMF, {"X": X}, init={"W": W, "H": H}, max_iter=count)
            return result["W"], result["H"]

        def theirs(count, W=W, H=H):
            return non_negative_factorization(
                X, W.copy(), H.copy(), 16, init="custom", tol=0, max_iter=count
            )[:2]

        def error(factors):
            return np.sum((factors[0] @ factors[1] - X) ** 2)

        goal = 1.02 * min(error(ours(1000)), error(theirs(1000)))
        ladder = np.unique(np.geomspace(5, 1000, 50).astype(int)).tolist()
        counts = [loosest(ladder, run, lambda factors: error(factors) <= goal) for run in (ours, theirs)]
        # A side that never gets there is charged its 1000 iterations.
        times.append(
            [
                median_time(lambda: run(n or 1000), 0.3)[0]
                for run, n in zip((ours, theirs), counts, strict=True)
            ]
            + [n is None for n in counts]
        )
    ours_time, their_time = np.median(times, axis=0)[:2]
    missed = np.sum(times, axis=0)[2:].astype(int)
    note = f"median of 5 starts; never within 2%: ours {missed[0]}, theirs {missed[1]}"
    yield Row("NMF of digits, rank 16, within 2%", "scikit-learn", ours_time, their_time, "1×", note)


def transcribed_vsapg(x, y, count, lam, y_gradient, x_gradient, prox_f):
    for k in range(1, count + 1):
        mu, size = 1.5 * k ** (-1 / 3), np.abs(y)
        shrunk = np.where(size <= 3 * lam, np.sign(y) * np.maximum(size - mu * lam, 0) / (1 - mu / 3), y)
        stepped = y - ((y - shrunk) / mu + y_gradient(x, y)) / (5 + 1 / mu)
        y = stepped + 0.2 * (stepped - y)
        x = 0.01 * x + 0.99 * prox_f(x - 0.2 * x_gradient(x, y))
    return x


def recovery_iteration(m, n, count):
    C, b = paper_instance(m, n)
    lam = 0.01 * np.abs(C.T @ b).max()

    def by_hand():
        factor, pull = scipy.linalg.cho_factor(np.eye(m) + 0.2 * C @ C.T), 0.2 * C.T @ b

        def prox_f(v):
            v = v + pull
            return v - 0.2 * (C.T @ scipy.linalg.cho_solve(factor, C @ v, check_finite=False))

        return transcribed_vsapg(
            np.zeros(n), np.zeros(n), count, lam, lambda x, y: 5 * (y - x), lambda x, y: 5 * (x - y), prox_f
        )

    def ours():
        return vsmodel.solve(RECOVERY, {"C": C, "b": b}, {"lam": lam}, max_iter=count, **PAPER)["x"]

    return _per_iteration(f"sparse recovery {m} × {n}", ours, by_hand, count)


def _per_iteration(label, ours, by_hand, count):
    (our_time, x), (their_time, z) = median_time(ours), median_time(by_hand)
    assert np.allclose(x, z, atol=1e-8)
    return Row(
        f"One vsapg iteration, {label}",
        "NumPy",
        our_time / count,
        their_time / count,
        "1×",
        f"{count} iterations, set-up included",
    )


def vsapg():
    yield recovery_iteration(128, 512, 5000)
    yield recovery_iteration(1500, 3000, 500)
    b = CLEAN + 0.01 * NOISE
    steps = (
        (lambda x, y: y - gradient(x)),
        (lambda x, y: gradient_adjoint(gradient(x) - y)),
        (lambda v: (v + 0.2 * b) / 1.2),
    )
    yield _per_iteration(
        "denoising 512²",
        lambda: vsmodel.solve(SPLIT_DENOISING, {"b": b}, max_iter=200, **PAPER)["x"],
        lambda: transcribed_vsapg(0 * b, 0 * gradient(b), 200, 0.01, *steps),
        200,
    )


def penalty():
    C, b = paper_instance(1000, 2000)
    jobs = {
        "regression 1000 × 2000": (MCP, {"C": C, "b": b}, {"lam": 0.04 * np.abs(C.T @ b).max()}),
        "denoising 512²": (MCP_TV, {"b": NOISY, "K": 1}, {}),
    }
    for label, (text, *inputs) in jobs.items():
        own, built_in = (
            median_time(lambda: vsmodel.solve(model, *inputs))
            for model in (FIRM + text.replace("mcp(", "firm("), text)
        )
        assert np.isclose(own[1].objective, built_in[1].objective)
        yield Row(f"MCP as a `penalty`, {label}", "built-in `mcp`", own[0], built_in[0], "0.33×")


def process():
    with tempfile.TemporaryDirectory() as name:
        folder, (C, b) = Path(name), paper_instance(128, 512)
        np.save(folder / "C.npy", C)
        np.save(folder / "b.npy", b)
        (folder / "mcp.vsm").write_text(MCP.replace("param lam", "param lam = 0.01 * norminf(C.T @ b)"))

        def run(*arguments, cache=folder):
            environment = os.environ | {"VSMODEL_CACHE_DIR": str(cache)}
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )

        solve = "-m", "vsmodel", "solve", "mcp.vsm", "--data", "C=C.npy", "--data", "b=b.npy"
        theirs = median_time(lambda: run("-c", SKGLM_SCRIPT), warm=False)[0]
        yield Row(
            "Whole process, MCP 128 × 512",
            "a skglm script",
            median_time(lambda: run(*solve))[0],
            theirs,
            "10×",
        )
        cold = median_time(lambda: run(*solve, cache=tempfile.mkdtemp(dir=folder)))[0]
        yield Row("The same, empty kernel cache", "a skglm script", cold, theirs, "4×")
