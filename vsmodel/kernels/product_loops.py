"""Products of two thin matrices at chosen entries only. Run only through `cache.kernel`."""

from __future__ import annotations

from typing import Any

uintp: Any = None


def sample(left: Any, right: Any, rows: Any, columns: Any, out: Any) -> None:
    for k in range(len(out)):
        i, j, total = uintp(rows[k]), uintp(columns[k]), 0.0
        for r in range(left.shape[1]):
            total += left[i, r] * right[j, r]
        out[k] = total


def accumulate(out: Any, other: Any, rows: Any, columns: Any, entries: Any) -> None:
    """Adds the sparse matrix of these triplets, times `other`."""
    for k in range(len(entries)):
        i, j, entry = uintp(rows[k]), uintp(columns[k]), entries[k]
        for r in range(out.shape[1]):
            out[i, r] += entry * other[j, r]


def sparse_times(matrix: Any, other: Any, out: Any, first: int, last: int) -> None:
    """Some rows of a sparse matrix times `other`, as columns of `out`. Five sums stay in registers."""
    pointers, columns, entries = matrix
    for i in range(first, last):
        for r in range(0, other.shape[1], 5):
            a = b = c = d = e = 0.0
            at = uintp(r)
            for k in range(uintp(pointers[i]), uintp(pointers[i + 1])):
                entry, j = entries[k], uintp(columns[k])
                a += entry * other[j, at]
                b += entry * other[j, at + uintp(1)]
                c += entry * other[j, at + uintp(2)]
                d += entry * other[j, at + uintp(3)]
                e += entry * other[j, at + uintp(4)]
            out[r, i], out[r + 1, i], out[r + 2, i], out[r + 3, i], out[r + 4, i] = a, b, c, d, e


def group(keys: Any, free: Any, order: Any) -> None:
    """A counting sort. `free` holds where each key's places begin, and is used up."""
    for k in range(len(keys)):
        order[free[keys[k]]] = k
        free[keys[k]] += 1
