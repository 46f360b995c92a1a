"""A result as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vsmodel.cli.terminal import table
from vsmodel.display import printable, sized
from vsmodel.result import Result

MOST_IN_A_ROW = 8
MOST_ROWS = 30
LARGEST_SHOWN = 10


def summary(result: Result) -> str:
    facts = [
        ["status", result.status],
        ["evidence", result.evidence],
        ["objective", f"{result.objective:.9g}"],
        *([["gap", f"{result.gap:.2g}"]] if result.gap is not None else []),
        *([["starts", result.spread]] if result.spread else []),
        ["residual", f"{result.residual:.2g}"],
        ["iterations", str(result.iterations)],
        ["method", result.method],
        ["time", duration(result.seconds)],
    ]
    parts = [table(facts)]
    for group in (result.variables, result.reports):
        parts.append("\n".join(_shown(name, v, result.labels.get(name, ())) for name, v in group.items()))
    return "\n\n".join(part for part in parts if part)


def listed(values: np.ndarray, labels: Sequence[str] | None) -> str:
    """Every row on a line of its own, after its name if it has one."""
    rows = [[f"{entry:.9g}" for entry in row] for row in values.reshape(len(values), -1).tolist()]
    return table([[label, *row] for label, row in zip(labels, rows, strict=True)] if labels else rows)


def extent(values: np.ndarray) -> str:
    if np.iscomplexobj(values):
        return f"complex, with moduli {extent(np.abs(values))}"
    return f"from {values.min():.6g} to {values.max():.6g}"


def duration(seconds: float) -> str:
    return f"{seconds:.3f} s" if seconds < 10 else f"{seconds:.1f} s"


def _shown(name: str, value: Any, labels: Sequence[str]) -> str:
    array = np.asarray(value)
    if not array.ndim:
        return f"{name} = {value:.7g}"
    labelled = len(labels) == len(array)
    if array.ndim == 1 and array.size <= MOST_IN_A_ROW and not labelled:
        return f"{name} = [{', '.join(f'{entry:.6g}' for entry in array)}]"
    nonzeros = np.count_nonzero(array)
    heading = f"{sized(name, array.shape)}: {nonzeros:,} of {array.size:,} nonzero"
    rows = array.reshape(len(array), -1)
    if array.ndim <= 2 and rows.shape[1] <= MOST_IN_A_ROW and len(rows) <= (MOST_ROWS if labelled else 20):
        chosen = np.arange(len(rows))
    elif array.ndim == 1 and nonzeros and (labelled or nonzeros <= LARGEST_SHOWN):
        chosen = np.argsort(-np.abs(array), kind="stable")[: min(nonzeros, LARGEST_SHOWN)]
        heading += f"; the {len(chosen)} largest:" if nonzeros > len(chosen) else ""
    else:
        return f"{heading}, {extent(array)}"
    cells = [
        [printable(labels[i], 40) if labelled else f"[{i}]", *(f"{entry:.6g}" for entry in rows[i])]
        for i in map(int, chosen)
    ]
    return f"{heading}\n{table(cells, range(1, MOST_IN_A_ROW + 1), '  ')}"
