"""Values against NumPy, and derivatives against finite differences."""

import numpy as np
import pytest

import vsmodel

RNG = np.random.default_rng(0)
DATA = {"A": RNG.standard_normal((5, 3)), "b": RNG.uniform(0.5, 2, 5), "M": RNG.standard_normal((4, 3))}
A, b, M = DATA.values()
HEAD = "data A\ndata b\ndata M\nvar x[3] init 1\nvar c init 1\nvar W[4, 2] init 1\nvar H[2, 3] init 1\n"

OBJECTIVES = {
    "sum_squares(A @ x + c - b)": lambda x, c, W, H: np.sum((A @ x + c - b) ** 2),
    "mean(log(1 + exp(-b * (A @ x))))": lambda x, c, W, H: np.mean(np.log1p(np.exp(-b * (A @ x)))),
    "sum(exp(A @ x) - b * (A @ x)) + 3": lambda x, c, W, H: np.sum(np.exp(A @ x) - b * (A @ x)) + 3,
    "sum_squares(M * (W @ H - M))": lambda x, c, W, H: np.sum((M * (W @ H - M)) ** 2),
    "huber(W @ H @ x - c, 0.3)": lambda x, c, W, H: np.sum(
        np.where(abs(r := W @ H @ x - c) <= 0.3, r**2 / 2, 0.3 * (abs(r) - 0.15))
    ),
    "sum_squares(c * exp(-x[0] * b) + sin(x[1] * b) / x[2])": lambda x, c, W, H: np.sum(
        (c * np.exp(-x[0] * b) + np.sin(x[1] * b) / x[2]) ** 2
    ),
    "log(sum(exp(W))) - sum(log(sigmoid(H)))": lambda x, c, W, H: (
        np.log(np.exp(W).sum()) + np.log1p(np.exp(-H)).sum()
    ),
    "x @ (A.T @ A) @ x + dot(x, x^3)": lambda x, c, W, H: x @ A.T @ A @ x + np.sum(x**4),
    "sum(x * log(x)) + 2^c + sum(x^c)": lambda x, c, W, H: np.sum(x * np.log(x)) + 2**c + np.sum(x**c),
    "sum(sqrt(sum(W^2, 1) + 1)) * c": lambda x, c, W, H: np.sqrt((W**2).sum(1) + 1).sum() * c,
    "sum(tanh(W @ H).T @ cos(W))": lambda x, c, W, H: np.sum(np.tanh(W @ H).T @ np.cos(W)),
    "sum(abs(A @ x)^2.5) + sum(max(0, 1 - A @ x)^2)": lambda x, c, W, H: (
        np.sum(abs(A @ x) ** 2.5) + np.sum(np.maximum(0, 1 - A @ x) ** 2)
    ),
    "norm2(W.T @ W - eye(2))^2 + std(x)^2": lambda x, c, W, H: np.sum((W.T @ W - np.eye(2)) ** 2) + np.var(x),
    "sum_squares([c, x[0] * x[1], 2] - x) + sum(atan(diff(H)))": lambda x, c, W, H: (
        np.sum((np.array([c, x[0] * x[1], 2]) - x) ** 2) + np.arctan(np.diff(H)).sum()
    ),
    "sum_squares(W[:, :1] @ x[None] - M)": lambda x, c, W, H: np.sum((np.outer(W[:, 0], x) - M) ** 2),
}


def problem_of(objective):
    return vsmodel.compile(f"{HEAD}minimize {objective}", DATA)._compiled.problem


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_value_gradient_and_hessian(objective, rng):
    problem = problem_of(objective)
    point, direction = rng.uniform(0.3, 1.2, problem.size), rng.standard_normal(problem.size)

    def reference(at):
        return OBJECTIVES[objective](*problem.split(at))

    assert problem.objective(point) == pytest.approx(reference(point))
    slopes = [(reference(point + h) - reference(point - h)) / 2e-6 for h in 1e-6 * np.eye(problem.size)]
    assert problem.smooth_gradient(point)[1] == pytest.approx(np.array(slopes), rel=1e-5, abs=1e-6)
    product = np.zeros(problem.size)
    for term in problem.smooth:
        term.at(problem.split(point)).add_hessian_product(problem.split(direction), problem.split(product))
    after, before = (problem.smooth_gradient(point + h * direction)[1] for h in (1e-6, -1e-6))
    assert product == pytest.approx((after - before) / 2e-6, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "bound"),
    [
        ("c^2", 2),
        ("softplus(c)", 0.25),
        ("log(1 + c^2)", 2),
        ("sqrt(1 + c^2)", 1),
        ("cos(c)", 1),
        ("huber(c, 2)", 1),
        ("tanh(c)", 4 / 27**0.5),
        ("sigmoid(c)", 1 / 108**0.5),
        ("max(0, c)^2", 2),
        ("exp(c)", np.inf),
        ("c^4", np.inf),
        ("c * log(c)", np.inf),
    ],
)
def test_lipschitz_constants_by_hand(formula, bound):
    problem = problem_of(f"3 * ({formula})")
    assert problem.lipschitz([1], [1], problem.smooth) == pytest.approx(3 * bound)


def test_lipschitz_constant_of_logistic_regression():
    problem = problem_of("sum(softplus(A @ x))")
    assert problem.lipschitz([0], [0], problem.smooth) == pytest.approx(np.linalg.norm(A, 2) ** 2 / 4)
