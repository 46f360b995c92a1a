"""Every spelling that a hint offers compiles, and means what the other tool means."""

import re

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import vsmodel
from vsmodel.analysis.functions import FUNCTIONS
from vsmodel.syntax.other_names import REMARKS, SPELLINGS

RANDOM = np.random.default_rng(0)
POINT = {"a": RANDOM.uniform(0.1, 0.4, 3), "b": RANDOM.uniform(0.5, 0.9, 3), "X": RANDOM.normal(size=(3, 3))}
POINT["X"] = POINT["X"] @ POINT["X"].T
HEAD = "var a[3]\nvar b[3]\nvar X[3, 3]\n"
MATRIX = "normNuc nuclear_norm sigma_max svd svdvals matrix_rank logdet slogdet vec diagonal tr"
ARGUMENTS = {
    **dict.fromkeys(MATRIX.split(), "X"),
    **dict.fromkeys(["power", "pow", "float_power", "pnorm", "sum_smallest", "quad_over_lin"], "a + b, 2"),
    **{"clip": "a + b, 0.8, 1", "scalene": "a - b, 2, 3", "mixed_norm": "X, 2, 1"},
    **{"hstack": "[a, b]", "column_stack": "[a, b]", "identity": "3", "range": "3"},
}
# These give other things besides, or are listed for another of their meanings.
UNLIKE = {"svd", "slogdet", "rfft", "Constant", "total_variation"}


def hint(line):
    with pytest.raises(vsmodel.ModelError) as caught:
        vsmodel.compile(f"{HEAD}{line}\nminimize sum_squares(a)")
    return caught.value.diagnostics[0].hint


def offered(line):
    return re.findall("`([^`]*)`", hint(line))


def value(text):
    model = vsmodel.compile(f"{HEAD}report r = {text}\nminimize sum_squares(a)", method="pg")._compiled.model
    return model.at(list(POINT.values())).reports()["r"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SPELLINGS)
def test_functions_of_other_tools(name):
    assert name not in FUNCTIONS
    arguments = ARGUMENTS.get(name, "a + 0.1, b" if "{1}" in SPELLINGS[name] else "a + 0.1")
    (spelling,) = offered(f"let r = {name}({arguments})")
    assert offered(f"let r = np.{name}({arguments})") == [spelling]
    found = value(spelling)
    assert np.isfinite(found).all()
    module = next((module for module in (np, special, np.linalg, cp) if hasattr(module, name)), None)
    if module and name not in UNLIKE:
        expected = getattr(module, name)(*eval(f"({arguments},)", dict(POINT)))
        assert found == pytest.approx(getattr(expected, "value", expected), rel=1e-5)


@pytest.mark.parametrize("name", REMARKS)
def test_remarks(name):
    assert name not in FUNCTIONS and hint(f"let r = {name}(X)") == REMARKS[name]
    assert all(np.isfinite(value(spelling)).all() for spelling in offered(f"let r = cp.{name}(X)"))


@pytest.mark.parametrize(
    "text",
    [
        *("X.ravel()", "X.T.flatten()", "a.sum()", "(X @ a - b).mean()", "X.sum(axis=0)", "X[0].max()"),
        *("X.dot(a)", "np.dot(X, a)", "X.reshape((9, 1))", "np.linalg.norm(np.exp(a) - b, 1)", "np.pi"),
        *("X.trace()", "a.cumsum()", "np.sum(X, (0, 1))", "a.real", "np.zeros((2, 3))"),
    ],
)
def test_methods_and_prefixes(text):
    (spelling,) = offered(f"let r = {text}")
    assert value(spelling) == pytest.approx(eval(text, {"np": np, **POINT}))


@pytest.mark.parametrize(
    ("line", "spelling"),
    [
        ("subject to X >> 0", "psd(X)"),
        ("subject to a >= 0, X + X.T << eye(3), b >= 0", "psd(eye(3) - (X + X.T))"),
        ("subject to X ⪯ 0", "psd(-X)"),
        ("let r = cp.huber(a, 2)", "2 * huber(a, 2)"),
        ("let r = norm(a - b, 3)", "sum(abs(a - b)^3)^(1 / 3)"),
        ("let r = norm(a, 0)", "l0(a)"),
        ("let r = norm(a, ord = 1)", "norm(a, 1)"),
        ("let r = sum(X, 1, keepdims = true)", "sum(X, 1)[:, None]"),
    ],
)
def test_expressions(line, spelling):
    assert offered(line) == [spelling] and np.isfinite(value(spelling)).all()


@pytest.mark.parametrize("order", ["1", "2", "inf"])
def test_both_readings_of_a_matrix_norm_can_be_minimised(order):
    for spelling in offered(f"let r = norm(X, {order})"):
        text = f"var Z[2, 2]\nminimize {spelling}\nsubject to Z[0, 0] == 2"
        assert vsmodel.solve(text).objective == pytest.approx(2, rel=1e-5)


def test_declarations():
    assert offered("W = cp.Variable((3, 2), nonneg=True)") == ["var W[3, 2]"]
    assert offered("t = cp.Variable()") == ["var t"]
    assert offered("var S[2, 2] PSD") == ["subject to psd(S)"]
    assert offered("s.t. a >= 0") == ["subject to"]


def test_only_likely_functions_are_suggested():
    assert offered("let r = sum_square(a)") == ["sum_squares"] and offered("let r = mpc(a)") == ["mcp"]
    assert offered("let r = cube(a)") == offered("let r = lognorm(a)") == ["vsmodel functions"]
