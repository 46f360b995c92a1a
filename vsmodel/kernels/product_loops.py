"""Products of two thin matrices at chosen entries only. Run only through `cache.kernel`."""

from __future__ import annotations

from typing import Any

uintp: Any = None


def sample(left: Any, right: Any, rows: Any, columns: Any, out: Any) -> None:
    """The factors' rows are in fours, whose sums need not wait for each other."""
    for k in range(len(out)):
        i, j, a, b, c, d = uintp(rows[k]), uintp(columns[k]), 0.0, 0.0, 0.0, 0.0
        for four in range(left.shape[1] // 4):
            r, s, t, u = uintp(4 * four), uintp(4 * four + 1), uintp(4 * four + 2), uintp(4 * four + 3)
            a, b = a + left[i, r] * right[j, r], b + left[i, s] * right[j, s]
            c, d = c + left[i, t] * right[j, t], d + left[i, u] * right[j, u]
        out[k] = (a + b) + (c + d)


def group(keys: Any, free: Any, order: Any) -> None:
    """A counting sort. `free` holds where each key's places begin, and is used up."""
    for k in range(len(keys)):
        order[free[keys[k]]] = k
        free[keys[k]] += 1
