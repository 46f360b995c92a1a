import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from vsmodel import Result, load_result
from vsmodel.cli.solution_plot import draw_run


def panels(value, **data):
    history = dict.fromkeys(("iteration", "objective", "residual"), np.ones(1))
    figure = Figure()
    draw_run(figure, Result("converged", 1, 0, 1, "auto", 0, {"u": value}, history=history), data, "")
    return figure.subfigs[0].axes


def test_forms():
    random = np.random.default_rng(0).random
    (stems,) = panels(np.eye(100)[7])
    assert [segment.tolist() for segment in stems.collections[0].get_segments()] == [[[7, 0], [7, 1]]]
    (line,) = panels(random(100), b=random(100), other=random(5))
    assert [curve.get_label() for curve in line.lines] == ["b (data)", "u"]
    pictures = panels(random((20, 30, 3)), noisy=random((20, 30, 3)), mask=np.ones((20, 30, 3)))
    assert [axes.images[0].get_array().shape for axes in pictures] == [(20, 30, 3)] * 2
    assert panels(random((40, 3)))[0].images[0].colorbar


def test_complex_values_show_modulus_and_phase():
    z = np.random.default_rng(0).standard_normal((20, 30, 2)) @ [1, 1j]
    data, modulus, phase = (axes.images[0].get_array() for axes in panels(z, y=2 * z) if axes.images)
    assert np.allclose([data / 2, modulus, phase], [abs(z), abs(z), np.angle(z)])
    line, dots = panels(z[0])
    assert np.allclose([line.lines[0].get_ydata(), dots.lines[1].get_ydata()], [abs(z[0]), np.angle(z[0])])
    assert [label.get_text() for label in panels(1 + 2j)[0].get_yticklabels()] == ["real(u)", "imag(u)"]


def test_a_volume_shows_three_slices():
    volume = np.random.default_rng(0).random((6, 8, 10))
    shown = [axes.images[0].get_array() for axes in panels(volume) if axes.images]
    assert len(shown) == 3 and all(map(np.array_equal, shown, [volume[3], volume[:, 4], volume[:, :, 5]]))
    assert sum(bool(axes.images) for axes in panels(1j * volume)) == 6


def test_names_are_not_mathematics(cli):
    Path("t.csv").write_text("$\\oops{$,b\n1,0\n0,1\n1,1\n")
    Path("fit.vsm").write_text('data X[m, n] = load("t.csv")\nvar w[n]\nminimize sum_squares(X @ w - 1)')
    assert cli("solve", "fit.vsm", "--plot", "p.svg").code == 0
    assert "$\\oops{$" in Path("p.svg").read_text("utf-8")


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_a_diverged_run_is_drawn(cli, command):
    Path("down.vsm").write_text("var x init 1\nminimize -exp(x)")
    ran = cli(command, "down.vsm", "--max-iter", "50", "--plot", "p.png", "--json")
    assert "diagnostics" not in ran.json and Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = cli("solve", "shrink.vsm", "--plot", "p.png")
    assert (code, out) == (2, "") and "[plot]" in err


def test_a_plot_has_a_history_without_a_terminal(cli):
    Path("fit.vsm").write_text(
        "data A = randn(40, 120)\nvar x[120]\nminimize sum_squares(A @ x - 1) + norm1(x)"
    )
    assert cli("solve", "fit.vsm", "--plot", "p.svg", "--out", "r.json").code == 0
    assert len(load_result("r.json").history["iteration"]) > 1
