"""Formulas that compiled loops share with the engines. A loop that imports one gets it compiled."""

from __future__ import annotations

from typing import Any

from numpy import uintp


def momentum_weight(streak: Any) -> Any:
    return streak / (streak + 3)


def at(numbers: Any, i: int) -> Any:
    """An entry of an array, or the float that stands for all. Each case is compiled by itself."""
    if isinstance(numbers, float):
        return numbers
    return numbers[uintp(i)]


def _sum_products(a: Any, b: Any) -> Any:
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


def _add_four_rows(target: Any, factors: Any, rows: Any) -> None:
    """Twice as quick as adding one multiple after another, since `target` is read and written once."""
    (p, q, r, s), (a, b, c, d) = factors, rows
    for i in range(len(target)):
        target[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
