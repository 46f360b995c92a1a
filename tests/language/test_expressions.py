"""Syntax, constants and the spellings that people use."""

import numpy as np
import pytest
import scipy.sparse

import vsmodel

X = np.array([[1.0, -2.0, 0.0], [4.0, 0.5, -6.0]])


def value_of(expression, **data):
    declarations = "".join(f"data {name}\n" for name in data)
    return vsmodel.solve(f"{declarations}var unknown\nminimize unknown^2\nreport r = {expression}", data)["r"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1 * 4", 2),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("1_000 + .5 + 2. + 1e-1", 1002.6),
        ("true + false + pi", 1 + np.pi),
        ("X.T[::-1, 0]", [0, -2, 1]),
        ("X[-1, [0, 2]]", [4, -6]),
        ("X[X > 0]", [1, 4, 0.5]),
        ("X[..., None][0, 1]", [-2]),
        ("sum(X, 0) + mean(X, axis = 1)[0]", X.sum(0) - 1 / 3),
        ("std(X, 1)", X.std(1)),
        ("[max(X), min(X), norminf(X), norm1(X), l0(X), rank(X)]", [4, -6, 6, 13.5, 5, 2]),
        ("max(X, 0) + min(X, axis = 0)", np.maximum(X, 0) + X.min(0)),
        ("where(X > 0 and not X == 4, log(X), -1)", [[0, -1, -1], [-1, np.log(0.5), -1]]),
        ("norms(X, groups = [[7, 7, 2], [2, 2, 2]])", [52.25**0.5, 5**0.5]),
        ("nuclear(X)", np.linalg.norm(X, "nuc")),
        ("tv([[0, 3], [4, 3]])", 6),
        ("reshape(X, -1, 2) @ [1, 1]", [-1, 4, -5.5]),
        ("randn(2, 2, seed = 3)", np.random.default_rng(3).standard_normal((2, 2))),
        ("rand(3)", np.random.default_rng(0).random(3)),
        ("gaussian_kernel(3, 1)[1, 1]", 1 / (1 + 2 * np.exp(-0.5)) ** 2),
        ("[snr([3, 4.5], [3, 4]), psnr([0.1, 0.1], [0, 0])]", [20, 20]),
        ("idct(dct(X))", X),
    ],
)
def test_constants(expression, expected):
    assert value_of(expression, X=X) == pytest.approx(np.array(expected, float), abs=1e-12)


@pytest.mark.parametrize(
    "expression",
    [
        *(
            "X.T @ [1, 2]",
            "[1, 2] @ X",
            "sum(X, 0)",
            "mean(X)",
            "std(X, 0)",
            "norms(X, axis = 1)",
            "norminf(X)",
        ),
        *(
            "norm1(X)",
            "norm2(X)",
            "(X / [1, 2, 4]) @ ones(3)",
            "X[:, 1:]",
            "X[1]",
            "X[0, 1]",
            "X - 1",
            "X @ X.T",
        ),
        *("max(X, axis = 0)", "min(X)", "-X + X * X", "X[:, [2, 0]]"),
    ],
)
def test_sparse_data_acts_like_dense(expression):
    assert value_of(expression, X=scipy.sparse.coo_matrix(X)) == pytest.approx(value_of(expression, X=X))


def test_a_power_law_through_the_origin():
    text = "data t = [0, 1, 2, 4]\nvar a init 1\nvar p init 1\nminimize sum_squares(a * t^p - 3 * t^1.5)"
    assert list(vsmodel.solve(text).variables.values()) == pytest.approx([3, 1.5])


def test_a_constant_column_has_no_spread():
    assert value_of("std(0.1 * ones(3, 1), 0)") == 0


def test_gaps_pass_through_known_and_fill():
    gappy = np.array([[1, np.nan], [3, 4]])
    assert value_of("known(G) + fill(G.T, 9)", G=gappy) == pytest.approx(np.array([[2, 3], [10, 5]]))
    assert value_of("G[:, 0]", G=gappy) == pytest.approx([1, 3])


