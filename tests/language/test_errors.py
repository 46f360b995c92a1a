import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import vsmodel
from vsmodel.analysis.functions import FUNCTIONS

X = "var x[2]\n"


def diagnostics_of(text, **arguments):
    with pytest.raises(vsmodel.ModelError) as caught:
        vsmodel.compile(text, **arguments)
    return caught.value.diagnostics


def test_an_error_shows_file_place_excerpt_and_hint(tmp_path):
    path = tmp_path / "m.vsm"
    path.write_text("param weight = 1\nvar x[2]\nminimize 2 + wieght * norm1(x)\n")
    with pytest.raises(vsmodel.ModelError) as caught:
        vsmodel.compile(path)
    assert str(caught.value).splitlines() == [
        f"{path}:3:14: error: unknown name `wieght`",
        "  3 | minimize 2 + wieght * norm1(x)",
        "    |              ^^^^^^",
        "  hint: did you mean `weight`?",
    ]


def test_independent_errors_come_together_and_consequences_stay_silent():
    found = diagnostics_of("data A[m, n]\nvar x[n]\nparam p = q\nvar y\nminimize sum(A @ x) + p + foo(y) + z")
    assert [(d.line, d.column) for d in found] == [(1, 1), (3, 11), (5, 27), (5, 36)]


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        (X + "minimize 2x", 11, "operator is missing"),
        (X + "maximise sum(x)", 1, "maximize"),
        (X + "minimize sum(x])", 15, "does not match"),
        (X + "minimize sum(x')", 15, "A.T"),
        (X + "minimize norm_inf(x)", 10, "norminf"),
        (X + "minimize mcp(x, 1)", 10, "missing its argument `gamma`"),
        (X + "minimize mcp(x, 1, gama = 3)", 10, "did you mean `gamma`"),
        (X + "minimize mcp(x, x, 3)", 10, "must be a constant"),
        (X + "minimize mcp(x, -1, 3)", 10, "negative"),
        (X + "minimize mcp(x, [1, 2, 3], 3)", 10, "shape"),
        (X + "minimize sum(x[2])", 14, "out of bounds"),
        (X + "minimize 1 + sin(norm1(x))", 18, "not smooth"),
        (X + "minimize sum(x) + sum(sign(x[0] * x))", 23, "cannot be optimised"),
        (X + "minimize hinge(norms(x))", 10, "not an even penalty"),
        (X + "minimize sum_squares(x) - norm1(x)", 27, "negative"),
        (X + "minimize sum(x * inf)", 14, "infinite"),
        (X + "convex f = sum(x^2) + sum(x^3)", 27, "cannot be proved convex"),
        (X + "convex f = x @ [[1, 3], [3, 1]] @ x", 12, "cannot be proved convex"),
        (X + "weakly convex g = -sum(x^4)", 24, "weakly convex"),
        (X + "weakly convex g = lhalf(x)", 19, "not weakly convex"),
        (X + "var x", 5, "already declared on line 1"),
        (X + "param p = sum(x)", 1, "depends on an unknown"),
        (X + "var y[2] init [1, 2, 3]", 15, "shape (3,)"),
        (X + "var y[2.5]", 7, "whole number"),
        (X + "let a = b\nlet b = 1", 9, "before it is declared"),
        (X + "subject to x > 0", 12, "`>=`"),
        (X + "subject to norm2(x) >= 1", 12, "not proved convex"),
        (X + "subject to norm1(x) == 1", 12, "outside the language"),
        (X + "subject to x[0] * x[1] <= 1", 12, "not positive semidefinite"),
        (X + "subject to norm1(x) <= -1", 12, "infeasible"),
        (X + "report r = prev(x)", 12, "stop when"),
        (X + "stop when x < 1", 11, "scalar"),
        (X + "solve with plam\nminimize sum(x)", 12, "did you mean `palm`"),
        (X + "solve with vsapg(beta = 2)\nminimize sum(x)", 18, "at most 1"),
        (X + "minimize norm1(diff(x))\nsolve with palm", 10, "auto"),
        (X + "minimize nuclear(x)", 10, "matrix"),
        ("var Y[2, 2]\nminimize dot([2, 1], svals(Y))", 22, "must not decrease"),
    ],
)
def test_second_line_is_refused(text, column, words):
    first = next(d for d in diagnostics_of(text) if "no `minimize`" not in d.message)
    assert (first.line, first.column) == (2, column)
    assert words in f"{first.message} {first.hint}"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"data": {"A": [[1, np.nan], [1, 1]]}}, "`A` is NaN at index [0, 1]"),
        ({"data": {"A": [[1, 1], [np.inf, 1]]}}, "`A` is infinite at index [1, 0]"),
        ({"data": {"A": np.eye(3)}}, "declared as 2"),
        ({"data": {"A": LinearOperator((2, 2), lambda v: 2 * v, lambda v: v)}}, "dot test"),
        ({"data": {"A": LinearOperator((2, 2), lambda v: v)}}, "rmatvec"),
        ({"data": {"a": np.eye(2)}}, "did you mean `A`"),
        ({"data": {"A": np.eye(2), "lam": 1}}, "params="),
        ({"data": {"A": np.eye(2)}, "params": {"lam": "big"}}, "lam"),
        ({"data": {"A": np.eye(2)}, "tol": "small"}, "`tol` must be"),
        ({"data": {"A": np.eye(2)}, "alpha": 0.1}, "it belongs to vsapg"),
    ],
)
def test_bad_arguments(arguments, words):
    text = "data A[2, 2]\nparam lam = 1\nvar x[2]\nminimize sum_squares(A.T @ x) + lam * norm1(x)"
    assert words in "\n".join(map(str, diagnostics_of(text, **arguments)))


