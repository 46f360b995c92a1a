import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from scipy.io import savemat
from small_models import HEAD, notes, regression, solved, value

import vsmodel

Y, KEEP = np.array([1.0, 2, 30, 40]), np.array([False, True, False, True])


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        pd.Series,
        np.ma.array,
        lambda keep: pd.Series(keep, dtype="boolean"),
        lambda keep: pd.Series(keep, dtype=object),
        lambda keep: keep.astype(object),
        lambda keep: pytest.importorskip("polars").Series(keep),
        lambda keep: pytest.importorskip("dask.array").from_array(keep),
    ],
)
def test_from_python(form):
    assert_array_equal(value("y[keep]", y=Y, keep=form(KEEP)), Y[KEEP])
    assert_array_equal(value("2 * keep + keep", keep=form(KEEP)), 3 * KEEP)


WRITERS = {
    "npy": lambda path: np.save(path, KEEP),
    "npz": lambda path: np.savez(path, keep=KEEP),
    "mat": lambda path: savemat(path, {"keep": KEEP}),
    "json": lambda path: path.write_text(json.dumps(KEEP.tolist())),
    "csv": lambda path: pd.DataFrame({"keep": KEEP}).to_csv(path),
    "txt": lambda path: path.write_text("FALSE\nTRUE\nFALSE\nTRUE\n"),
    "xlsx": lambda path: pd.DataFrame({"keep": KEEP}).to_excel(path, index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_from_files(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"keep.{suffix}")
    assert_array_equal(value("y[keep]", y=Y, keep=path), Y[KEEP])


def test_matrices_of_true_and_false(tmp_path, rng):
    image, seen = rng.random((5, 6)), rng.random((5, 6)) < 0.5
    Image.fromarray(seen).save(tmp_path / "seen.png")
    sparse.save_npz(tmp_path / "seen.npz", sparse.csr_array(seen))
    savemat(tmp_path / "seen.mat", {"seen": sparse.csc_array(seen)})
    for form in (seen, pd.DataFrame(seen), sparse.coo_matrix(seen), *tmp_path.iterdir()):
        text = "var u like f\nminimize sum_squares(u)\nsubject to u[seen] == f[seen]"
        assert_allclose(solved(text, f=image, seen=form)["u"], image * seen, atol=1e-7)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        ("[true, false, false, true]", [1, 0, 0, 1]),
        ("keep * (y > 5)", [0, 0, 0, 1]),
        ("keep and y < 5", [0, 1, 0, 0]),
        ("not keep", [1, 0, 1, 0]),
        ("keep[::-1]", [1, 0, 1, 0]),
        ("reshape(reshape(keep, 2, 2).T, -1)", [0, 0, 1, 1]),
        ("max(keep, y < 2)", [1, 1, 0, 1]),
        ("min(keep, y > 2)", [0, 0, 0, 1]),
        ("max([keep, y < 2], axis = 0)", [1, 1, 0, 1]),
        ("where(y > 5, true, keep)", [0, 1, 1, 1]),
        ("fill(holed, false)", [0, 1, 0, 0]),
        ("table[:, 1]", [0, 1, 0, 1]),
        ("table[::-1, :][:, 1]", [1, 0, 1, 0]),
    ],
)
def test_what_stays_a_mask(index, expected):
    data = {"holed": pd.Series([False, True, None, False]), "table": pd.DataFrame({"y": Y, "keep": KEEP})}
    assert_array_equal(value(f"y[{index}]", y=Y, keep=KEEP, **data), Y[np.array(expected, bool)])


@pytest.mark.parametrize("seed", range(20))
def test_masks_index_as_in_numpy(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=rng.integers(2, 6, 2))
    r, c, M = (rng.random(shape) < 0.5 for shape in (*A.shape, A.shape))
    r[0] = c[-1] = M[0, 0] = True
    cases = {"r": A[r], "r, :": A[r], ":, c": A[:, c], "..., c": A[..., c], "M": A[M], "r, 1": A[r, 1]}
    cases["[0], c"] = A[[0], c]
    for key, expected in cases.items():
        for form in (np.array, sparse.csr_array, sparse.csc_matrix):
            assert_array_equal(value(f"A[{key}]", A=form(A), r=r, c=c, M=M), expected, strict=True)


def test_a_sparse_matrix_indexed_by_a_matrix(rng):
    A, at = rng.normal(size=(4, 5)), np.array([[0, 3], [2, 2]])
    cases = {
        "at": A[at],
        ":, at": A[:, at],
        "at, at": A[at, at],
        "at, 1": A[at, 1],
        "at, [1, 2]": A[at, [1, 2]],
    }
    for key, expected in cases.items():
        assert_array_equal(value(f"A[{key}]", A=sparse.csr_array(A), at=at), expected, strict=True)


def test_a_mask_of_the_wrong_length_or_with_a_gap_is_refused():
    with pytest.raises(vsmodel.ModelError, match="cannot index"):
        value("y[keep]", y=Y, keep=KEEP[:3])
    with pytest.raises(vsmodel.ModelError, match=r"`keep` is NaN at index \[2\]"):
        value("y[keep]", y=Y, keep=pd.Series([True, False, None, True], dtype="boolean"))


def test_numbers_stay_positions_with_a_warning_if_they_look_like_a_mask():
    text = "data y\ndata k\nparam p = 1\nlet z = y[k]\nvar x\nminimize (x - p)^2\nreport it = z"
    solver = vsmodel.compile(text, {"y": Y, "k": 1 * KEEP})
    for params in ({}, {"p": 2}):
        with pytest.warns(vsmodel.ConvergenceWarning, match="only the numbers 0 and 1"):
            assert_array_equal(solver.solve(params=params)["it"], [1, 2, 1, 2])
    assert_array_equal(value("y[k]", y=Y, k=[0, 1, 1]), [1, 2, 2])
    for index in ("A[:, 1 - keep]", "A[..., 1 * keep]", "A[ones(3, 4)]"):
        assert notes(f"var x\nminimize (x - sum({index}))^2", A=np.ones((3, 4)), keep=KEEP)


def test_a_mask_survives_folds_and_saving(tmp_path):
    X, y = regression()
    text = HEAD.replace("w[n]", "w[2]") + "data keep[n]\nminimize sum_squares(X[:, keep] @ w + c - y) / m"
    path = vsmodel.compile(text, {"X": X, "y": y, "keep": KEEP}).path("lam", [1], folds=3)
    vsmodel.io.write_result(tmp_path / "fit.mat", path.best)
    design = np.c_[X[:, KEEP], np.ones(40)]
    expected = design @ np.linalg.lstsq(design, y)[0]
    assert_allclose(vsmodel.load_result(tmp_path / "fit.mat").predict({"X": X}), expected, atol=1e-4)
