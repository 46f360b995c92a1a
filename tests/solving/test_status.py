"""A status can be trusted: units do not matter, and a run that fails says why."""

import numpy as np
import pytest
from random_models import RandomModel

import vsmodel

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")

RNG = np.random.default_rng(4)
A, b = RNG.standard_normal((25, 6)), RNG.standard_normal(25)
TERMS = [
    ("sum_squares((A @ x - b) / s)", "3 * norm1(k * x / s)", ""),
    ("norm1((A @ x - b) / s)", "sum_squares(k * x / s)", "subject to x >= 0"),
    ("huber((A @ x - b) / s, 0.3)", "norm1(diff(k * x)) / s", ""),
    ("norm2(A @ x - b) / s", "norminf(k * x) / s", "subject to sum(k * x) == s"),
]


def solve_in_units(terms, objective=1.0, data=1.0, columns=1.0, reverse=False):
    first, second = terms[1::-1] if reverse else terms[:2]
    text = (
        f"data A\ndata b\ndata k\nparam s\nparam o\nvar x[6]\nminimize o * ({first} + {second})\n{terms[2]}"
    )
    k = columns * np.ones(6)
    result = vsmodel.solve(text, {"A": A * k, "b": b * data, "k": k}, {"s": data, "o": objective})
    assert result.status == "converged"
    return result["x"] * k / data


@pytest.mark.parametrize("terms", TERMS, ids=lambda terms: terms[0])
@pytest.mark.parametrize(
    "change",
    [
        *({"objective": factor} for factor in (1e-12, 1e12)),
        *({"data": factor} for factor in (1e-9, 1e9)),
        {"columns": np.array([1e6, 1, 1e-6, 1, 1e3, 1])},
        {"reverse": True},
    ],
    ids=str,
)
def test_units_and_order_do_not_change_the_answer(terms, change):
    assert solve_in_units(terms, **change) == pytest.approx(solve_in_units(terms), abs=2e-5)


@pytest.mark.parametrize("method", ["auto", "pg", "ipalm", "vsapg"])
@pytest.mark.parametrize("seed", range(100, 125))
def test_converged_survives_an_independent_check(method, seed):
    model = RandomModel(seed, spread=2)
    try:
        result = vsmodel.solve(
            model.text, model.data, method=method, max_iter=25 if method == "auto" else 300
        )
    except vsmodel.ModelError as error:
        assert "needs the prox" in str(error)
    else:
        assert result.advice if result.status != "converged" else model.disagreement(result) is None


@pytest.mark.parametrize("method", ["auto", "pg"])
@pytest.mark.parametrize("penalty", ["", "+ 1e-30 * norm1(x)"])
@pytest.mark.parametrize(
    "matrix",
    [
        np.array([[1, 1], [1, 1 + 1e-7], [0, 0]]),
        np.vander(np.linspace(0, 1, 40), 13),
        np.vander(np.linspace(100, 101, 30), 4),
    ],
    ids=["collinear", "polynomial", "offset"],
)
def test_ill_conditioned_least_squares_is_right_or_says_not(method, penalty, matrix):
    target = np.random.default_rng(0).standard_normal(len(matrix))
    text = f"data A[m, n]\ndata b\nvar x[n]\nminimize sum_squares(A @ x - b) {penalty}"
    result = vsmodel.solve(text, {"A": matrix, "b": target}, method=method, max_iter=2000)
    basis = np.linalg.qr(matrix)[0]
    best = np.sum((target - basis @ (basis.T @ target)) ** 2)
    assert result.status != "converged" or result.objective == pytest.approx(best, rel=1e-5)
    assert method != "auto" or result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "word"),
    [
        ("minimize sum(x)", "unbounded"),
        ("minimize (x[0] - x[1])^2 - x[0]", "unbounded"),
        ("minimize norm1(x) - 2 * x[0]\nsubject to x[0] - x[1] <= 1e9 * x[1]", "unbounded"),
        ("minimize -sum_squares(x - 1)", "unbounded"),
        ("minimize -sum(log(x))", "unbounded"),
        ("minimize sum(exp(-x))", "infinity"),
        ("minimize sum(softplus([[1, 2], [2, 1]] @ x))", "infinity"),
        ("minimize norm1(x)\nsubject to x >= 0, sum(x) == -1", "infeasible"),
        ("minimize sum(x)\nsubject to norm2(x) <= 1, x[0] + x[1] >= 2", "infeasible"),
        ("minimize sum_squares(x)\nsubject to sum(x) == 1, sum(x) == 1.001", "infeasible"),
        ("minimize sum_squares([[1e5, 1e-3], [1e5, -1e-3]] @ x - [1, 3])\nsolve with pg", "badly scaled"),
        ("var y init 0\nvar z init 0\nminimize (y * z - 1)^2 + sum_squares(x)\nsolve with palm", "saddle"),
    ],
)
def test_a_failed_run_says_what_to_try(model, word):
    with pytest.warns(vsmodel.ConvergenceWarning, match=word):
        result = vsmodel.solve("var x[2]\n" + model)
    assert result.status in ("diverged", "stalled", "max_iter") and np.isfinite(result["x"]).all()


