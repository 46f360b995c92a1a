import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_models import LASSO, notes, regression, reported, solved, value

import vsmodel

NAMES = list("abcd")
X, y = regression()
FRAME, FACTORS = pd.DataFrame(X, columns=NAMES), pd.Series([0.1, 9, 3, 0.5], NAMES)
HEADS = [
    "data X[m, n]\ndata f[n]\ndata new[k, n]\nvar w[n]\n",
    "data f[n]\ndata X[m, n]\ndata new[k, n]\nvar w[n]\n",
    "data X[m, n]\nvar w[n]\n",
    "var w[4]\n",
]
TERMS = [
    "sum(f * abs(w))",
    "dot(abs(w), f)",
    "f @ abs(w)",
    "mcp(w, f, 30)",
    "sum_squares(w - f)",
    "norm1(w / f)",
    "norm1(norms(w, groups = f > 1))",
    "norm1(w[f > 1])",
    "0\nsubject to w >= f / 10",
    "0\nsubject to -f / 9 <= w <= f / 9",
]


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("term", TERMS)
def test_the_order_of_labelled_data_never_matters(head, term):
    text = f"{head}let ahead = new @ w\nreport p = ahead\nminimize sum_squares(X @ w - y) + {term}"
    plain = solved(text, f=FACTORS.to_numpy(), new=X[:3], X=X, y=y)
    named = solved(text, f=FACTORS[list("cadb")], new=FRAME[list("dbac")][:3], X=FRAME, y=y)
    assert named.labels["w"] == tuple(NAMES)
    assert_allclose(named["w"], plain["w"], atol=1e-6)
    assert_allclose(named["p"], plain["p"], atol=1e-5)


def test_labels_from_files_parameters_and_years(tmp_path):
    expected = X * FACTORS.to_numpy()
    FACTORS[::-1].to_csv(tmp_path / "column.csv")
    FACTORS[::-1].to_frame().T.to_csv(tmp_path / "row.csv", index=False)
    for path in tmp_path.iterdir():
        assert_allclose(value("X * f", X=FRAME, f=path), expected)
    years = [2019, 2020, 2021, 2022]
    assert_allclose(
        value("X * f", X=FRAME.set_axis(years, axis=1), f=FACTORS.set_axis(years)[::-1]), expected
    )
    solver = vsmodel.compile("data X\nparam f = 1\nvar u\nminimize u^2\nreport it = X * f", {"X": FRAME})
    assert_allclose(solver.solve(params={"f": FACTORS[::-1]})["it"], expected)


def test_a_square_table_and_several_vectors():
    Q = pd.DataFrame(X.T @ X, NAMES, NAMES)
    text = "data Q[n, n]\ndata b[n]\nvar x[n]\nminimize x @ Q @ x / 2 - b @ x"
    result = solved(text, Q=Q.iloc[::-1], b=FACTORS[list("badc")])
    assert_allclose(result["x"], np.linalg.solve(Q, FACTORS), atol=1e-6)
    assert_array_equal(value("a - b", a=FACTORS, b=FACTORS[::-1]), np.zeros(4))
    with pytest.raises(vsmodel.ModelError, match="different order"):
        value("a - b + unlabelled", a=FACTORS, b=FACTORS[::-1], unlabelled=[1, 2, 3, 4])


def test_different_names_pair_by_position_with_one_warning():
    text = "data X[m, n]\ndata new[k, n]\nvar w[n]\nminimize sum_squares(X @ w - y)\nreport p = new @ w"
    data = {"X": FRAME, "new": FRAME.rename(columns={"c": "z"}), "y": y}
    (note,) = notes(text, **data)
    assert '`X` and `new` have different names, such as "c" and "z"' in note
    assert not notes(text, **data | {"new": FRAME.rename(columns=str.upper)})


def test_positions_that_the_model_picks_are_kept():
    assert_allclose(value("X - X[:, ::-1]", X=FRAME), X - X[:, ::-1])
    assert_allclose(value("X[:, 1:] - X[:, :-1]", X=FRAME), np.diff(X))
    assert_allclose(value("f[[1, 0, 3, 2]] * X", X=FRAME, f=FACTORS), X * [9, 0.1, 0.5, 3])
    assert_allclose(value("X[:, 1:] * f", X=FRAME, f=FACTORS[list("dcb")]), X[:, 1:] * [9, 3, 0.5])


@pytest.mark.parametrize(
    ("expression", "labels"),
    [
        ("w / std(X, 0)", "abcd"),
        ("exp(-w) * 2 + 1", "abcd"),
        ("abs(w) > 0", "abcd"),
        ("where(w > 0, sign(w), 0)", "abcd"),
        ("X.T @ y", "abcd"),
        ("norms(X, axis = 0) + max(X, axis = 0)", "abcd"),
        ("w[1:]", "bcd"),
        ("w[:, None] * ones(4, 2)", "abcd"),
        ("mean(standardize(X), 0)", "abcd"),
        ("X @ w", ""),
        ("sum(X[:4], 1)", ""),
        ("dct(w)", ""),
        ("svals(X)", ""),
    ],
)
def test_names_follow_arithmetic(expression, labels):
    result = solved(f"{LASSO}report it = {expression}", X=FRAME, y=y)
    assert result.labels.get("it", ()) == tuple(labels)


def test_starts_pair_by_name():
    solver = vsmodel.compile(LASSO, {"X": FRAME, "y": y}, method="pg", max_iter=1)
    assert_array_equal(solver._instance.configured({"w": FACTORS[::-1]}, None, {}).start[:4], FACTORS)
    earlier = vsmodel.solve(LASSO, {"X": FRAME[NAMES[::-1]], "y": y})
    assert_array_equal(solver._instance.configured(earlier, None, {}).start[:4], earlier["w"][::-1])


def test_a_saved_unknown_brings_its_names(tmp_path):
    vsmodel.io.write_result(tmp_path / "r.npz", reported("f", f=FACTORS[::-1]))
    vsmodel.io.write_array(tmp_path / "r.csv", "it", [1, 2], ["=b", "a"])
    assert_allclose(value(f'X * load("{tmp_path}/r.npz", "it")', X=FRAME), X * FACTORS.to_numpy())
    assert_array_equal(value("a + b", a=pd.Series([10, 20], ["a", "=b"]), b=tmp_path / "r.csv"), [12, 21])


@pytest.mark.parametrize("rows", [30, 3000])
def test_shuffled_index_columns_in_files_are_refused(tmp_path, rows):
    features, target = regression(rows)
    pd.DataFrame(features, columns=NAMES).to_csv(tmp_path / "X.csv")
    pd.Series(target, name="y").sample(frac=1, random_state=0).to_csv(tmp_path / "y.csv")
    loaded = LASSO.replace("[m, n]", f'[m, n] = load("{tmp_path}/X.csv")')
    for text, data in [(LASSO, {"X": pd.DataFrame(features)}), (loaded, {})]:
        with pytest.raises(vsmodel.ModelError, match="different order"):
            vsmodel.compile(text, data | {"y": tmp_path / "y.csv"})


@pytest.mark.parametrize("key", [":, k", "..., k", "0, k", "[0, 2], k", "None, :, k"])
def test_a_labelled_mask_picks_by_name(key):
    keep = FACTORS > 1
    expected = value(f"X[{key}]", X=X, k=keep.to_numpy())
    assert_array_equal(value(f"X[{key}]", X=FRAME, k=keep[list("badc")]), expected)
