"""Partial SVDs give what full ones do."""

import numpy as np
import pytest

import vsmodel
from vsmodel.atoms import partial_svd
from vsmodel.atoms.lifts import Spectral
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable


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
    assert "Engine: partial SVD" in str(solver.explain())
    result = solver.solve()
    monkeypatch.setattr(partial_svd, "WIDEST", 0.0)
    plain = solver.solve(fast=False)
    assert result.status == plain.status == "converged"
    assert result.objective == pytest.approx(plain.objective, rel=2e-6)
