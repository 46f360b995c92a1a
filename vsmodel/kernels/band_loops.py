"""LAPACK's dgbtrf and dgbtrs, for bands so narrow that their calls to BLAS cost more than the arithmetic.

The band is flat, in LAPACK's layout: entry (i, j) lies at 3 * width * j + 2 * width + i.
"""

from __future__ import annotations

from typing import Any

uintp: Any = None


def factor(band: Any, pivots: Any, width: int) -> bool:
    """Returns whether a pivot is zero."""
    size, stride, reach = len(pivots), 3 * width, 0
    for j in range(size):
        top, below, best = (stride + 1) * j + 2 * width, min(width, size - 1 - j), 0
        for i in range(1, below + 1):
            best = i if abs(band[uintp(top + i)]) > abs(band[uintp(top + best)]) else best
        pivots[j], reach = j + best, max(reach, min(j + best + width, size - 1))
        pivot = band[uintp(top + best)]
        if pivot == 0:
            return True
        band[uintp(top + best)], band[uintp(top)] = band[uintp(top)], pivot
        for i in range(1, below + 1):
            band[uintp(top + i)] /= pivot
        for k in range(1, reach - j + 1):
            at = top + stride * k
            entry = band[uintp(at + best)]
            band[uintp(at + best)], band[uintp(at)] = band[uintp(at)], entry
            if entry != 0:
                for i in range(1, below + 1):
                    band[uintp(at + i)] -= entry * band[uintp(top + i)]
    return False


def solve(band: Any, pivots: Any, width: int, x: Any) -> None:
    """In place."""
    size, stride = len(pivots), 3 * width
    for j in range(size):
        top, entry = (stride + 1) * j + 2 * width, x[uintp(pivots[j])]
        x[uintp(pivots[j])], x[uintp(j)] = x[uintp(j)], entry
        for i in range(1, min(width, size - 1 - j) + 1):
            x[uintp(j + i)] -= entry * band[uintp(top + i)]
    for j in range(size - 1, -1, -1):
        top, total = (stride + 1) * j + 2 * width, x[uintp(j)]
        for k in range(min(2 * width, size - 1 - j), 0, -1):
            total -= band[uintp(top + stride * k)] * x[uintp(j + k)]
        x[uintp(j)] = total * (1 / band[uintp(top)])
