import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from small_models import HEAD, LASSO, STANDARDIZED, notes, regression

X, y = regression()
LABELS = 1.0 * (y > np.median(y))
SCORE = "let f = X @ w + c\n"
MARGINS = [
    "sum(softplus(-y * f))",
    "mean(log(1 + exp(-(f * y))))",
    "-sum(log(sigmoid(y * f)))",
    "hinge(y * (X @ w + c))",
    "sum(max(0, 1 - y * f)^2)",
    "sum(exp(-y * (X @ w) - y * c))",
    "sum(softplus(-(y[:, None] * X) @ w)) + c^2",
]


@pytest.mark.parametrize("loss", MARGINS)
def test_labels_in_a_margin_loss(loss):
    text = f"{HEAD}{SCORE}minimize {loss} + sum_squares(w)"
    for labels in (LABELS, LABELS == 1, LABELS + 1):
        (note,) = notes(text, X=X, y=labels)
        assert "−1 and 1" in note
    assert not notes(text, X=X, y=2 * LABELS - 1)


@pytest.mark.parametrize(
    "loss",
    [
        "sum(softplus(f) - y * f)",
        "sum(y * softplus(-f) + (1 - y) * softplus(f))",
        "sum(softplus(-(2 * y - 1) * f))",
        "sum(exp(f + y * c))",
        "sum(max(0, y * (f - X[:, 0])))",
        "sum_squares(exp(-c * y) - 1)",
    ],
)
def test_right_uses_of_zero_and_one(loss):
    assert not notes(f"{HEAD}{SCORE}minimize {loss} + sum_squares(w)", X=X, y=LABELS)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_array, pd.DataFrame])
@pytest.mark.parametrize("text", [LASSO, STANDARDIZED, LASSO.replace("X", "A").replace("y", "b")])
def test_a_target_among_the_features(form, text):
    features, target = ("A", "b") if "A" in text else ("X", "y")
    for column in (y, LABELS):
        table = np.c_[X > 0, column, X]
        (note,) = notes(text, **{features: form(table), target: column})
        assert f"`{target}` is also column" in note and "4" in note
        assert not notes(text, **{features: form(table), target: column[::-1]})


def test_a_target_that_was_loaded_with_the_features(tmp_path):
    pd.DataFrame(X).assign(price=np.exp(y / 9)).add_prefix("x").to_csv(
        file := tmp_path / "t.csv", index=False
    )
    text = LASSO.replace("[m, n]", f'[m, n] = load("{file}")')
    (note,) = notes(text.replace("y[m]", f'y[m] = log(load("{file}", "xprice"))'))
    assert 'column "xprice" of `X`' in note
    cut = LASSO.replace("[m, n]", "[m, n] = T[:, :4]").replace("y[m]", "y[m] = T[:, 4]")
    assert not notes(cut, T=file)


def test_other_rows_standardized_by_their_own_statistics():
    (note,) = notes(STANDARDIZED + "report p = standardize(new) @ w", X=X, y=y, new=X[:5])
    assert "standardize(new, mean(X, 0), std(X, 0))" in note
    assert not notes(STANDARDIZED + "report p = standardize(X) @ w", X=X, y=y)
