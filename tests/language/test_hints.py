import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vsmodel
from vsmodel.errors import import_extra

SHRINK = "data b[n]\nparam lam = 1\nvar w[n]\nminimize sum_squares(w - b) + lam * norm1(w)"
STANDARDISED = (
    "data X[m, n]\ndata y[m]\nparam lam = 1\nlet Z = (X - mean(X, 0)) / std(X, 0)\nvar w[n]\n"
    "minimize sum_squares(Z @ w - y) + lam * norm1(w)"
)


def faults(action, *arguments, **keywords):
    with pytest.raises(vsmodel.ModelError) as caught:
        action(*arguments, **keywords)
    return caught.value.diagnostics


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("subject to w[i] >= 0 for i in 1..n", "no loops"),
        ("for i in 1..n", "no loops"),
        ("minimize sum(abs(w - (1 + 2i)))", "imaginary unit"),
        ("concave f = sum(log(w))", "`maximize`"),
        ("var k integer", "continuous"),
        ("minimize sum(w)²", "`^2`"),
        ("subject to\n  w >= 0\n  sum(w) == 1\n  w <= 1", "add a comma"),
        ("minimize sum(w)\nw >= 0", "a statement starts with"),
        ("var z[2] >= 0", "`subject to z >= 0`"),
        ("minimize np.sum(w)", "`sum(w)`"),
        ("minimize w.sum()", "`sum(w)`"),
        ("minimize (2 * w).sum(axis = 0)", "`sum((2 * w), axis = 0)`"),
    ],
)
def test_habits_from_other_languages(text, words):
    assert all(words in d.hint for d in faults(vsmodel.compile, "var w[2]\n" + text))


def test_inputs_in_the_wrong_argument():
    data = {"b": [1, 2]}
    solver = vsmodel.compile(SHRINK, data)
    assert 'params={"lam"' in faults(vsmodel.solve, SHRINK, data, lam=2)[0].hint
    assert "compile again" in faults(solver.solve, data=data)[0].hint
    for starts in (1, 2):
        assert "Path('fit.npz')" in faults(solver.solve, init="fit.npz", starts=starts)[0].hint


def test_random_arrays_that_share_the_default_seed():
    model = "data a = randn(3)\ndata b = {}\nvar w[3]\nminimize sum_squares(w - a + b)"
    with pytest.warns(vsmodel.ConvergenceWarning, match="lines 1 and 2 .* same numbers"):
        assert not vsmodel.solve(model.format("randn(3)"))["w"].any()
    for other, data in [("randn(3, seed = 1)", {}), ("rand(3)", {}), ("randn(3)", {"b": [1, 2, 3]})]:
        assert not vsmodel.compile(model.format(other), data)._compiled.warnings


def test_standardising_a_constant_column():
    data = {"X": pd.DataFrame({"age": [1, 2, 4, 8, 9, 3], "site": 1}), "y": np.arange(6)}
    (found,) = faults(vsmodel.compile, STANDARDISED, data)
    assert found.message == 'division by zero: `std(X, 0)` is 0 at index [1], column "site"'
    assert "`standardize(X)`" in found.hint
    data["X"].loc[2, "site"] = 0
    folds = [0, 0, 1, 1, 2, 2]
    (found,) = faults(vsmodel.compile(STANDARDISED, data).path, "lam", [1], folds=folds)
    assert re.search('division by zero.*"site".*fold 2', found.message)
    mended = STANDARDISED.replace("(X - mean(X, 0)) / std(X, 0)", "standardize(X)")
    assert np.isfinite(vsmodel.compile(mended, data).path("lam", [1], folds=folds).scores).all()


def test_a_gap_is_reported_once():
    model = "data b[n]\nvar w[n]\nlet r = w - b\nminimize sum_squares(w - b) + norm1(b * w)"
    (found,) = faults(vsmodel.compile, model, {"b": [1, np.nan]})
    assert (found.message, found.line) == ("`b` is NaN at index [1]", 3)


def test_shuffled_pandas_labels_are_refused():
    model = "data a[n]\nparam b = 0\nvar w[n]\nminimize sum_squares(w - a - b)"
    a, b = pd.Series([1, 2], ["p", "q"]), pd.Series([20, 10], ["q", "p"])
    assert "different order" in faults(vsmodel.solve, model, {"a": a.to_frame()}, {"b": b})[0].message
    numbered = vsmodel.compile(model, {"a": a.set_axis([3, 4])})
    assert "b.loc[a.index]" in faults(numbered.solve, params={"b": b.set_axis([4, 3])})[0].hint
    solver = vsmodel.compile(model, {"a": a})
    assert solver.solve(params={"b": b.loc[a.index]})["w"] == pytest.approx([11, 22])
    with pytest.warns(vsmodel.ConvergenceWarning, match="different names"):
        assert solver.solve(params={"b": b.set_axis(["q", "r"])})["w"] == pytest.approx([21, 12])


def test_a_missing_extra_names_its_distribution(monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    extras = project["project"]["optional-dependencies"]
    monkeypatch.setitem(sys.modules, "absent", None)
    for extra in re.findall(r"\w+", extras["all"][0])[1:]:
        hint = faults(import_extra, "absent", extra, "this")[0].hint.replace('"', "")
        assert f"`pip install {extras[extra][0].partition('>')[0]}`" in hint
        assert hint.endswith(f"`[{extra}]`")
