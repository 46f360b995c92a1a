"""Coordinate descent on a quadratic model. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

prox: Any = None
add_multiple: Any = None


def gram_sweeps(
    gram: Any, diagonal: Any, gradient: Any, x: Any, numbers: Any, most: int, enough: float
) -> Any:
    """Keeps `gradient` current through rows of the Gram matrix.

    Returns the sweeps done, the last one's squared length, and how many entries it moved to or from zero.
    """
    size, done, change, flips = len(x), 0, 0.0, 0
    while done < most:
        done, change, flips = done + 1, 0.0, 0
        for j in range(size):
            step = 1 / diagonal[j]
            new = prox(x[j] - step * gradient[j], step, numbers, j)
            move = new - x[j]
            if move != 0:
                flips += (new == 0) != (x[j] == 0)
                x[j] = new
                change += diagonal[j] * move * move
                own = gradient[j] + diagonal[j] * move
                add_multiple(gradient, move, gram[j], size)
                gradient[j] = own
        if not change > enough:
            break
    return done, change, flips


def column_sweep(matrix: Any, curvature: Any, image: Any, model: Any, x: Any, numbers: Any) -> float:
    """One sweep over sparse columns B. `image` holds B (x - origin). Returns the sweep's squared length."""
    pointers, rows, entries = matrix
    origin, slope, diagonal, ridge = model
    change = 0.0
    for j in range(len(x)):
        gradient = slope[j] + ridge[j] * (x[j] - origin[j])
        for position in range(pointers[j], pointers[j + 1]):
            gradient += entries[position] * curvature[rows[position]] * image[rows[position]]
        step = 1 / diagonal[j]
        new = prox(x[j] - step * gradient, step, numbers, j)
        move = new - x[j]
        if move != 0:
            x[j] = new
            change += diagonal[j] * move * move
            for position in range(pointers[j], pointers[j + 1]):
                image[rows[position]] += move * entries[position]
    return change
