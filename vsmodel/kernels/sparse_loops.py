"""Products of sparse and thin dense matrices. The names below are those of `pointers.py`.

Dense arrays are flat, with rows of `width` that are whole vectors. Up to four vectors of a row are summed at
once. Their count is a constant wherever a helper is inlined, so the sums stay in registers.
"""

from __future__ import annotations

from typing import Any

add_vector: Any = None
address: Any = None
distinct: Any = None
uintp: Any = None


def _lanes(number: Any) -> int:
    """How many of its kind make a vector."""
    return 4 if isinstance(number, float) else 8


def _add_vectors(sums: Any, factor: Any, row: Any, count: int) -> None:
    for k in range(count):
        add_vector(address(sums, k * _lanes(factor)), factor, address(row, k * _lanes(factor)))


def _sparse_row(sums: Any, matrix: Any, i: int, other: Any, width: int, count: int) -> None:
    pointers, columns, entries = matrix
    for r in range(count * _lanes(other[0])):
        sums[r] = 0.0
    for k in range(uintp(address(pointers, i)[0]), uintp(address(pointers, i + 1)[0])):
        _add_vectors(sums, address(entries, k)[0], address(other, address(columns, k)[0] * width), count)


def _sparse_rows(out: Any, matrix: Any, other: Any, width: int, count: int, first: int, last: int) -> None:
    for i in range(first, last):
        _sparse_row(address(out, i * width), matrix, i, other, width, count)


def sparse_times(matrix: Any, other: Any, out: Any, width: int, first: int, last: int) -> None:
    """Writes some rows of the product."""
    distinct()
    for r in range(0, width, 16):
        source, sums = address(other, r), address(out, r)
        if width - r > 12:
            _sparse_rows(sums, matrix, source, width, 4, first, last)
        elif width - r > 8:
            _sparse_rows(sums, matrix, source, width, 3, first, last)
        elif width - r > 4:
            _sparse_rows(sums, matrix, source, width, 2, first, last)
        else:
            _sparse_rows(sums, matrix, source, width, 1, first, last)


def scattered_times(rows: Any, columns: Any, entries: Any, other: Any, out: Any, width: int) -> None:
    """Adds the product of a matrix that is given by triplets."""
    for k in range(len(entries)):
        _add_vectors(
            address(out, rows[k] * width), entries[k], address(other, columns[k] * width), width // 4
        )


def _sum_along(left: Any, right: Any, width: int) -> Any:
    total = 0.0
    for r in range(width):
        total += left[r] * right[r]
    return total


def row_squares(pointers: Any, entries: Any, out: Any) -> None:
    for i in range(len(out)):
        row = address(entries, pointers[i])
        out[i] = _sum_along(row, row, pointers[i + 1] - pointers[i])


def sample(rows: Any, columns: Any, left: Any, right: Any, out: Any, width: int) -> None:
    """Those entries of left @ right.T."""
    for k in range(len(out)):
        out[k] = _sum_along(address(left, rows[k] * width), address(right, columns[k] * width), width)
