import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal
from scipy.io import loadmat

from vsmodel import io
from vsmodel.errors import ModelError
from vsmodel.result import Result

FIXTURES = Path(__file__).parent / "fixtures"
RESULT = Result(
    status="max_iter",
    objective=-np.inf,
    residual=np.nan,
    iterations=2,
    method="palm",
    seconds=0.5,
    variables={"x": np.array([0.1, -2.0]), "β": np.array([[1.0], [np.inf]]), "beta": 3.0, "file": np.ones(1)},
    reports={"status": np.array([np.nan, -np.inf, 1.0])},
    history={"iteration": np.array([1, 2]), "objective": np.array([1.0, -np.inf]), "seconds": np.zeros(2)},
    multipliers={"sum(x) / 2 ≤ 1": np.array(0.25), "norm1(grad(β))": np.arange(4.0).reshape(2, 2, 1)},
    params={"λ": 0.3, "w": np.array([1.0, 2.0])},
    labels={"x": ("=cmd()", "größe")},
    model_text="var β[2, 1]\nminimize …\n",
    advice="raise max_iter",
)


def assert_is_the_result(result):
    assert_equal(vars(result), vars(RESULT))
    for group in ("variables", "reports", "history", "multipliers", "params"):
        assert list(getattr(result, group)) == list(getattr(RESULT, group))
        for name, value in getattr(RESULT, group).items():
            assert type(getattr(result, group)[name]) is type(value)
            assert_array_equal(getattr(result, group)[name], value, strict=True)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_round_trip(tmp_path, suffix):
    io.write_result(path := tmp_path / f"r.{suffix}", RESULT)
    assert_is_the_result(io.load_result(str(path)))
    assert_is_the_result(io.read_start(path))
    assert_array_equal(io.read_data(path, "β").values, RESULT["β"], strict=True)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_format_1_keeps_opening(suffix):
    assert_is_the_result(io.load_result(FIXTURES / f"format1.{suffix}"))


def test_other_programs_find_variables_by_name(tmp_path):
    for suffix in ("npz", "mat", "json"):
        io.write_result(tmp_path / f"r.{suffix}", RESULT)
    with np.load(tmp_path / "r.npz") as arrays:
        assert_array_equal(arrays["β"], RESULT["β"])
    assert loadmat(tmp_path / "r.mat")["beta"] == 3
    assert_array_equal(loadmat(tmp_path / "r.mat")["beta_2"], RESULT["β"])
    document = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert document["variables"] == {"x": [0.1, -2], "β": [[1], [None]], "beta": 3, "file": [1]}
    assert io.result_to_json(RESULT).items() <= document.items()


def test_printed_json_is_a_start(tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(io.result_to_json(RESULT), allow_nan=False))
    assert_array_equal(io.read_start(tmp_path / "r.json")["x"], RESULT["x"])


@pytest.mark.parametrize(
    ("document", "message"),
    [({"vsmodel_result": 3}, "newer"), ({"vsmodel_result": 1}, "damaged"), ({"x": [1]}, "not a saved")],
)
def test_unreadable_results(tmp_path, document, message):
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(ModelError, match=message):
        io.load_result(tmp_path / "r.json")


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_result_cut_short(tmp_path, suffix):
    (path := tmp_path / f"r.{suffix}").write_bytes((FIXTURES / f"format1.{suffix}").read_bytes()[:-40])
    with pytest.raises(ModelError, match="cannot read"):
        io.load_result(path)


def test_tables_keep_text_as_text(tmp_path):
    io.write_result(tmp_path / "r.csv", RESULT)
    rows = list(csv.reader((tmp_path / "r.csv").read_text("utf-8").splitlines()))
    assert rows[1:4] == [["x", "0", "'=cmd()", "0.1"], ["x", "1", "größe", "-2.0"], ["β", "0 0", "", "1.0"]]
    io.write_table(tmp_path / "p.tsv", ["@a", "b"], [[np.float64(-1), "+x"]])
    assert (tmp_path / "p.tsv").read_text() == "'@a\tb\n-1.0\t'+x\n"
    io.write_table(tmp_path / "p.json", ["a", "b"], [[np.inf, "=x"], [np.int64(1), None]])
    assert json.loads((tmp_path / "p.json").read_text()) == [{"a": None, "b": "=x"}, {"a": 1, "b": None}]


@pytest.mark.parametrize("suffix", ["npy", "npz", "csv", "tsv", "mat", "json"])
@pytest.mark.parametrize("shape", [(2,), (2, 3)])
@pytest.mark.parametrize("labels", [None, ("=a", "b, c")])
def test_arrays_read_back_exactly(tmp_path, suffix, shape, labels):
    values = np.random.default_rng(0).normal(size=shape)
    io.write_array(tmp_path / f"x.{suffix}", "x", values, labels)
    assert_array_equal(io.read_data(tmp_path / f"x.{suffix}").values, values, strict=True)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("r.doc", None, "extension"),
        ("r.npy", None, "one array"),
        ("r.png", (4,), "image"),
        ("r.csv", (2, 2, 2), "table"),
        ("absent/r.npz", None, "does not exist"),
        (".", None, "folder"),
        ("in.csv", None, "input"),
        ("soft.csv", None, "input"),
        ("hard.csv", None, "input"),
    ],
)
def test_bad_destinations(tmp_path, name, shape, message):
    (source := tmp_path / "in.csv").touch()
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    with pytest.raises(ModelError, match=message):
        io.check_destination(tmp_path / name, [tmp_path / "gone.csv", source], shape)


def test_interrupted_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "r.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), io.atomic_write(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["r.csv"]
