"""A sparse matrix times a thin dense one. The names below are those of `pointers.py`."""

from __future__ import annotations

from typing import Any

add_four: Any = None
address: Any = None
distinct: Any = None


def _add_row(sums: Any, other: Any, width: int, columns: Any, entries: Any, first: int, last: int) -> None:
    for k in range(first, last):
        entry, row = address(entries, k)[0], address(other, address(columns, k)[0] * width)
        add_four(sums, entry, row)
        add_four(address(sums, 4), entry, address(row, 4))
        add_four(address(sums, 8), entry, address(row, 8))


def sparse_times(
    pointers: Any, columns: Any, entries: Any, other: Any, out: Any, width: int, first: int, last: int
) -> None:
    """Adds some rows of the product to `out`. Both dense arrays are flat, with rows in twelves."""
    distinct()
    for i in range(first, last):
        for r in range(0, width, 12):
            sums = address(out, i * width + r)
            _add_row(sums, address(other, r), width, columns, entries, pointers[i], pointers[i + 1])
