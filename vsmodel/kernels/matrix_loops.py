"""Passes over a dense matrix for which NumPy is well short of the memory's speed."""

from __future__ import annotations

from typing import Any

float32: Any = None
int32: Any = None
rint: Any = None


def add_column_powers(values: Any, out: Any) -> None:
    """Sums and sums of squares. Adds in the order of rows, as NumPy does."""
    rows, sums, total = len(values), out[0], out[1]
    for i in range(0, rows - 3, 4):
        a, b, c, d = values[i], values[i + 1], values[i + 2], values[i + 3]
        for j in range(len(total)):
            total[j] = total[j] + a[j] * a[j] + b[j] * b[j] + c[j] * c[j] + d[j] * d[j]
            sums[j] = sums[j] + a[j] + b[j] + c[j] + d[j]
    for i in range(rows - rows % 4, rows):
        for j in range(len(total)):
            total[j] += values[i, j] * values[i, j]
            sums[j] += values[i, j]


def place_rows(rows: Any, factors: Any, start: int, out: Any) -> None:
    """Writes their multiples into `out`, from that column on."""
    for i in range(len(rows)):
        row, target = rows[i], out[i, start:]
        for j in range(len(row)):
            target[j] = factors[i] * row[j]


def round_rows(values: Any, by_row: Any, by_column: Any, out: Any, first: int, last: int) -> None:
    """Scales the entries and rounds them to the integers of `out`."""
    for i in range(first, last):
        row, target, gain = values[i], out[i], by_row[i]
        for j in range(len(row)):
            target[j] = int32(rint(row[j] * by_column[j] * gain))


def _sum_multiples(total: Any, factors: Any, rows: Any) -> None:
    (p, q, r, s), (a, b, c, d) = factors, rows
    for j in range(len(total)):
        total[j] += p * float32(a[j]) + q * float32(b[j]) + r * float32(c[j]) + s * float32(d[j])


def add_rounded_rows(rounded: Any, y: Any, first: int, last: int, out: Any) -> None:
    """Adds y @ rounded to that range of `out`, in single precision. y has three more entries, all zero."""
    final = len(rounded) - 1
    for i in range(0, len(rounded), 4):
        b, c, d = min(i + 1, final), min(i + 2, final), min(i + 3, final)
        rows = rounded[i][first:last], rounded[b][first:last], rounded[c][first:last], rounded[d][first:last]
        _sum_multiples(out[first:last], (y[i], y[i + 1], y[i + 2], y[i + 3]), rows)


def _sum_rounded(row: Any, y: Any) -> Any:
    total = float32(0)
    for i in range(len(row)):
        total += float32(row[i]) * y[i]
    return total


def multiply_rounded_rows(rounded: Any, y: Any, first: int, last: int, out: Any) -> None:
    """That range of rounded @ y, in single precision."""
    for j in range(first, last):
        out[j] = _sum_rounded(rounded[j], y)
