"""Factorisation, a user's penalty, and whole processes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from imaging import MCP_TV, NOISY
from regression import MCP, paper_instance
from timing import Row, loosest, median_time

import vsmodel

NMF = (
    "data X[m, n]\nvar W[m, 16]\nvar H[16, n]\nminimize 0.5 * sum_squares(W @ H - X)\n"
    "subject to W >= 0, H >= 0"
)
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