@pytest.mark.parametrize(
    "text",
    [
        "var x[10^12]",
        "var x[10^4, 10^4]",
        "param p = 9^9^9",
        "data A = zeros(10^6, 10^6)",
        "data v = ones(10^6)\ndata A = v[:, None] @ v[None]",
        "param p = " + "(" * 10_000 + "1" + ")" * 10_000,
        "param p = " + "-" * 10_000 + "pi",
        "var x\nlet a0 = x\n" + "".join(f"let a{k + 1} = a{k} + a{k}\n" for k in range(200)),
        "var x\nlet a0 = x\n" + "".join(f"let a{k + 1} = sin(a{k})\n" for k in range(2000)),
        "data a0 = 1\n" + "".join(f"data a{k + 1} = [a{k}, a{k}]\n" for k in range(200)),
        "#" * 3_000_000,
    ],
    ids=range(11),
)
def test_limits(text):
    message = diagnostics_of(text + "\nvar z\nminimize z^2")[0].message
    assert "limit" in message or "too large" in message


def test_a_long_or_deep_model_below_the_limits_solves():
    terms = " + ".join(f"(x[{k % 10}] - {k})^2" for k in range(1000))
    assert vsmodel.solve(f"var x[10]\nminimize {terms}")["x"] == pytest.approx(495 + np.arange(10))
    assert vsmodel.solve("var x\nminimize " + "(1 + " * 95 + "(x - 2)^2" + ")" * 95)["x"] == pytest.approx(2)


LEAVES = st.sampled_from(
    ["x", "Y", "c", "v", "A", "0", "1", "2", "-1", "0.5", "1e300", "inf", '"zero"', "[]", "[1, 2]"]
)
SUBSCRIPTS = st.sampled_from(["0", "-1", "1:", "::0", ":, 0", "None", "[0, 0]", "v > 1", "9", "...", "0.5"])
SIGNS = st.sampled_from(["+", "-", "*", "/", "^", "@", "<=", "==", "and"])
KEYWORDS = st.sampled_from(["", "", "", "axis = ", "groups = ", "axes = "])


def grow(inner):
    arguments = st.lists(st.builds(str.__add__, KEYWORDS, inner), max_size=3).map(", ".join)
    return st.one_of(
        st.builds("({} {} {})".format, inner, SIGNS, inner),
        st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), arguments),
        st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), inner),
        st.builds("{}[{}]".format, inner, SUBSCRIPTS),
        st.builds("[{}, {}].T".format, inner, inner),
    )


EXPRESSIONS = st.recursive(LEAVES, grow, max_leaves=6)
FORMS = [
    *(
        "minimize sum({})",
        "minimize c^2\nsubject to {} <= 1",
        "minimize c^2\nreport r = {}",
        "data d[k] = {}",
    ),
    *(
        "convex f = sum({})\nminimize f",
        "var z[2] init {}",
        "var z[{}]",
        "minimize c^2\nstop when sum({}) < 1",
    ),
]
HEAD = "data v = [1, 2]\ndata A = [[1, 2], [0, 4]]\nvar x[2]\nvar Y[2, 2]\nvar c\n"


def solves_or_is_refused(text, method="auto"):
    try:
        return vsmodel.solve(text, method=method, max_iter=5).status in vsmodel.result.EXIT_CODES
    except vsmodel.ModelError as error:
        return bool(error.diagnostics and str(error))


@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(FORMS), EXPRESSIONS, st.sampled_from(["auto", "auto", "vsapg", "palm"]))
def test_only_model_errors_escape_the_checker(form, expression, method):
    assert solves_or_is_refused(HEAD + form.format(expression), method)


WORDS = [
    *"()[],:=+-*^@#\"'\n .",
    "var ",
    "x",
    "minimize ",
    "1",
    "subject to ",
    "penalty ",
    "≤",
    "\x00",
    "solve with ",
]


@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(st.one_of(st.text(max_size=40), st.lists(st.sampled_from(WORDS), max_size=25).map("".join)))
def test_only_model_errors_escape_the_parser(text):
    assert solves_or_is_refused(text)
