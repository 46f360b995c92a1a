"""Differences along a chain are solved by their exact prox, in any spelling."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import vsmodel
from vsmodel.atoms import chains
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.chains import CHAINS

N = 36
RNG = np.random.default_rng(5)
y = np.repeat([0.0, 2.0, -1.5, 0.1], N // 4) + 0.4 * RNG.standard_normal(N)
w, v = RNG.uniform(0.2, 3, N), RNG.uniform(0, 2, N - 1) * (RNG.random(N - 1) < 0.85)
mask, order, A = 1.0 * (RNG.random(N) < 0.7), RNG.permutation(N), RNG.standard_normal((50, N))
D = scipy.sparse.csr_array(np.diff(np.eye(N), axis=0))
DATA = {"y": y, "w": w, "v": v, "mask": mask, "order": order, "A": A, "D": D}
FIT = "sum_squares(x - y)"


def fit(x):
    return cp.sum_squares(x - y)


def tv(x):
    return cp.norm1(cp.diff(x))


def grid(x):
    return cp.reshape(x, (4, 9), order="C")


CONVEX = {
    FIT + " + norm1(diff(x))": lambda x: [fit(x) + tv(x)],
    FIT + " + tv(x)": lambda x: [fit(x) + tv(x)],
    FIT + " + norm1(D @ x)": lambda x: [fit(x) + tv(x)],
    FIT + " + sum(abs(3 * (x[:-1] - x[1:])))": lambda x: [fit(x) + 3 * tv(x)],
    "sum(w * (x - y)^2) + norm1(v * diff(x))": lambda x: [w @ (x - y) ** 2 + v @ cp.abs(cp.diff(x))],
    "sum(w * (x - y)^2) + tv(x) + sum(w^2 * abs(x - 0.1))\nsubject to -1 <= x <= w": lambda x: [
        w @ (x - y) ** 2 + tv(x) + w**2 @ cp.abs(x - 0.1),
        x >= -1,
        x <= w,
    ],
    FIT + " + norm1(diff(x - w))": lambda x: [fit(x) + tv(x - w)],
    FIT + " + pinball(diff(x), 0.9)": lambda x: [fit(x) + tv(x) / 2 + 0.4 * (x[-1] - x[0])],
    FIT + " + norm1(diff(reshape(x, 4, 9), axis = 0))": lambda x: [
        fit(x) + cp.sum(cp.abs(cp.diff(grid(x), axis=0)))
    ],
    FIT + " + norm1(grad(reshape(x, 4, 9), axes = [1]))": lambda x: [
        fit(x) + cp.sum(cp.abs(cp.diff(grid(x), axis=1)))
    ],
    FIT + "\nsubject to x[1:] <= x[:-1], x[3] == 1.5": lambda x: [fit(x), cp.diff(x) <= 0, x[3] == 1.5],
    FIT + "\nsubject to diff(x) >= 0.01, x <= 0.2": lambda x: [fit(x), cp.diff(x) >= 0.01, x <= 0.2],
    FIT + "\nsubject to diff(x[order]) >= 0": lambda x: [fit(x), cp.diff(x[order]) >= 0],
    FIT + " + tv(x) + norm1(x)\nsubject to diff(x[:14]) >= 0, diff(x[13:]) <= 0": lambda x: [
        fit(x) + tv(x) + cp.norm1(x),
        cp.diff(x[:14]) >= 0,
        cp.diff(x[13:]) <= 0,
    ],
    "sum_squares(mask * (x - y)) + tv(x)": lambda x: [mask @ (x - y) ** 2 + tv(x)],
    FIT + " + tv(x) + norm1(x - w)": lambda x: [fit(x) + tv(x) + cp.norm1(x - w)],
    "norm1(w * (x - y)) + norm1(v * diff(x))": lambda x: [w @ cp.abs(x - y) + v @ cp.abs(cp.diff(x))],
    "pinball(y - x, 0.75)\nsubject to diff(x[order]) >= 0.01, x <= 0.5": lambda x: [
        cp.sum(cp.maximum(0.75 * (y - x), 0.25 * (x - y))),
        cp.diff(x[order]) >= 0.01,
        x <= 0.5,
    ],
    "huber(x - y, 0.2) + 0.3 * tv(x) + 0.1 * norm1(x)": lambda x: [
        cp.sum(cp.huber(x - y, 0.2)) / 2 + 0.3 * tv(x) + 0.1 * cp.norm1(x)
    ],
    "sum(exp(x) - 1000 * w * x)\nsubject to diff(x) <= 0": lambda x: [
        cp.sum(cp.exp(x)) - 1000 * w @ x,
        cp.diff(x) <= 0,
    ],
    FIT + "\nsubject to 0 <= diff(x) <= 0.02": lambda x: [fit(x), cp.diff(x) >= 0, cp.diff(x) <= 0.02],
    "sum(w * (x - y)^2)\nsubject to abs(diff(x)) <= v / 4, -0.5 <= x <= w": lambda x: [
        w @ (x - y) ** 2,
        cp.abs(cp.diff(x)) <= v / 4,
        x >= -0.5,
        x <= w,
    ],
    FIT + "\nsubject to -2 * diff(x[order]) <= -0.02, diff(x[order]) <= 0.1, x <= 0.2": lambda x: [
        fit(x),
        cp.diff(x[order]) >= 0.01,
        cp.diff(x[order]) <= 0.1,
        x <= 0.2,
    ],
    "sum_squares(A @ (x - y))\nsubject to abs(diff(x)) <= 0.3": lambda x: [
        cp.sum_squares(A @ (x - y)),
        cp.abs(cp.diff(x)) <= 0.3,
    ],
    "sum(x - w * log(x)) + tv(x)": lambda x: [cp.sum(x) - w @ cp.log(x) + tv(x)],
    "sum_squares(A @ (x - y)) + 9 * tv(x) + 9 * norm1(x)": lambda x: [
        cp.sum_squares(A @ (x - y)) + 9 * tv(x) + 9 * cp.norm1(x)
    ],
}


@pytest.fixture
def only_chains(monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", (CHAINS,))


def solve(objective, head="", **options):
    declared = "".join(f"data {name}\n" for name in DATA)
    return vsmodel.solve(f"{declared}{head}var x[{N}]\nminimize {objective}", DATA, **options)


@pytest.mark.parametrize("objective", CONVEX)
def test_convex_chains_agree_with_cvxpy(objective, only_chains):
    goal, *constraints = CONVEX[objective](cp.Variable(N))
    best = cp.Problem(cp.Minimize(goal), constraints).solve(solver="CLARABEL")
    result = solve(objective)
    assert (result.status, result.evidence) == ("converged", "optimal")
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.iterations == 1 or "A @" in objective or "log" in objective


@pytest.mark.parametrize("penalty", ["norm1", "sum_squares"])
def test_short_unknowns_beside_a_chain_are_solved_for_at_once(penalty, only_chains):
    x, c = cp.Variable(N), cp.Variable(2)
    goal = fit(x + c[0] + c[1] * w - 30) + tv(x) + 0.1 * getattr(cp, penalty)(x) + c[1] ** 2
    model = f"sum_squares(x + c[0] + c[1] * w - 30 - y) + tv(x) + 0.1 * {penalty}(x) + c[1]^2"
    result = solve(model, "var c[2]\n")
    assert (result.evidence, result.iterations) == ("optimal", 1)
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(goal)).solve(solver="CLARABEL"), rel=1e-6)


def test_the_multiplier_balances_the_loss():
    result = solve(FIT + " + 2 * norm1(diff(x))")
    (multiplier,) = result.multipliers.values()
    assert result.iterations == 1
    assert np.allclose(2 * (result["x"] - y) + D.T @ multiplier, 0, atol=1e-12)


@pytest.mark.parametrize("penalty", ["mcp(diff(x), 1.5, 3)", "scad(D @ x, 1, 3.7)", "soft(diff(x))"])
def test_reweighting_ends_where_the_plain_path_stays(penalty, monkeypatch):
    objective, head = f"{FIT} + {penalty}", "penalty soft(t) = 2 * log(1 + abs(t))\n"
    with monkeypatch.context() as patch:
        patch.setattr(schedule, "ENGINES", (CHAINS,))
        result = solve(objective, head)
    plain = solve(objective, head, init=result, fast=False)
    assert result.status == plain.status == "converged"
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)


def test_a_formula_of_two_slopes_needs_one_prox(only_chains):
    result = solve(FIT + " + tilted(diff(x), 0.9)", "penalty tilted(t, q) = max(q * t, (q - 1) * t)\n")
    assert (result.evidence, result.iterations) == ("optimal", 1)
    assert np.allclose(result["x"], solve(FIT + " + pinball(diff(x), 0.9)")["x"], atol=1e-12)


def test_bisection_ends_exactly_on_the_kinks(only_chains):
    x = solve("norm1(w * (x - y)) + 2 * tv(x)\nsubject to x <= 1.7")["x"]
    assert np.abs(x[:, None] - [*y, 1.7]).min(axis=1).max() < 1e-15
    assert np.sum(solve("huber(x - y, 1) + tv(x) + 0.5 * norm1(x)")["x"] == 0) >= N // 4


@pytest.mark.parametrize("sign", [1, -1])
def test_pooling_agrees_with_dynamic_programming(sign, monkeypatch, only_chains):
    objective = f"sum(w * (x - y)^2) + 0.3 * norm1(x)\nsubject to {sign} * diff(x) >= 0, x <= 0.9"
    pooled = solve(objective)
    monkeypatch.setattr(chains.Chained, "_direction", lambda self: 0.0)
    assert np.allclose(solve(objective)["x"], pooled["x"], atol=1e-12)


def test_a_long_order_in_several_calls_is_scipys(rng, monkeypatch):
    monkeypatch.setattr(chains, "ENTRIES_PER_CALL", 7000)
    noisy = np.linspace(0, 1, 20_000) + rng.standard_normal(20_000)
    text = "data y[n]\nvar x[n]\nminimize sum_squares(x - y)\nsubject to x[1:] >= x[:-1]"
    result = vsmodel.solve(text, {"y": noisy})
    assert (result.evidence, result.iterations) == ("optimal", 1)
    assert np.allclose(result["x"], scipy.optimize.isotonic_regression(noisy).x, atol=1e-11)


def test_dynamic_programming_agrees_with_the_taut_string(monkeypatch, only_chains):
    objective = "sum(w * (x - y)^2) + norm1(v * diff(x))"
    taut = solve(objective)
    monkeypatch.setattr(chains, "MOST_READINGS", -N)
    assert np.allclose(solve(objective)["x"], taut["x"], atol=1e-12)


@pytest.mark.parametrize(
    "rest",
    [
        " + norm1(x[1:] + x[:-1])",
        " + norm1(diff(x, 2))",
        " + tv(x) + norm1(x[2:] - x[:-2])",
        " + sum(max(abs(diff(x)), 2 * abs(diff(x)) - 1))",
        " + tv(x) + norm1(x[0] - x[-1])",
        " + tv(x)\nsubject to -0.1 <= diff(x) <= 0.1",
    ],
)
def test_what_is_no_chain_is_left_to_others(rest):
    text = f"data y\ndata w\nvar x[{N}]\nminimize {FIT}{rest}"
    assert "chain prox" not in str(vsmodel.compile(text, {"y": y, "w": w}).explain())
