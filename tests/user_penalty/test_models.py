"""The `penalty` statement in whole models."""

import numpy as np
import pytest

import vsmodel

FIRM = "penalty firm(t, lam, g) = where(abs(t) <= g * lam, lam * abs(t) - t^2 / (2 * g), g * lam^2 / 2)\n"
LOG = "penalty slow(t, lam, e) = lam * log(1 + abs(t) / e)\n"
DATA = {"B": np.random.default_rng(0).normal(size=(5, 4)), "W": np.arange(20.0).reshape(5, 4) % 3 / 4}
FIT = "data B\ndata W\nvar X like B\nminimize 0.5 * sum_squares(X - B) + "


def faults(text):
    with pytest.raises(vsmodel.ModelError) as caught:
        vsmodel.solve(text)
    return caught.value.diagnostics


@pytest.mark.parametrize(
    "term",
    [
        "P(X, 0.5, 4)",
        "P(X, W, 4)",
        "P(X, 0.5, 4)\nsubject to -0.5 <= X <= 1",
        "P(norms(X, axis = 1), 1.5, 4)",
        "P(svals(X), 1.5, 4)",
        "P(diff(X), 0.3, 9)",
        "P(norms(grad(X), axis = 0), 0.3, 20)",
        "P(dct(X), 0.5, 4)",
        "P(X[:2], 0.5, 4) + P(2 * X[2:] - 1, 0.5, 9)",
    ],
)
@pytest.mark.parametrize(("mine", "built_in"), [("firm", "mcp"), ("slow", "logsum")])
def test_agrees_with_the_built_in(term, mine, built_in):
    found, expected = (
        vsmodel.solve(FIRM + LOG + FIT + term.replace("P", name), data=DATA) for name in (mine, built_in)
    )
    assert found.status == "converged"
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    np.testing.assert_allclose(found["X"], expected["X"], atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["auto", "vsapg", "palm", "ipalm", "gipalm", "nipalm", "pg"])
def test_every_method(method):
    text = """
    data b = [0.2, 1, -3]
    var x[3]
    var y[3]
    convex f = 0.5 * sum_squares(x - b)
    weakly convex g = P(y, 1, 2)
    smooth H = sum_squares(x - y)
    minimize f + g + H
    """
    found, expected = (
        vsmodel.solve(LOG + text.replace("P", name), method=method, max_iter=200)
        for name in ("slow", "logsum")
    )
    np.testing.assert_allclose(found["y"], expected["y"], atol=1e-6)


def test_model_constants_earlier_penalties_keywords_and_reports():
    solver = vsmodel.compile(
        """
        param k = 2
        penalty size(λ) = k * abs(λ)
        penalty net(t, lambda) = size(t) / 2 + lambda * t^2 / 2
        var x[3]
        minimize 0.5 * sum_squares(x - [0.5, 3, -5]) + net(x, lambda = 1)
        report cost = net(x, 1)
        report fixed = size([1, -2])
        """
    )
    result = solver.solve()
    np.testing.assert_allclose(result["x"], [0, 1, -2], atol=1e-6)
    assert result.reports == pytest.approx({"cost": 5.5, "fixed": 6})
    np.testing.assert_allclose(solver.solve(params={"k": 4})["x"], [0, 0.5, -1.5], atol=1e-6)


def test_a_jump_works_directly_on_a_variable():
    text = """
    penalty count(t) = where(t == 0, 0, 1)
    var x[3]
    minimize 0.5 * sum_squares(x - [1, 2, -3]) + count(x)
    """
    np.testing.assert_allclose(vsmodel.solve(text)["x"], [0, 2, -3], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("min(abs(t), 1.5)", "concave kink at t = 1.5"),
        ("where(t > 2, 1, 0)", "jumps at t = 2"),
        ("abs(t)^0.5", "without bound at t = 0"),
    ],
)
def test_g_must_be_weakly_convex(formula, reason):
    (found,) = faults(
        f"penalty p(t) = {formula}\nvar x[2]\nweakly convex g = p(x)\nminimize g + sum_squares(x)"
    )
    assert found.line == 3
    assert reason in found.message


