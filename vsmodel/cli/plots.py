"""Saving a figure, and the curves of convergence. Importing this module imports Matplotlib."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vsmodel import io
from vsmodel.display import plot_label
from vsmodel.result import Result

STYLE = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9, "legend.frameon": False}


def save_plot(path: Path, draw: Callable[[Any], None]) -> None:
    # The default style keeps a matplotlibrc from sending names through LaTeX.
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        figure = Figure(figsize=(10, 7), dpi=120, layout="constrained")
        draw(figure)
        with io.atomic_write(path) as temporary:
            figure.savefig(temporary)


def drawable(values: Any) -> np.ndarray:
    """With NaN for what would overflow an axis."""
    return np.where(np.abs(values) < 1e150, values, np.nan)


def draw_history(axes: Any, results: Sequence[Result], along: str, quantity: str, floor: float = 0) -> None:
    """`quantity` less `floor`, against "iteration" or "seconds"."""
    curves = [drawable(result.history[quantity]) - floor for result in results]
    for result, curve in zip(results, curves, strict=True):
        marker = "." if len(curve) <= 40 else ""
        axes.plot(result.history[along], curve, marker=marker, linewidth=1.4, label=result.method)
    values = np.concatenate(curves)
    values = values[np.isfinite(values)]
    wide = values.size and values.max() > 30 * values.min() >= 0
    if (wide or quantity == "residual") and (values > 0).any():
        axes.set_yscale("log")
    ends = [max(result.history[along], default=0) for result in results]
    if max(ends) > 30 * min(ends) > 0:
        axes.set_xscale("log")
    elif along == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlabel=along, ylabel=quantity)
    axes.grid(alpha=0.25)


def draw_comparison(figure: Any, results: Sequence[Result], title: str) -> None:
    choose, word = (max, "highest") if results[0].maximized else (min, "lowest")
    best = choose((r.objective for r in results if abs(r.objective) < 1e150), default=0.0)
    grid = figure.subplots(2, 2, sharey="row")
    for (above, below), along in zip(grid.T, ("iteration", "seconds"), strict=True):
        draw_history(above, results, along, "objective", best)
        # Iterates that break a constraint can lie past the best final value, so the sign is kept.
        gaps = np.abs(drawable(np.concatenate([r.history["objective"] for r in results]) - best))
        resolution = max(1e-7 * abs(best), 1e-12 * np.nanmax(gaps, initial=0.0)) or 1.0
        above.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(resolution)))
        above.set_ylabel(f"objective − {word} final objective")
        draw_history(below, results, along, "residual")
    drawn = np.concatenate([line.get_ydata() for line in grid[0, 0].lines])
    grid[0, 0].set_ylim(
        2 * np.nanmin(drawn, initial=-resolution / 4), 2 * np.nanmax(drawn, initial=resolution / 2)
    )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(results))
    figure.suptitle(plot_label(title, 80))
