"""`maximize` is `minimize` of the negation, reported as written."""

import numpy as np
import pytest

import vsmodel
from vsmodel import io
from vsmodel.errors import Source
from vsmodel.syntax.parser import parse

PEAK = "var x[2]\nmaximize 5 - sum_squares(x - [1, 2]) - norm1(x)"


@pytest.mark.parametrize("method", ["auto", "vsapg", "palm"])
def test_every_objective_has_the_written_sign(method):
    seen = []
    result = vsmodel.solve(PEAK, method=method, callback=lambda state: seen.append(state.objective))
    assert result.maximized
    assert [result.objective, result.history["objective"][-1], seen[-1]] == pytest.approx([2.5] * 3, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "best"),
    [
        ("maximize min(x)\nsubject to dot([1, 2, 3], x) <= 6", 1),
        ("maximize sum(entr(x))\nsubject to sum(x) == 1", np.log(3)),
        ("maximize\n  log_det(diag(x)) - sum(x)", -3),
        ("maximize sum(min(x, 1)) - 0.5 * norm1(x)", 1.5),
    ],
)
def test_concave_terms(text, best):
    result = vsmodel.solve(f"var x[3]\n{text}")
    assert (result.evidence, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))


def test_a_penalty_cannot_be_maximised():
    with pytest.raises(vsmodel.ModelError, match="`norm1\\(x\\)` is nonsmooth, and cannot be maximised"):
        vsmodel.compile("var x[3]\nmaximize norm1(x)")
    with pytest.raises(vsmodel.ModelError, match="only one `minimize` or `maximize`"):
        vsmodel.compile("var x\nmaximize -x^2\nminimize x^2")


def test_the_best_start_is_the_highest():
    result = vsmodel.solve("var x init -1\nmaximize x^2 + x\nsubject to -1 <= x <= 1", starts=8)
    assert result.objective == pytest.approx(2)
    assert result.start_objectives[0] == pytest.approx(0, abs=1e-9)


def test_advice_speaks_of_a_rise():
    with pytest.warns(vsmodel.ConvergenceWarning, match="rises without limit"):
        assert vsmodel.solve("var x\nmaximize x\nsubject to x >= 0").evidence == "unbounded"


@pytest.mark.parametrize("name", ["peak.json", "peak.npz"])
def test_a_saved_result_keeps_its_sense(tmp_path, name):
    io.write_result(tmp_path / name, vsmodel.solve(PEAK))
    loaded = vsmodel.load_result(tmp_path / name)
    assert loaded.maximized and loaded.objective == pytest.approx(2.5)


def test_folds_select_the_highest_held_out_objective():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(40, 10))
    data = {"X": X, "y": X[:, 0] + generator.normal(size=40)}
    head = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[n]\n"
    up, down = (
        vsmodel.compile(head + text, data).path("lam", count=8, folds=4)
        for text in (
            "maximize -sum_squares(X @ w - y) - lam * norm1(w)",
            "minimize sum_squares(X @ w - y) + lam * norm1(w)",
        )
    )
    assert up.best_index == down.best_index and 0 < up.best_index < 7
    assert np.allclose(up.scores, -down.scores)
    assert np.allclose(up.table["objective"], np.negative(down.table["objective"]))


def test_explain_names_the_negation():
    assert "negation" in vsmodel.compile(PEAK).explain()


@pytest.mark.parametrize(
    "text",
    [
        "var S[2, 2] symmetric complex",
        "var S complex like v symmetric",
        "var S[2, 2] complex init 2 * eye(2) symmetric",
        "var symmetric like complex complex symmetric init symmetric",
    ],
)
def test_traits_follow_any_clause_and_are_not_reserved(text):
    assert parse(Source(text))[0].traits == {"symmetric", "complex"}
