"""Inline formulas, and convex functions of convex arguments."""

import cvxpy as cp
import numpy as np
import pytest
from textbook.catalogue import least

import vsmodel

RANDOM = np.random.default_rng(0)
A, b, v = RANDOM.normal(size=(5, 4)), RANDOM.normal(size=5), np.array([0.5, 2.5, -4, -1.2])
NEAR = "data A\ndata b\ndata v\nparam lam = 1\nvar x[4]\nminimize sum_squares(x - v) / 2"

pytestmark = pytest.mark.usefixtures("interpreted")


def compiled(text, **options):
    return vsmodel.compile(NEAR + text, {"A": A, "b": b, "v": v}, **options)


@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("max(abs(x), 2 * abs(x) - 1)", lambda t: np.maximum(abs(t), 2 * abs(t) - 1)),
        ("max(abs(x), x^2)", lambda t: np.maximum(abs(t), t**2)),
        ("min(x^2, 2)", lambda t: np.minimum(t**2, 2)),
        ("max(1 - x, 0) - max(-1 - x, 0)", lambda t: np.clip(1 - t, 0, 2)),
        ("where(x < 0, -0.3 * x, x^2)", lambda t: np.where(t < 0, -0.3 * t, t**2)),
        ("max(abs(x - 1) - abs(v) / 4, 0)", lambda t: np.maximum(abs(t - 1) - abs(v) / 4, 0)),
        ("abs(v) * (1 - exp(-abs(x / 3)))", lambda t: abs(v) * (1 - np.exp(-abs(t / 3)))),
    ],
)
def test_a_formula_is_a_direct_penalty(formula, reference):
    grid = np.linspace(-6, 6, 24001)[:, None]
    costs = (grid - v) ** 2 / 2 + reference(grid)
    result = compiled(f" + sum({formula})").solve()
    assert result["x"] == pytest.approx(grid[costs.argmin(0), 0], abs=1e-3)
    assert result.objective == pytest.approx(costs.min(0).sum(), rel=1e-5)
    assert not result.multipliers


@pytest.mark.parametrize("options", [{"method": "palm"}, {"method": "vsapg"}], ids=str)
def test_a_formula_with_a_role_under_the_named_methods(options):
    solver = compiled(" + f\nconvex f = sum(max(abs(x), 2 * abs(x) - 1))", **options)
    assert solver.solve()["x"] == pytest.approx([0, 1, -2, -0.2], abs=1e-5)
    assert "abs(x)" in solver.explain()


CONVEX = {
    " + max(max(norm1(x) - 3, x[0]), 0)": lambda x: [cp.maximum(cp.norm1(x) - 3, x[0], 0)],
    " + norm(max(A @ x - b, 0))": lambda x: [cp.norm(cp.pos(A @ x - b))],
    " + logsumexp(abs(A @ x))": lambda x: [cp.log_sum_exp(cp.abs(A @ x))],
    " + sum_largest((A @ x - b)^2, 2)": lambda x: [cp.sum_largest(cp.square(A @ x - b), 2)],
    " - log(min(x + 2))": lambda x: [-cp.log(cp.min(x + 2))],
    " + sum(max(A * x, axis = 0))": lambda x: [cp.sum(cp.max(A @ cp.diag(x), axis=0))],
    " + lambda_max(A @ diag(x) @ A.T)": lambda x: [cp.lambda_max(A @ cp.diag(x) @ A.T)],
    " + 9 * norm(x) + logsumexp(abs(x))\nsubject to sum(exp(x)) <= 9": lambda x: [np.log(4) + 9 * cp.norm(x)],
    " + sum(max(abs(x[:2]), max(x[2:]^2 + 1, norm(x))))": lambda x: [
        cp.sum(cp.maximum(cp.abs(x[:2]), x[2:] ** 2 + 1, cp.norm(x)))
    ],
    "\nsubject to sqrt(quad_form(x - 1, A.T @ A) + 1) <= x[0]": lambda x: [
        0,
        cp.norm(cp.hstack([A @ (x - 1), 1])) <= x[0],
    ],
    " + sum(1 / x)\nsubject to x >= 0": lambda x: [cp.sum(cp.inv_pos(x))],
    " + sum((x[1:] - 1)^2 / x[0])\nsubject to x[0] >= 0": lambda x: [cp.quad_over_lin(x[1:] - 1, x[0])],
    " + sum(kl_div(x[:2], x[2:] + 1))": lambda x: [cp.sum(cp.kl_div(x[:2], x[2:] + 1))],
    "\nsubject to abs(A) @ abs(x) <= 2": lambda x: [0, abs(A) @ cp.abs(x) <= 2],
    "\nsubject to norm(x) + abs(x) <= 2": lambda x: [0, cp.norm(x) + cp.abs(x) <= 2],
    "\nsubject to logsumexp(x) + logsumexp(-x) <= 3": lambda x: [
        0,
        cp.log_sum_exp(x) + cp.log_sum_exp(-x) <= 3,
    ],
    "\nsubject to min(A * x, axis = 1) >= -0.5": lambda x: [0, A @ cp.diag(x) >= -0.5],
    "\nsubject to sum(x^-2) <= 9, x >= 0": lambda x: [0, cp.sum(cp.power(x, -2)) <= 9],
    "\nsubject to sum(softplus(x)^2) <= 2": lambda x: [0, cp.sum_squares(cp.logistic(x)) <= 2],
    "\nsubject to sum(sqrt(x)) >= 4": lambda x: [0, cp.sum(cp.sqrt(x)) >= 4],
    "\nsubject to log_det(diag(x) + 0.1) >= 0": lambda x: [0, cp.log_det(cp.diag(x) + 0.1) >= 0],
    "\nsubject to x[:2]^2 / x[2:] <= 1, x[2:] >= 0": lambda x: [0, cp.square(x[:2]) <= x[2:]],
    "\nsubject to rel_entr(x[:2], x[2:]) <= -0.2": lambda x: [0, cp.rel_entr(x[:2], x[2:]) <= -0.2],
}


