"""Runs the reproduction at its smallest size, against the methods written out in NumPy."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "examples" / "paper" / "reproduce.py"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    subprocess.run([sys.executable, SCRIPT, "--size", "smallest", "--out", folder], check=True)
    return folder


def mcp_prox(z, step, lam):
    shrunk = np.sign(z) * np.maximum(np.abs(z) - step * lam, 0) / (1 - step / 3)
    return np.where(np.abs(z) > 3 * lam, z, shrunk)


def transcription(method, m=16, n=64, err=1e-6):
    rng = np.random.default_rng(0)
    C = rng.standard_normal((m, n))
    C /= norm(C, axis=0)
    truth = np.zeros(n)
    truth[rng.choice(n, 2, replace=False)] = rng.standard_normal(2)
    b = C @ truth + np.sqrt(1e-3) * rng.standard_normal(m)
    x = y = rng.standard_normal(n)
    lam = 0.01 * np.abs(C.T @ b).max()

    def fit_prox(z, step):
        return np.linalg.solve(np.eye(n) + step * C.T @ C, z + step * C.T @ b)

    for k in range(1, 5001):
        if method == "PALM":
            x = fit_prox(x - 5 * (x - y) / 18, 1 / 18)
            y = mcp_prox(y - 5 * (y - x) / 18, 1 / 18, lam)
        else:
            mu = 1.5 * k ** (-1 / 3)
            y = y - 1.2 * ((y - mcp_prox(y, mu, lam)) / mu + 5 * (y - x)) / (5 + 1 / mu)
            x = 0.01 * x + 0.99 * fit_prox(y, 1 / 5)
        if norm(x - y) < err * max(norm(x), norm(y)):
            break
    return k, norm(x - truth) / norm(truth)


@pytest.mark.parametrize("method", ["VsaPG", "PALM"])
def test_runs_match_a_transcription(out, method):
    with (out / "runs.csv").open() as file:
        (run,) = (
            r for r in csv.DictReader(file) if (r["method"], r["m"], r["err"]) == (method, "16", "1e-06")
        )
    iterations, error = transcription(method)
    assert int(run["iterations"]) == iterations
    assert float(run["error"]) == pytest.approx(error)
    assert f"| {method} | {iterations}" in (out / "tables.md").read_text(encoding="utf-8")


def test_every_table_and_figure_is_written(out):
    tables = (out / "tables.md").read_text(encoding="utf-8")
    assert tables.count("## Table") == 6
    assert "not run" not in tables
    assert len(list(out.glob("paper_figure*"))) == 4 and (out / "paper_decay.png").exists()


def test_small_runs_may_not_replace_the_docs(tmp_path):
    done = subprocess.run(
        [sys.executable, SCRIPT, "--write-docs"], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 2
    assert "--size docs" in done.stderr
