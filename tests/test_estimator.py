import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from vsmodel import ModelError, ModelRegressor

HEAD = "data X[m, n]\ndata y[m]\nparam lam = 0.01\nvar w[n]\nvar c\n"
LASSO = HEAD + "minimize sum_squares(X @ w + c - y) / (2 * m) + lam * norm1(w)\n"
SCALED = LASSO.replace("minimize", "let Z = (X - mean(X, 0)) / std(X, 0)\nminimize").replace("X @", "Z @")
generator = np.random.default_rng(0)
X, NEW = (generator.standard_normal((rows, 4)) * [1, 5, 0.2, 1] + 1 for rows in (40, 3))
y = X @ [1, 0.3, 0, -2] + 4 + 0.5 * generator.standard_normal(40)


def lasso(alpha):
    return Lasso(alpha, tol=1e-12)


def test_scikit_learn_checks():
    outcomes = check_estimator(ModelRegressor(LASSO), on_fail=None, on_skip=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.coo_array, pd.DataFrame])
def test_matches_lasso(form):
    fit, expected = (
        ModelRegressor(LASSO, lam=0.1, options={"tol": 1e-9}).fit(form(X), y),
        lasso(0.1).fit(X, y),
    )
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-6)
    assert fit.intercept_ == pytest.approx(expected.intercept_)
    np.testing.assert_allclose(fit.predict(form(NEW)), expected.predict(NEW), atol=1e-6)


def test_grid_search_in_a_pipeline():
    values = [1.0, 0.1, 0.001]
    ours = GridSearchCV(
        make_pipeline(StandardScaler(), ModelRegressor(LASSO)), {"modelregressor__lam": values}, cv=3
    )
    theirs = GridSearchCV(make_pipeline(StandardScaler(), lasso(1)), {"lasso__alpha": values}, cv=3)
    scores = (search.fit(X, y).cv_results_["mean_test_score"] for search in (ours, theirs))
    np.testing.assert_allclose(*scores, atol=1e-5)


def test_predicts_with_the_training_statistics_after_pickling():
    fit = pickle.loads(pickle.dumps(ModelRegressor(SCALED, lam=0.1).fit(X, y)))
    expected = make_pipeline(StandardScaler(), lasso(0.1)).fit(X, y).predict(NEW)
    np.testing.assert_allclose(fit.predict(NEW), expected, atol=1e-5)
    np.testing.assert_allclose(fit.predict(NEW[:1]), expected[:1], atol=1e-5)
    np.testing.assert_allclose(NEW @ fit.coef_ + fit.intercept_, expected, atol=1e-5)
    assert X.tobytes()[64:128] not in pickle.dumps(fit)


def test_parameters():
    estimator = ModelRegressor(LASSO)
    assert estimator.get_params()["lam"] is None
    assert clone(estimator.set_params(lam=2)).get_params()["lam"] == 2
    with pytest.raises(ValueError, match="did you mean `lam`"):
        estimator.set_params(lamb=1)


def test_a_prediction_that_is_not_affine_has_no_coefficients():
    text = (
        "data A[m, n]\ndata b[m]\nvar w[n]\nminimize sum(exp(A @ w) - b * (A @ w))\nreport rate = exp(A @ w)"
    )
    w = np.array([0.1, 0.05, -0.3, 0.2])
    for prediction in ("rate", "exp(A @ w)"):
        fit = ModelRegressor(text, prediction=prediction).fit(X, np.exp(X @ w))
        np.testing.assert_allclose(fit.predict(NEW), np.exp(NEW @ w), rtol=1e-5)
        assert not hasattr(fit, "coef_")


def test_several_targets():
    text = "data X[m, n]\ndata Y[m, k]\nvar W[n, k]\nvar c[k]\n"
    text += "minimize sum_squares(Y - X @ W - c) + sum_squares(W)"
    Y = np.c_[y, X[:, 0] ** 2]
    fit, expected = ModelRegressor(text).fit(X, Y), Ridge(1).fit(X, Y)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(fit.predict(NEW), expected.predict(NEW), atol=1e-5)


def test_gaps_and_column_names():
    frame = pd.DataFrame(np.where(np.eye(40, 4), np.nan, X), columns=list("abcd"))
    text = LASSO.replace("X @", "fill(X, sum(fill(X, 0), 0) / sum(known(X), 0)) @")
    fit, filled = ModelRegressor(text).fit(frame, y), frame.fillna(frame.mean())
    np.testing.assert_allclose(
        fit.predict(frame[:2]), lasso(0.01).fit(filled, y).predict(filled[:2]), atol=1e-4
    )
    assert ModelRegressor(LASSO).fit(filled, y).result_.labels["w"] == tuple("abcd")


@pytest.mark.parametrize(
    "text, arguments, message",
    [
        (LASSO, {"lamb": 1}, "did you mean `lam`"),
        (LASSO, {"features": "A"}, "one `data` for the features"),
        (LASSO, {"prediction": "X @ v"}, "unknown name `v`"),
        (LASSO, {"prediction": "w"}, "one entry per row"),
        (LASSO, {"prediction": "X @ w - y"}, "needs `y` for the new rows"),
        (LASSO.replace("lam", "target"), {}, "rename it"),
        (HEAD + "minimize hinge(y * (X @ w + c))", {}, "cannot tell what the model predicts"),
        (LASSO.replace("+ c", "+ e").replace("var c", "var e[m]"), {}, "does not work on other rows"),
        ("minimize (", {}, "error"),
    ],
)
def test_faults(text, arguments, message):
    with pytest.raises(ModelError, match=message):
        ModelRegressor(text, **arguments).fit(X, y)
