"""Models with direct sets, convex bounds, entropies and determinants, against CVXPY and linear algebra."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import vsmodel

RNG = np.random.default_rng(3)
A, b, c = RNG.standard_normal((12, 6)), RNG.standard_normal(12), RNG.standard_normal(6)
S, G, p = A.T @ A / 12, RNG.uniform(-1, 1, (6, 6)), RNG.uniform(0.1, 1, 6)
DATA = {"A": A, "b": b, "c": c, "S": S, "G": G, "p": p, "n": np.array([0.0, 3, 1, 0, 2, 5])}
x, X = cp.Variable(6), cp.Variable((6, 6))
FIT, NEAR = cp.sum_squares(A @ x - b), cp.sum_squares(X - G)


def solve(objective, constraints="", head="", **options):
    text = f"minimize {objective}\n" + (f"subject to {constraints}" if constraints else "")
    head = head or ("var X[6, 6]" if "X" in text else "var x[6]")
    words = set("".join(letter if letter.isalnum() else " " for letter in text).split())
    data = {name: value for name, value in DATA.items() if name in words}
    model = "".join(f"data {name}\n" for name in data) + f"{head}\n{text}"
    assert str(vsmodel.compile(model, data).explain())
    return vsmodel.solve(model, data, time_limit=30, **options)


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


BOUNDS = {
    "x >= 0, sum(x) == 2": [x >= 0, cp.sum(x) == 2],
    "mean(x) == 0.2, 0.1 <= x <= 0.25": [x >= 0.1, x <= 0.25, cp.sum(x) == 1.2],
    "norm2(x - c) <= x[0] + 1": [cp.norm(x - c) <= x[0] + 1],
    "x @ S @ x <= 0.01": [cp.quad_form(x, S) <= 0.01],
    "(x - c) @ S @ (x - c) <= 3 + x[1]": [cp.quad_form(x - c, S) <= 3 + x[1]],
    "x[0] + sum(max(0, A @ x + 1 - x[0])) / 3 <= 2.5": [x[0] + cp.sum(cp.pos(A @ x + 1 - x[0])) / 3 <= 2.5],
    "sum_largest(A @ x, 3) <= 0.5": [cp.sum_largest(A @ x, 3) <= 0.5],
    "norm1(x) + 2 * sum_squares(x) + norminf(x) <= 0.4": [
        cp.norm1(x) + 2 * cp.sum_squares(x) + cp.norm_inf(x) <= 0.4
    ],
    "abs(x[1:]) <= x[0]": [cp.abs(x[1:]) <= x[0]],
    "x[:3]^2 + abs(x[:3]) <= x[3:]": [x[:3] ** 2 + cp.abs(x[:3]) <= x[3:]],
    "huber(x - c, 0.5) <= 0.3": [cp.sum(cp.huber(x - c, 0.5)) / 2 <= 0.3],
    "min(x) >= x[0] / 2 + 0.1": [cp.min(x) >= x[0] / 2 + 0.1],
    "sum(log(x)) >= -3": [cp.sum(cp.log(x)) >= -3],
    "sum(sqrt(x)) >= 4": [cp.sum(cp.sqrt(x)) >= 4],
    "exp(x) <= 0.9": [cp.exp(x) <= 0.9],
    "log(sum(exp(x))) <= 1 + x[0]": [cp.log_sum_exp(x) <= 1 + x[0]],
    "sum(x^4) <= 0.01": [cp.sum(x**4) <= 0.01],
    "sum(softplus(x)) <= 3.5": [cp.sum(cp.logistic(x)) <= 3.5],
    "sum(entr(x)) >= 2": [cp.sum(cp.entr(x)) >= 2],
}
CONVEX = {("sum_squares(A @ x - b)", text): (FIT, *rows) for text, rows in BOUNDS.items()} | {
    ("dot(c, x)", "sum(x) == 1, x >= 0, x @ S @ x <= 0.3"): (
        c @ x, cp.sum(x) == 1, x >= 0, cp.quad_form(x, S) <= 0.3,
    ),
    ("sum(x)", "norm2(A @ x - b) <= 0.3 * x[0] + 5"): (cp.sum(x), cp.norm(A @ x - b) <= 0.3 * x[0] + 5),
    ("sum_squares(X - G)", "X >= 0, sum(X, 0) == p"): (NEAR, X >= 0, cp.sum(X, 0) == p),
    ("sum_squares(X - G)", "psd(X), sum(X * eye(6), 0) == 1"): (NEAR, X >> 0, X == X.T, cp.diag(X) == 1),
    ("sum(S * X)", "psd(X), sum(X * eye(6)) == 1"): (cp.trace(S @ X), X >> 0, X == X.T, cp.trace(X) == 1),
    ("sum_squares(X - G)", "norms(X, axis = 1) <= X[:, 0] + p"): (NEAR, cp.norm(X, 2, axis=1) <= X[:, 0] + p),
    ("sum_squares(X - G)", "nuclear(X) + norm1(X) <= 5"): (NEAR, cp.normNuc(X) + cp.sum(cp.abs(X)) <= 5),
    ("sum_squares(A @ x - b) + slope(x, 4 * p)", ""): (FIT + cp.dotsort(cp.abs(x), 4 * p),),
    ("sum_squares(x - c) + sum_largest(A @ x, 4)", ""): (cp.sum_squares(x - c) + cp.sum_largest(A @ x, 4),),
    ("dot(c, x) - sum(entr(x))", "sum(x) == 1"): (c @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1),
    ("sum_squares(A @ x - b) + sum(kl_div(x, p))", ""): (FIT + cp.sum(cp.kl_div(x, p)),),
    ("sum(kl_div(n, S @ x)) + 0.1 * sum_squares(x)", ""): (
        cp.sum(cp.kl_div(DATA["n"], S @ x)) + 0.1 * cp.sum_squares(x),
    ),
    ("sum(rel_entr(x[:3], x[3:])) + sum_squares(x - p)", ""): (
        cp.sum(cp.rel_entr(x[:3], x[3:])) + cp.sum_squares(x - p),
    ),
    ("sum(G * X) - 0.1 * sum(entr(X))", "sum(X, 0) == p, sum(X, 1) == p"): (
        cp.sum(cp.multiply(G, X)) - 0.1 * cp.sum(cp.entr(X)), cp.sum(X, 0) == p, cp.sum(X, 1) == p,
    ),
    ("sum(S * X) - log_det(X) + 0.1 * norm1(X)", ""): (
        cp.trace(S @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)), X == X.T,
    ),
}  # fmt: skip


@pytest.mark.parametrize("model", CONVEX, ids=" | ".join)
def test_convex_models_match_cvxpy(model):
    result = solve(*model)
    assert (result.status, result.evidence) == ("converged", "optimal")
    assert result.objective == pytest.approx(least(*CONVEX[model]), rel=3e-6, abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "palm", "vsapg"])
def test_the_simplex_is_exact_and_keeps_its_multiplier(method):
    result = solve("sum_squares(A @ x - b)", "2 * sum(x) == 2, x >= 0", method=method)
    total = 2 * cp.sum(x) == 2
    assert result.objective == pytest.approx(least(FIT, total, x >= 0), rel=1e-6)
    assert result["x"].min() == 0 and result["x"].sum() == pytest.approx(1, abs=1e-14)
    assert result.multipliers["2 * sum(x) == 2"] == pytest.approx(total.dual_value, rel=1e-3)


@pytest.mark.parametrize("sphere", ["norm2(x) == 2", "sum_squares(x) == 4", "4 == dot(x, x)"])
@pytest.mark.parametrize("start", [None, 1, 5])
def test_other_eigenvectors_are_not_taken_for_minima(sphere, start):
    values, vectors = np.linalg.eigh(S)
    result = solve("x @ S @ x", sphere, init=start and {"x": 2 * vectors[:, start]})
    assert (result.evidence, result.objective) == ("local minimum", pytest.approx(4 * values[0]))
    assert np.linalg.norm(result["x"]) == pytest.approx(2, abs=1e-14)


@pytest.mark.parametrize("at_a_saddle", [False, True])
def test_leading_subspace(at_a_saddle):
    values, vectors = np.linalg.eigh(S)
    init = {"Q": vectors[:, [2, 5]]} if at_a_saddle else None
    result = solve("-sum(Q * (S @ Q))", "orthonormal(Q)", "var Q[6, 2]", init=init)
    assert (result.status, result.objective) == ("converged", pytest.approx(-values[-2:].sum()))
    assert result["Q"].T @ result["Q"] == pytest.approx(np.eye(2), abs=1e-14)


def test_sparse_loadings_stay_orthonormal():
    result = solve("0.2 * norm1(Q) - sum(Q * (S @ Q))", "orthonormal(Q)", "var Q[6, 2]")
    assert result.status == "converged" and np.sum(np.abs(result["Q"]) < 1e-6) >= 2
    assert result["Q"].T @ result["Q"] == pytest.approx(np.eye(2), abs=1e-14)


def test_a_sparse_unit_vector_is_the_best_on_its_support():
    result = solve("-x @ S @ x", "l0(x) <= 2, norm2(x) == 1")
    best = {k: np.linalg.eigvalsh(S[np.ix_(k, k)])[-1] for k in itertools.combinations(range(6), 2)}
    assert result.status == "converged"
    assert -result.objective == pytest.approx(best[tuple(np.flatnonzero(result["x"]))])


def test_columns_are_counted_and_normalised_one_by_one():
    result = solve("sum_squares(X - G)", "l0(X, axis = 0) <= 2, norms(X, axis = 0) == 1")
    kept = G * (np.abs(G) >= np.sort(np.abs(G), axis=0)[-2])
    assert result["X"] == pytest.approx(kept / np.linalg.norm(kept, axis=0))


def test_values_at_zero_are_scipys():
    n = DATA["n"]
    text = "data n\ndata p\nvar x\nminimize x^2\nreport e = entr(n)\nreport k = kl_div(n, p)"
    text += "\nreport r = rel_entr(n, n)"
    reports = vsmodel.solve(text, {"n": n, "p": p}).reports
    assert reports["e"] == pytest.approx(special.entr(n)) and not reports["r"].any()
    assert reports["k"] == pytest.approx(special.kl_div(n, p))


def test_cones_that_do_not_meet_are_proved_infeasible():
    assert solve("sum(x)", "norm2(x - c) <= x[0] - 9, x[0] <= 1").evidence == "infeasible"


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("norm2(x) >= x[0]", "`norm2(x)` is convex, and is bounded from below"),
        ("sum(log(x)) <= 1", "`log(x)` is concave"),
        ("x @ G @ x <= 1", "`x @ G @ x` is a quadratic form that is not positive semidefinite"),
        ("mcp(x, 1, 3) <= x[0]", "`mcp(x, 1, 3)` is not convex"),
        ("sin(x) <= x", "`sin(x)` is not among"),
        ("norm1(x) == x[0]", "`norm1(x)` is not affine"),
        ("norm1(x) + norm2(x) <= -1", "no values meet"),
        ("norm2(x) == -1", "infeasible"),
        ("psd(x)", "square matrix"),
        ("orthonormal(reshape(x, 2, 3))", "cannot be orthonormal"),
        ("slope(x, b) <= 1", "one weight for each"),
        ("sum_largest(x, 7) <= 1", "at most the 6 entries"),
        ("sum(kl_div(c, x)) <= 1", "negative numbers"),
    ],
)
def test_refusals_name_the_cause(constraint, words):
    with pytest.raises(vsmodel.ModelError) as refusal:
        solve("sum(x)", constraint)
    assert words in str(refusal.value)
