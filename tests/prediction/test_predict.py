import gc
import json
import pickle
import warnings
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_models import HEAD, LASSO, STANDARDIZED, regression, solved

import vsmodel
from vsmodel import ModelError, io

FIXTURES = Path(__file__).parents[1] / "io" / "fixtures"
X, y = regression()
NEW = regression(7, seed=1)[0]
FRAME, NEW_FRAME = (pd.DataFrame(rows, columns=list("abcd")) for rows in (X, NEW))
EXPECTED = make_pipeline(StandardScaler(), Lasso(0.1, tol=1e-12)).fit(X, y).predict(NEW)
SITES = pd.DataFrame({"site": list("abcab"), "age": [1, 2, 3, 4, 6]})
# The age, plus 10 at site b and 20 at site c.
BY_SITE = [1, 12, 23, 4, 16]
EXACT = STANDARDIZED.replace("0.1", "0")
pytestmark = pytest.mark.filterwarnings("error")


def copies(result, folder):
    yield result
    yield pickle.loads(pickle.dumps(result))
    for suffix in ("npz", "mat", "json"):
        io.write_result(folder / f"fit.{suffix}", result)
        yield vsmodel.load_result(folder / f"fit.{suffix}")


mean, std = X.mean(0), X.std(0)
FORMULAS = {
    "X @ w + c": lambda w, c: NEW @ w + c,
    "standardize(X) @ w + c * ones(m)": lambda w, c: (NEW - mean) / std @ w + c,
    "((X - mean(X, 0)) / std(X, 0)) @ w + mean(y)": lambda w, c: (NEW - mean) / std @ w + y.mean(),
    "X @ w - mean(X @ w - y)": lambda w, c: NEW @ w - np.mean(X @ w - y),
    "(X - sum(X, 0) / m) @ w / m": lambda w, c: (NEW - mean) @ w / 40,
    "X[:, 1:n:2] @ w[:2] - -c * X[..., 0]^2": lambda w, c: NEW[:, 1::2] @ w[:2] + c * NEW[:, 0] ** 2,
    "sum((X > mean(X, 0) and not X > 9) * w, axis = 1)": lambda w, c: ((mean < NEW) & (NEW <= 9)) @ w,
    "w @ X.T * lam + standardize(X[:, 0]) * c": lambda w, c: (
        0.1 * NEW @ w + (NEW[:, 0] - mean[0]) / std[0] * c
    ),
    "standardize(standardize(X)^2) @ w": lambda w, c: (
        StandardScaler().fit(((X - mean) / std) ** 2).transform(((NEW - mean) / std) ** 2) @ w
    ),
    "w @ standardize(X.T)": lambda w, c: w @ StandardScaler().fit_transform(NEW.T),
    "X @ B @ w": lambda w, c: 2 * NEW @ w,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_statistics_come_from_the_training_rows(tmp_path, formula):
    text = f"{HEAD}report prediction = {formula}\nminimize sum_squares(X @ w + c - y)"
    result = solved(text, X=FRAME, y=y, B=2 * sparse.eye_array(4))
    expected = FORMULAS[formula](result["w"], result["c"])
    for copy in copies(result, tmp_path):
        assert_allclose(copy.predict({"X": NEW_FRAME[list("cadb")]}), expected, atol=1e-10)
        assert_allclose(copy.predict({"X": NEW[:1]}), expected[:1], atol=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        STANDARDIZED,
        STANDARDIZED.replace("prediction", "fit").replace("fit - y", "y - (fit)"),
        HEAD + "data Z[m, n] = standardize(X)\nminimize sum_squares(-c + y - Z @ w) / 80 + lam * norm1(w)",
        "data y\ndata X\nvar w[4]\nvar c\n"
        "minimize sum_squares(standardize(X) @ w + c - y) / 80 + 0.1 * norm1(w)",
    ],
)
@pytest.mark.parametrize("names", ["Xy", "Ab"])
def test_the_prediction_is_found(text, names):
    text = text.replace("X", names[0]).replace("y", names[1])
    result = vsmodel.solve(text, dict(zip(names, (X, y), strict=True)), tol=1e-9)
    assert_allclose(result.predict({names[0]: NEW}), EXPECTED, atol=1e-5)


