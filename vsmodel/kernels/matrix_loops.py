"""Column norms of a matrix stored by rows, where NumPy is well short of the memory's speed."""

from __future__ import annotations

from typing import Any


def add_column_squares(values: Any, first: int, last: int, out: Any) -> None:
    """For the columns from `first` to before `last`. Adds in the order of rows, as NumPy does."""
    rows, total = len(values), out[first:last]
    for i in range(0, rows - 3, 4):
        a, b, c, d = (
            values[i][first:last],
            values[i + 1][first:last],
            values[i + 2][first:last],
            values[i + 3][first:last],
        )
        for j in range(last - first):
            total[j] = total[j] + a[j] * a[j] + b[j] * b[j] + c[j] * c[j] + d[j] * d[j]
    for i in range(rows - rows % 4, rows):
        for j in range(last - first):
            total[j] += values[i, first + j] * values[i, first + j]
