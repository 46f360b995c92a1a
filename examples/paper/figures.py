"""The paper's Figures 1 to 5, from the first seed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from experiments import HERE, Case, Method, Table, instance, run, start_of
from matplotlib.figure import Figure
from PIL import Image

import vsmodel


def _curve(method: Method, case: Case, measure: Callable[[Any, Any], Any]) -> np.ndarray:
    """`measure(state, the x before)` after each iteration."""
    values, before = [], (start_of(method, case, 0) or {}).get("x")

    def record(state: Any) -> None:
        nonlocal before
        values.append(measure(state, before))
        before = state["x"]

    run(method, case, 0, record)
    return np.array(values)


def _with_a_stopping_rule(table: Table) -> list[Method]:
    return [method for method in table.methods if not method.is_certified and not method.from_zero]


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=100)
    if path.suffix == ".png":
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def _convergence(table: Table, name: str, residual: Callable[[Any, Any], Any], path: Path) -> None:
    case = table.cases[0]._replace(err=1e-3)
    figure = Figure((11, 3.3), layout="constrained")
    panels = figure.subplots(1, 3)
    for method in _with_a_stopping_rule(table):
        curves = _curve(method, case, lambda s, before: (s.objective, residual(s, before), s["error"]))
        for panel, curve in zip(panels, curves.T, strict=True):
            panel.plot(np.arange(1, curve.size + 1), curve, label=method.label)
    for panel, title in zip(panels, ("Objective", name, "Recovery error"), strict=True):
        panel.set(title=title, xlabel="Iteration", yscale="linear" if panel is panels[2] else "log")
    panels[2].set_ylim(bottom=0)
    panels[0].legend()
    _save(figure, path)


def _pictures(table: Table, path: Path) -> None:
    titles = ["Original", "Noisy", *(method.label for method in table.methods)]
    figure = Figure((1.6 * len(titles), 1.75 * len(table.cases)), layout="constrained")
    for row, panels in enumerate(figure.subplots(len(table.cases), len(titles), squeeze=False)):
        case = table.cases[row]
        data = instance(case.m, case.n, case.image, 0)[0]
        images = [data["clean"], data["noisy"], *(run(method, case, 0)["x"] for method in table.methods)]
        for panel, image, title in zip(panels, images, titles, strict=True):
            panel.imshow(image, cmap="gray", vmin=0, vmax=1)
            panel.set_title(title if row == 0 else "", fontsize=10)
            panel.set_axis_off()
    _save(figure, path)


def _snr(table: Table, path: Path) -> None:
    figure = Figure((11, 3.3), layout="constrained")
    panels = figure.subplots(1, len(table.cases), squeeze=False)[0]
    for panel, case in zip(panels, table.cases, strict=True):
        for method in _with_a_stopping_rule(table):
            curve = _curve(method, case, lambda state, _: state["snr_db"])
            panel.plot(np.arange(1, curve.size + 1), curve, label=method.label)
        data = instance(case.m, case.n, case.image, 0)[0]
        noisy = 20 * np.log10(np.linalg.norm(data["clean"]) / np.linalg.norm(data["noisy"] - data["clean"]))
        panel.axhline(noisy, color="grey", linestyle=":", label="Noisy image")
        panel.set(title=case.image, xlabel="Iteration", ylabel="SNR (dB)")
    panels[0].legend()
    _save(figure, path)


def _decay(path: Path) -> None:
    """The paper's stationarity measure on the split recovery example, beside the bound from `explain`."""
    solver = vsmodel.compile(HERE.parent / "split_recovery.vsm", check_every=1, max_iter=3000)
    plain = {"continuation": False, "multipliers": False}
    rate = vsmodel.compile(HERE.parent / "split_recovery.vsm", **plain).explain().facts["bound"]["smoothed"]
    histories = solver.solve(**plain).history, solver.solve().history
    # The paper counts the start as its first iterate.
    (k, measure), (extended_k, extended) = ((h["iteration"] + 1, h["stationarity"]) for h in histories)
    figure = Figure((8, 4.4), layout="constrained")
    panel = figure.subplots()
    label = f"The bound, {rate['constant']:.0f} $k^{{-1/3}}$"
    panel.loglog(k, rate["constant"] * k ** -rate["exponent"], "k--", label=label)
    panel.loglog(k, np.minimum.accumulate(measure), label="VsaPG, least so far")
    panel.loglog(extended_k, extended, linewidth=1, label="Both options (not covered)")
    panel.set(xlabel="Iterate $k$", ylabel="The paper's stationarity measure")
    panel.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3)
    _save(figure, path)


def draw(tables: dict[int, Table], folder: Path) -> None:
    _convergence(tables[1], "‖x − y‖", lambda state, _: state["res"], folder / "paper_figure_1.png")
    _convergence(
        tables[4],
        "‖x − previous x‖",
        lambda state, before: np.linalg.norm(state["x"] - before),
        folder / "paper_figure_2.png",
    )
    _pictures(tables[6], folder / "paper_figures_3_4.jpg")
    _snr(tables[6], folder / "paper_figure_5.png")
    _decay(folder / "paper_decay.png")
