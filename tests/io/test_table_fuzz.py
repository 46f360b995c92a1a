from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from vsmodel.errors import ModelError
from vsmodel.io import read_data

PIECES = [
    *',,;\t |\n\n\n\r"#%.-01',
    "2.5",
    "1,234",
    "a",
    "b",
    "NA",
    "e9",
    "−",
    "Total",
    "sep=",
    "(m)",
    "1:2",
    "\0",
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
SELECTIONS = st.sampled_from([(None, None), (None, None), ("a", None), (["b", "a"], None), (None, "a")])
quick = settings(max_examples=400, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@quick
@given(
    st.one_of(SOUP.map(str.encode), st.text().map(str.encode), st.binary()),
    SELECTIONS,
    st.sampled_from(["t.csv", "t.txt"]),
)
def test_only_model_errors_escape(folder, content, selection, name):
    (folder / name).write_bytes(content)
    with suppress(ModelError):
        data = read_data(folder / name, *selection)
        assert data.values.dtype == np.float64
        assert data.columns is None or len(data.columns) == data.values.shape[1]
        assert (data.gap_note is not None) == np.isnan(data.values).any()


@settings(quick, max_examples=200)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(allow_nan=False)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.booleans(),
    st.booleans(),
)
def test_what_pandas_writes_reads_back_exactly(folder, values, marks, header, index):
    frame = pd.DataFrame(values).add_prefix("x")
    frame.to_csv(folder / "t.csv", sep=marks[0], decimal=marks[1], header=header, index=header and index)
    assert_array_equal(read_data(folder / "t.csv").values, values)
