import io
import struct
import zipfile
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from vsmodel.errors import ModelError
from vsmodel.io import read_data, read_start

A = np.array([[1.5, 0, 3], [0, -5, 6]])


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(A.astype(">f4")))
    assert_array_equal(read_data(tmp_path / "a.npy").values, A, strict=True)
    np.savez_compressed(path := tmp_path / "a.npz", A=A, u=[1, 2], v=[3, 4])
    assert_array_equal(read_data(path, "A").values, A)
    assert_array_equal(read_data(path, without="A").values, [[1, 3], [2, 4]])
    assert list(read_start(path)) == ["A", "u", "v"]
    with pytest.raises(ModelError, match="several arrays"):
        read_data(path)
    sparse.save_npz(path, sparse.coo_array(A))
    assert_array_equal(read_data(path).values.toarray(), A)
    assert_array_equal(read_start(path), A)


@pytest.mark.parametrize(("array", "message"), [(np.array([{}]), "pickled"), (["a"], "text"), ([], "empty")])
def test_numpy_files_without_numbers(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", array)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ModelError, match=message):
            read_data(tmp_path / name)


@pytest.mark.parametrize(("shape", "message"), [((10**6, 10**6), "too large"), ((10**8,), "cut short")])
def test_lying_numpy_headers(tmp_path, shape, message):
    (tmp_path / "a.npy").write_bytes(npy_header(shape))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as bundle:
        bundle.writestr("a.npy", npy_header(shape))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ModelError, match=message):
            read_data(tmp_path / name)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab(tmp_path, options):
    content = {
        "A": A,
        "b": np.uint8([[1], [200]]),
        "c": 2.0,
        "S": sparse.csc_array(A),
        "z": 1j * A,
        "Z": sparse.csc_array(1j * A),
        "t": "hi",
    }
    scipy.io.savemat(path := tmp_path / "a.mat", content, **options)
    assert_array_equal(read_data(path, "A").values, A)
    assert_array_equal(read_data(path, "b").values, [1.0, 200], strict=True)
    assert read_data(path, "c").values.shape == ()
    assert_array_equal(read_data(path, "S").values.toarray(), A)
    assert_array_equal(read_data(path, "z").values, 1j * A)
    assert_array_equal(read_data(path, "Z").values.toarray(), 1j * A)
    with pytest.raises(ModelError, match="not a numeric|text"):
        read_data(path, "t")


@pytest.mark.parametrize(("side", "message"), [(10**5, "too large"), (2, "does not match")])
def test_matlab_bomb(tmp_path, side, message):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": np.zeros((500, 500))})
    raw = path.read_bytes()
    packed = zlib.compress(raw[128:].replace(struct.pack("<2i", 500, 500), struct.pack("<2i", side, side)))
    path.write_bytes(raw[:128] + struct.pack("<2I", 15, len(packed)) + packed)
    with pytest.raises(ModelError, match=message):
        read_data(path)


def test_matlab_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["A"] = A.T
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
        file["t"] = np.uint16([[104]])
        file["t"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(10, 10))
        matrix, group = sparse.csc_array(A), file.create_group("S")
        group.attrs["MATLAB_sparse"] = 2
        group.update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8"))
    assert_array_equal(read_data(path, "A").values, A)
    assert_array_equal(read_data(path, "S").values.toarray(), A)
    for name, message in [("huge", "too large"), ("t", "not a numeric")]:
        with pytest.raises(ModelError, match=message):
            read_data(path, name)


@pytest.mark.parametrize("matrix", [A, A @ A.T, np.array([[0, 2], [-2, 0]])])
def test_matrix_market(tmp_path, matrix):
    scipy.io.mmwrite(path := tmp_path / "a.mtx", matrix)
    assert_array_equal(read_data(path).values, matrix)
    scipy.io.mmwrite(path, sparse.coo_array(matrix))
    assert_array_equal(read_data(path).values.toarray(), matrix)
    scipy.io.mmwrite(path, matrix[:, :1])
    assert read_data(path).values.shape == (2,)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 1\n1 1 1,5", "row 3"),
        ("2 2 99999999\n1 1 1", "declares"),
        ("2 2 1\n3 1 1", "cannot read"),
        ("999999999999 2 1\n1 1 1", "too large"),
    ],
)
def test_damaged_matrix_market(tmp_path, body, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{body}")
    with pytest.raises(ModelError, match=message):
        read_data(tmp_path / "a.mtx")


@pytest.mark.parametrize(("name", "zero_based"), [("a.libsvm", False), ("a.txt", True), ("a1a", False)])
def test_libsvm(tmp_path, name, zero_based):
    dump_svmlight_file(A, [1, -1], str(tmp_path / name), zero_based=zero_based, comment="a note")
    assert_array_equal(read_data(tmp_path / name, "X").values.toarray(), A)
    assert_array_equal(read_data(tmp_path / name, "y").values, [1, -1])


@pytest.mark.parametrize(
    ("row", "message"), [("1 2:x", "row 2"), ("1 2:1 2:1", "twice"), ("1 9999999999:1", "large")]
)
def test_damaged_libsvm(tmp_path, row, message):
    (tmp_path / "a.svm").write_text(f"1 1:1\n{row}\n")
    with pytest.raises(ModelError, match=message):
        read_data(tmp_path / "a.svm", "X")


def test_json(tmp_path):
    (path := tmp_path / "a.json").write_text('{"A": [[1, null]], "t": ["1"], "r": [[1], 2]}')
    assert_array_equal(read_data(path, "A").values, [[1, np.nan]])
    for name, message in [("t", "text"), ("r", "ragged")]:
        with pytest.raises(ModelError, match=message):
            read_data(path, name)


@pytest.mark.parametrize(
    "suffix", ["npy", "npz", "mat", "mtx", "json", "xlsx", "png", "tif", "svm", "pkl", "xyz"]
)
@pytest.mark.parametrize("content", [b"", b"not what the name says" * 40])
def test_foreign_content(tmp_path, suffix, content):
    (tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(ModelError, match=f"a.{suffix}"):
        read_data(tmp_path / f"a.{suffix}")


def test_missing_file(tmp_path):
    (tmp_path / "prices.csv").touch()
    with pytest.raises(ModelError, match="did you mean `prices.csv`"):
        read_data(tmp_path / "price.csv")
    with pytest.raises(ModelError, match="folder"):
        read_data(tmp_path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": A})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": sparse.csc_array(A)})),
        ("a.npy", lambda path: np.save(path, A)),
        ("a.npz", lambda path: sparse.save_npz(path, sparse.csr_array(A))),
        ("a.mtx", lambda path: scipy.io.mmwrite(path, sparse.coo_array(A))),
    ],
)
def test_one_wrong_byte_never_crashes(tmp_path, name, save):
    save(path := tmp_path / name)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.choice([0, 19, 48, 200, 255])
        path.write_bytes(damaged)
        with suppress(ModelError):
            assert read_data(path).values.dtype == np.float64