def test_every_way_in_for_new_rows(tmp_path):
    result = solved(STANDARDIZED, X=FRAME, y=y)
    wider = NEW_FRAME.assign(note="text", y=np.nan)[["d", "note", "c", "y", "b", "a"]]
    wider.to_csv(tmp_path / "new.csv")
    wider.to_excel(tmp_path / "new.xlsx", index=False)
    np.savetxt(tmp_path / "new.txt.gz", NEW)
    np.savez(tmp_path / "new.npz", **NEW_FRAME[list("dcba")])
    dump_svmlight_file(NEW, np.zeros(7), str(tmp_path / "new.svm"), zero_based=False)
    forms = [
        NEW.tolist(),
        sparse.coo_matrix(NEW),
        wider,
        wider.rename(columns=str.upper),
        *tmp_path.iterdir(),
    ]
    for rows in forms:
        assert_allclose(result.predict({"X": rows, "y": None}), EXPECTED, atol=1e-5)
    for row in (NEW[0], NEW_FRAME.iloc[0][::-1]):
        assert_allclose(result.predict({"X": row}), EXPECTED[:1], atol=1e-5)
    with pytest.warns(vsmodel.ConvergenceWarning, match="different names"):
        assert_allclose(result.predict({"X": NEW_FRAME.add_prefix("x")}), EXPECTED, atol=1e-5)


def test_a_result_keeps_no_rows_and_needs_none(tmp_path):
    rows = X.copy()
    result, alive = solved(STANDARDIZED + "# seen nowhere else", X=rows, y=y), weakref.ref(rows)
    rows[:] = result["w"][:] = 0
    del rows
    gc.collect()
    assert alive() is None
    assert_allclose(result.predict({"X": NEW}), EXPECTED, atol=1e-5)
    io.write_result(tmp_path / "fit.npz", result)
    for content in ((tmp_path / "fit.npz").read_bytes(), pickle.dumps(result)):
        assert not any(entry.tobytes() in content for entry in (*X[:, 0], *y))


def test_levels(tmp_path):
    (tmp_path / "one.csv").write_text("id,age,site\nq,5, c\n")
    for result in copies(solved(EXACT, True, X=SITES, y=BY_SITE), tmp_path):
        for rows in (tmp_path / "one.csv", pd.DataFrame({"age": [5], "site": "c"}), [["c", 5]], [[0, 1, 5]]):
            assert_allclose(result.predict({"X": rows}), [25], atol=1e-5)
        encoded = pd.DataFrame({"age": [5], "site=c": 0, "site=b": 1})
        assert_allclose(result.predict({"X": encoded}), [15], atol=1e-5)
        with pytest.raises(ModelError, match='"site" of `X` holds "B", which the training data does not'):
            result.predict({"X": SITES.replace("b", "B")})


def test_levels_that_look_like_numbers(tmp_path):
    codes = SITES.assign(site=pd.Categorical([4, 10, 10, 4, 10]))
    result = solved(EXACT, True, X=codes, y=[1, 12, 13, 4, 16])
    (tmp_path / "new.csv").write_text("site,age\n10.0,5\n4,5\n")
    for rows in (
        tmp_path / "new.csv",
        np.array([[10, 5], [4, 5]]),
        pd.DataFrame({"site": [10.0, 4], "age": 5}),
    ):
        assert_allclose(result.predict({"X": rows}), [15, 5], atol=1e-5)


def test_gaps_are_filled_as_in_training():
    holed = pd.DataFrame({"site": [None, "b"], "age": [5, np.nan]})
    result = solved(EXACT.replace("standardize(X)", "fill(standardize(X), 0)"), True, X=SITES, y=BY_SITE)
    assert_allclose(result.predict({"X": holed}), [5 + 0.4 * 10 + 0.2 * 20, 3.2 + 10], atol=1e-5)
    with pytest.raises(ModelError, match=r"`X` is NaN at index \[0, 0\]"):
        solved(EXACT, True, X=SITES, y=BY_SITE).predict({"X": holed})


def test_curves_offsets_and_several_targets(tmp_path):
    t = np.linspace(0, 2, 20)
    curve = solved(
        "var a\nvar b init 1\nminimize sum_squares(a * exp(-b * t) - y)", t=t, y=3 * np.exp(-2 * t)
    )
    (tmp_path / "t.csv").write_text("t\n0.5\n")
    for times in (tmp_path / "t.csv", [0.5], 0.5):
        assert_allclose(curve.predict({"t": times}), [3 / np.e], atol=1e-5)
    text = (
        "data X[n, m]\ndata o[m]\ndata Y[m, k]\nvar W[n, k]\nminimize sum_squares(X.T @ W + o[:, None] - Y)"
    )
    W = np.arange(8.0).reshape(4, 2)
    result = solved(text, X=X.T, o=y, Y=X @ W + y[:, None])
    assert_allclose(result.predict({"X": NEW.T, "o": np.ones(7)}), NEW @ W + 1, atol=1e-4)
    with pytest.raises(ModelError, match="differ in number"):
        result.predict({"X": NEW.T, "o": [1]})


def test_libsvm_files_and_operators(tmp_path):
    (tmp_path / "a.svm").write_text("10 0:1\n20 1:1\n30 2:1\n")
    (tmp_path / "b.svm").write_text("0 1:2\n")
    text = f'data X = load("{tmp_path}/a.svm", "X")\nvar w[3]\nminimize sum_squares(X @ w - y)'
    for result in copies(solved(text, y=[10, 20, 30]), tmp_path):
        assert_allclose(result.predict({"X": tmp_path / "b.svm"}), [40], atol=1e-5)
    result = solved(LASSO, X=aslinearoperator(X), y=y)
    assert_allclose(result.predict({"X": NEW}), Lasso(0.1, tol=1e-12).fit(X, y).predict(NEW), atol=1e-4)


