"""Explicit Hessians of smooth terms, and the recognition of quadratic ones."""

import numpy as np
import pytest

import vsmodel
from vsmodel.solvers.protocol import Iterate
from vsmodel.solvers.steps.hessian import NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian


def problem_of(objective, n=4):
    rng = np.random.default_rng(0)
    text = f"data A\nvar x[{n}]\nvar W[{n}, 2]\nminimize {objective} + sum_squares(W) + sum_squares(x)"
    return vsmodel.compile(text, {"A": rng.standard_normal((n, n))})._compiled.problem


@pytest.mark.parametrize("n", [4, 90])
@pytest.mark.parametrize(
    "objective",
    [
        "dot(x, A @ x)",
        "sum_squares(W @ W.T - A)",
        "sum(log(sum(exp(A @ W / 9), 1)))",
        "log(sum(exp(x * x)))^2 + sum(log(sum(exp(W), 0)) * W[0])",
        "sum(log(cumsum(exp(W), 0)) * x[:, None])",
        "sum(sin(x * W[:, 0]) * cos(W[:, 1]))",
        "(sum_squares(x) - 1)^2",
    ],
)
def test_the_hessian_matches_finite_differences(objective, n, rng):
    problem = problem_of(objective, n)
    x, direction = rng.standard_normal((2, problem.size))
    after, before = (problem.smooth_gradient(x + h * direction)[1] for h in (1e-6, -1e-6))
    wanted = pytest.approx((after - before) / 2e-6, abs=1e-6 * np.abs(after).max())
    system = NewtonSystem(Lagrangian(problem, Iterate(x, []), warm=False), convexify=False)
    assert system.matrix @ direction == wanted and system.product(direction) == wanted


@pytest.mark.parametrize("level", [-2000, 2000])
def test_the_log_of_a_sum_of_exponentials_does_not_overflow(level):
    result = vsmodel.solve(f"var x[4]\nminimize log(sum(exp(x + {level}))) + sum_squares(x)")
    assert result["x"] == pytest.approx(np.full(4, -1 / 8))
    assert result.objective == pytest.approx(level + np.log(4) - 1 / 16)


@pytest.mark.parametrize(
    ("objective", "is_convex"),
    [
        ("dot(A @ x, A @ x - 1)", True),
        ("x @ (A.T @ A) @ x", True),
        ("sum(W * (A @ A.T @ W))", True),
        ("2 * dot(x, W[:, 0])", True),
        ("2.1 * dot(x, W[:, 0])", False),
        ("-sum_squares(x) / 2", True),
        ("-1.01 * sum_squares(x)", False),
        ("sum(x * x * x)", False),
    ],
)
def test_quadratic_terms_are_judged_by_their_sum(objective, is_convex):
    assert problem_of(objective).is_convex == is_convex


@pytest.mark.parametrize(
    "square", ["sum((x - v) * (x - v))", "dot(x - v, v * (x - v) / v)", "(x - v) @ (x - v)"]
)
def test_a_product_of_equal_factors_is_one_prox(square):
    solver = vsmodel.compile(f"data v\nvar x like v\nminimize {square} + l0(x)", {"v": [0.5, 2.0, -3.0]})
    assert "one prox" in str(solver.explain()) and solver.solve()["x"] == pytest.approx([0, 2, -3])
