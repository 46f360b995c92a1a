import csv
from pathlib import Path

import numpy as np
import pytest

import vsmodel

PATH = ("path", "shrink.vsm", "--over", "lam")


@pytest.fixture
def regression(cli):
    Path("fit.vsm").write_text(
        "data X[m, n] = randn(20, 3)\ndata y[m] = X[:, 0] + randn(m, seed = 1)\nparam lam\nvar w[n]\n"
        "minimize sum_squares(X @ w - y) + lam * norm1(w)\n"
    )
    return lambda *words: cli("path", "fit.vsm", "--over", "lam", "--count", "4", "--folds", "3", *words)


def test_table_and_files(cli):
    ran = cli(*PATH, "--values", "1,2.5", "--out", "t.csv", "--coefficients", "c.csv", "--plot", "p.png")
    assert ran.code == 0 and ran.out.splitlines()[0].split()[:3] == ["lam", "objective", "nonzeros"]
    table, entries = (
        list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("t.csv", "c.csv")
    )
    assert [(row["lam"], row["nonzeros"]) for row in table] == [("2.5", "1"), ("1.0", "2")]
    assert [float(row["value"]) for row in entries] == pytest.approx([0.5, 0, 0, 2, 0, -1])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_selection_by_a_report_is_saved(cli):
    selection = ("--values", "[1, 2.5]", "--score", "total", "--highest")
    ran = cli(*PATH, *selection, "--best", "b.npz", "--save", "x=x.npy", "--json")
    assert ran.json["best_value"] == 1 and ran.json["best"]["objective"] == pytest.approx(4.125)
    assert vsmodel.load_result(Path("b.npz"))["x"] == pytest.approx([2, 0, -1])
    assert np.load("x.npy") == pytest.approx([2, 0, -1])


def test_derived_grid(cli):
    table = cli(*PATH, "--count", "2", "--ratio", "0.1", "--json").json["table"]
    assert [row["lam"] for row in table] == pytest.approx([3, 0.3], rel=1e-4)


def test_jobs_change_nothing(regression):
    serial, shared = regression("--json"), regression("--json", "--jobs", "2")
    assert shared.code == 0 and shared.err == "" and serial.json["table"] == shared.json["table"]
    assert f"selected: lam = {serial.json['best_value']:.6g}" in regression().out


def test_unconverged_points(regression):
    ran = regression("--method", "pg", "--max-iter", "1")
    assert ran.code == 3 and ran.err.count("warning") == 1 and "unconverged_folds" in ran.out


def test_no_time_at_all(regression):
    ran = regression("--time-limit", "0", "--best", "b.npz", "--json")
    assert (ran.code, ran.json["status"], ran.json["best"]) == (3, "time_limit", None)
    assert "not written" in ran.err and not Path("b.npz").exists()


def test_starts(cli):
    Path("wells.vsm").write_text("var x init 1\nminimize (x^2 - 1)^2 + 0.3 * x\n")
    assert "of 20 starts reached it" in cli("solve", "wells.vsm", "--starts", "20").out
    document = cli("solve", "wells.vsm", "--starts", "20", "--json").json
    assert document["variables"]["x"] < 0 < document["start_objectives"][0]


@pytest.mark.parametrize(
    "words, message",
    [
        (("--values", "1,x"), "--values must be"),
        (("--values", ""), "empty"),
        (("--best", "b.npz"), "need a selected value"),
        (("--out", "t.npz"), "cannot write a table"),
        (("--out", "b.csv"), "is an input"),
        (("--folds", "2"), "runs along `n`"),
        (("--jobs", "0"), "--jobs must be"),
        (("--jobs", "2", "--scheduler", "x"), "not allowed with"),
    ],
)
def test_faults(cli, words, message):
    ran = cli(*PATH, *words)
    assert ran.code == 2 and message in ran.err
