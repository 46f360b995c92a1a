from pathlib import Path

import numpy as np
import pytest

import vsmodel
from vsmodel.solvers.methods import COMMON, METHODS


def test_summary(cli):
    code, out, err = cli("solve", "shrink.vsm")
    assert (code, err) == (0, "")
    assert "converged" in out and "4.125" in out and "x = [2, 0, -1]" in out and "total = 1" in out


@pytest.mark.parametrize(
    ("value", "expected"),
    [(".25", [2.75, 0.25, -1.75]), ("[0, 1e0, +.5]", [3, 0, -1.5]), ("true", [2, 0, -1])],
)
def test_set(cli, value, expected):
    assert cli("solve", "shrink.vsm", "--set", f"lam={value}", "--json").json["variables"]["x"] == expected


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ([], "COMMAND"),
        (["slove"], "did you mean `solve`"),
        (["shrink.vsm"], "vsmodel solve shrink.vsm"),
        (["solve"], "model"),
        (["solve", "shrnk.vsm"], "did you mean `shrink.vsm`"),
        (["solve", "shrink.vsm", "--max-itr", "3"], "did you mean `--max-iter`"),
        (["solve", "shrink.vsm", "--tol", "small"], "--tol"),
        (["solve", "shrink.vsm", "--max-iter", "2.5"], "whole number"),
        (["solve", "shrink.vsm", "--alpha", "0.1"], "belongs to vsapg"),
        (["solve", "shrink.vsm", "--set", "lam"], "NAME=VALUE"),
        (["solve", "shrink.vsm", "--set", "lam=1", "--set", "lam=2"], "twice"),
        (["solve", "shrink.vsm", "--set", "lam=abs(-1)"], "must be a number"),
        (["solve", "shrink.vsm", "--set", "lam=" + "[" * 100_000], "must be a number"),
        (["solve", "shrink.vsm", "--set", "lam=[[1], 2]"], "lam"),
        (["solve", "shrink.vsm", "--data", "b=none.csv:y"], "none.csv does not exist"),
        (["solve", "shrink.vsm", "--save", "totl=t.npy"], "did you mean `total`"),
        (["solve", "shrink.vsm", "--out", "b.csv"], "is an input"),
        (["solve", "shrink.vsm", "--plot", "shrink.vsm"], "is an input"),
        (["solve", "shrink.vsm", "--init", "b.csv", "--save", "x=./b.csv"], "is an input"),
        (["solve", "shrink.vsm", "--out", "r.csv", "--save", "x=./r.csv"], "twice"),
        (["solve", "shrink.vsm", "--out", "none/r.npz"], "folder does not exist"),
        (["solve", "shrink.vsm", "--out", "x.png"], "image"),
        (["solve", "shrink.vsm", "--plot", "p.npy"], ".png"),
    ],
)
def test_faults(cli, words, said):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = cli(*words)
    assert (code, out) == (2, "") and said in err
    ran = cli(*words, "--json")
    assert (ran.code, ran.json["status"]) == (2, "error") and ran.json["diagnostics"][0]["message"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_columns_are_picked_and_named_and_stay_text(cli):
    Path("t:1.csv").write_text('[red]a,"b\x1b[2J",y\n1,0,4\n0,1,-5\n1,1,-1\n')
    Path("fit.vsm").write_text("data X[m, n]\ndata y[m]\nvar w[n]\nminimize sum_squares(X @ w - y)")
    data = ["--data", "X=t:1.csv:without=y", "--data", "y=t:1.csv:y"]
    code, out, _ = cli("solve", "fit.vsm", *data)
    assert code == 0 and "\x1b" not in out
    assert [line.split() for line in out.splitlines()[-2:]] == [["[red]a", "4"], ["b", "[2J", "-5"]]
    assert "is an input" in cli("solve", "fit.vsm", *data, "--out", "t:1.csv").err


def test_an_unconverged_run_is_saved_and_can_be_resumed(cli):
    saving = ["--out", "r.npz", "--save", "total=t.npy"]
    code, _, err = cli("solve", "shrink.vsm", "--method", "pg", "--c", "9", "--max-iter", "2", *saving)
    saved = vsmodel.load_result("r.npz")
    assert code == 3 and saved.advice in err
    assert saved.iterations == 2 and np.load("t.npy") == pytest.approx(saved["x"].sum())
    assert cli("solve", "shrink.vsm", "--init", "r.npz", "--out", "x.npy").code == 0
    assert np.load("x.npy") == pytest.approx([2, 0, -1])


@pytest.mark.parametrize(("failure", "code"), [(OSError(28, "No space left"), 2), (KeyboardInterrupt(), 130)])
def test_a_failed_write_spares_the_rest(cli, monkeypatch, failure, code):
    def fail(stream, *_, **__):
        stream.write(b"half")
        raise failure

    Path("x.npy").write_text("old")
    monkeypatch.setattr(np, "save", fail)
    ran = cli("solve", "shrink.vsm", "--save", "x=x.npy", "--save", "x=x.csv", "--json")
    assert ran.code == code and ran.json["objective"] == 4.125 and "x.npy" in ran.err
    assert Path("x.npy").read_text() == "old" and not list(Path().glob(".vsmodel*"))
    assert Path("x.csv").exists() == (code == 2)


def test_every_option_has_a_flag(cli):
    out = cli("solve", "--help").out
    for name in [*COMMON, *(name for method in METHODS.values() for name in method.options)]:
        assert f"--{name.replace('_', '-')}" in out
