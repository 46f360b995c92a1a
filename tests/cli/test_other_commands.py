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


def test_compare_takes_options_per_method(cli):
    model = Path("shrink.vsm")
    text = model.read_text().replace("sum(lam * abs(x))", "mcp(x, 1, 3)")
    model.write_text(text + "solve with vsapg(multipliers = true, max_iter = 90)")
    methods = "vsapg,vsapg(multipliers = true,", "max_iter=80)", "palm(max_iter = 0)"
    plain, extended, palm = cli("compare", model.name, "--methods", *methods, "--json").json["runs"]
    assert (plain["label"], plain["status"], plain["iterations"]) == ("vsapg", "max_iter", 90)
    assert (extended["label"], extended["method"]) == ("vsapg(multipliers=true, max_iter=80)", "vsapg")
    # The firm threshold leaves [3, 0, -1.5].
    assert extended["status"] == "converged" and extended["objective"] == pytest.approx(2.875, 1e-5)
    assert extended["measures"]["stationarity"] < 1e-4 and "measures" not in palm and palm["iterations"] == 0
    assert cli("compare", model.name, "--methods", "vsapg", "--json").json["runs"][0]["status"] == "converged"
    for text, said in {
        "vsapg(alpha = 0.1": "check its brackets",
        "vsapg(0.1)": "NAME = VALUE",
        "vsapg(alpha = 2)": "between -1 and 1",
        "vsapg(alpha = x)": "must be a number",
        "vsapg(beta = 1, beta = 1)": "given twice",
        "palm(multipliers = true)": "it belongs to vsapg",
    }.items():
        assert said in cli("compare", model.name, "--methods", text).err


def test_functions(cli):
    assert "mcp(z, lam, gamma)" in cli("functions", "mcp").out
    assert "did you mean `scad`" in cli("functions", "scda").err


def test_the_function_reference_is_current(cli):
    page = Path(__file__).parents[2] / "docs" / "functions.md"
    assert cli("functions", "--markdown").out == page.read_text("utf-8"), "vsmodel functions --markdown"
