"""Products with a matrix's 16-bit copy stay within the bound that they state."""

import numpy as np
import pytest

from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.column_powers import column_powers
from vsmodel.operators.matrix import Matrix


@pytest.fixture(autouse=True)
def small_matrices_are_rounded(monkeypatch):
    monkeypatch.setattr(Matrix, "_suits_loops", True)
    monkeypatch.setattr("vsmodel.operators.rounded.BAND_ENTRIES", 1000)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [1, 6, 203])
def test_the_error_is_within_its_bound_in_any_units(rows, order, rng):
    values = rng.standard_cauchy((rows, 40)) * 10 ** rng.uniform(-100, 100, 40)
    values[:, 3], values[1:, 4] = 0.0, 0.0
    operator = Matrix(np.array(values, order=order))
    # The second has the signs of a column's rounding errors, which is the worst case.
    scaled = 32_000 * values[:, 0] / np.linalg.norm(values[:, 0])
    for y in 1e50 * rng.standard_normal(rows), np.sign(scaled - np.rint(scaled)), np.zeros(rows):
        product, error = operator.rough_adjoint(y)
        assert (np.abs(product - y @ values) <= error).all()
        assert (error <= 1e-3 * np.linalg.norm(y) * np.linalg.norm(values, axis=0)).all()


def test_scalings_on_both_sides_carry_the_bound(rng):
    values, y = rng.standard_normal((50, 20)), rng.standard_normal(50)
    right, left = (rng.choice([-1, 1], n) * 10 ** rng.uniform(-4, 4, n) for n in (20, 50))
    product, error = chain(Scale(right, (20,)), Matrix(values), Scale(left, (50,))).rough_adjoint(y)
    misses = np.abs(product - (y * left) @ values * right)
    assert (misses <= error).all() and (misses > error / 100).any()


def test_a_constant_vector_gives_the_column_sums(rng, monkeypatch):
    monkeypatch.setattr("vsmodel.operators.matrix.CHUNK_ENTRIES", 0)
    values, y = rng.standard_normal((7, 20)), np.full(7, 2.0)
    operator = Matrix(values)
    assert operator.column_squares == pytest.approx((values**2).sum(axis=0))
    assert operator.adjoint(y) == pytest.approx(2 * values.sum(axis=0))
    y[3] = 5.0
    assert operator.adjoint(y) == pytest.approx(y @ values)


@pytest.mark.parametrize("shape", [(1, 3), (1001, 3), (37, 600), (402, 100)])
def test_column_powers_are_the_same_in_bands_and_in_the_kernel(shape, rng, monkeypatch):
    monkeypatch.setattr("vsmodel.operators.column_powers.BAND_ENTRIES", 700)
    values = rng.standard_normal(shape)
    plain, *compiled = (column_powers(values, is_compiled) for is_compiled in (False, True, True))
    assert np.allclose(plain, [values.sum(axis=0), (values**2).sum(axis=0)], rtol=0, atol=1e-11)
    assert np.allclose(compiled[0], plain, rtol=0, atol=1e-11) and np.array_equal(*compiled)
