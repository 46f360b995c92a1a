"""What `converged` promises: each kind of evidence is given only where it is true."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from random_families import FAMILIES, case_for, minimum

import vsmodel
from vsmodel.execution import Watchers
from vsmodel.solvers.certificate.evidence import Examiner
from vsmodel.solvers.certificate.verdict import Finding, verdict

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")


def solve(text, options=None, **data):
    head = "".join(f"data {name}\n" for name in data)
    return vsmodel.solve(head + text.replace("; ", "\n"), data, **(options or {}))


def assert_reaches(result, best, evidence):
    assert (result.status, result.evidence) == ("converged", evidence)
    assert result.objective == pytest.approx(best, rel=2e-6, abs=1e-10) and result.residual <= 1e-6
    if evidence == "optimal":
        assert 0 <= result.gap <= 1e-6 * abs(best) + 1e-10
        assert result.objective - result.gap <= best + 1e-7 * abs(best) + 1e-10
    else:
        assert result.gap is None


# Columns of size 1e7 and more with no intercept: sweeps crawl, or an envelope is far too stiff or soft.
# The last starts at a saddle on a sphere, with one entry near zero.
HARD_SEEDS = 621, 1581, 3231, 3061, 4633


@pytest.mark.parametrize("seed", [*range(6 * len(FAMILIES)), *HARD_SEEDS])
def test_random_families(seed):
    name, case = case_for(seed)
    outcome, why = case.verdict(result := case.solve())
    assert outcome == "right", f"{why}\n{case.text}"
    assert name != "spellings" or result.evidence == "optimal"


def test_a_search_that_ran_out_of_time_is_no_evidence(monkeypatch):
    examine = Examiner.examine

    def late(self, point, certificate, iterations):
        if certificate.residual <= self.run.tol:
            self.run.deadline = 0.0
        return examine(self, point, certificate, iterations)

    monkeypatch.setattr(Examiner, "examine", late)
    _, case = case_for(HARD_SEEDS[1])
    result = case.solve(time_limit=60)
    assert (result.status, result.evidence) == ("time_limit", "none")


@pytest.mark.parametrize("seed", range(1000, 1000 + 2 * len(FAMILIES)))
def test_a_named_method_never_converges_falsely(seed):
    _, case = case_for(seed)
    try:
        result = case.solve(method="vsapg" if seed % 3 else "ipalm", max_iter=300)
    except vsmodel.ModelError as error:
        assert "needs the prox" in str(error)
    else:
        assert case.verdict(result)[0] != "false", case.text


@pytest.mark.parametrize("n", [250, 251, 4000])
@pytest.mark.parametrize("start", ["", " init 0"])
def test_no_size_or_start_ends_at_a_maximum(n, start, rng):
    A = rng.standard_normal((12, n))
    result = solve(f"var x[{n}]{start}; minimize -sum_squares(A @ x); subject to norm2(x) <= 1", A=A)
    assert_reaches(result, -(np.linalg.svd(A)[1][0] ** 2), "local minimum")


@pytest.mark.parametrize(
    ("model", "best"),
    [
        ("var x[900]; minimize sum((x^2 - 4)^2) + sum_squares(x[::3] - 2)", 0),
        ("var x[5]; minimize -sum(x^4); subject to x >= 0, sum(x) == 2", -16),
        ("var x[40]; minimize -sum(exp(x)); subject to norm1(diff(x)) <= 1, x[0] == 0", -1 - 39 * np.e),
        ("var x init 0; minimize x^3 + x^4", -27 / 256),
        ("var x; var y; minimize x * y; subject to x + y == 4, 0 <= x <= 3, y >= 0, y <= 3", 3),
        ("var x init -1.2; var y; minimize 100 * (y - x^2)^2 + (x - 1)^2", 0),
    ],
)
def test_saddles_and_concave_losses_on_bounded_sets(model, best):
    assert_reaches(solve(model), best, "local minimum")


def test_a_sparse_component_is_the_eigenvector_of_its_support(rng):
    A = rng.standard_normal((20, 8))
    result = solve("var x[8]; minimize -sum_squares(A @ x); subject to l0(x) <= 3, norm2(x) <= 1", A=A)
    tops = [-(np.linalg.norm(A[:, kept], 2) ** 2) for kept in map(list, itertools.combinations(range(8), 3))]
    assert result.status == "converged" and np.count_nonzero(result["x"]) == 3
    assert np.min(np.abs(result.objective - np.array(tops))) < 1e-6 * abs(result.objective)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["sum_squares", "norm1"])
@pytest.mark.parametrize("fit", ["X @ w + c", "[X @ w + c][0]"])
def test_an_offset_changes_only_the_intercept(wrap, loss, fit, rng):
    X = np.round(1024 * rng.standard_normal((50, 3))) / 1024
    y = X @ [1, 0, -2] + rng.standard_normal(50)
    text = f"var w[3]; var c; minimize {loss}({fit} - y) + 4 * norm1(w)"
    near, far = (solve(text, X=wrap(X + shift * np.array([1, 0, 1])), y=y) for shift in (0, 2.0**27))
    assert far.evidence == "optimal" and far["w"] == pytest.approx(near["w"], abs=1e-6)
    assert far["c"] == pytest.approx(near["c"] - 2.0**27 * (far["w"][0] + far["w"][2]), rel=1e-9)


def test_a_constant_column_beside_an_intercept_stays_idle(rng):
    X, y = np.c_[rng.standard_normal(30), np.full(30, 2019.3)], rng.standard_normal(30)
    result = solve("var w[2]; var c; minimize norm1(X @ w + c - y) + 1e-9 * norm1(w)", X=X, y=y)
    assert result.objective == pytest.approx(np.abs(X @ result["w"] + result["c"] - y).sum())


def test_the_polish_gives_polynomial_coefficients_their_digits():
    X = np.vander(np.arange(1.0, 25), 7)
    assert solve("var b[7]; minimize sum_squares(X @ b - y)", X=X, y=X @ np.arange(1.0, 8))[
        "b"
    ] == pytest.approx(np.arange(1.0, 8), rel=1e-5)


def test_a_heavy_trend_penalty_has_a_true_gap(rng):
    y, x = np.cumsum(rng.standard_normal(1500)) / 50, cp.Variable(1500)
    result = solve("var x like y; minimize sum_squares(x - y) + 8000 * norm1(diff(x, 2))", y=y)
    best = minimum(cp.sum_squares(x - y) + 8000 * cp.norm1(cp.diff(x, 2)))
    assert (
        result.evidence == "optimal" and result.gap <= 1e-6 * best and result.objective <= best * (1 + 2e-6)
    )


def test_the_polish_restores_exact_zeros_and_bounds(rng):
    A, b = rng.standard_normal((15, 30)), rng.standard_normal(15)
    result = solve("var x[30]; minimize norm1(x); subject to A @ x == b, x <= 0.3", A=A, b=b)
    rows = np.c_[A, -A]
    peer = scipy.optimize.linprog(np.ones(60), A_eq=rows, b_eq=b, bounds=[(0, 0.3)] * 30 + [(0, None)] * 30)
    x = peer.x[:30] - peer.x[30:]
    assert np.array_equal(result["x"] == 0, x == 0) and np.array_equal(result["x"] == 0.3, x == 0.3)
    assert result["x"] == pytest.approx(x, abs=1e-8)


def test_a_covariance_that_rounding_made_indefinite(rng):
    F = rng.standard_normal((4, 30))
    S, w = np.round(F.T @ F, 6), cp.Variable(30)
    assert np.linalg.eigvalsh(S)[0] < 0
    result = solve(
        "var w[30]; minimize w @ S @ w + w[0]; subject to w >= 0.01, sum(w[::2]) == 1, w <= 0.1", S=S
    )
    best = minimum(cp.sum_squares(F @ w) + w[0], [w >= 0.01, cp.sum(w[::2]) == 1, w <= 0.1])
    assert result.status == "converged" and result.objective == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("penalty", ["1e9 * sum(max(0, x - 50))", "1e9 * hinge(A @ x + 500)"])
def test_a_penalty_that_is_idle_hides_nothing(penalty, rng):
    text = f"var x[10] init 1; minimize sum_squares(A @ x - 1) + {penalty}; subject to sum(x) <= 99"
    assert solve(text, {"max_iter": 0}, A=rng.standard_normal((30, 10))).status == "max_iter"


@pytest.mark.parametrize("term", ["sqrt(x)^2", "exp(log(x))", "(x^0.25)^4"])
def test_cancelling_a_root_keeps_its_domain(term):
    assert solve(f"var x init 1; minimize (x + 2)^2 + {term}", {"max_iter": 200})["x"] >= 0


@pytest.mark.parametrize(
    ("limits", "best"),
    [
        ("x <= 0.3, x - 0.1 >= 0.2", 0.49),
        ("x <= 0, x >= 0.1 + 0.2 - 0.3", 1),
        ("[1, 1] * x <= 0, [2, 3] * x >= [0.1 + 0.2 - 0.3, 0]", 1),
    ],
)
def test_rounding_in_a_limit_is_zero(limits, best):
    assert_reaches(solve(f"var x; minimize (x - 1)^2; subject to {limits}"), best, "optimal")


def test_limits_in_tiny_units_are_kept():
    result = solve("var x[2]; minimize sum(1e20 * x); subject to [[1, 0], [1, 1]] @ x >= [1e-20, 3e-20]")
    assert_reaches(result, 3, "optimal")


T = np.linspace(1, 9, 25)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        ("var b[2] init [1e-13, 4]; minimize sum_squares(b[0] * exp(b[1] * t) - y)", 2 * np.exp(T / 2)),
        (
            "var a init 1; var k init 60; minimize sum_squares(a * (1 - exp(-k * t)) - y)",
            5 - 5 * np.exp(-T / 3),
        ),
        (
            "var a init 1; var b init 12; var c init 1; minimize sum_squares(a / (1 + exp(b - c * t)) - y)",
            70 / (1 + np.exp(3 - T / 2)),
        ),
        (
            "var a[2] init [3, -1]; var k[2] init 1; "
            "minimize sum_squares(a[0] * exp(-k[0] * t) + a[1] * exp(-k[1] * t) - y); subject to k >= 0",
            np.exp(-T / 4) + 3 * np.exp(-T),
        ),
    ],
    ids=["tiny entry", "plateau", "growth", "merged rates"],
)
def test_curves_are_fitted_from_poor_starts(model, y):
    result = solve(model, t=T, y=y)
    assert result.evidence == "local minimum" and result.objective < 1e-16 * y @ y


def test_a_peak_far_from_the_data_is_no_minimum():
    result = solve(
        "var m init 900; minimize sum_squares(exp(-(t - m)^2) - y)", t=T, y=np.exp(-((T - 5) ** 2))
    )
    assert result.status != "converged" and "plateau" in result.advice


@pytest.mark.parametrize(
    ("model", "status", "evidence"),
    [
        ("minimize sum(cos(x)) + mcp(x, 1, 3); subject to sum(x) >= 4, x <= 1", "stalled", "infeasible"),
        ("minimize sum(exp(x)); subject to norm2(x) <= 1, x[0] + x[1] >= 2", "stalled", "infeasible"),
        ("minimize x[0]; subject to x[1] + x[2] >= 1, 2 * x[1] + 2 * x[2] <= 1", "stalled", "infeasible"),
        ("minimize (x[0] - x[1])^2 - x[0]", "diverged", "unbounded"),
        ("minimize x[0] * x[0] - x[2]; subject to x[0] + x[1] == 1", "diverged", "unbounded"),
        ("minimize -sum_squares(x); subject to x[0] == 2 * x[1]", "diverged", "unbounded"),
        ("minimize -sum(log(x))", "diverged", "none"),
        ("minimize 1e-24 * sum_squares(x) - x[0]", "converged", "optimal"),
        ("minimize -sum(x); subject to x >= 0, x[0] + 2 * x[1] + x[2] <= 1e15", "converged", "optimal"),
    ],
)
def test_rays_are_claimed_only_where_they_are_proved(model, status, evidence):
    result = solve("var x[3]; " + model)
    assert (result.status, result.evidence) == (status, evidence) and np.isfinite(result.objective)


@pytest.mark.parametrize("rest", ["", " + mcp(w, 0.01, 3)", "; solve with palm(max_iter = 200)"])
def test_separable_classes_do_not_need_more_time(rest, rng):
    X = rng.standard_normal((40, 2))
    result = solve(
        f"var w[2]; minimize mean(softplus(-y * (X @ w))){rest}", X=X + np.sign(X), y=np.sign(X[:, 0])
    )
    assert result.status != "converged" and "separable" in result.advice and "Raise" not in result.advice


def test_a_bounded_set_is_never_called_unbounded():
    result = solve(
        "var x[3] init 1e-3; minimize -sum_squares(x); subject to abs(x) <= 1e9",
        {"method": "palm", "max_iter": 12},
    )
    assert result.status == "max_iter" and "unbounded" not in result.advice


@pytest.mark.parametrize("iterations", [3, 10, 25])
def test_a_run_that_is_cut_short_returns_a_feasible_point(iterations, rng):
    K, f = rng.standard_normal((30, 9)), rng.random(30)
    text = "var k[9]; var u[30]; minimize sum_squares(K @ k * u - f) + 0.1 * sum_squares(u)"
    result = solve(
        text + "; subject to dot(ones(9), k) == 1, k[:4] >= 0, k[0] <= k[1]",
        {"max_iter": iterations},
        K=K,
        f=f,
    )
    k, u = result["k"], result["u"]
    assert abs(k.sum() - 1) < 1e-8 * np.abs(k).sum() and k[:4].min() >= 0 and k[0] <= k[1] + 1e-8
    assert result.objective == pytest.approx(np.sum((K @ k * u - f) ** 2) + 0.1 * u @ u)


@pytest.mark.parametrize("argument", ["dct(x)", "3 * dct(x - 0.7)", "x / 3 - 0.1"])
def test_a_report_counts_the_zeros_of_the_objective(argument, rng):
    text = f"var x like v; minimize sum_squares(x - v); subject to l0({argument}) <= 7"
    assert solve(f"{text}; report k = l0({argument})", v=rng.random((9, 8)))["k"] == 7


def test_a_report_counts_the_jumps_of_a_composite_term(rng):
    y = np.repeat([0.0, 4, 1], 20) + 0.01 * rng.standard_normal(60)
    result = solve(
        "var x like y; minimize sum_squares(x - y) + norm1(diff(x, 2)); report k = l0(diff(x, 2))", y=y
    )
    assert result["k"] == np.sum(np.abs(np.diff(result["x"], 2)) > 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        "var u like f\nminimize sum_squares(u - f) + mcp(grad(u), 0.1, 10)",
        "var x[70]\nminimize sum_squares(f[:30] @ x - 1) + mcp(x, 0.1, 3)",
        "var W[70, 2]\nvar H[2, 70]\nminimize sum_squares(W @ H - f)\nsubject to W >= 0, H >= 0",
    ],
)
def test_drawing_progress_does_not_change_the_answer(model, rng):
    instance, shown = vsmodel.compile("data f\n" + model, {"f": rng.random((70, 70))})._instance, []
    quiet, drawn = (
        instance.run(None, None, watchers, {"max_iter": 600})[0]
        for watchers in (Watchers(), Watchers(progress=lambda *row: shown.append(row)))
    )
    assert shown and quiet.iterations == drawn.iterations
    assert all(np.array_equal(quiet[name], drawn[name]) for name in quiet.variables)


@pytest.mark.parametrize(
    ("finding", "can_go_on", "status"),
    [
        (Finding(), True, None),
        (Finding("stationary"), False, "converged"),
        (Finding("infeasible"), True, "stalled"),
        (Finding(at_saddle=True), True, None),
        (Finding(at_saddle=True), False, "stalled"),
        (Finding(recedes=True), True, "diverged"),
    ],
)
def test_verdict(finding, can_go_on, status):
    assert verdict(finding, can_go_on) == status


@pytest.mark.parametrize("size", [2000, 50_000])
def test_one_falling_direction_is_found_without_a_factorisation(size, monkeypatch):
    monkeypatch.setattr("vsmodel.problem.problem.Problem.affords", lambda problem, work: False)
    text = f"var x[{size}]\nminimize sum_squares(x[1:] - 1) + (x[0]^2 - 1)^2 + sum(x[1:]^4)"
    result = vsmodel.solve(text, init={"x": np.zeros(size)}, tol=1e-9)
    assert abs(result["x"][0]) == pytest.approx(1, abs=1e-4)


def test_a_factorisation_pays_for_no_test_that_costs_far_more_than_its_sweeps(rng, monkeypatch):
    monkeypatch.setattr("vsmodel.solvers.certificate.evidence.newton_test", lambda *rest: pytest.fail())
    left, right = (rng.random((n, 3)) * (rng.random((n, 3)) < 0.4) for n in (400, 500))
    noise = 0.05 * rng.random((400, 500))
    text = (
        "data X[m, n]\nvar W[m, 3]\nvar H[3, n]\nminimize sum_squares(W @ H - X)\nsubject to W >= 0, H >= 0"
    )
    result = vsmodel.solve(text, {"X": left @ right.T + noise})
    assert (result.status, result.evidence) == ("converged", "stationary")
    assert result.objective < np.sum(noise**2)
