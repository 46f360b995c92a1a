from pathlib import Path

import pytest

TABLE = "data X[m, n]{}\nvar w[n]\nminimize sum_squares(X @ w - 1)\n"


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["--lam", "1"], "--set lam=1"),
        (["--lam=2"], "--set lam=2"),
        (["--b", "b.csv"], "--data b=b.csv"),
        (["--tool", "1"], "--tol"),
    ],
)
def test_an_input_given_as_a_flag(cli, words, hint):
    assert f"`{hint}`" in cli("solve", "shrink.vsm", *words).err


@pytest.mark.parametrize("file", ["r.csv", "r.tsv"])
def test_a_result_table_is_no_start(cli, file):
    cli("solve", "shrink.vsm", "--out", file)
    error = cli("solve", "shrink.vsm", "--init", file).err
    assert "cannot be a start" in error
    assert "r.npz" in error


def test_a_text_column_joins_those_left_out(cli):
    Path("t.csv").write_text("size,city,price\n1,Oslo,3\n2,Rome,5\n")
    Path("m.vsm").write_text(TABLE.format(' = load("t.csv", without = "price")'))
    assert 'without = ["price", "city"]' in cli("check", "m.vsm").err
    assert "--data X=t.csv:without=price,city" in cli("check", "m.vsm", "--data", "X=t.csv:without=price").err
    assert cli("check", "m.vsm", "--data", "X=t.csv:without=price,city").code == 0


@pytest.mark.parametrize("label", ["Mean", "average:"])
def test_a_last_row_of_averages(cli, label):
    Path("t.csv").write_text(f"city,size\nOslo,1\nRome,3\n{label},2\n")
    Path("m.vsm").write_text(TABLE.format(""))
    assert "an average, and not data" in cli("check", "m.vsm", "--data", "X=t.csv:without=city").err


def test_saving_a_let(cli):
    Path("m.vsm").write_text("var x[2]\nlet residual = x - 1\nminimize sum_squares(residual)\n")
    assert "`report residual_value = residual`" in cli("solve", "m.vsm", "--save", "residual=r.csv").err


@pytest.mark.parametrize(("best", "edge"), [(3, "first"), (2, None), (1, "last")])
def test_a_selection_at_the_end_of_the_grid(cli, best, edge):
    model = "param c = 1\nvar x\nminimize 0.5 * (x - 4)^2 + c * abs(x)\n"
    Path("m.vsm").write_text(f"{model}report miss = abs(4 - x - {best})\n")
    words = ("path", "m.vsm", "--over", "c", "--values", "3,2,1", "--score", "miss")
    assert cli(*words, "--json").json["best_edge"] == edge
    assert f"selected: c = {best}" + (f" (the {edge} value" if edge else "\n") in cli(*words).out


def test_the_standard_error_column(cli):
    Path("m.vsm").write_text("data b[n]\nparam c = 1\nvar x\nminimize sum_squares(x - b) + c * abs(x)\n")
    ran = cli(
        "path", "m.vsm", "--data", "b=b.csv", "--over", "c", "--values", "100", "--folds", "3", "--json"
    )
    # x = 0 in every fold, so the held-out losses are 9, 0.25 and 4.
    assert ran.json["table"][0]["cv_std_error"] == pytest.approx(2.53448, rel=1e-4)
