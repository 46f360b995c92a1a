import numpy as np
import pytest

import vsmodel

RNG = np.random.default_rng(2)
DATA = {"C": RNG.standard_normal((8, 5)), "b": RNG.standard_normal(8)}
C, b = DATA.values()
START = {"x": RNG.standard_normal(5), "y": RNG.standard_normal(5)}
MODEL = """data C
data b
var y[5]
var x[5]
convex f = 0.5 * sum_squares(C @ x - b)
weakly convex g = 0.4 * norm1(y)
smooth H = 2.5 * sum_squares(x - y)
minimize f + g + H
"""
METHODS = ["palm", "ipalm", "gipalm", "nipalm", "pg"]


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def transcription(centre=0.0, lookahead=0.0, after_x=0.0, after_y=0.0, c=18, d=12):
    base_x = old_x = START["x"]
    base_y = old_y = START["y"]
    for _ in range(30):
        v = base_x + centre * (base_x - old_x) - 5 * (base_x + lookahead * (base_x - old_x) - base_y) / c
        x = np.linalg.solve(c * np.eye(5) + C.T @ C, c * v + C.T @ b)
        old_x, base_x = base_x, x + after_x * (x - base_x)
        y = soft(
            base_y + centre * (base_y - old_y) - 5 * (base_y + lookahead * (base_y - old_y) - base_x) / d,
            0.4 / d,
        )
        old_y, base_y = base_y, y + after_y * (y - base_y)
    return x, y


@pytest.mark.parametrize(
    ("method", "options", "inertia"),
    [
        ("palm", {}, {}),
        ("ipalm", {"alpha": 0.3, "beta": 0.1}, {"centre": 0.3, "lookahead": 0.1}),
        ("gipalm", {"alpha": 0.3, "beta": 0.1}, {"after_x": 0.3, "after_y": 0.1}),
        (
            "nipalm",
            {"centre": 0.1, "alpha": 0.3},
            {"centre": 0.1, "lookahead": 0.2, "after_x": 0.3, "after_y": 0.2},
        ),
    ],
)
def test_against_a_transcription(method, options, inertia):
    with pytest.warns(vsmodel.ConvergenceWarning, match="max_iter"):
        result = vsmodel.solve(MODEL, DATA, method=method, init=START, c=18, d=12, max_iter=30, **options)
    np.testing.assert_allclose([result["x"], result["y"]], transcription(**inertia), atol=1e-11)


def test_pg_against_a_transcription():
    x = np.zeros(5)
    for _ in range(7):
        x = soft(x - C.T @ (C @ x - b) / 30, 0.4 / 30)
    text = (
        "data C\ndata b\nvar x[5]\nminimize 0.5 * sum_squares(C @ x - b) + 0.4 * norm1(x)\n"
        "solve with pg(c = 30)"
    )
    with pytest.warns(vsmodel.ConvergenceWarning):
        assert vsmodel.solve(text, DATA, max_iter=7)["x"] == pytest.approx(x)


@pytest.mark.parametrize("method", METHODS)
def test_derived_steps_reach_the_optimality_conditions(method):
    result = vsmodel.solve(MODEL, DATA, method=method)
    x, y = result["x"], result["y"]
    assert result.status == "converged"
    assert C.T @ (C @ x - b) == pytest.approx(5 * (y - x), abs=1e-4) and y == pytest.approx(
        soft(x, 0.08), abs=1e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_three_blocks_with_backtracking(method):
    text = (
        "var U[3, 1]\nvar s[1, 1]\nvar V[1, 2]\nminimize sum_squares(U @ s @ V - [[1, 2], [2, 4], [3, 7]])\n"
    )
    result = vsmodel.solve(text + "subject to U >= 0, s >= 0, V >= 0", method=method)
    assert result.status == "converged"
    assert result.objective == pytest.approx(np.linalg.svd([[1, 2], [2, 4], [3, 7]])[1][1] ** 2)


def test_stop_when_replaces_the_certificate():
    seen = []
    rule = "let gap = x - y\nstop when norm2(gap - prev(gap)) < 1e-3 and norm2(x) > 0"
    result = vsmodel.solve(
        MODEL + rule, DATA, method="palm", callback=lambda state: seen.append(state["x"] - state["y"])
    )
    changes = np.linalg.norm(np.diff(seen, axis=0), axis=1)
    assert result.status == "stopped" and result.iterations == len(seen)
    assert changes[-1] < 1e-3 <= changes[:-1].min()


def test_too_long_a_step_diverges_with_a_finite_point():
    with pytest.warns(vsmodel.ConvergenceWarning) as caught:
        result = vsmodel.solve(MODEL, DATA, method="pg", c=0.1)
    assert result.status == "diverged" and np.isfinite(result["x"]).all()
    assert "may diverge" in str(caught[0].message) and "step" in result.advice


def test_the_callers_method_and_options_win():
    text = MODEL + "solve with vsapg(alpha = 0.01, max_iter = 2)"
    with pytest.warns(vsmodel.ConvergenceWarning):
        runs = [
            vsmodel.solve(text, DATA, **arguments) for arguments in ({}, {"method": "palm"}, {"max_iter": 3})
        ]
    assert [(r.method, r.iterations) for r in runs] == [("vsapg", 2), ("palm", 2), ("vsapg", 3)]