@pytest.mark.parametrize(
    ("model", "objective"),
    [
        ("var y init 0\nvar z init 0\nminimize (y * z - 1)^2", 0),
        ("var x init 0\nminimize cos(x)", -1),
        ("var W[3, 2] init 1\nvar H[2, 3] init 1\nminimize sum_squares(W @ H - eye(3))", 1),
        ("var x[2] init 5\nminimize sum_squares([[1, 2], [3, 4]] @ x)", 0),
        ("var x init 1\nminimize x^4", 0),
        ("var x[2]\nminimize sum_squares(x - [1, 2]) + 100 * norm1([[1, 2], [3, 4]] @ x)", 5),
        ("var x[2]\nminimize sum_squares(x + 1)\nsubject to [[1, 2], [2, 1]] @ x >= 0", 2),
        ("var x[3]\nminimize 0\nsubject to sum(x) == 1, diff(x) >= 0.1", 0),
        ("var x[2]\nvar y[2]\nminimize sum_squares(x - 1)\nsubject to [[1, 2], [3, 4]] @ y == x", 0),
        ("var x[3]\nminimize sum(x * log(x))\nsubject to sum(x) == 1", -np.log(3)),
        ("var x[2]\nminimize sum(x - [0, 2] * log(x))\nsubject to x >= 0", 2 - 2 * np.log(2)),
        ("var c\nminimize norm1([1, 2, 3, 4, 1e9] - c) - 1e9", 1),
        ("var u[2]\nminimize sum_squares(u - [1e9, 1e9 + 1]) / 2 + 0.2 * tv(u)", 0.16),
        (
            "var x[2]\nminimize -x[0] - 2 * x[1]\nsubject to 1e6 * sum(x) <= 1e6, 1e-6 * (x[1] - x[0]) <= 0",
            -1.5,
        ),
        ("var x[2]\nminimize -sum_squares(x)\nsubject to sum(x) == 0, -1 <= x <= 1", -2),
        ("var x[3]\nminimize sum_squares(x - 1e6)\nsubject to diff(x) >= 1", 2),
        ("var u[3]\nminimize sum_squares(u - [0, 0.1, 1e7]) / 2 + tv(u) - 1e7", -0.7975),
        ("var x\nminimize (x + 1)^2 - 8 * sqrt(x)\nsubject to x >= 0", -4),
        ("var x\nminimize (x - 2.5)^2 + 2 * x^1.5\nsubject to x >= 0", 4.25),
        ("var x[2]\nminimize sum([1e9, 1, 1] * abs([x[0] - x[1], x[0] - 1, x[1] - 3]))", 2),
        ("var W[3, 1]\nvar H[1, 2]\nminimize sum_squares(W @ H - [[1, 0], [0, 0], [2, 0]])", 0),
        ("var x[3]\nminimize max([1, 2, 4] * x)\nsubject to sum(x) == 7", 4),
    ],
)
def test_awkward_but_solvable(model, objective):
    result = vsmodel.solve(model)
    assert result.status == "converged" and result.objective == pytest.approx(objective, abs=2e-5)


def test_limits_and_interrupts_keep_a_usable_point():
    text = "data b\nvar u like b\nminimize sum_squares(u - b) + 2 * tv(u)\nsubject to u >= 0"
    solver = vsmodel.compile(text, {"b": RNG.standard_normal((40, 40))})

    def interrupt(state):
        if state.iteration == 30:
            raise KeyboardInterrupt

    runs = {
        "interrupted": solver.solve(callback=interrupt),
        "stopped": solver.solve(callback=lambda state: state.iteration == 30),
        "max_iter": solver.solve(max_iter=30),
        "time_limit": solver.solve(time_limit=0),
    }
    for status, result in runs.items():
        assert result.status == status and result["u"].min() >= 0
        assert status == "time_limit" or result.iterations == 30
    assert runs["interrupted"].objective <= runs["interrupted"].history["objective"].min()


def test_a_result_restarts_with_its_multipliers():
    text = "data A\ndata b\nvar x[6]\nminimize norm1(A @ x - b) + mcp(x, 1, 30)"
    solver = vsmodel.compile(text, {"A": A, "b": b})
    first = solver.solve()
    assert solver.solve(init=first).iterations <= 2 < first.iterations


def test_a_step_that_moves_only_multipliers_does_not_trip_stop_when():
    text = "data A\ndata b\nvar x[6]\nminimize norm1(A @ x - b) + 2 * norm1(x)\n"
    stopped, converged = (
        vsmodel.solve(t, {"A": A, "b": b}) for t in (text + "stop when norm2(x - prev(x)) < 1e-9", text)
    )
    assert stopped.status == "stopped" and stopped.objective == pytest.approx(converged.objective)


def test_columns_far_from_zero_beside_an_intercept():
    text = "data A\ndata b\nvar x[6]\nvar c\nminimize sum_squares(A @ x + c - b) + 3 * norm1(x)"
    centred, offset = (vsmodel.solve(text, {"A": A + shift, "b": b}) for shift in (0, 1e4))
    assert offset.status == "converged" and offset.iterations < 10
    assert offset["x"] == pytest.approx(centred["x"], abs=1e-5)
