import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

import vsmodel

generator = np.random.default_rng(1)
X = generator.standard_normal((22, 5)) * [1, 10, 0.1, 1, 3] + 2
y = X @ [1, 0.2, 0, 0, -1] + generator.standard_normal(22)
DATA = {"X": X, "y": y}
HEAD = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[n]\n"
LASSO = HEAD + "minimize sum_squares(X @ w - y) / (2 * m) + lam * norm1(w)\n"
VALUES = [1.0, 0.2, 0.02]


def by_hand(path, score, standardise=False, X=X, y=y, alpha=lambda value, X, y: value):
    scores = np.zeros_like(path.fold_scores)
    for k, j in np.ndindex(scores.shape):
        train = path.folds != k
        Z = (X - X[train].mean(0)) / X[train].std(0) if standardise else X
        strength = alpha(path.values[j], Z[train], y[train])
        fit = Lasso(strength, fit_intercept=standardise, tol=1e-13, max_iter=100_000).fit(Z[train], y[train])
        scores[k, j] = score(fit.predict(Z[~train]), y[~train], y[train])
    return scores


def half_mse(prediction, truth, trained_on):
    return np.mean((prediction - truth) ** 2) / 2


def validate(text, data=DATA, values=VALUES, **arguments):
    return vsmodel.compile(text, data, tol=1e-10).path("lam", values, **{"folds": 3, **arguments})


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.csc_array])
def test_default_score_is_the_held_out_loss(form):
    path = validate(LASSO, {"X": form(X), "y": y})
    expected = by_hand(path, half_mse)
    np.testing.assert_allclose(path.fold_scores, expected, rtol=1e-6)
    assert path.best_value == VALUES[np.argmin(expected.mean(0))]
    np.testing.assert_allclose(
        path.best["w"], Lasso(path.best_value, fit_intercept=False, tol=1e-13).fit(X, y).coef_, atol=1e-6
    )
    assert sorted(np.bincount(path.folds)) == [7, 7, 8]


@pytest.mark.parametrize("folds", [2, 3])
@pytest.mark.parametrize(
    "middle",
    [
        "let Z = (X - mean(X, 0)) / std(X, 0)\nlet r = Z @ w + mean(y) - y",
        "data Z[m, n] = (X - mean(X, 0)) / std(X, 0)\nvar c\nlet r = Z @ w + c * ones(m) - y",
        "data mu = sum(X, 0) / m\nparam s = std(X, 0)\nlet r = (X - mu) @ (w / s) - (y - mean(y))",
        "let e = X @ (w / std(X, 0)) - y\nlet r = e - mean(e)",
    ],
)
def test_held_out_rows_get_the_training_statistics(middle, folds):
    text = f"{HEAD}{middle}\nsmooth H = mean(r^2) / 2\nminimize H + lam * norm1(w)"
    path = validate(text, folds=folds)
    np.testing.assert_allclose(path.fold_scores, by_hand(path, half_mse, True), rtol=1e-5)


def test_leave_one_out():
    path = validate(LASSO, values=[1.0], folds=22)
    np.testing.assert_allclose(path.fold_scores, by_hand(path, half_mse), rtol=1e-5)


def test_named_report_and_highest():
    text = LASSO + "report r2 = 1 - (sum_squares(X @ w - y) / m) / mean((y - mean(y))^2)"
    path = validate(text, score="r2", highest=True)
    expected = by_hand(
        path, lambda p, t, trained: 1 - np.sum((p - t) ** 2) / np.sum((t - trained.mean()) ** 2)
    )
    np.testing.assert_allclose(path.fold_scores, expected, rtol=1e-6)
    assert path.best_index == np.argmax(expected.mean(0))


def test_params_are_recomputed_per_fold():
    text = LASSO.replace("var w", "param top = norminf(X.T @ y) / m\nvar w").replace("lam *", "lam * top *")
    path = validate(text, values=[0.5, 0.01])
    expected = by_hand(path, half_mse, alpha=lambda value, X, y: value * np.abs(X.T @ y).max() / len(y))
    np.testing.assert_allclose(path.fold_scores, expected, rtol=1e-6)


