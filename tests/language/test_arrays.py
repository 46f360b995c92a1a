"""NumPy's array functions and norms, on constants and on unknowns."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.special

import vsmodel

RNG = np.random.default_rng(0)
VALUES = {"A": RNG.standard_normal((3, 4)), "B": RNG.standard_normal((2, 3, 4)), "v": RNG.standard_normal(3)}
NUMPY = {**vars(np), "norm": np.linalg.norm, "logsumexp": scipy.special.logsumexp, **VALUES}
LINEAR = [
    "trace(A)",
    "diag(A)",
    "diag(v)",
    "outer(v, [1, 2])",
    "cumsum(A)",
    "cumsum(B, axis = -2)",
    "transpose(A)",
    "transpose(B, [2, 0, 1])",
    "transpose(B, [0, 2, 1])",
    "stack([A, 2 * A], axis = 1)",
    "stack([v, ones(3)], axis = -1)",
    "concatenate([v, [7], A[0]])",
    "concatenate([A, v[:, None], ones([3, 2])], axis = 1)",
]
OTHERS = [
    "outer(v, A)",
    "logsumexp(1000 + A, axis = 0)",
    "logsumexp(B)",
    "norm(A)",
    "norm(v, 1)",
    "norm(v, inf)",
    'norm(A, "fro")',
    'norm(A, "nuc")',
    "norm(A, 1, axis = 0)",
    "norm(A, 2, axis = 1)",
    "norm(A, inf, axis = 1)",
]


def model(of_unknowns, lines):
    """The names stand for data, or for unknowns that are drawn to that data."""
    if not of_unknowns:
        return "data A\ndata B\ndata v\nvar t\nminimize t^2\n" + lines, VALUES
    head = "".join(f"data {name}0\nvar {name} like {name}0\n" for name in VALUES)
    fit = " + ".join(f"sum_squares({name} - {name}0)" for name in VALUES)
    return f"{head}minimize {fit}{lines}", {f"{name}0": value for name, value in VALUES.items()}


@pytest.mark.parametrize("of_unknowns", [False, True])
@pytest.mark.parametrize("text", LINEAR + OTHERS)
def test_values_are_numpys(text, of_unknowns):
    found = vsmodel.solve(*model(of_unknowns, f"\nreport r = {text}"))["r"]
    wanted = eval(text, NUMPY)
    assert np.shape(found) == np.shape(wanted) and found == pytest.approx(wanted)


@pytest.mark.parametrize("text", LINEAR)
def test_a_linear_map_is_optimised_through(text):
    edges = np.cumsum([0, *(value.size for value in VALUES.values())])

    def image(x):
        parts = {
            n: x[a:b].reshape(VALUES[n].shape) for n, a, b in zip(VALUES, edges, edges[1:], strict=False)
        }
        return np.ravel(eval(text, NUMPY | parts))

    offset, x = image(np.zeros(edges[-1])), cp.Variable(edges[-1])
    matrix = np.array([image(unit) - offset for unit in np.eye(edges[-1])]).T
    centre = np.concatenate([value.ravel() for value in VALUES.values()])
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - centre) + cp.norm1(matrix @ x + offset - 0.1))).solve()
    solver = vsmodel.compile(*model(True, f" + norm1({text} - 0.1)"))
    result = solver.solve()
    assert result.evidence == "optimal" and result.objective == pytest.approx(best, rel=1e-5)
    assert re.search("norm1|abs", str(solver.explain()))


@pytest.mark.parametrize("noise", [10, 0.1])
def test_cox_regression(noise, rng):
    X, event, w = rng.standard_normal((30, 3)), rng.random(30) < 0.7, cp.Variable(3)
    X = X[np.argsort(X[:, 0] + noise * rng.standard_normal(30))]
    risks = sum(cp.log_sum_exp(X[: i + 1] @ w) - X[i] @ w for i in np.flatnonzero(event))
    best = cp.Problem(cp.Minimize(risks + cp.norm1(w))).solve()
    text = "let s = X @ w\nminimize sum(event * (log(cumsum(exp(s))) - s)) + norm1(w)"
    result = vsmodel.solve("data X\ndata event\nvar w[3]\n" + text, {"X": X, "event": event})
    assert result.evidence == "optimal" and result.objective == pytest.approx(best, rel=1e-6)


def test_a_quadratic_form_pairs_by_name():
    P = pd.DataFrame([[2.0, 1.0], [1.0, 5.0]], ["a", "b"], ["a", "b"])
    text = "data P\ndata x\nvar t\nminimize t^2\nreport r = quad_form(x, P)"
    assert vsmodel.solve(text, {"P": P, "x": pd.Series({"b": 1.0, "a": 3.0})})["r"] == 2 * 9 + 2 * 3 + 5


def test_folds_divide_joined_columns(rng):
    X, y = rng.standard_normal((30, 2)), rng.standard_normal(30)
    head = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[4]\nminimize lam * norm1(w) + "
    paths = [
        vsmodel.compile(head + f"sum_squares({design} @ w - y)", {"X": data, "y": y}).path(
            "lam", [3, 1], folds=3
        )
        for design, data in (("concatenate([X, X^2], axis = 1)", X), ("X", np.c_[X, X**2]))
    ]
    assert paths[0].scores == pytest.approx(paths[1].scores)
    fit = paths[0].best
    assert fit.predict({"X": X[:3]}) == pytest.approx(np.c_[X, X**2][:3] @ fit["w"])


def test_a_joined_intercept_predicts(rng):
    X, y = rng.standard_normal((30, 2)), rng.standard_normal(30)
    design = "concatenate([ones(m, 1), X - mean(X, 0)], axis = 1)"
    text = f"var w[2]\nvar c\nminimize sum_squares({design} @ concatenate([[c], w]) - y)"
    fit = vsmodel.solve("data X[m, n]\ndata y[m]\n" + text, {"X": X, "y": y})
    assert fit.predict({"X": X[:3]}) == pytest.approx((X[:3] - X.mean(0)) @ fit["w"] + fit["c"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("norm(A, 2)", "fro"),
        ("norm(v, 3)", "must be 1, 2"),
        ('norm(v, "nuc")', "need a matrix"),
        ("trace(v)", "needs a matrix"),
        ("diag(B)", "vector or a matrix"),
        ("transpose(B, [0, 1])", "each axis"),
        ("concatenate(A)", "takes a list"),
        ("concatenate([A, v])", "cannot join"),
        ("concatenate([v, 1])", "not scalars"),
        ("concatenate([v, v], [0, 1])", "must be one number"),
        ("stack([A, v])", "differ"),
        ("quad_form(v, A)", "square matrix"),
        ("A.ravel()", "reshape(A, -1)"),
    ],
)
def test_mistakes_are_named(text, words):
    with pytest.raises(vsmodel.ModelError, match=re.escape(words)):
        vsmodel.compile(*model(True, f"\nreport r = {text}"))