@pytest.mark.parametrize(
    ("definition", "line", "words"),
    [
        ("p(t) = log(t)", 3, "undefined"),
        ("p(t) = 1 / (t - 3)^2", 3, "at t = 3"),
        ("p(t) = t / (t - t)", 3, "undefined"),
        ("p(t) = -t^2", 3, "no prox"),
        ("p(t) = t^3", 3, "no prox"),
        ("p(t) = sin(t)", 3, "too complex"),
        ("p(t) = " + "tanh(" * 20 + "t" + ")" * 20, 3, "too complex"),
        ("p(t) = " + " + ".join(["abs(t)"] * 500), 2, "too complex"),
        ("p(t) = t * sum(x)", 2, "depends on an unknown"),
        ("p(t) = t * [1, 2]", 2, "is an array"),
        ("p(t) = t[0]", 2, "about one number"),
        ("p(t) = sum(t)", 2, "not a function of one number"),
        ("p(t) = p(t)", 2, "unknown function"),
        ("p(t) = t * nope", 2, "unknown name"),
        ("p(t) = max(t)", 2, "takes 2"),
        ("p(t) = mcp(t, 1)", 2, "arguments of `mcp`"),
        ("p(t) = where(t < 0, inf, t)", 2, "finite"),
        ('p(t) = t * "import os"', 2, "text in quotes"),
        ("p(t, t) = t", 2, "twice"),
        ("p(t, a = 1) = t", 2, "plain names"),
        ("p(t, a) = t", 3, "missing its argument `a`"),
    ],
)
def test_refusals(definition, line, words):
    (found,) = faults(f"var x[2]\npenalty {definition}\nminimize sum_squares(x) + p(x)")
    assert found.line == line
    assert words in found.message


def test_lifts_refuse_an_uneven_penalty():
    (found,) = faults("penalty p(t) = max(t, -2 * t)\nvar X[2, 2]\nminimize sum_squares(X) + p(svals(X))")
    assert "not an even penalty" in found.message


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("log(1 + (t / c)^2)", lambda t, c: np.log1p((t / c) ** 2)),
        ("c^2 * (1 - exp(-t^2 / c^2))", lambda t, c: c**2 * (1 - np.exp(-(t**2) / c**2))),
        ("sqrt(t^2 + c) + max(t - c, 0)^2", lambda t, c: np.sqrt(t**2 + c) + np.maximum(t - c, 0) ** 2),
    ],
)
def test_a_smooth_formula_takes_a_nonlinear_argument(formula, by_hand):
    b, c = np.array([1.0, 4.0, 9.0]), np.array([1.0, 2.0, 3.0])
    solver = vsmodel.compile(
        f"penalty p(t, c) = {formula}\ndata b\ndata c\nvar x[3] init sqrt(b)\n"
        "smooth H = p(x^2 - b, c)\nminimize H + sum_squares(x - 1) / 10\nreport loss = H",
        {"b": b, "c": c},
    )

    def objective(x):
        return np.sum(by_hand(x**2 - b, c) + (x - 1) ** 2 / 10)

    result = solver.solve()
    x = result["x"]
    assert result.objective == pytest.approx(objective(x))
    assert result["loss"] == pytest.approx(np.sum(by_hand(x**2 - b, c)))
    slopes = [(objective(x + step) - objective(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(slopes, 0, atol=1e-4)
    assert "differentiable" in str(solver.explain())


@pytest.mark.parametrize(
    ("formula", "use", "write_it_out"),
    [
        ("log(1 + t^2)", "smooth H = p(x - 1)", True),
        ("where(abs(t) <= 1, t^2 / 2, abs(t) - 0.5)", "let H = p(x^2 - 1)", True),
        ("log(1 + abs(t))", "let H = p(x^2 - 1)", False),
    ],
)
def test_only_a_formula_without_kinks_is_to_be_written_out(formula, use, write_it_out):
    (found,) = faults(f"penalty p(t) = {formula}\nvar x[2]\n{use}\nminimize H")
    assert found.line == 3 and ("`sum(...)`" in found.hint) == write_it_out
