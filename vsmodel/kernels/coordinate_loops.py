"""Coordinate descent on a quadratic model. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import momentum_weight

prox: Any = None
add_multiple: Any = None


def promises(gradient: Any, x: Any, metric: Any, numbers: Any, out: Any) -> None:
    """The squared length of each entry's own prox-gradient step, in units of the objective."""
    for j in range(len(x)):
        step = 1 / metric[j]
        move = prox(x[j] - step * gradient[j], step, numbers, j) - x[j]
        out[j] = metric[j] * move * move


def _prepare_sweep(state: Any, order: Any, momentum: float, shuffle: bool, draw: int) -> int:
    """Adds inertia, and shuffles by Park and Miller's generator, whose next `draw` it returns."""
    x, gradient, old_x, old_gradient = state[0], state[1], state[3], state[4]
    for j in range(len(x)):
        # The gradient is affine in x, so it extrapolates at no cost.
        x[j], old_x[j] = x[j] + momentum * (x[j] - old_x[j]), x[j]
        gradient[j], old_gradient[j] = gradient[j] + momentum * (gradient[j] - old_gradient[j]), gradient[j]
    for i in range(len(order) if shuffle else 0):
        draw = draw * 48271 % 2147483647
        order[i], order[draw % (i + 1)] = order[draw % (i + 1)], order[i]
    return draw


def gram_sweeps(
    gram: Any, state: Any, order: Any, numbers: Any, most: int, enough: float, streak: int
) -> Any:
    """Sweeps that keep the gradient current through rows of the Gram matrix, with inertia between them.

    `streak` counts the sweeps since the inertia was last dropped. A negative one asks for no inertia and a
    shuffled order instead. Returns the sweeps done, the last one's squared length, the streak, and whether
    the steps have grown.
    """
    x, gradient, diagonal, old_x = state[0], state[1], state[2], state[3]
    size, done, change, least, draw = len(x), 0, 0.0, 1e300, 1 + int(order[0])
    while done < most:
        draw = _prepare_sweep(state, order, momentum_weight(max(streak - 1, 0)), streak < 0, draw)
        done, change, along = done + 1, 0.0, 0.0
        for j in order:
            step = 1 / diagonal[j]
            new = prox(x[j] - step * gradient[j], step, numbers, j)
            move = new - x[j]
            if move != 0:
                x[j] = new
                change += diagonal[j] * move * move
                along += diagonal[j] * move * (new - old_x[j])
                own = gradient[j] + diagonal[j] * move
                add_multiple(gradient, move, gram[j], size)
                gradient[j] = own
        least = min(least, change)
        if streak >= 0:
            streak = streak + 1 if along > 0 else 0
        # Steps that grow may mean that the inertia is unstable, which the caller checks.
        if not change > enough or (streak > 0 and change > 100 * least):
            break
    return done, change, streak, change > 2 * least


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
