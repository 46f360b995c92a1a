"""Partial SVDs give what full ones do."""

import numpy as np
import pytest

import vsmodel
from vsmodel.atoms import partial_svd
from vsmodel.atoms.lifts import Spectral
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.spectral_hessian import SpectralHessian


def with_values(values, shape, rng):
    left, right = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in shape)
    return lambda own: left * own @ right.T


@pytest.fixture
def full_svds(monkeypatch):
    calls, full = [], partial_svd.full_svd
    monkeypatch.setattr(partial_svd, "full_svd", lambda matrix: calls.append(1) or full(matrix))
    return calls


@pytest.mark.parametrize("rank", [0, 3, 20, 130])
def test_singular_values_of_any_rank(rank, rng):
    values = np.append(np.geomspace(1, 1e-9, rank), np.zeros(130 - rank))
    found = partial_svd.singular_values(with_values(values, (130, 150), rng)(values))
    assert np.count_nonzero(found) == rank
    assert np.allclose(found, values, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "leading, rest, is_partial",
    [
        ([90, 50, 30], 0.9, True),
        (np.linspace(900, 100, 20), 0.5, True),
        ([], 0.9, True),
        # A value that barely survives is hard to tell from the many just below it.
        ([90, 50, 1.001], 0.99, False),
        ([1.001], 0.99, False),
    ],
)
def test_the_prox_misses_no_surviving_value(leading, rest, is_partial, rng, full_svds):
    values = np.append(leading, rest * np.linspace(1, 0.5, 200 - len(leading)))
    matrix = with_values(values, (220, 200), rng)
    found = Spectral(Separable(ATOMS["norm1"]), (220, 200)).prox(matrix(values), 1.0)
    assert np.allclose(found, matrix(np.maximum(values - 1, 0)), rtol=0, atol=1e-11)
    assert bool(full_svds) != is_partial


@pytest.mark.parametrize(
    "objective",
    [
        "sum_squares(K * (X - M)) + 6 * nuclear(X)",
        "sum_squares(X[K == 1] - M[K == 1]) / 2 + mcp(svals(X.T), 3, 10)",
        "sum_squares(K * (X - M))\nsubject to rank(X) <= 2",
        "nuclear(X) + 0.12 * norm1(M + 9 * (K == 0) * (M > 2) - X)",
    ],
)
def test_tracking_agrees_with_full_svds(objective, rng, monkeypatch):
    M = rng.standard_normal((70, 2)) @ rng.standard_normal((2, 64))
    data = {
        "M": M + 0.1 * rng.standard_normal(M.shape) * ("squares" in objective),
        "K": rng.random(M.shape) < 0.6,
    }
    solver = vsmodel.compile(f"data M\ndata K\nvar X like M\nminimize {objective}", data)
    assert "partial SVD" in str(solver.explain())
    result = solver.solve()
    monkeypatch.setattr(partial_svd, "WIDEST", 0.0)
    plain = solver.solve(fast=False)
    assert result.status == plain.status == "converged"
    assert result.objective == pytest.approx(plain.objective, rel=2e-6)


def soft_impute_by_full_svds(weights, M, lam, ridge):
    X, step = np.zeros(M.shape), 1 / (weights.max() + ridge)
    for _ in range(300):
        left, values, right = np.linalg.svd(X - step * (weights * (X - M) + ridge * X), full_matrices=False)
        X = left * np.maximum(values - step * lam, 0) @ right
    return X


@pytest.mark.parametrize(
    "loss, ridge",
    [("sum(W * (X - M)^2) / 2", 0), ("sum(w * (M[i, j] - X[i, j])^2) / 2 + 0.1 * sum_squares(X)", 0.2)],
)
@pytest.mark.parametrize("is_warm", [False, True])
def test_factored_steps_solve_weighted_completion(loss, ridge, is_warm, rng):
    M = rng.standard_normal((70, 2)) @ rng.standard_normal((2, 64)) + 0.1 * rng.standard_normal((70, 64))
    # Unsorted, and with repeats.
    i, j, w = rng.integers(70, size=2500), rng.integers(64, size=2500), rng.uniform(0.5, 1, 2500)
    W = np.zeros(M.shape)
    np.add.at(W, (i, j), w)
    data = {"M": M, "W": W, "i": i, "j": j, "w": w}
    text = "".join(f"data {name}\n" for name in data) + f"var X like M\nminimize {loss} + 4 * nuclear(X)"
    solver = vsmodel.compile(text, data)
    assert "Engine: soft-impute" in str(solver.explain())
    result = solver.solve(init={"X": M} if is_warm else None)
    assert result.evidence == "optimal"
    assert np.allclose(result["X"], soft_impute_by_full_svds(W, M, 4, ridge), atol=2e-3)


