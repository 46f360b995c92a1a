import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import HEAD, STANDARDIZED, regression, solved, value

import vsmodel
from vsmodel.operators.centred import Centred

FORMS = [np.array, sparse.csr_array, sparse.csc_array]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(8))
def test_any_offsets_scales_and_density(form, seed):
    rng = np.random.default_rng(seed)
    small = rng.integers(-9, 9, (rng.integers(5, 30), 6)) * (rng.random(6) < 0.8)
    small[:, :3] *= rng.random((len(small), 3)) < 0.3
    scales = 2.0 ** rng.integers(-40, 40, 6)
    # Exact in floating point, so that the small numbers give the right answer.
    A = (small + np.r_[0, 0, 0, 10.0 ** rng.integers(0, 12, 3)]) * scales
    assert_allclose(value("std(A, 0)", A=form(A)), small.std(0) * scales, rtol=1e-7)
    assert_allclose(value("std(A, 1)", A=form(A.T)), small.std(0) * scales, rtol=1e-7)
    assert_allclose(value("std(A)", A=form(small + 1.7e9)), small.std(), rtol=1e-6)
    assert_allclose(value("standardize(A)", A=form(A)), StandardScaler().fit_transform(small), atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_columns_that_are_constant_up_to_rounding(form):
    A = np.c_[np.full(7, 2019.3), np.zeros(7), [0.3, 0.1 + 0.2] * 3 + [0.3], 1e-20 * np.arange(7)]
    assert_allclose(
        value("standardize(A)", A=form(A)), np.c_[np.zeros((7, 3)), np.arange(-3, 4) / 2], atol=1e-12
    )


@pytest.mark.parametrize("scaled", ["standardize(X)", "((X - mean(X, 0)) / max(std(X, 0), 1e-12))"])
def test_a_constant_column_does_not_reach_the_prediction(scaled):
    X, y = regression(60)
    X[:, 2] = 2019.3
    new = X[:2] + [0, 0, 1, 0]
    result = solved(f"{HEAD}minimize sum_squares({scaled} @ w + c - y) + 6 * sum_squares(w)", X=X, y=y)
    expected = make_pipeline(StandardScaler(), Ridge(6)).fit(X, y).predict(new)
    assert_allclose(result.predict({"X": new}), expected, atol=1e-5)


def test_gaps_vectors_and_given_statistics():
    X, y = regression(9)
    holed = np.where(np.eye(9, 4), np.nan, X)
    assert_allclose(
        value("fill(standardize(X), 0)", X=holed), np.nan_to_num(StandardScaler().fit_transform(holed))
    )
    assert_allclose(value("standardize(y)", y=y), (y - y.mean()) / y.std())
    expected = StandardScaler().fit(X).transform(X[:2])
    assert_allclose(value("standardize(X[:2], mean(X, 0), std(X, 0))", X=X), expected)
    with pytest.raises(vsmodel.ModelError, match=r"`X` is NaN at index \[0, 0\]"):
        solved(STANDARDIZED, X=holed, y=y)


@pytest.mark.parametrize(
    ("call", "message"),
    [("w", "depends on an unknown"), ("2", "scalar"), ("X, 0", "both"), ("X, [1, 2], 1", "does not match")],
)
def test_refusals(call, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        solved(f"var w[4]\nminimize sum_squares(w) + sum(standardize({call}))", X=np.eye(4))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "text",
    [
        STANDARDIZED,
        STANDARDIZED.replace(
            "let prediction = standardize(X)", "data Z[m, n] = standardize(X)\nlet prediction = Z"
        ),
    ],
)
def test_each_fold_has_its_own_statistics(form, text):
    X, y = regression()
    X[:, 2] = np.arange(40) == 7
    path = vsmodel.compile(text, {"X": form(X), "y": y}, tol=1e-9).path("lam", [0.2], folds=KFold(4))
    peer = make_pipeline(StandardScaler(), Lasso(0.2, tol=1e-12))
    errors = -cross_val_score(peer, X, y, cv=4, scoring="neg_mean_squared_error")
    assert_allclose(path.fold_scores[:, 0], errors / 2, rtol=1e-5)


def test_standardizing_before_the_rows_are_divided_is_refused():
    X, y = regression()
    text = STANDARDIZED.replace("X[m, n]", "X[m, n] = standardize(raw)")
    with pytest.raises(vsmodel.ModelError, match="would leak"):
        vsmodel.compile("data raw\n" + text, {"raw": X, "y": y}).path("lam", [1], folds=3)


def test_a_large_sparse_matrix_is_never_filled_in(rng):
    X = sparse.random_array((6000, 5000), density=0.001, rng=rng, format="csr")
    y = X[:, :5] @ np.full(5, 30.0) + 0.01 * rng.normal(size=6000)
    scaler = StandardScaler(with_mean=False)
    expected = make_pipeline(scaler, Lasso(0.1, tol=1e-12)).fit(X, y).predict(X[:900])
    vsmodel.solve(STANDARDIZED, {"X": X[:500], "y": y[:500]}, {"lam": 0.3})
    tracemalloc.start()
    try:
        predicted = solved(STANDARDIZED, X=X, y=y).predict({"X": X[:900]})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(predicted, expected, atol=1e-5)
    assert peak < 8 * 6000 * 5000 / 4


def test_the_centred_operator(rng):
    stored, shift = sparse.random_array((7, 4), density=0.4, rng=rng, format="csr"), rng.normal(size=4)
    operator, A = Centred(stored, shift), stored.toarray() - shift
    x, Y = rng.random(4), rng.random((7, 2))
    assert_allclose(operator.apply(x), A @ x)
    assert_allclose(operator.adjoint(Y), A.T @ Y)
    assert_allclose(operator.squared_apply(x), A**2 @ x)
    assert_allclose(operator.squared_adjoint(Y[:, 0]), Y[:, 0] @ A**2)
    assert_allclose(operator.columns(np.array([3, 1])), A[:, [3, 1]])
    expected = StandardScaler().fit_transform(A)
    for expression, right in {
        "2 * Z.T": 2 * expected.T,
        "Z[1:3]": expected[1:3],
        "Z[:, 1]^2": expected[:, 1] ** 2,
    }.items():
        assert_allclose(value(expression.replace("Z", "standardize(S)"), S=stored), right, atol=1e-12)
