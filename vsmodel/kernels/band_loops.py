"""LAPACK's dgbtrf and dgbtrs, for bands so narrow that their calls to BLAS cost more than the arithmetic.

The band is flat, in LAPACK's layout: entry (i, j) lies at 3 * width * j + 2 * width + i. Each loop
does the columns from `first` up to `last`, in place.
"""

from __future__ import annotations

from typing import Any

add_multiple: Any = None
uintp: Any = None


def factor(band: Any, pivots: Any, width: int, first: int, last: int, reach: int) -> int:
    """Takes and returns the last column that the pivots' rows reach. Returns -1 if a pivot is zero."""
    size, stride = len(pivots), 3 * width
    for j in range(first, last):
        top, below, best = (stride + 1) * j + 2 * width, min(width, size - 1 - j), 0
        for i in range(1, below + 1):
            best = i if abs(band[uintp(top + i)]) > abs(band[uintp(top + best)]) else best
        pivots[j], reach = j + best, max(reach, min(j + best + width, size - 1))
        pivot = band[uintp(top + best)]
        if pivot == 0:
            return -1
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
    return reach


def forward(band: Any, pivots: Any, width: int, x: Any, first: int, last: int) -> None:
    size, stride = len(pivots), 3 * width
    for j in range(first, last):
        top, entry = (stride + 1) * j + 2 * width, x[uintp(pivots[j])]
        x[uintp(pivots[j])], x[uintp(j)] = x[uintp(j)], entry
        for i in range(1, min(width, size - 1 - j) + 1):
            x[uintp(j + i)] -= entry * band[uintp(top + i)]


def backward(band: Any, pivots: Any, width: int, x: Any, first: int, last: int) -> None:
    size, stride = len(pivots), 3 * width
    for j in range(last - 1, first - 1, -1):
        top, total = (stride + 1) * j + 2 * width, x[uintp(j)]
        for k in range(min(2 * width, size - 1 - j), 0, -1):
            total -= band[uintp(top + stride * k)] * x[uintp(j + k)]
        x[uintp(j)] = total * (1 / band[uintp(top)])


def forward_rows(band: Any, pivots: Any, width: int, x: Any, first: int, last: int) -> None:
    """For many right-hand sides, which are the columns of x."""
    size, stride, count = len(pivots), 3 * width, x.shape[1]
    for j in range(first, last):
        top, own, other = (stride + 1) * j + 2 * width, x[j], x[pivots[j]]
        for c in range(count if pivots[j] != j else 0):
            own[c], other[c] = other[c], own[c]
        for i in range(1, min(width, size - 1 - j) + 1):
            add_multiple(x[j + i], -band[top + i], own, count)


def backward_rows(band: Any, pivots: Any, width: int, x: Any, first: int, last: int) -> None:
    size, stride, count = len(pivots), 3 * width, x.shape[1]
    for j in range(last - 1, first - 1, -1):
        top, own = (stride + 1) * j + 2 * width, x[j]
        for k in range(min(2 * width, size - 1 - j), 0, -1):
            add_multiple(own, -band[top + stride * k], x[j + k], count)
        inverse = 1 / band[top]
        for c in range(count):
            own[c] *= inverse
