"""Coordinate ascent on the multipliers of a loss's rows. Run only through `cache.kernel`.

A matrix is a dense array, or the pointers, columns and entries of a sparse one by rows.
"""

from __future__ import annotations

from typing import Any

loss: Any = None
prox: Any = None
maximum: Any = None
uintp: Any = None


def _row_times(matrix: Any, i: int, x: Any) -> Any:
    if isinstance(matrix, tuple):
        pointers, columns, entries = matrix
        total = 0.0
        for k in range(uintp(pointers[i]), uintp(pointers[i + 1])):
            total += entries[k] * x[uintp(columns[k])]
        return total
    # Four sums, so that no addition waits for the one before it.
    row, a, b, c, d = matrix[i], 0.0, 0.0, 0.0, 0.0
    for k in range(len(x) // 4):
        a, b = a + row[4 * k] * x[4 * k], b + row[4 * k + 1] * x[4 * k + 1]
        c, d = c + row[4 * k + 2] * x[4 * k + 2], d + row[4 * k + 3] * x[4 * k + 3]
    for j in range(len(x) - len(x) % 4, len(x)):
        a += row[j] * x[j]
    return (a + b) + (c + d)


def _push(matrix: Any, i: int, change: float, unknowns: Any, numbers: Any) -> None:
    x, centres, steps = unknowns
    if isinstance(matrix, tuple):
        pointers, columns, entries = matrix
        for k in range(uintp(pointers[i]), uintp(pointers[i + 1])):
            j = uintp(columns[k])
            centres[j] -= change * entries[k] * steps[j]
            x[j] = prox(centres[j], steps[j], numbers, j)
    else:
        row = matrix[i]
        for column in range(len(x)):
            centres[column] -= change * row[column] * steps[column]
            x[column] = prox(centres[column], steps[column], numbers, column)


def sweep(
    matrix: Any, rows: Any, unknowns: Any, numbers: Any, order: Any, margin: float, noise: float
) -> float:
    """Updates the rows in `order`, and returns the largest distance of an argument from its prox.

    A row whose multiplier would stay even if its argument moved by `margin` is struck from `order` as -1.
    """
    multipliers, offsets, lengths, own = rows
    worst = 0.0
    for position in range(len(order)):
        i = order[position]
        z, length = offsets[i] + _row_times(matrix, i, unknowns[0]), lengths[i]
        held = length * multipliers[i]
        error, rounding = z - loss(z + held, length, own, i), noise + 2e-15 * (abs(z) + abs(held) + margin)
        if abs(error) > rounding:
            multipliers[i] += error / length
            _push(matrix, i, error / length, unknowns, numbers)
            worst = maximum(worst, abs(error))
        else:
            above, below = z + margin, z - margin
            above, below = (
                above - loss(above + held, length, own, i),
                below - loss(below + held, length, own, i),
            )
            if margin > 0 and abs(above) <= rounding and abs(below) <= rounding:
                order[position] = -1
    return worst
