"""Complex data from Python and from files, BART and HDF5 files, and TIFF stacks."""

import gzip
import json
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from complex_models import noise, solve
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse

import vsmodel
from vsmodel import ModelError, load_result
from vsmodel.cli.main import main
from vsmodel.io import as_dataset, read_data, write_array, write_result

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

Z = np.array([[1 + 2j, 3 - 4j, 0], [-5j, 6, 7.5 + 0.25j]])
VOLUME = np.random.default_rng(0).integers(0, 2**16, (5, 6, 7)).astype("u2")


@pytest.mark.parametrize(
    "value",
    [
        Z,
        Z.astype(">c8"),
        Z.tolist(),
        Z.astype(object),
        np.ma.masked_array(Z),
        pd.DataFrame(Z),
        sparse.coo_array(Z),
    ],
    ids=type,
)
def test_from_python(value):
    values = as_dataset("Z", value).values
    assert_array_equal(values.toarray() if sparse.issparse(values) else values, Z, strict=True)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".json", ".h5", ".cfl"])
def test_one_array_comes_back(tmp_path, suffix):
    write_array(path := tmp_path / f"z{suffix}", "z", Z)
    assert_array_equal(read_data(path).values, Z, strict=True)


@pytest.mark.parametrize("matrix", [Z, sparse.coo_array(Z), Z.conj().T @ Z])
def test_matrix_market(tmp_path, matrix):
    scipy.io.mmwrite(tmp_path / "z.mtx", matrix)
    assert abs(read_data(tmp_path / "z.mtx").values - matrix).max() < 1e-12


def test_a_table_is_written_for_numpy_and_not_read_as_real(tmp_path):
    write_array(path := tmp_path / "z.csv", "z", -Z)
    assert_array_equal(np.loadtxt(path, complex, delimiter=","), -Z)
    with pytest.raises(ModelError):
        read_data(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
def test_results_hold_complex_values_whole(tmp_path, suffix):
    text = "data X[m, n]\ndata y[m]\nparam a = 2j\nvar w[n] complex\nvar c complex\n"
    text += "minimize sum_squares(X @ w + c - y)\nsubject to sum(w) == a\nreport odd = [1 + 0j, 1j / 0]"
    result = vsmodel.solve(text, {"X": noise(8, 3), "y": noise(8)})
    write_result(path := tmp_path / f"r{suffix}", result)
    loaded = load_result(path)
    for group in ("variables", "reports", "params", "multipliers"):
        for name, value in getattr(result, group).items():
            back = getattr(loaded, group)[name]
            assert type(back) is type(value) and np.iscomplexobj(back)
            assert_array_equal([np.real(back), np.imag(back)], [np.real(value), np.imag(value)])
    assert_allclose(loaded.predict({"X": Z}), Z @ result["w"] + result["c"])
    assert_array_equal(read_data(path, "w").values, result["w"])


def test_bart_by_its_description(tmp_path):
    """Column-major pairs of little-endian 32-bit floats, under a header with further sections."""
    content = b"".join(struct.pack("<ff", Z[i, j].real, Z[i, j].imag) for j in range(3) for i in range(2))
    (tmp_path / "k.cfl").write_bytes(content)
    (tmp_path / "k.cfl.gz").write_bytes(gzip.compress(content))
    (tmp_path / "k.hdr").write_text(
        "# Dimensions\n2 1 3" + " 1" * 13 + " \n# Command\nfft 7 a k \n# Creator\nBART\n"
    )
    for name in ("k.cfl", "k.cfl.gz"):
        assert_array_equal(read_data(tmp_path / name).values, Z[:, None])
    text = (
        f'data k[m, c] = load("{(tmp_path / "k.cfl").as_posix()}")\nvar u like k\nminimize sum_squares(u - k)'
    )
    assert_allclose(solve(text, {})["u"], Z)
    write_array(tmp_path / "out.cfl", "z", Z)
    assert (tmp_path / "out.cfl").read_bytes() == content
    assert (tmp_path / "out.hdr").read_text().split()[:5] == ["#", "Dimensions", "2", "3", "1"]
    (tmp_path / "k.hdr").write_text("# Dimensions\n2" + " 1" * 9 + " 3\n")
    assert_array_equal(read_data(tmp_path / "k.cfl").values, Z)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (None, "needs its header"),
        ("# Dimensions\n", "no sizes"),
        ("# Dimensions\n2 -3\n", "as a size"),
        ("# Dimensions\n2 4\n", "has 48 bytes"),
        ("# Dimensions\n100000 100000\n", "too large"),
        ("# Dimensions\n2 3\n# Data\nother.cfl\n", "another file"),
    ],
)
def test_bad_bart_files(tmp_path, header, message):
    (tmp_path / "k.cfl").write_bytes(bytes(48))
    if header:
        (tmp_path / "k.hdr").write_text(header)
    with pytest.raises(ModelError, match=message):
        read_data(tmp_path / "k.cfl")