@pytest.mark.parametrize("unit", [1e-170, 1])
@pytest.mark.parametrize("tilt, hidden", [(0, 0.9), (1e-7, 0.9), (1e-2, 0.9), (1e-7, 1.00001), (0, 3)])
def test_a_bound_on_the_norm_is_tight_or_withheld(tilt, hidden, unit, rng):
    values = np.r_[1 + 1e-6, 1, 1 - 1e-6, hidden, np.linspace(0.8, 0, 76)]
    matrix = with_values(values, (80, 90), rng)
    rows = np.linalg.svd(matrix(values * (np.arange(80) < 3)))[2][:3] + tilt * rng.standard_normal((3, 90))
    bound = partial_svd.norm_bound(unit * matrix(values), np.linalg.qr(rows.T)[0].T)
    if hidden > 1 or tilt > 1e-3:
        assert bound is None
    else:
        assert values[0] <= bound / unit <= values[0] + 1e-9


def test_factored_steps_find_a_value_that_barely_survives(rng):
    values = np.r_[90, 50, 1.0005, np.linspace(0.999, 0.5, 197)]
    matrix = with_values(values, (220, 200), rng)
    i, j = np.indices((220, 200)).reshape(2, -1)
    text = "data M\ndata i\ndata j\nvar X like M\nminimize sum_squares(X[i, j] - M[i, j]) / 2 + nuclear(X)"
    result = vsmodel.solve(text, {"M": matrix(values), "i": i, "j": j}, tol=1e-9)
    assert result.evidence == "optimal"
    assert np.allclose(result["X"], matrix(np.maximum(values - 1, 0)), rtol=0, atol=1e-9)


def test_rough_singular_values_keep_the_largest(rng):
    values = 1e-170 * np.geomspace(1, 1e-12, 80)
    found = partial_svd.rough_singular_values(with_values(values, (80, 90), rng)(values))
    assert np.allclose(found[:5], values[:5], rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "objective",
    [
        "sum_squares(K * (X + a[:, None] + b - M)) + 6 * nuclear(X) + sum_squares(a) + 2 * sum_squares(b)",
        "huber(M[i, j] - X[i, j] - a[i] - b[j], 1) + 4 * nuclear(X) + sum_squares(a) + 3 * norm1(b)",
        "sum(K * softplus(-sign(M) * (X + a[:, None] + b))) + 4 * nuclear(X) + sum(a^2) + sum(b^2)",
    ],
)
def test_factored_steps_take_biases_and_any_smooth_loss(objective, rng):
    M = rng.standard_normal((70, 2)) @ rng.standard_normal((2, 64)) + rng.normal(1, 1, (70, 1))
    known = rng.random(M.shape) < 0.6
    data = {"M": M, "K": 1.0 * known} | dict(zip("ij", np.nonzero(known), strict=True))
    text = (
        "".join(f"data {name}\n" for name in data)
        + f"var a[70]\nvar X like M\nvar b[64]\nminimize {objective}"
    )
    solver = vsmodel.compile(text, data)
    assert "Engine: soft-impute" in str(solver.explain())
    result, plain = solver.solve(), solver.solve(fast=False)
    assert result.status == plain.status == "converged"
    assert result.iterations < 100
    assert result.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize("shape", [(70, 50), (50, 70)])
@pytest.mark.parametrize("atom, params", [("norm1", ()), ("mcp", (1.0, 4.0))])
def test_the_thin_hessian_matches_finite_differences(atom, params, shape, rng):
    values = np.append([9, 3, 1.5], np.linspace(0.9, 0, 47))
    v, move = with_values(values, shape, rng)(values), rng.standard_normal(shape)
    function = Spectral(Separable(ATOMS[atom], params), shape)
    hessian = SpectralHessian(function.inner, v, 1.0, convexify=False)
    ahead, behind = (function.envelope_gradient(v + h * move, 1.0) for h in (1e-6, -1e-6))
    assert hessian.is_thin
    assert np.allclose(hessian.product(move.ravel()), np.ravel(ahead - behind) / 2e-6, rtol=0, atol=1e-6)