def test_results_of_paths_and_starts_predict():
    solver = vsmodel.compile(STANDARDIZED, {"X": FRAME, "y": y}, tol=1e-9)
    path = solver.path("lam", [1, 0.1], folds=3)
    for result in (path.results[1], solver.solve(starts=2)):
        assert_allclose(result.predict({"X": NEW_FRAME[list("dcba")]}), EXPECTED, atol=1e-5)
    scaled = vsmodel.compile(
        STANDARDIZED.replace("standardize(X)", "(X / (lam * std(X, 0)))"), {"X": X, "y": y}
    )
    for lam, result in zip([2, 1], scaled.path("lam", [2, 1]).results, strict=True):
        assert_allclose(result.predict({"X": NEW}), NEW / (lam * std) @ result["w"] + result["c"])


def test_rows_that_the_model_prepared_draw_a_warning(tmp_path):
    np.save(tmp_path / "X.npy", X)
    result = solved(LASSO.replace("X[m, n]", f'X[m, n] = 2 * load("{tmp_path}/X.npy")'), y=y)
    with pytest.warns(vsmodel.ConvergenceWarning, match="taken as they are"):
        result.predict({"X": NEW})


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (LASSO, NEW, "must be a dict"),
        (LASSO, {}, "needs `X`"),
        (LASSO, {"x": NEW}, "did you mean `X`"),
        (LASSO, {"X": NEW[:, :3]}, r"shape \(7, 3\)"),
        (LASSO, {"X": NEW_FRAME[["a", "c"]]}, 'lacks "b", "d"'),
        (LASSO, {"X": NEW_FRAME.assign(b="text")}, "in the training data it holds numbers"),
        (HEAD + "minimize hinge(y * (X @ w + c)) + sum_squares(w)", {"X": NEW}, "add `let prediction"),
        (LASSO + "report prediction = X @ w - y", {"X": NEW}, "needs `y` for the new rows"),
        (LASSO + "report prediction = diff(X @ w)", {"X": NEW}, "ties rows"),
        ("data X\ndata y\nvar u like y\nminimize sum_squares(u - y) + tv(u)", {"y": y}, "nothing to predict"),
    ],
)
def test_refusals(tmp_path, text, data, message):
    for result in copies(vsmodel.solve(text, {"X": FRAME, "y": y}), tmp_path):
        with pytest.raises(ModelError, match=message):
            result.predict(data)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_saved_formats(suffix):
    with pytest.raises(ModelError, match="format 1, which keeps neither the training statistics"):
        vsmodel.load_result(FIXTURES / f"format1.{suffix}").predict({"X": NEW})
    result = vsmodel.load_result(FIXTURES / f"format2.{suffix}")
    assert (result.evidence, result.gap, result.labels["w"]) == (
        "optimal",
        1e-12,
        ("site=b", "site=c", "age"),
    )
    assert_allclose(result.predict({"X": SITES[["age", "site"]]}), BY_SITE, atol=1e-5)


def test_a_damaged_predictor_is_a_fault_and_never_a_crash(tmp_path):
    def spoilt(node):
        for key in range(len(node)) if isinstance(node, list) else list(node):
            kept = node[key]
            for wrong in (None, -1, 7, "x", [], {}):
                node[key] = wrong
                yield
            node[key] = kept
            yield from spoilt(kept) if isinstance(kept, list | dict) else ()

    document, refused = json.loads((FIXTURES / "format2.json").read_text()), 0
    for _ in (step for part in ("predictor", "predictor_arrays") for step in spoilt(document[part])):
        (tmp_path / "r.json").write_text(json.dumps(document))
        with warnings.catch_warnings(action="ignore"):
            try:
                vsmodel.load_result(tmp_path / "r.json").predict({"X": SITES})
            except ModelError:
                refused += 1
    assert refused > 100


def test_a_solver_can_be_pickled(tmp_path):
    SITES.to_csv(tmp_path / "X.csv")
    text = EXACT.replace("X[m, n]", f'X[m, n] = load("{tmp_path}/X.csv")')
    solver = vsmodel.compile(text, {"y": pd.Series(BY_SITE)}, {"lam": 1}, "pg", encode=True, tol=1e-8)
    expected = solver.solve()
    (tmp_path / "X.csv").unlink()
    again = pickle.loads(pickle.dumps(solver)).solve()
    assert (again.method, again.params, again.labels) == ("pg", {"lam": 1}, expected.labels)
    assert_allclose(again["w"], expected["w"])
