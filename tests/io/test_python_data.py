import datetime
import subprocess
import sys
from fractions import Fraction

import dask.array
import numpy as np
import pandas as pd
import pylops
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from vsmodel.errors import ModelError
from vsmodel.io import as_dataset

A = np.array([[1.0, 0], [200, 3]])


@pytest.mark.parametrize(
    "value",
    [
        A.tolist(),
        A.astype("u1"),
        np.asfortranarray(A, ">f4"),
        A.view(np.matrix),
        [[Fraction(1), False], [200, 3]],
    ],
)
def test_everything_becomes_a_float64_array(value):
    values = as_dataset("A", value).values
    assert type(values) is np.ndarray
    assert_array_equal(values, A, strict=True)


@pytest.mark.parametrize(
    "value",
    [A, A.T, sparse.csc_array(A), aslinearoperator(A), pylops.MatrixMult(A), dask.array.from_array(A)],
)
def test_nothing_is_copied_without_need(value):
    assert as_dataset("A", value).values is value


@pytest.mark.parametrize("dtype", ["f8", "u1"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_sparse_formats(form, dtype):
    values = as_dataset("A", sparse.csr_matrix(A.astype(dtype)).asformat(form)).values
    assert isinstance(values, sparse.csr_array | sparse.csc_array)
    assert_array_equal(values.toarray(), A, strict=True)


@pytest.mark.parametrize("dtype", ["f8", "u1"])
def test_repeated_entries_add_up_in_a_copy(dtype):
    matrix = sparse.csr_array((np.array([200, 1, 200], dtype), [1, 0, 1], [0, 3]), shape=(1, 2))
    assert_array_equal(as_dataset("A", matrix).values.data, [1, 400])
    assert_array_equal(matrix.data, [200, 1, 200])
    assert_array_equal(matrix.indices, [1, 0, 1])


def test_missing_values_become_nan():
    masked = np.ma.array([1, 2], mask=[False, True])
    assert_array_equal(as_dataset("A", masked).values, [1, np.nan])
    assert_array_equal(as_dataset("A", [masked]).values, [[1, np.nan]])
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": pd.array([None, True], "boolean")})
    data = as_dataset("A", frame)
    assert_array_equal(data.values, [[1, np.nan], [np.nan, 1]])
    assert data.columns == ("a", "b")
    assert_array_equal(as_dataset("A", frame["b"]).values, [np.nan, 1])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1j, None], "None"),
        (pd.DataFrame({"a": [1], "city": ["7"]}), 'column "city" of `A` holds the text'),
        (pd.DataFrame({"day": pd.to_datetime(["2024-01-01"])}), '"day".*dates'),
        ([[1], [1, 2]], "ragged"),
        ("A.csv", "pathlib.Path"),
        (["1"], "text"),
        (None, "is None"),
        ([1, None], r"None at index \[1\]"),
        (datetime.date(2024, 1, 1), "a date"),
        ({"a": 1}, "a dict"),
        (10**400, "range of float64"),
        (range(10**12), "too large"),
        ([], "empty"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_refusals(value, message):
    with pytest.raises(ModelError, match=message):
        as_dataset("A", value)


def test_tables_need_no_optional_package(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    script = (
        "import sys, pathlib, vsmodel.io\n"
        "vsmodel.io.as_dataset('A', pathlib.Path(sys.argv[1]))\n"
        "print({'pandas', 'sklearn', 'PIL', 'h5py', 'openpyxl', 'dask'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], capture_output=True, text=True)
    assert run.stdout == "set()\n"
