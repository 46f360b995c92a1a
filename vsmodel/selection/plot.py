"""The coefficient plot of a path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.display import plot_label
from vsmodel.errors import fault
from vsmodel.result import Result

MOST_LINES = 200
MOST_NAMED = 10


class Score(NamedTuple):
    name: str
    means: Array
    errors: Array | None


def draw_path(
    figure: Any,
    over: str,
    values: Array,
    results: Sequence[Result],
    converged: Array,
    score: Score | None,
    selected: float | None,
) -> None:
    if not results:
        raise fault("the path has no results to plot")
    panels = 1 if score is None else 2
    figure.set_size_inches(7.5, 1.5 + 3 * panels)
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    _coefficients(axes[0], values, results)
    if score is not None:
        axes[1].errorbar(values, score.means, score.errors, marker=".", elinewidth=0.6)
        axes[1].set_ylabel(plot_label(score.name))
    for panel in axes:
        if selected is not None:
            panel.axvline(selected, color="black", linestyle="--", linewidth=0.8)
        for value in values[~converged]:
            panel.axvline(value, color="red", linestyle=":", linewidth=0.8)
    if values.min() > 0 and values.max() > 10 * values.min():
        axes[-1].set_xscale("log")
    axes[-1].set_xlabel(plot_label(over) + ("" if converged.all() else " (dotted: no certificate)"))


def _coefficients(panel: Any, values: Array, results: Sequence[Result]) -> None:
    """The entries that grow largest. Scalars, such as an intercept, show only if there is nothing else."""
    first = results[0]
    names = [n for n in first.variables if len({np.shape(result[n]) for result in results}) == 1]
    lines = []
    for name in [n for n in names if np.ndim(first[n])] or names:
        entries, shape = np.array([np.ravel(result[name]) for result in results]), np.shape(first[name])
        sizes, labels = np.abs(entries).max(axis=0), first.labels.get(name)
        form, entries = ("|{}|", np.abs(entries)) if np.iscomplexobj(entries) else ("{}", entries)
        for i in np.argsort(-sizes)[: min(MOST_LINES, np.count_nonzero(sizes))]:
            index = ", ".join(map(str, np.unravel_index(i, shape))) if shape else ""
            label = labels[i] if labels and len(shape) == 1 else f"{name}[{index}]" if shape else name
            lines.append((sizes[i], form.format(label), entries[:, i]))
    lines.sort(key=lambda line: -line[0])
    for _, _, entry in lines[MOST_NAMED:MOST_LINES]:
        panel.plot(values, entry, color="0.7", linewidth=0.6)
    if named := lines[:MOST_NAMED]:
        handles = [panel.plot(values, entry)[0] for _, _, entry in named]
        labels = tuple(plot_label(label) for _, label, _ in named)
        panel.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    panel.set_ylabel("coefficients" if len(lines) < MOST_LINES else f"the {MOST_LINES} largest coefficients")
