"""Coordinate descent on a quadratic model. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import momentum_weight  # noqa: F401
from vsmodel.kernels.inertia import inertial_sweeps

prox: Any = None
add_multiple: Any = None


def promises(gradient: Any, x: Any, metric: Any, numbers: Any, holds: Any, share: float, out: Any) -> None:
    """The squared length of each entry's own prox-gradient step, in units of the objective.

    An entry at zero stays there under a force below that share of its hold.
    """
    for j in range(len(x)):
        out[j] = 0.0
        if not (abs(gradient[j]) < share * holds[j] and x[j] == 0):
            step = 1 / metric[j]
            move = prox(x[j] - step * gradient[j], step, numbers, j) - x[j]
            out[j] = metric[j] * move * move


def _sweep(gram: Any, state: Any, order: Any, numbers: Any) -> Any:
    """Keeps the gradient current through rows of the Gram matrix."""
    x, gradient, diagonal, old_x = state[0], state[1], state[2], state[3]
    change = along = 0.0
    for j in order:
        step = 1 / diagonal[j]
        new = prox(x[j] - step * gradient[j], step, numbers, j)
        move = new - x[j]
        if move != 0:
            x[j] = new
            change += diagonal[j] * move * move
            along += diagonal[j] * move * (new - old_x[j])
            own = gradient[j] + diagonal[j] * move
            add_multiple(gradient, move, gram[j], len(x))
            gradient[j] = own
    return change, along


def gram_sweeps(model: Any, state: Any, order: Any, numbers: Any, limits: Any) -> Any:
    return inertial_sweeps(model, state, order, numbers, *limits)


def add_rows(gram: Any, factors: Any, out: Any) -> None:
    """Adds factors @ gram, in double precision and reading only the rows that count."""
    for j in range(len(factors)):
        if factors[j] != 0:
            add_multiple(out, factors[j], gram[j], len(out))


def column_sweep(matrix: Any, image: Any, model: Any, x: Any, numbers: Any) -> float:
    """One sweep over sparse columns B. `image` holds B (x - origin). Returns the sweep's squared length."""
    pointers, rows, entries, weighted = matrix
    origin, slope, diagonal, ridge = model
    change = 0.0
    for j in range(len(x)):
        gradient = slope[j] + ridge[j] * (x[j] - origin[j])
        for position in range(pointers[j], pointers[j + 1]):
            gradient += weighted[position] * image[rows[position]]
        step = 1 / diagonal[j]
        new = prox(x[j] - step * gradient, step, numbers, j)
        move = new - x[j]
        if move != 0:
            x[j] = new
            change += diagonal[j] * move * move
            for position in range(pointers[j], pointers[j + 1]):
                image[rows[position]] += move * entries[position]
    return change
