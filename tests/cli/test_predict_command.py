import argparse
import concurrent.futures
import re
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_models import STANDARDIZED

import vsmodel
from vsmodel.cli.summary import summary
from vsmodel.cli.workers import workers

ROOT = Path(__file__).parents[2]
TRAINING = ["--data", "X=train.csv:skip=1:without=y", "--data", "y=train.csv:skip=1:columns=2"]


@pytest.fixture
def fitted(cli):
    """y is the age, plus 10 in the north."""
    Path("m.vsm").write_text(STANDARDIZED)
    Path("train.csv").write_text(
        "1,2,3\nsite,age,y\nnorth,20,30\nsouth,30,30\nnorth,40,50\neast,10,10\neast,5,5\n"
    )
    Path("new.csv").write_text(",age,site\n=p,1,south\nq,2,north\n")
    assert cli("solve", "m.vsm", *TRAINING, "--encode", "--set", "lam=0", "--out", "fit.mat").code == 0


def test_the_refusal_of_text_points_to_encode(cli, fitted):
    ran = cli("solve", "m.vsm", *TRAINING)
    assert ran.code == 2 and "add --encode" in ran.err and "skip=1:without=y,site" in ran.err


def test_every_form_of_output(cli, fitted):
    Path("train.csv").unlink()
    words = "predict", "fit.mat", "--data", "X=new.csv"
    document = cli(*words, "--json", "--out", "p.csv").json
    assert_allclose(document["prediction"], [1, 12], atol=1e-4)
    table = pd.read_csv("p.csv", index_col=0)
    assert list(table.index) == ["'=p", "q"] and document["labels"] == ["=p", "q"]
    assert_allclose(table["prediction"], [1, 12], atol=1e-4)
    assert_allclose([float(line.split()[1]) for line in cli(*words).out.splitlines()], [1, 12], atol=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit.mat", "--data", "X=west.csv"], '"site" of west.csv holds "west"'),
        (["fit.mat", "--data", "X=b.csv"], "has 1 column, but the training data has 2"),
        (["fit.mat"], "--data X=FILE"),
        (["fit.mat", "--data", "X=new.csv", "--out", "new.csv"], "would be overwritten"),
        (["fit.mat", "--data", "X=new.csv", "--out", "fit.mat"], "would be overwritten"),
        (["m.vsm", "--data", "X=new.csv"], "not a saved vsmodel result"),
        ([str(ROOT / "tests/io/fixtures/format1.npz"), "--data", "X=new.csv"], "format 1"),
    ],
)
def test_faults(cli, fitted, words, message):
    Path("west.csv").write_text("site,age\nwest,3\n")
    ran = cli("predict", *words)
    assert ran.code == 2 and message in ran.err


def test_a_mask_as_a_parameter(cli):
    Path("m.vsm").write_text('param keep\nvar x\nminimize (x - sum(load("b.csv")[keep]))^2')
    assert cli("solve", "m.vsm", "--set", "keep=[true, false, True]", "--json").json["variables"][
        "x"
    ] == pytest.approx(1)


def test_stratified_folds_and_the_rule(cli, rng):
    X = rng.normal(size=(30, 3))
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=np.where(X[:, 0] + rng.normal(size=30) > 0, "up", "down")
    )
    frame.to_csv("t.csv", index=False)
    Path("m.vsm").write_text(STANDARDIZED)
    flags = "--data X=t.csv:without=y --data y=t.csv:y --encode --over lam --count 8 --folds 3 --stratify y"
    solver = vsmodel.compile(STANDARDIZED, {"X": X, "y": frame["y"] == "up"})
    for rule in ("best", "1se"):
        document = cli("path", "m.vsm", *flags.split(), "--rule", rule, "--json").json
        path = solver.path("lam", count=8, folds=3, stratify="y", rule=rule)
        assert_allclose([row["cv_loss"] for row in document["table"]], path.scores, rtol=1e-5)
        assert document["best_value"] == pytest.approx(path.best_value)


def test_evidence_and_gap_are_shown_and_saved(cli):
    document = cli("solve", "shrink.vsm", "--json", "--out", "r.npz").json
    result = vsmodel.load_result("r.npz")
    assert (document["evidence"], document["gap"]) == (result.evidence, result.gap)
    for gap in (None, 0.0, 2.5e-9, np.inf):
        proved = replace(result, evidence="local minimum", gap=gap)
        assert re.search("evidence +local minimum", summary(proved)) and "local minimum" in repr(proved)
        assert ("gap" in summary(proved)) == ("gap" in repr(proved)) == (gap is not None)
        for file in map(Path, ("r.npz", "r.mat", "r.json")):
            vsmodel.io.write_result(file, proved)
            again = vsmodel.load_result(file)
            assert (again.evidence, again.gap) == ("local minimum", gap)


def test_windows_gets_no_more_workers_than_it_takes(monkeypatch):
    counts, threads = [], concurrent.futures.ThreadPoolExecutor
    monkeypatch.setattr(
        concurrent.futures, "ProcessPoolExecutor", lambda n, *_: counts.append(n) or threads(1)
    )
    for platform in ("linux", "win32"):
        monkeypatch.setattr(sys, "platform", platform)
        with workers(argparse.Namespace(jobs=64, scheduler=None)):
            pass
    assert counts == [64, 61]


def test_the_tutorial_goes_from_a_table_to_predictions(cli):
    shutil.copytree(ROOT / "examples/data", "data")
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8").partition("## An image")[0]
    blocks = re.findall(r"```(\w*)\n(.*?)```", page, re.S)
    Path("first.vsm").write_text(next(text for kind, text in blocks if not kind))
    for line in (line for kind, text in blocks if kind == "sh" for line in text.splitlines()):
        ran = cli(*shlex.split(line)[1:])
        assert (ran.code, ran.err) == (0, "")
    old, new = (pd.read_csv(f"data/{name}.csv") for name in ("houses", "houses_new"))
    old, new = (
        rows.assign(harbour=rows.district == "harbour", outskirts=rows.district == "outskirts")
        for rows in (old, new)
    )
    fit, causes = vsmodel.load_result("fit.npz"), ["harbour", "outskirts", "area", "age"]
    kept = {name.removeprefix("district="): w for name, w in zip(fit.labels["w"], fit["w"], strict=True) if w}
    assert list(kept) == causes
    Z = ((new[causes] - old[causes].mean()) / old[causes].std(ddof=0)).fillna(0).astype(float)
    assert_allclose(np.loadtxt("prices.csv"), Z @ list(kept.values()) + old.price.mean(), atol=1e-4)
