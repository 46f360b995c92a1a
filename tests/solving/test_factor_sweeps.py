"""Factor sweeps against the plain engine, and the search for saddles that follows them."""

import math
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import vsmodel
from vsmodel.analysis import graph
from vsmodel.compiler import Compiler
from vsmodel.operators import sparse_rows
from vsmodel.operators.sampling import Entries
from vsmodel.operators.sparse_rows import SparseRows
from vsmodel.problem.misfit_hessian import misfit_hessian
from vsmodel.solvers.auto.factors.engine import FIRST_CHECK
from vsmodel.solvers.certificate import lanczos
from vsmodel.solvers.certificate.residual import certify

SIGNS = "\nsubject to W >= 0, H >= 0"


@pytest.fixture(autouse=True)
def never_formed(monkeypatch):
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)


@pytest.fixture
def dense_misfits(monkeypatch):
    monkeypatch.setattr("vsmodel.lowering.products.AFFORDABLE", 0)


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr("vsmodel.kernels.cache.Kernel.is_worth_compiling", lambda self, steps: True)


def topics(rows, columns, rank, rng):
    left, right = (rng.random((n, rank)) * (rng.random((n, rank)) < 0.2) for n in (rows, columns))
    return sp.csr_array(left @ right.T + 0.2 * (rng.random((rows, columns)) < 0.02))


def model(objective, rank, data):
    head = "".join(f"data {name}\n" for name in data if name != "X") + "data X[m, n]\n"
    biases = "var b[n]\n" * ("+ b" in objective) + "var c\n" * ("+ c" in objective)
    return f"{head}var W[m, {rank}]\nvar H[{rank}, n]\n{biases}minimize {objective}"


@pytest.mark.parametrize("rank", [1, 6, 10, 16, 21])
def test_sparse_kernels_agree_with_dense_products(rank, rng, compiled, monkeypatch):
    for name in "PRODUCTS_PER_CALL", "PRODUCTS_PER_THREAD", "PRODUCTS_PER_NEW_THREAD":
        monkeypatch.setattr(sparse_rows, name, 100)
    X, left, right = topics(30, 20, 3, rng), rng.standard_normal((30, rank)), rng.standard_normal((20, rank))
    entries, dense = Entries(*X.tocoo().coords, X.shape), X.toarray()
    assert np.allclose(SparseRows(X).times(right), dense @ right, rtol=0, atol=1e-13)
    assert np.allclose(SparseRows(X).row_squares, np.sum(dense**2, 1), rtol=0, atol=1e-13)
    assert np.allclose(entries.transposed.times(X.data, left), dense.T @ left, rtol=0, atol=1e-13)
    assert np.allclose(entries.sample(left, right), (left @ right.T)[dense != 0], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "loss, rank, unit",
    [
        ("sum_squares(W @ H - X)", 3, 1),
        ("sum_squares(X - 3 * W @ H) / 7", 10, 1e40),
        ("sum(u[:, None] * (X - W @ H + b)^2)", 26, 1e-40),
        ("sum_squares(X - 2 * W @ H + c / 3)", 7, 1),
    ],
)
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_array.toarray])
def test_the_fused_hessian_matches_finite_differences(
    kind, loss, rank, unit, rng, compiled, dense_misfits, monkeypatch
):
    data = {"X": kind(unit * topics(150, 40, 3, rng)), "u": rng.uniform(0.5, 2, 150)}
    problem = Compiler(model(loss, rank, data)).lowered(data, {})[1]
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", math.inf)
    formed = Compiler(model(loss, rank, data)).lowered(data, {})[1]
    sizes = problem.join([np.full(b.shape, unit if b.name == "b" else unit**0.5) for b in problem.blocks])
    x, vector, shares, bends = sizes * rng.random(problem.size), *rng.uniform(0.5, 1, (3, problem.size))
    scales, trace = 0.05 * shares * sizes / unit, problem.smooth[0].at(problem.split(x))
    with closing(misfit_hessian(problem, trace, bends / scales**2, scales)) as hessian:
        image = hessian.direction(hessian.product(hessian.packed(vector))) / scales
    ahead, behind = (formed.smooth_gradient(x + h * unit * scales * vector)[1] for h in (1e-4, -1e-4))
    expected = scales * (ahead - behind) / (2e-4 * unit) + bends * vector
    assert np.linalg.norm(image - expected) < hessian.error * np.linalg.norm(expected)
    # With these scales, single precision could hide a sign.
    assert misfit_hessian(problem, trace, bends / scales**2, 1e3 * scales) is None