def test_a_weight_on_the_loss_does_not_scale_the_score():
    path = validate(HEAD + "minimize 0.5 * (lam * sum_squares(X @ w - y) / m + 2 * norm1(w))")
    expected = by_hand(path, half_mse, alpha=lambda value, X, y: 1 / value)
    np.testing.assert_allclose(path.fold_scores, expected, rtol=1e-6)


def test_data_made_in_the_model_is_divided_and_not_drawn_again():
    text = "param m = 22\ndata X[m, n] = randn(m, 5)\ndata y[m] = X[:, 0] + randn(m, seed = 1)\n"
    path = validate(text + LASSO.split("\n", 2)[2], {})
    X = np.random.default_rng(0).standard_normal((22, 5))
    y = X[:, 0] + np.random.default_rng(1).standard_normal(22)
    np.testing.assert_allclose(path.fold_scores, by_hand(path, half_mse, X=X, y=y), rtol=1e-6)


def test_dividing_along_a_later_axis():
    text = LASSO.replace("X[m, n]", "X[n, m]").replace("X @ w", "X.T @ w")
    path = validate(text, {"X": X.T, "y": y})
    np.testing.assert_allclose(path.fold_scores, by_hand(path, half_mse), rtol=1e-6)


def test_folds_are_seeded_or_given():
    first, again, other = (validate(LASSO, values=[1], seed=seed).folds for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert validate(LASSO, folds=["b"] * 10 + ["a"] * 12).folds.tolist() == [1] * 10 + [0] * 12


def test_a_fault_in_one_fold_names_it():
    rare = np.c_[X, np.eye(22)[0]]
    with pytest.raises(vsmodel.ModelError, match="without fold"):
        validate(LASSO.replace("X @ w", "(X / std(X, 0)) @ w"), {"X": rare, "y": y})


@pytest.mark.parametrize(
    "text, arguments, message",
    [
        (LASSO.replace("- y)", "+ e - y)").replace("var", "var e[m]\nvar"), {}, "`e` runs along `m`"),
        (LASSO.replace("- y)", "+ e - y)").replace("var", "var e like y\nvar"), {}, "`e` runs along `m`"),
        (LASSO.replace("- y)", "+ e - y)").replace("var", "var e like 2 * y\nvar"), {}, "`e` runs along `m`"),
        (LASSO, {"along": "n"}, "`w` runs along `n`"),
        (LASSO, {"along": "k"}, "no `data` has a dimension `k`"),
        (LASSO.replace("y[m]", "y"), {}, "must say so"),
        (LASSO.replace("X @ w - y", "diff(X @ w - y)"), {}, "ties rows"),
        (LASSO.replace("X @ w - y", "X @ w - y - y[0]"), {}, "ties rows"),
        (LASSO.replace("X @ w - y", "X @ w - y - randn(m)"), {}, "other numbers"),
        (LASSO.replace("sum_squares(X @ w - y)", "huber(X @ w - y, lam)"), {}, "changes with `lam`"),
        (
            HEAD + "minimize sum_squares(X.T @ X @ w - X.T @ y) + lam * norm1(w)",
            {},
            "no term of the objective",
        ),
        (LASSO + "report k = l0(w)", {"score": "k"}, "does not use the rows"),
        (LASSO + "data K[m, m] = X @ X.T", {}, "two axes"),
        (LASSO.replace("data X[m, n]", "data X\ndata Z[m, n] = X - mean(X, 0)"), {}, "would leak"),
        ("data X\ndata y\nparam lam = 1\nvar w[5]\nminimize norm1(X @ w - y)", {}, "named data dimension"),
        (LASSO, {"folds": 1}, "from 2 to 22"),
        (LASSO, {"folds": 23}, "from 2 to 22"),
        (LASSO, {"folds": [0, 1]}, "22 labels"),
    ],
)
def test_what_cannot_be_divided_is_refused(text, arguments, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        validate(text, **arguments)


def test_an_operator_cannot_be_divided():
    with pytest.raises(vsmodel.ModelError, match="matrix-free"):
        validate(LASSO, {"X": aslinearoperator(X), "y": y})