def test_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["raw/kspace"], file["mask"], file["note"] = Z.astype("c8"), Z.real > 1, "text"
        file["records"] = np.rec.fromarrays([Z.real, Z.imag], names="real,imag")
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        file.create_dataset("huge", (10**5, 10**5), "f4", chunks=(10, 10))
        file.create_dataset("outside", (1,), "f8", external=[(str(tmp_path / "other.bin"), 0, 8)])
    for name in ("raw/kspace", "/raw/kspace", "records"):
        assert_array_equal(read_data(path, name).values, Z, strict=True)
    assert read_data(path, "mask").is_mask
    refusals = {
        None: "several",
        "note": "text",
        "link": "no array",
        "huge": "too large",
        "outside": "another file",
    }
    for name, message in refusals.items():
        with pytest.raises(ModelError, match=message):
            read_data(path, name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ModelError, match="damaged"):
        read_data(path, "mask")


@pytest.mark.parametrize(
    "options",
    [{}, {"metadata": None}, {"imagej": True}, {"truncate": True}, {"volumetric": True, "tile": (16, 16)}],
    ids=str,
)
def test_stacks(tmp_path, options):
    tifffile.imwrite(tmp_path / "v.tif", VOLUME, **options)
    assert_array_equal(read_data(tmp_path / "v.tif").values, VOLUME / 65535)


def test_other_stacks(tmp_path):
    pages = [Image.fromarray(page) for page in noise(2, 6, 7, 3).real.astype("u1")]
    pages[0].save(path := tmp_path / "v.tif", save_all=True, append_images=pages[1:])
    assert_array_equal(read_data(path).values, np.array(pages) / 255)
    tifffile.imwrite(path, hyperstack := np.stack([VOLUME, VOLUME // 2]), imagej=True)
    assert_array_equal(read_data(path).values, hyperstack / 65535)
    with tifffile.TiffWriter(path) as file:
        for page in VOLUME:
            file.write(page)
    assert_array_equal(read_data(path).values, VOLUME / 65535)
    (cut := tmp_path / "cut.tif").write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(ModelError, match="cut short"):
        read_data(cut)
    tifffile.imwrite(path, VOLUME[0, 1:], append=True)
    with pytest.raises(ModelError, match="picture 6 is .5, 7."):
        read_data(path)


@pytest.mark.parametrize(
    ("shape", "unit"), [((3, 6, 7), 500), ((6, 7, 3), 1), ((6, 7), 1e60), ((2, 3, 4, 5), 1)]
)
def test_floats_are_saved_unclipped(tmp_path, shape, unit):
    values = unit * noise(*shape).real
    assert write_array(tmp_path / "u.tif", "u", values, as_floats=len(shape) == 2 or shape[2] == 3) is None
    for back in (tifffile.imread(tmp_path / "u.tif"), read_data(tmp_path / "u.tif").values):
        assert_allclose(back, values, rtol=1e-6)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("z.npy", Z)
    text = 'data z = load("z.npy")\nparam a = 1\nvar u like z\nminimize sum_squares(u - a * z)\n'
    (tmp_path / "m.vsm").write_text(text + "report m = abs(u)")
    assert main(["solve", "m.vsm", "--set", "a=1-2j", "--json", "--save", "m=m.tif", "--depth", "float"]) == 0
    (tmp_path / "out.json").write_text(printed := capsys.readouterr().out)
    u = json.loads(printed)["variables"]["u"]
    assert_allclose(np.add(u["real"], np.multiply(1j, u["imag"])), (1 - 2j) * Z)
    assert_allclose(tifffile.imread("m.tif"), abs((1 - 2j) * Z), rtol=1e-6)
    assert main(["solve", "m.vsm", "--init", "out.json"]) == 0 and "7.5+0.25j" in capsys.readouterr().out
    for flags, message in (["--out", "u.png"], "abs(u)"), (["--save", "m=m.png", "--depth", "float"], ".tif"):
        assert main(["solve", "m.vsm", *flags]) == 2
        out, err = capsys.readouterr()
        assert not out and message in err
