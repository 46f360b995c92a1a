"""The coefficient plot of a path. Importing this module imports Matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np

from vsmodel.display import plot_label
from vsmodel.errors import fault
from vsmodel.selection.path import ParameterPath

MOST_LINES = 200
MOST_NAMED = 10


def draw_path(figure: Any, path: ParameterPath) -> None:
    if not path.results:
        raise fault("the path has no results to plot")
    panels = 1 if path.score is None else 2
    figure.set_size_inches(7.5, 1.5 + 3 * panels)
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    _coefficients(axes[0], path)
    if path.score is not None:
        axes[1].errorbar(path.values, path.scores, path.score_errors, marker=".", elinewidth=0.6)
        axes[1].set_ylabel(plot_label(path.score if path.folds is None else f"held-out {path.score}"))
    for panel in axes:
        if path.best_value is not None:
            panel.axvline(path.best_value, color="black", linestyle="--", linewidth=0.8)
        for value in path.values[~path.converged]:
            panel.axvline(value, color="red", linestyle=":", linewidth=0.8)
    if path.values.min() > 0 and path.values.max() > 10 * path.values.min():
        axes[-1].set_xscale("log")
    axes[-1].set_xlabel(plot_label(path.over) + ("" if path.converged.all() else " (dotted: no certificate)"))


def _coefficients(panel: Any, path: ParameterPath) -> None:
    """The entries that grow largest. Scalars, such as an intercept, show only if there is nothing else."""
    first = path.results[0]
    names = [n for n in first.variables if len({np.shape(result[n]) for result in path.results}) == 1]
    lines = []
    for name in [n for n in names if np.ndim(first[n])] or names:
        entries, shape = path[name].reshape(len(path), -1), np.shape(first[name])
        sizes, labels = np.abs(entries).max(axis=0), first.labels.get(name)
        for i in np.argsort(-sizes)[: min(MOST_LINES, np.count_nonzero(sizes))]:
            index = ", ".join(map(str, np.unravel_index(i, shape))) if shape else ""
            label = labels[i] if labels and len(shape) == 1 else f"{name}[{index}]" if shape else name
            lines.append((sizes[i], label, entries[:, i]))
    lines.sort(key=lambda line: -line[0])
    for _, _, entry in lines[MOST_NAMED:MOST_LINES]:
        panel.plot(path.values, entry, color="0.7", linewidth=0.6)
    if named := lines[:MOST_NAMED]:
        handles = [panel.plot(path.values, entry)[0] for _, _, entry in named]
        labels = tuple(plot_label(label) for _, label, _ in named)
        panel.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    panel.set_ylabel("coefficients" if len(lines) < MOST_LINES else f"the {MOST_LINES} largest coefficients")
