"""Coordinate ascent on the multipliers of a loss's rows. Run only through `cache.kernel`.

A matrix is a dense array, or the pointers, columns and entries of a sparse one by rows.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import _sum_products, at

loss: Any = None
prox: Any = None
maximum: Any = None
prefetch: Any = None
uintp: Any = None


def _fetch_ahead(matrix: Any, rows: Any, order: Any, position: int) -> None:
    """Rows come in random order, so the processor would wait for each. Where a row starts is needed first."""
    near, far, entries_per_line, longest = 3, 8, 8, 128
    i = order[min(position + far, len(order) - 1)]
    for numbers in (rows[0], rows[1], rows[2]):
        prefetch(numbers, i)
    if isinstance(matrix, tuple):
        pointers, columns, entries = matrix
        prefetch(pointers, i)
        i = order[min(position + near, len(order) - 1)]
        for k in range(pointers[i], min(pointers[i + 1], pointers[i] + longest), entries_per_line):
            prefetch(entries, k)
            prefetch(columns, k)
    else:
        row = matrix[order[min(position + near, len(order) - 1)]]
        for k in range(0, min(len(row), longest), entries_per_line):
            prefetch(row, k)


def _row_times(matrix: Any, i: int, x: Any) -> Any:
    if isinstance(matrix, tuple):
        pointers, columns, entries = matrix
        total = 0.0
        for k in range(uintp(pointers[i]), uintp(pointers[i + 1])):
            total += entries[k] * x[uintp(columns[k])]
        return total
    return _sum_products(matrix[i], x)


def _shift(j: int, force: float, x: Any, centres: Any, step: float, numbers: Any) -> None:
    """Without a penalty there are no `centres`, since they would be x."""
    if centres is None:
        x[j] -= force * step
    else:
        centres[j] -= force * step
        x[j] = prox(centres[j], step, numbers, j)


def _push(matrix: Any, i: int, change: float, unknowns: Any, numbers: Any) -> None:
    x, centres, steps = unknowns
    if isinstance(matrix, tuple):
        pointers, columns, entries = matrix
        for k in range(uintp(pointers[i]), uintp(pointers[i + 1])):
            j = uintp(columns[k])
            _shift(j, change * entries[k], x, centres, at(steps, j), numbers)
    else:
        row = matrix[i]
        for column in range(len(x)):
            _shift(column, change * row[column], x, centres, at(steps, column), numbers)


def sweep(
    matrix: Any, rows: Any, unknowns: Any, numbers: Any, order: Any, margin: float, noise: float
) -> float:
    """Updates the rows in `order`, and returns the largest distance of an argument from its prox.

    A row whose multiplier would stay even if its argument moved by `margin` is struck from `order` as -1.
    """
    multipliers, offsets, lengths, own = rows
    # A sum is known to about ten units in the last place of its terms.
    worst, precision = 0.0, 2e-15
    for position in range(len(order)):
        _fetch_ahead(matrix, rows, order, position)
        i = order[position]
        z, length = offsets[i] + _row_times(matrix, i, unknowns[0]), lengths[i]
        held = length * multipliers[i]
        error, rounding = (
            z - loss(z + held, length, own, i),
            noise + precision * (abs(z) + abs(held) + margin),
        )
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
