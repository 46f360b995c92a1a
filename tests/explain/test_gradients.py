"""Printed gradients are evaluated as reports and compared with finite differences of the objective."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import vsmodel

RANDOM = np.random.default_rng(0)
SHAPES = {"x": (4,), "v": (3,), "c": (), "W": (3, 4), "H": (4, 4)}
DATA = {
    name: RANDOM.uniform(-1, 1, shape)
    for name, shape in {"A": (3, 4), "b": 3, "Q": (4, 4), "X": (3, 4)}.items()
}
DATA |= {"S": scipy.sparse.csr_array(DATA["A"]), "L": aslinearoperator(DATA["A"])}
HEAD = "".join(f"data {name}\n" for name in DATA) + "param mu = 3\n"
HEAD += "".join(f"var {name}{list(shape) or ''}\n" for name, shape in SHAPES.items())


def facts(model):
    return (
        vsmodel.compile(HEAD + model, DATA, method="pg" if "norm1" not in model else "auto").explain().facts
    )


def assert_right(objective, lets=""):
    found = facts(f"{lets}\nminimize {objective}")
    reports = {f"d_{name}": text for name, text in found["gradient"].get("H", {}).items()}
    reports |= {"value": objective, "terms": " + ".join(term["text"] for term in found["terms"])}
    model = HEAD + lets + "".join(f"\nlet {name} = {text}" for name, text in found["definitions"].items())
    model += "".join(f"\nreport {name} = {text}" for name, text in reports.items()) + "\nminimize c^2"
    checked = vsmodel.compile(model, DATA, method="pg")._compiled.model
    random = np.random.default_rng(1)
    point = {name: random.uniform(0.2, 1, shape) for name, shape in SHAPES.items()}
    here = checked.at(list(point.values())).reports()
    for name, shape in SHAPES.items():
        step = 1e-6 * random.standard_normal(shape)
        up, down = (
            checked.at(list((point | {name: point[name] + s}).values())).reports() for s in (step, -step)
        )
        printed = here.get(f"d_{name}", np.zeros(shape))
        assert np.shape(printed) == shape
        slope = (up["value"] - down["value"]) / 2e-6
        assert np.sum(printed * step) / 1e-6 == pytest.approx(slope, rel=1e-5, abs=1e-6), reports
    assert here["terms"] == pytest.approx(here["value"]), reports


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("0.5 * sum_squares(A @ x - b) + norm1(x)", {"x": "A.T @ (A @ x - b)"}),
        ("sum_squares(W @ H - X) / 2", {"W": "(W @ H - X) @ H.T", "H": "W.T @ (W @ H - X)"}),
        ("sum(log(1 + exp(-b * (A @ x))))", {"x": "-A.T @ (b * sigmoid(-b * (A @ x)))"}),
        ("mu / 2 * sum_squares(grad(x))", {"x": "mu * adjoint(grad, grad(x))"}),
        ("sum_squares(diff(x, 2))", {"x": "2 * adjoint(diff, diff(x, order = 2), order = 2)"}),
        ("sum_squares(x[1:] - b)", {"x": "2 * scatter(x[1:] - b, x[1:])"}),
    ],
)
def test_familiar_forms(objective, expected):
    assert facts(f"minimize {objective}")["gradient"] == {"H": expected}


@pytest.mark.parametrize(
    "objective",
    [
        "mean((A @ x + c - b)^2) / mu",
        "x @ Q @ x - dot(b, v) + sum(x) + 3 * c",
        "sum_squares(W @ x - v) + sum_squares(v @ W) + sum_squares(W @ A[0])",
        "sum_squares((X > 0) * (W @ H - X)) + sum_squares(W @ Q - X) + sum(exp(A @ H.T))",
        "huber(S @ x - b, mu / 10) + sum_squares(2 * L @ x) + sum_squares(L.T @ v) + sum_squares(L @ H)",
        "sum(log(sum(exp(W), axis = 1))) + sum(tanh(mean(W * x, axis = 0)))",
        "sum(abs(x - 0.5)^3) + sum(max(v - 0.4, 0)^2) - sum(sqrt(x)) + sum(x^-1.5) + sum(x^mu)",
        "sum(b / (1 + c * v^2)) + sum(2^x) + sum(v^c) + sum(atan(v) * cos(v) * sigmoid(v))",
        "sum_squares(dct(reshape(W, 2, 6)) - 1) + sum(sin(idct(x))) + norm2(mu * x)^2",
        "sum(sin(einsum('ir,jr,kr->ijk', W, H, W))) + sum(cos(reshape(W, 2, 3, 2) @ reshape(H, 2, 2, 4)))",
        "sum(sin(reshape(A, 2, 3, 2) @ reshape(H, 2, 2, 4)))",
        "sum(cos(reshape(W, 2, 3, 2) @ reshape(Q, 2, 2, 4)))",
        "trace(Q @ H)^2 + sum(exp(diag(H @ Q)))",
        "sum(Q @ x^2) + sum(exp(c + 0 * x)) - mu * (sum(x^4) - 1e-7 * c^2) + sum(W * reshape(v, 3, 1))",
    ],
)
def test_against_finite_differences(objective):
    assert_right(objective)


def random_vector(random, depth):
    if not depth:
        return random.choice(["x", "(A.T @ v)", "(H @ x)", "sum(W, axis = 0)", "(x - c)", "(b @ W)"])
    forms = ["sin({0})", "({0} * {1})", "({0} - {1})", "(Q @ {0})", "-{0}", "({0} / (2 + {1}^2))", "({0})^2"]
    forms += ["(mu * {0} / 7)", "({0} * mean({1}))", "softplus(A[1] * {0})", "({0} @ H)", "(1 - {0})"]
    return random.choice(forms).format(*(random_vector(random, depth - 1) for _ in range(2)))


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions(seed):
    assert_right(f"sum(tanh({random_vector(np.random.default_rng(seed), 3)} / 9))")


def test_shared_parts_are_printed_once():
    lets = "let r0 = x\n" + "".join(f"let r{k + 1} = sin(r{k}) * (Q @ r{k}) + 1\n" for k in range(11))
    assert len(vsmodel.compile(f"{HEAD}{lets}minimize sum_squares(r11)", DATA, method="pg").explain()) < 5000
    assert_right("sum_squares(r4)", lets)
