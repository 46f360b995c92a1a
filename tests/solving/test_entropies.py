"""The engines for entropic transport and for factors of counts."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize
from textbook.catalogue import least

import vsmodel

RANDOM = np.random.default_rng(0)
C, a, b = RANDOM.random((6, 4)), RANDOM.dirichlet(np.ones(6)), RANDOM.dirichlet(np.ones(4))
HEAD = "data C\ndata a\ndata b\nvar G like C\nminimize sum(C * G)"
ENTROPY, MARGINS = " - 0.05 * sum(entr(G))\n", "subject to sum(G, 1) == a, sum(G, 0) == b"
G = cp.Variable((6, 4))
PLAIN, ROWS, COLUMNS = -0.05 * cp.sum(cp.entr(G)), cp.sum(G, 1), cp.sum(G, 0)

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def alone(monkeypatch):
    """Leaves `auto` the engines under test, which small models would not need."""
    from vsmodel.solvers.auto import engines

    monkeypatch.setattr("vsmodel.solvers.auto.schedule.ENGINES", (engines.SCALING, engines.POISSON_FACTORS))


def transport(text, **data):
    return vsmodel.solve(HEAD + text, {"C": C, "a": a, "b": b} | data)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize(
    ("text", "peer"),
    [
        (
            ENTROPY + "subject to G @ ones(4) == a, 2 * G.T @ ones(6) == 2 * b",
            [PLAIN, a == ROWS, b == COLUMNS],
        ),
        (" + 0.05 * sum(G * (log(G) - 1))\n" + MARGINS + ", G >= 0", [PLAIN - 0.05, a == ROWS, b == COLUMNS]),
        (
            " + 0.1 * sum(rel_entr(G, outer(a, b)))\n" + MARGINS,
            [0.1 * cp.sum(cp.rel_entr(G, np.outer(a, b))), a == ROWS, b == COLUMNS],
        ),
        (ENTROPY + MARGINS + ", G[0, 1] == 0", [PLAIN, a == ROWS, b == COLUMNS, G[0, 1] == 0]),
        (
            ENTROPY + "subject to sum(G, 1) <= a, sum(G, 0) <= b, sum(G) == 0.6",
            [PLAIN, a >= ROWS, b >= COLUMNS, cp.sum(G) == 0.6],
        ),
        (
            " + 2 * sum(kl_div(sum(G, 1), 3 * a))" + ENTROPY + "subject to mean(G, 0) == b",
            [PLAIN + 2 * cp.sum(cp.kl_div(ROWS, 3 * a)), 6 * b == COLUMNS],
        ),
    ],
)
def test_transport_in_other_spellings(text, peer):
    best, result = least(cp.sum(cp.multiply(C, G)) + peer[0], *peer[1:]), transport(text)
    assert (result.evidence, result.objective) == ("optimal", pytest.approx(best, rel=1e-5))


@pytest.mark.usefixtures("alone")
def test_a_cold_plan_is_the_best_assignment(rng):
    costs, ones = 1e3 * rng.random((12, 12)) + 1e5, np.ones(12)
    result = transport(" - 0.1 * sum(entr(G))\n" + MARGINS, C=costs, a=ones, b=ones)
    assert result.status == "converged"
    assert np.array_equal(result["G"].argmax(1), optimize.linear_sum_assignment(costs)[1])


@pytest.mark.usefixtures("alone")
def test_an_empty_bin_a_third_axis_and_a_warm_start(rng):
    data = {"C": rng.random((6, 4, 4)), "a": np.append(a[1:] / a[1:].sum(), 0), "b": b}
    margins = "subject to sum(G, [1, 2]) == a, sum(G, [0, 2]) == b, sum(G, [0, 1]) == b"
    solver = vsmodel.compile(HEAD + ENTROPY + margins, data)
    result = solver.solve()
    assert result.status == "converged" and result["G"][-1].max() < 1e-100
    assert result["G"].sum((0, 2)) == pytest.approx(b) and result["G"].sum((1, 2)) == pytest.approx(data["a"])
    # The logarithm of the plan plus the cost is a sum of functions of one index each.
    exponent = 0.05 * np.log(result["G"][:-1]) + data["C"][:-1]
    assert np.abs(np.diff(np.diff(exponent, axis=0), axis=2)).max() < 1e-9
    assert solver.solve(init=result).iterations < result.iterations / 2


def test_unequal_totals_are_infeasible():
    with pytest.warns(vsmodel.ConvergenceWarning, match="infeasible"):
        assert transport(ENTROPY + MARGINS, b=1.1 * b).evidence == "infeasible"


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize(
    ("text", "slope", "offset", "is_masked"),
    [
        ("sum(kl_div(X, W @ V.T))", 0, 0, False),
        ("sum(W @ V.T - X * log(W @ V.T + 0.1)) + 0.5 * (norm1(W) + norm1(V))", 0.5, 0.1, False),
        ("sum(M * kl_div(X, W @ V.T))", 0, 0, True),
    ],
)
def test_factors_of_counts_are_stationary_by_hand(text, slope, offset, is_masked, rng):
    X, M = rng.poisson(2, (8, 6)) * 1.0, rng.random((8, 6)) < (0.9 if is_masked else 1)
    model = f"data X\ndata M\nvar W[8, 2]\nvar V[6, 2]\nminimize {text}\nsubject to W >= 0, V >= 0"
    result = vsmodel.solve(model, {"X": X, "M": M})
    W, V = result["W"], result["V"]
    misfit = M * (1 - X / np.maximum(W @ V.T + offset, 1e-300))
    for factor, gradient in ((W, misfit @ V + slope), (V, misfit.T @ W + slope)):
        assert gradient.min() > -1e-3 and np.abs(factor * gradient).max() < 1e-3


@pytest.mark.usefixtures("alone")
@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
def test_sparse_counts_of_rank_one(rng):
    X = scipy.sparse.random_array((600, 500), density=0.002, rng=rng, format="csr").ceil()
    text = "data X\nvar W[600, 1]\nvar H[1, 500]\nminimize sum(kl_div(X, W @ H))\nsubject to W >= 0, H >= 0"
    result = vsmodel.solve(text, {"X": X}, max_iter=12)
    expected = np.outer(X.sum(1), X.sum(0)) / X.sum()
    assert np.abs(result["W"] @ result["H"] - expected).max() < 1e-3
