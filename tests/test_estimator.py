import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from vsmodel import ModelClassifier, ModelError, ModelRegressor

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


WEIGHTED = HEAD + (
    "data sample_weight[m]\n"
    "minimize sum(sample_weight * (X @ w + c - y)^2) / (2 * sum(sample_weight)) + lam * sum_squares(w)"
)
LOGISTIC = HEAD + "let prediction = X @ w + c\nminimize sum(softplus(-y * prediction)) + sum_squares(w) / 2"
SOFTMAX = (
    "data X[m, n]\ndata y[m, k]\nvar W[n, k]\nvar c[k]\nlet prediction = X @ W + c\n"
    "minimize sum(log(sum(exp(prediction), 1))) - sum(y * prediction) + sum_squares(W) / 2"
)
ONE_AGAINST_REST = SOFTMAX.partition("minimize")[0] + "minimize sum_squares(prediction - y) + sum_squares(W)"


@pytest.mark.parametrize(
    "estimator",
    [
        ModelRegressor(WEIGHTED, options={"tol": 1e-11}),
        ModelClassifier(LOGISTIC),
        ModelClassifier(ONE_AGAINST_REST),
    ],
    ids=["weighted", "binary", "several classes"],
)
def test_scikit_learn_checks_with_weights_and_classes(estimator):
    outcomes = check_estimator(estimator, on_fail=None, on_skip=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 45


def test_a_parameter_is_an_attribute():
    estimator = ModelRegressor(LASSO, lam=100)
    estimator.lam = 0.1
    assert estimator.lam == clone(estimator).lam == estimator.get_params()["lam"] == 0.1
    np.testing.assert_allclose(estimator.fit(X, y).coef_, lasso(0.1).fit(X, y).coef_, atol=1e-4)
    assert estimator.set_params(lam=2).lam == 2


def test_weights():
    weights = np.arange(40) % 4 + 0.5
    fit = ModelRegressor(WEIGHTED, options={"tol": 1e-9}).fit(X, y, weights)
    np.testing.assert_allclose(fit.coef_, Ridge(0.02 * weights.sum()).fit(X, y, weights).coef_, atol=1e-6)
    np.testing.assert_allclose(fit.fit(X, y).coef_, Ridge(0.8).fit(X, y).coef_, atol=1e-6)
    with pytest.raises(ModelError, match="would ignore the weights"):
        ModelRegressor(LASSO).fit(X, y, sample_weight=weights)


def test_masked_entries_are_gaps():
    hidden = np.ma.masked_array(np.where(np.arange(40) < 5, -9999, y), np.arange(40) < 5)
    text = HEAD + "minimize sum_squares(known(y) * (X @ w + c - fill(y, 0)))"
    np.testing.assert_allclose(
        ModelRegressor(text).fit(X, hidden).coef_, Ridge(0).fit(X[5:], y[5:]).coef_, atol=1e-5
    )
    masked = np.ma.masked_array(X, np.eye(40, 4))
    for attempt in (
        lambda: ModelRegressor(LASSO).fit(X, hidden),
        lambda: ModelRegressor(LASSO).fit(masked, y),
        lambda: ModelRegressor(LASSO).fit(X, y).predict(masked),
        lambda: ModelClassifier(LOGISTIC).fit(X, hidden > 3),
    ):
        with pytest.raises(ValueError, match="NaN"):
            attempt()


def test_shuffled_indexes_are_refused_in_every_argument():
    frame, shuffled = pd.DataFrame(X), pd.Series(y).sample(frac=1, random_state=0).abs()
    for attempt in (
        lambda: ModelRegressor(LASSO).fit(frame, shuffled),
        lambda: ModelRegressor(WEIGHTED).fit(frame, y, shuffled),
        lambda: ModelRegressor(WEIGHTED, data={"sample_weight": shuffled}).fit(frame, y),
        lambda: ModelClassifier(LOGISTIC).fit(frame, shuffled > 3),
    ):
        with pytest.raises(ModelError, match="different order"):
            attempt()


def test_frames_pair_by_name_and_text_is_encoded():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(site=list("pqrs") * 10)
    dummies = pd.get_dummies(frame, drop_first=True).astype(float)
    fit, expected = ModelRegressor(LASSO, encode=True).fit(frame, y), lasso(0.01).fit(dummies, y)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(fit.predict(frame.iloc[1:2, ::-1]), expected.predict(dummies[1:2]), atol=1e-4)
    plain = ModelRegressor(LASSO).fit(dummies, y)
    np.testing.assert_allclose(plain.predict(dummies.iloc[:, ::-1]), expected.predict(dummies), atol=1e-4)
    with pytest.raises(ModelError, match="encode=True"):
        ModelRegressor(LASSO).fit(frame, y)


@pytest.mark.parametrize(
    ("text", "classes"),
    [(LOGISTIC, ["no", "yes"]), (LOGISTIC.replace("prediction", "f"), [False, True]), (SOFTMAX, [7, 3, 5])],
)
def test_classifier_matches_logistic_regression(text, classes):
    labels = np.array(classes)[np.argsort(np.argsort(y + 2 * np.sin(np.arange(40)))) * len(classes) // 40]
    fit = ModelClassifier(text, options={"tol": 1e-9}).fit(X, labels)
    expected = LogisticRegression(tol=1e-12, max_iter=9999).fit(X, labels)
    np.testing.assert_allclose(fit.predict_proba(NEW), expected.predict_proba(NEW), atol=1e-4)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-4, strict=True)
    np.testing.assert_array_equal(fit.predict(X), expected.predict(X))