@pytest.mark.parametrize("text", CONVEX)
def test_convex_compositions(text):
    x, solver = cp.Variable(4), compiled(text)
    term, *constraints = CONVEX[text](x)
    result = solver.solve()
    assert result.objective == pytest.approx(least(cp.sum_squares(x - v) / 2 + term, *constraints), rel=1e-5)
    assert result.evidence == "optimal" and list(result.variables) == ["x"]
    assert "Terms" in solver.explain()


def test_added_bounds_with_mcp_starts_paths_and_vsapg():
    text = " + mcp(x, lam, 3) + 0.1 * norm1(x)^2"
    solver, x = compiled(text), np.array([0, 1.05, -3.15, 0])
    # By hand: the second entry is on the parabola of the MCP, and the third is past it.
    x[[1, 2]] = np.linalg.solve([[1.2 - 1 / 3, -0.2], [-0.2, 1.2]], [1.5, -4])
    others = solver.solve(starts=2), solver.path("lam", [2, 1]).results[-1]
    for result in (solver.solve(), *others, solver.solve(fast=False)):
        assert result["x"] == pytest.approx(x, abs=1e-4)
    with pytest.warns(vsmodel.ConvergenceWarning):
        early = solver.solve(method="vsapg", max_iter=3, init={"x": v})
    size = np.minimum(np.abs(early["x"]), 3)
    written = np.sum((early["x"] - v) ** 2 / 2 + size - size**2 / 6) + 0.1 * np.abs(early["x"]).sum() ** 2
    assert early.objective == pytest.approx(written)


def test_where_with_a_known_condition_is_linear():
    result = compiled(" + sum(where(v > 0, x, 2 * x) + where(v > 0, 1, x))").solve()
    assert result["x"] == pytest.approx(v - [1, 1, 3, 3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (" + abs(norm1(x) - 1)", "must be affine"),
        (" + log(1 + norm1(x))", "is not smooth"),
        (" + sum(max(sin(x[0] * x), 0))", "must be affine"),
        (" + sum(min(A * x, axis = 0))", "minimum maximised"),
        (" + sum(where(x > 0, A[:4] @ x, 0))", "formula of one expression"),
        (" + sum(log(abs(x)))", "the formula `log\\(abs\\(x\\)\\)`"),
        (" + sum(where(v > 0, x - log(v), 0))", "NaN"),
        ("\nsubject to sum(1 / x) <= 1", "convex only where `x` is positive"),
        ("\nsubject to A @ abs(x) <= 1", "both signs"),
        ("\nsubject to exp(-norm(x)) <= 0.1", "bounded from below"),
        ("\nsubject to sum(min(abs(x), x^2)) <= 1", "is not convex"),
        ("\nsubject to x[0]^2 / x[1] <= 1", "divisor"),
        ("\nsubject to abs(x) == 1", "continuous"),
    ],
)
def test_refusals_give_the_reason(text, words):
    with pytest.raises(vsmodel.ModelError, match=words):
        compiled(text)


def test_the_root_of_added_squares_is_a_norm_with_its_kink():
    f = np.random.default_rng(0).standard_normal((6, 5))
    head = "data f\nvar u like f\nlet g = grad(u)\nminimize sum_squares(u - f) + "
    spelt, plain = (
        vsmodel.solve(head + term, {"f": f})
        for term in ("sum(sqrt(g[0]^2 + 4 * g[1]^2))", "sum(norms([g[0], 2 * g[1]], axis = 0))")
    )
    assert spelt.evidence == "optimal"
    assert spelt.objective == pytest.approx(plain.objective, rel=1e-6)