@pytest.mark.parametrize(
    "objective",
    [
        "sum(u[:, None] * (W @ H - X)^2) + 0.1 * sum_squares(W) + 0.05 * norm1(H)" + SIGNS,
        "sum_squares(X - (W @ H + b) * v) + 0.05 * norm1(W) + 0.05 * norm1(H)"
        + SIGNS
        + ", 0.01 <= b <= 0.03",
        "sum_squares(W @ H + c - X) + 0.1 * sum_squares(W) + 0.1 * sum_squares(H)" + SIGNS,
        "sum_squares(X - 2 * W @ H + c / 3) + 0.1 * (norm1(W) + norm1(H) + abs(c)) + 9 * (c - 0.1)^2" + SIGNS,
        "sum_squares(W @ H - X) + 0.1 * sum_squares(W) + 0.4 * sum_squares(H)",
        "sum_squares(W @ H - X) + 0.3 * sum_squares(W) + mcp(H, 0.3, 30)" + SIGNS,
        "huber(W @ H - Y, 0.1) + 0.02 * sum_squares(W) + 0.02 * sum_squares(H)" + SIGNS,
        "sum(log(1 + ((W @ H - Y) / 0.5)^2)) + 0.1 * sum_squares(W) + 0.1 * sum_squares(H)" + SIGNS,
        "sum(w * (1 - exp(-((W @ H)[i, j] - Y[i, j])^2 / 2))) + sum(W^2) / 20 + sum(H^2) / 20",
        "sum(w * huber(2 * ((W @ H)[i, j] + b[j] - Y[i, j]), 0.3)) + sum(W^2) / 5 + sum(H^2) / 5",
    ],
)
def test_the_plain_engine_gains_nothing_on_the_sweeps(objective, rng, never_compiled, monkeypatch):
    X, (i, j) = topics(18, 14, 2, rng), np.nonzero(rng.random((18, 14)) < 0.7)
    data = {"X": X, "Y": X.toarray(), "i": i, "j": j}
    data |= {name: rng.uniform(0.5, 2, size) for name, size in zip("uvw", (18, 14, i.size), strict=True)}
    solver = vsmodel.compile(model(objective, 2, data), data)
    assert "Engine: factor sweeps" in str(solver.explain())
    result = solver.solve()
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", math.inf)
    plain = vsmodel.solve(model(objective, 2, data), data, init=result.variables, fast=False)
    assert result.status == plain.status == "converged"
    # No other engine has taken over yet.
    assert result.iterations < FIRST_CHECK
    assert result.objective == pytest.approx(plain.objective, rel=1e-9)


@pytest.mark.parametrize("order, offset, noise", [("C", 0, 0.1), ("F", 0, 1e-7), ("C", 1e3, 0.1)])
def test_a_dense_misfit_keeps_the_digits_of_a_close_fit(
    order, offset, noise, rng, dense_misfits, monkeypatch
):
    monkeypatch.setattr("vsmodel.operators.data_rows.RESIDUAL_PIECE", 100)
    left, right = np.linalg.qr(np.c_[np.ones(30), rng.random(30)])[0], np.linalg.qr(rng.random((20, 2)))[0]
    X = np.asarray(left * [9 + offset, 5] @ right.T + noise * rng.standard_normal((30, 20)), order=order)
    text = model("sum_squares(X - W @ H)", 2, {})
    assert Compiler(text).lowered({"X": X}, {})[1].smooth[0].steps[-1].holds_squares
    result = vsmodel.solve(text, {"X": X})
    assert result.status == "converged" and result.iterations < FIRST_CHECK
    assert result.objective == pytest.approx(np.sum(np.linalg.svd(X)[1][2:] ** 2), rel=1e-5, abs=0)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_array.toarray])
