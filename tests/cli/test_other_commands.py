from pathlib import Path

import pytest

import vsmodel


def test_version(cli):
    assert cli("--version") == (0, f"vsmodel {vsmodel.__version__}\n", "")


def test_check(cli):
    assert cli("check", "shrink.vsm", "--json").json["variables"] == {"x": [3]}
    Path("bad.vsm").write_text("var x\nminimize x^2 + z\n")
    (diagnostic,) = cli("check", "bad.vsm", "--json").json["diagnostics"]
    assert (diagnostic["file"], diagnostic["line"], diagnostic["column"]) == ("bad.vsm", 2, 16)


def test_compare_gives_each_method_a_row(cli):
    Path("tv.vsm").write_text("var x[3]\nminimize sum_squares(x - [0, 4, 4]) + norm1(diff(x))")
    ran = cli(
        "compare", "tv.vsm", "--methods", "auto,palm", "vsapg", "--max-iter", "99", "--mu1", "1", "--json"
    )
    auto, palm, vsapg = ran.json["runs"]
    assert ran.code == 0 and auto["objective"] == pytest.approx(3.625, 1e-5) and vsapg["iterations"] == 99
    assert "needs the prox" in palm["diagnostics"][0]["message"]
    assert "cannot run" in cli("compare", "tv.vsm", "--methods", "auto", "palm").out
    assert cli("compare", "tv.vsm", "--methods", "palm").code == 2
    assert "did you mean `palm`" in cli("compare", "tv.vsm", "--methods", "auto,plam").err
    assert "not an option" in cli("compare", "tv.vsm", "--methods", "auto", "--mu1", "1").err


def test_functions(cli):
    assert "mcp(z, lam, gamma)" in cli("functions", "mcp").out
    assert "did you mean `scad`" in cli("functions", "scda").err


def test_the_function_reference_is_current(cli):
    page = Path(__file__).parents[2] / "docs" / "functions.md"
    assert cli("functions", "--markdown").out == page.read_text("utf-8"), "vsmodel functions --markdown"
