import bz2
import gzip
import lzma
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite, savemat
from small_models import notes, solved, value

from vsmodel import ModelError
from vsmodel.io import Selection, as_dataset, read_data, read_selected

ENCODE = Selection(encode=True)


def random_table(seed):
    rng = np.random.default_rng(seed)
    rows, words = rng.integers(24, 60), ["north", "south west", "Zürich", "a,b", "east", "x=1"]
    columns = {
        "site": rng.choice(words[: rng.integers(2, 7)], rows),
        "age": rng.integers(1, 99, rows) / 4,
        "sex": rng.choice(["m", "f"], rows),
        "member": rng.random(rows) < 0.5,
    }
    return pd.DataFrame(columns)[rng.permutation(list(columns))]


def dummies(frame):
    blocks = [
        frame[[name]]
        if name in ("age", "member")
        else pd.get_dummies(frame[name], name, "=", drop_first=True)
        for name in frame
    ]
    return pd.concat(blocks, axis=1).astype(float)


@pytest.mark.parametrize("seed", range(6))
def test_text_becomes_the_indicators_that_pandas_makes(tmp_path, seed):
    frame = random_table(seed)
    frame.to_csv(tmp_path / "t.csv")
    frame.to_csv(tmp_path / "t.tsv.gz", sep="\t", index=False)
    frame.to_csv(tmp_path / "t.txt", sep=";", decimal=",", index=False)
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    categories = frame.astype({"site": "category", "sex": pd.CategoricalDtype(["m", "unused", "f"])})
    for form in (frame, frame.astype(object), categories, *tmp_path.iterdir()):
        dataset = as_dataset("X", form, ENCODE)
        assert dataset.columns == tuple(dummies(frame))
        assert_array_equal(dataset.values, dummies(frame))


def test_polars():
    polars = pytest.importorskip("polars")
    frame = random_table(0)
    theirs = polars.DataFrame(frame.to_dict("list")).with_columns(polars.col("sex").cast(polars.Categorical))
    assert_array_equal(as_dataset("X", theirs, ENCODE).values, dummies(frame))
    wide = polars.Series("n", [2**100, None, -3], dtype=polars.Int128)
    assert_array_equal(as_dataset("X", wide).values, [2.0**100, np.nan, -3])
    assert_array_equal(as_dataset("X", wide.to_frame()).values[:, 0], [2.0**100, np.nan, -3])
    with pytest.raises(ModelError, match="holds lists"):
        as_dataset("X", wide.implode())


def test_gaps_codes_and_targets(tmp_path):
    (file := tmp_path / "t.csv").write_text("site,cyl,sold\nb,10,yes\n,4,no\na,6,NA\nc,4,no\n")
    holed = value(f'fill(load("{file}", ["site"], encode = true), 7)')
    assert_array_equal(holed, [[1, 0], [7, 7], [0, 0], [0, 1]])
    assert_array_equal(value(f'fill(load("{file}", "sold"), 7)', encode=True), [1, 0, 7, 0])
    assert read_selected(file, Selection(["cyl"], encode=["cyl"])).columns == ("cyl=6", "cyl=10")
    codes = pd.DataFrame({"cyl": pd.Categorical([10, 4, 6, None])})
    assert as_dataset("X", codes, ENCODE).columns == ("cyl=6", "cyl=10")
    for target in (["no", "yes"], np.array(["no", "yes"]), pd.Series(["no", "yes"]), pd.Categorical([3, 8])):
        assert_array_equal(value("y", encode=True, y=target), [0, 1])
    assert_array_equal(value("X", encode=True, X=[[1.5, "b"], [2, "a"]]), [[1.5, 1], [2, 0]])


@pytest.mark.parametrize(
    ("content", "call", "message"),
    [
        ("a,site\n1,x\n2,y\n", "", "encode = true.*without"),
        ("1,x\n2,y\n", "", r"encode = true.*columns = \[0, 1\]"),
        (
            "a,b\n1,20\n2,3O\n3,40\n",
            ", encode = true",
            'row 3, column "b" is "3O".*\n.*\n.*\n.*mostly numbers',
        ),
        ("a,y\n1,yes\n2,yes\n", ', "y", encode = true', "no more than one level"),
        ("a,b\n1,2\n", ", columns = [0, 2]", "no column 2: it has 2"),
        ("a,b\n1,2\n", ', "a", columns = 0', "not both"),
        ("a,b\n1,2\n", ", columns = 0.5", "whole number"),
        ("a,b\n1,2\n", ", skip = 2", "nothing after the 2 lines"),
        ("a,b\n1,2\n", ", skip = -1", "at least 0"),
        ("note\na,b\n1,2\n3,x\n4,5\n", ", skip = 1", "row 4"),
    ],
)
def test_refusals(tmp_path, content, call, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ModelError, match=f"(?s){message}"):
        value(f'load("{tmp_path}/t.csv"{call})')


def test_frames_point_to_encode_and_refuse_mixtures():
    with pytest.raises(ModelError, match="encode=True"):
        value("X", X=pd.DataFrame({"site": ["a", "b"]}))
    with pytest.raises(ModelError, match='"age" of `X` mixes text'):
        value("X", encode=True, X=pd.DataFrame({"age": [1, "?", 3]}))
    with pytest.raises(ModelError, match="3 levels, and only two"):
        solved("data y[m]\nvar c\nminimize sum_squares(y - c)", encode=True, y=["a", "b", "c"])