def test_a_free_bias_centres_the_data_in_few_sweeps(kind, rng, dense_misfits, never_compiled):
    X = topics(20, 16, 2, rng) + sp.csr_array(np.outer(np.ones(20), np.arange(16) < 2))
    text = model("sum_squares(W @ H + b - X) + 0.01 * (sum_squares(W) + sum_squares(H))", 2, {})
    assert Compiler(text).lowered({"X": kind(X)}, {})[1].smooth[0].steps[-1].holds_squares
    result, values = vsmodel.solve(text, {"X": kind(X)}), np.linalg.svd(X - X.mean(axis=0))[1]
    assert result.status == "converged" and result.iterations < 40
    assert result.objective == pytest.approx(np.sum(values**2) - np.sum((values[:2] - 0.01) ** 2), rel=1e-8)


def test_ridges_reach_the_shrunk_singular_values_in_few_sweeps(rng, never_compiled):
    X = topics(30, 25, 2, rng)
    text = model("sum_squares(W @ H - X) + 0.002 * sum_squares(W) + 0.05 * sum_squares(H)", 2, {})
    result, (left, values, right) = vsmodel.solve(text, {"X": X}), np.linalg.svd(X.toarray())
    assert result.status == "converged"
    assert result.iterations < 40
    assert np.allclose(result["W"] @ result["H"], left[:, :2] * (values[:2] - 0.01) @ right[:2], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("saddle", ["zeros", "dead", "duplicated"])
def test_a_saddle_is_left(saddle, unit, rng, compiled, monkeypatch):
    """The best fit of four blocks of rank one keeps the three largest."""
    monkeypatch.setattr(lanczos, "LARGEST_BASIS", 0)
    rows, columns = (np.kron(np.eye(4), rng.uniform(0.5, 1, n)) for n in (40, 30))
    rows = unit**0.5 * rows / np.linalg.norm(rows, axis=1, keepdims=True) * [[5], [4], [3], [0.5]]
    columns = unit**0.5 * columns / np.linalg.norm(columns, axis=1, keepdims=True)
    data = {"X": sp.csr_array(rows.T @ columns)}
    shares = {"zeros": [0, 0, 0], "dead": [1, 1, 0], "duplicated": [0.6, 1, 0.8]}[saddle]
    start = {"W": rows[[0, 1, 0]].T * shares, "H": (columns[[0, 1, 0]].T * shares).T}
    text = model("sum_squares(W @ H - X)" + SIGNS, 3, data)
    problem = Compiler(text).lowered(data, {})[1]
    assert certify(problem, problem.join(list(start.values())), []).residual < 1e-6
    result = vsmodel.solve(text, data, init=start)
    assert result.status == "converged"
    assert result.objective == pytest.approx((0.5 * unit) ** 2, rel=1e-6, abs=0)


def test_threads_do_not_change_the_answer(rng, compiled, monkeypatch):
    monkeypatch.setattr(sparse_rows, "PRODUCTS_PER_THREAD", 100)
    data, answers = {"X": topics(500, 300, 3, rng)}, []
    for cores in 1, 3:
        monkeypatch.setattr("vsmodel.solvers.auto.factors.engine.available_cores", lambda n=cores: n)
        answers.append(vsmodel.solve(model("sum_squares(W @ H - X)" + SIGNS, 3, data), data)["W"])
    assert np.array_equal(*answers)


def test_rows_without_data_do_not_hold_up_the_certificate(rng, never_compiled):
    X = sp.vstack([topics(20, 25, 3, rng), sp.csr_array((3, 25))]).tocsr()
    result = vsmodel.solve(model("sum_squares(W @ H - X)", 3, {}), {"X": X})
    assert result.status == "converged"
    assert np.allclose(result["W"][20:], 0, atol=1e-8)
    assert result.objective == pytest.approx(np.sum(np.linalg.svd(X.toarray())[1][3:] ** 2))
