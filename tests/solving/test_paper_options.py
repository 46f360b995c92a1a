"""`continuation` and `multipliers`: sparse minima, no smoothing bias, exact zeros, in any units."""

import cvxpy as cp
import numpy as np
import pytest

import vsmodel

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")

RNG = np.random.default_rng(4)
C = RNG.standard_normal((30, 80)) / np.sqrt(30)
TRUTH = np.zeros(80)
TRUTH[[3, 17, 40, 66]] = 1.5, -2, 1, -1.2
b = C @ TRUTH + 0.005 * RNG.standard_normal(30)
BOTH = {"method": "vsapg", "continuation": True, "multipliers": True}
STAGED = [BOTH, *({"method": name, "continuation": True} for name in ("palm", "ipalm", "gipalm", "nipalm"))]


def recover(penalty="mcp(y, 0.02 * s, 3)", s=1.0, weight=1.0, **options):
    model = f"""data C
data b
param s = {s}
var x[80]
var y[80]
convex f = {weight / 2} * sum_squares(C @ x - b)
minimize f + {weight} * {penalty} + {weight} * sum_squares(x - y)
"""
    return vsmodel.solve(model, {"C": C, "b": s * b}, **options)


@pytest.mark.parametrize("options", STAGED, ids=lambda options: options["method"])
def test_continuation_finds_least_squares_on_the_true_support(options):
    # MCP does not shrink large entries. Off the support, x is a ridge fit with the coupling's weight.
    ridge = np.diag(2.0 * (TRUTH == 0))
    expected = np.linalg.solve(C.T @ C + ridge, C.T @ b) * (TRUTH != 0)
    result = recover(**options)
    assert result.status == "converged" and np.array_equal(result["y"] != 0, TRUTH != 0)
    assert result["y"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        "scad(y, 0.02, 3.7)",
        "logsum(y, 0.004, 0.1)",
        "mcp(-10 * y, 0.002, 300)",
        "mcp(norms(reshape(y, 80, 1), axis = 1), 0.02, 3)",
    ],
)
@pytest.mark.parametrize("options", STAGED[:2], ids=lambda options: options["method"])
def test_other_penalties(penalty, options):
    result = recover(penalty, **options)
    assert result.status == "converged" and np.array_equal(result["y"] != 0, TRUTH != 0)


@pytest.mark.parametrize("options", STAGED[:2], ids=lambda options: options["method"])
def test_units_change_no_iterate(options):
    usual, scaled = (
        recover(max_iter=150, **options),
        recover(s=1024.0, weight=2.0**-30, max_iter=150, **options),
    )
    assert scaled["y"] / 1024 == pytest.approx(usual["y"], abs=1e-10)


def test_continuation_drops_a_dense_start_and_keeps_an_answer():
    answer = recover(init=dict.fromkeys("xy", np.random.default_rng(0).standard_normal(80)), **BOTH)
    assert np.array_equal(answer["y"] != 0, TRUTH != 0)
    assert recover(init=answer, **BOTH).iterations < 20


def test_continuation_holds_no_factor_at_zero():
    model = "var u[3, 1]\nvar v[1, 2]\nminimize sum_squares(u @ v - [[1, 2], [2, 4], [3, 6]])"
    result = vsmodel.solve(model + " + mcp(u, 0.01, 3) + mcp(v, 0.01, 3)", method="palm", continuation=True)
    assert result.status == "converged" and result.objective == pytest.approx(5 * 3 * 0.01**2 / 2)


def test_the_advice_names_the_options_that_could_help():
    for options, named in [
        ({"method": "vsapg"}, {"continuation", "multipliers"}),
        ({"method": "vsapg", "continuation": True}, {"multipliers"}),
        ({"method": "gipalm"}, {"continuation"}),
        (BOTH, set()),
    ]:
        advice = recover(max_iter=5, **options).advice
        assert {name for name in ("continuation", "multipliers") if f"{name} = true" in advice} == named


X, TARGET, WEIGHTS = RNG.standard_normal((20, 8)), 3 * RNG.standard_normal(20), np.geomspace(0.3, 3, 8)
CONVEX = {
    "10 * norm1(s * w)": lambda w: (10 * cp.norm1(cp.multiply(WEIGHTS, w)), []),
    "10 * norm1(w[[1, 2, 2, 5, 7]])": lambda w: (10 * cp.norm1(w[[1, 2, 2, 5, 7]]), []),
    "8 * norm1(w) + norm1(diff(w))": lambda w: (8 * cp.norm1(w) + cp.norm1(cp.diff(w)), []),
    "0\nsubject to w >= 0, sum(w) == 1": lambda w: (0, [w >= 0, cp.sum(w) == 1]),
}


@pytest.mark.parametrize("continuation", [False, True])
@pytest.mark.parametrize("term", CONVEX)
def test_multipliers_reach_the_minimum_with_its_exact_zeros(term, continuation):
    w = cp.Variable(8)
    penalty, constraints = CONVEX[term](w)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w - TARGET) / 2 + penalty), constraints).solve("CLARABEL")
    model = f"data X\ndata t\ndata s\nvar w[8]\nminimize 0.5 * sum_squares(X @ w - t) + {term}"
    result = vsmodel.solve(
        model, {"X": X, "t": TARGET, "s": WEIGHTS}, **BOTH | {"continuation": continuation}
    )
    assert result.status == "converged" and result["w"] == pytest.approx(w.value, abs=1e-4)
    assert np.array_equal(result["w"] == 0, np.abs(w.value) < 1e-6) and (result["w"] == 0).any()


def test_multipliers_against_a_transcription():
    y, p, mu, D = np.zeros(20), np.zeros(19), 0.4, np.diff(np.eye(20), axis=0)
    for _ in range(25):
        y = y - 1.1 * 0.05 * (y - TARGET + D.T @ np.clip(D @ y / mu + p, -2, 2))
        p = np.clip(D @ y / mu + p, -2, 2)
    model = "data t\nvar y like t\nminimize 0.5 * sum_squares(y - t) + 2 * norm1(diff(y))\n"
    choice = "solve with vsapg(multipliers = true, mu1 = 0.4, tau = 0.05, alpha = 0.1, max_iter = 25)"
    assert vsmodel.solve(model + choice, {"t": TARGET})["y"] == pytest.approx(y)