@pytest.mark.parametrize(
    "text",
    [
        "var x\nminimize (x - 3)^2 +\n  2 * abs(x)",
        "var x\nminimize\n\n  # why not\n  (x - 3)^2\n  + 2 * abs(x)  # a penalty",
        "\ufeffvar x\r\nminimize\t(x − 3)^2 + 2 × abs(x)\r\nsubject to\r\n x ≤ 9,\r\n x ≥ −1",
        "param lambda = 2\ndata data = 3\nvar x\nminimize (x - data)^2 + lambda * abs(x)",
        "param µ = 2\nvar x\nlet diff = x - 3\nminimize diff^2 + μ * abs(x)",
        "minimize r^2 + 2 * abs(x)\nvar x\nlet r = x - 3",
    ],
)
def test_layouts(text):
    assert vsmodel.solve(text)["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("sum(abs(x))", "norm1(x)"),
        ("[1, 1, 1] @ sqrt(x^2)", "norm1(x)"),
        ("3 * mean(max(x, -x))", "norm1(x)"),
        ("norm2(x)^2", "sum_squares(x)"),
        ("sum(abs(x)^2)", "x @ x"),
        ("sqrt(sum(x^2))", "norm2(x)"),
        ("sum(max(0, 1 - x))", "hinge(x)"),
        ("-sum(min(x - 1, 0))", "hinge(x)"),
        ("max(abs(x))", "norminf(x)"),
        ("sum(min(abs(x), 1))", "capped_l1(x, 1)"),
        ("sum(sqrt(abs(x)))", "lhalf(x)"),
        ("norm1(x[:1]) + norm1(x[1:])", "norm1(x)"),
        ("norm1(2 * x) / 2", "norm1(x)"),
    ],
)
def test_spellings(spelling, plain):
    first, second = (
        vsmodel.solve(f"var x[3]\nminimize sum_squares(x - [3, -0.2, 0.9]) + {t}") for t in (spelling, plain)
    )
    assert first.status == "converged"
    assert first["x"] == pytest.approx(second["x"], abs=1e-5) and first.objective == pytest.approx(
        second.objective
    )


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ("norm2(x) <= 1", [0.6, -0.8]),
        ("2 * sum_squares(x) + 1 <= 3", [0.6, -0.8]),
        ("3 >= norm1(x)", [1, -2]),
        ("sum([1, 2] * abs(x)) <= 1", [1, 0]),
        ("abs(x - 1) <= 1", [2, 0]),
        ("norminf(x) <= 2", [2, -2]),
        ("max(x) <= 1, min(x) >= -1", [1, -1]),
        ("[0, -inf] <= x <= [1, inf]", [1, -4]),
        ("x[0] == x[1]", [-0.5, -0.5]),
        ("x[1] == 7", [3, 7]),
        ("l0(x) <= 1, x >= 0", [3, 0]),
        ("rank(reshape(x, 1, 2)) <= 0", [0, 0]),
    ],
)
def test_constraints_project_as_by_hand(constraint, expected):
    result = vsmodel.solve(f"var x[2]\nminimize sum_squares(x - [3, -4])\nsubject to {constraint}")
    assert result.status == "converged" and result["x"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "declaration",
    [
        "convex f = sum(softplus(x)) + norm1(diff(x)) + huber(x, 1) - sum(x)",
        "convex f = log(sum(exp(x))) + sum(x * log(x)) - sum(log(x)) + sum(x^4)",
        "convex f = x @ [[2, 1], [1, 2]] @ x + sqrt(sum_squares(x) + 1)",
        "weakly convex f = mcp(x, 1, 3) + sum(log(1 + x^2)) + sum(cos(x))",
        "smooth f = sum(sin(x[0] * x)) + norm2(x)^2",
    ],
)
def test_roles_that_hold_are_proved(declaration):
    solver = vsmodel.compile(f"var x[2] init 1\n{declaration}\nminimize f")
    assert solver._compiled.problem.is_convex == declaration.startswith("convex")
