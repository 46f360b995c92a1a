"""BᵀB v in one reading of B, where two matrix products would read it twice."""

from __future__ import annotations

from typing import Any


def _sum_next_rows(out: Any, v: Any, rows: Any, last: Any, weights: Any) -> Any:
    """Adds multiples of the last four rows to `out` while the next four stream in, to be multiplied by v."""
    (a, b, c, d), (p, q, r, t) = rows, last
    first = second = third = fourth = 0.0
    for j in range(len(v)):
        first += a[j] * v[j]
        second += b[j] * v[j]
        third += c[j] * v[j]
        fourth += d[j] * v[j]
        out[j] += (weights[0] * p[j] + weights[1] * q[j]) + (weights[2] * r[j] + weights[3] * t[j])
    return first, second, third, fourth


def gram_product(root: Any, v: Any, out: Any) -> None:
    """The rows of `root` come in fours."""
    for j in range(len(v)):
        out[j] = 0.0
    last, weights = (root[0], root[1], root[2], root[3]), (0.0, 0.0, 0.0, 0.0)
    for start in range(0, len(root) + 4, 4):
        i = min(start, len(root) - 4)
        rows = root[i], root[i + 1], root[i + 2], root[i + 3]
        last, weights = rows, _sum_next_rows(out, v, rows, last, weights)
