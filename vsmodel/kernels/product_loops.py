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


def group(keys: Any, free: Any, order: Any) -> None:
    """A counting sort. `free` holds where each key's places begin, and is used up."""
    for k in range(len(keys)):
        order[free[keys[k]]] = k
        free[keys[k]] += 1