def test_doubtful_levels_draw_a_warning():
    frame = pd.DataFrame({"name": [f"n{k}" for k in range(30)], "site": ["North", "north", "east"] * 10})
    found = notes("var c\nminimize sum_squares(X - c)", encode=True, X=frame)
    assert "30 levels in 30 rows" in found[0] and '"North", "north"' in found[1]


@pytest.mark.parametrize("head", ["data X[m, n]\ndata new[k, n]\nvar w[n]\n", "var w[3]\n"])
def test_other_rows_in_a_model_take_the_training_levels(head):
    X = pd.DataFrame({"site": list("abcab"), "age": [1, 2, 3, 4, 6]})
    text, y = head + "minimize sum_squares(X @ w - y)\nreport p = new @ w", [1, 12, 23, 4, 16]
    for sites, expected in (("cb", [25, 17]), ("cc", [25, 27]), ("aa", [5, 7])):
        new = pd.DataFrame({"age": [5, 7], "site": list(sites)})
        assert_allclose(solved(text, True, X=X, new=new, y=y)["p"], expected, atol=1e-5)
    with pytest.raises(ModelError, match='"site" of `new` holds "d"'):
        solved(text, True, X=X, new=X.replace("a", "d"), y=y)


def test_columns_by_position_and_skipped_lines(tmp_path, rng):
    A = rng.normal(size=(2000, 4)).round(3)
    np.savetxt(tmp_path / "a.dat", A, header='Survey "7\n1 2 3\nx 4', comments="")
    np.save(tmp_path / "a.npy", A)
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(A))
    pd.DataFrame([[1, 2], [3], [4], *A[:9]]).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    for name, skip in (("dat", 3), ("npy", 0), ("npz", 0), ("xlsx", 3)):
        for columns in ([2, 0], 1, [-1]):
            found = value(f'load("{tmp_path}/a.{name}", columns = {columns}, skip = {skip})')
            assert_array_equal(found[:9], A[:9, columns], strict=True)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_compressed_files_open_as_what_they_hold(tmp_path, suffix, module):
    A = np.array([[0.0, 1, 1], [1, 0, 1]])
    np.savetxt(tmp_path / "a.csv", A + 0.0, delimiter=",")
    np.savetxt(tmp_path / "a", A)
    np.save(tmp_path / "a.npy", A)
    np.savez(tmp_path / "a.npz", A)
    savemat(tmp_path / "a.mat", {"A": A})
    mmwrite(tmp_path / "a.mtx", A)
    (tmp_path / "a.json").write_text(str(A.tolist()))
    Image.fromarray(255 * A.astype("u1")).save(tmp_path / "a.tif")
    pd.DataFrame(A, columns=list("abc")).to_excel(tmp_path / "a.xlsx", index=False)
    for plain in list(tmp_path.iterdir()):
        (packed := tmp_path / f"{plain.name}.{suffix}").write_bytes(module.compress(plain.read_bytes()))
        assert_array_equal(read_data(packed).values, A)
    packed.write_bytes(packed.read_bytes()[:-9])
    with pytest.raises(ModelError, match="compressed with"):
        read_data(packed)


@pytest.mark.parametrize(
    "head", ["data X[m, n] = {}\ndata new[k, n] = {}\nvar w[n]", "data X = {}\ndata new = {}\nvar w[3]"]
)
@pytest.mark.parametrize("first", [0, 1])
def test_a_narrow_libsvm_file_has_the_training_features(tmp_path, head, first):
    (tmp_path / "a.svm").write_text("".join(f"0 {first + j}:1\n" for j in range(3)))
    (tmp_path / "b.svm").write_text(f"0 {first + 1}:2\n")
    (tmp_path / "c.svm").write_text("0 1:1 7:2\n")
    text = head + "\nminimize sum_squares(X @ w - [10, 20, 30])\nreport p = new @ w"
    a, b, c = (f'load("{tmp_path}/{name}.svm", "X")' for name in "abc")
    assert_allclose(solved(text.format(a, b))["p"], [40], atol=1e-5)
    with pytest.raises(ModelError, match="has feature 7"):
        solved(text.format(a, c))


def test_reading_from_threads_leaves_the_warning_filters_alone(tmp_path, rng):
    np.savez_compressed(tmp_path / "A.npz", A=rng.normal(size=(2000, 20)))
    read_data(tmp_path / "A.npz")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(read_data, [tmp_path / "A.npz"] * 40))
    assert warnings.filters == before


def test_tables_of_text_alone_and_levels_that_look_like_totals(tmp_path):
    (file := tmp_path / "t.data").write_text("p,x\ne,x\ne,b\np,b\n")
    assert_array_equal(read_selected(file, ENCODE).values, [[1, 1], [0, 1], [0, 0], [1, 0]])
    file.write_text("class,cap\np,x\ne,b\n")
    assert read_selected(file, ENCODE).columns == ("class=p", "cap=x")
    file.write_text("state,y\naverage,1\ngood,2\naverage,3\n")
    assert_array_equal(read_selected(file, ENCODE).values, [[0, 1], [1, 2], [0, 3]])
