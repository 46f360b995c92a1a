"""Coordinate descent on a quadratic model. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

from vsmodel.arrays import FLAT
from vsmodel.kernels.formulas import _add_four_rows, momentum_weight  # noqa: F401
from vsmodel.kernels.inertia import inertial_sweeps

prox: Any = None
add_multiple: Any = None
float64: Any = None


def promises(gradient: Any, x: Any, metric: Any, numbers: Any, holds: Any, share: float, out: Any) -> None:
    """The squared length of each entry's own prox-gradient step, in units of the objective.

    An entry at zero stays there under a force below that share of its hold.
    """
    # A loop of its own, since it has no branch and so uses vector instructions.
    for j in range(len(x)):
        out[j] = 0.0 if (abs(gradient[j]) < share * holds[j]) & (x[j] == 0) else 1.0
    for j in range(len(x)):
        if out[j]:
            step = 1 / metric[j]
            move = prox(x[j] - step * gradient[j], step, numbers, j) - x[j]
            out[j] = metric[j] * move * move


def _sweep(model: Any, state: Any, order: Any, numbers: Any) -> Any:
    """Keeps the gradient current through rows of the Gram matrix. Moves wait until there are four.

    A sweep's changes add up in `work`, in the matrix's own precision, since mixing two halves the speed.
    They are scaled, so that no units take them out of its range.
    """
    (gram, work, scale), x, gradient, diagonal, old_x = model, state[0], state[1], state[2], state[3]
    changes = work[: len(x)]
    work[:] = 0.0
    change = along = 0.0
    a = b = c = 0
    p = q = r = zero = work[0]
    for j in order:
        step = 1 / diagonal[j]
        since = changes[j] + p * gram[a, j] + q * gram[b, j] + r * gram[c, j]
        new = prox(x[j] - step * (gradient[j] + scale * float64(since)), step, numbers, j)
        move = new - x[j]
        if move != 0:
            x[j] = new
            change += diagonal[j] * move * move
            along += diagonal[j] * move * (new - old_x[j])
            gradient[j] += (diagonal[j] - gram[j, j]) * move
            # Storing it gives it the matrix's precision.
            work[len(x)] = move / scale
            if r != 0:
                _add_four_rows(changes, (work[len(x)], p, q, r), (gram[j], gram[a], gram[b], gram[c]))
                p = q = r = zero
            else:
                a, b, c, p, q, r = j, a, b, work[len(x)], p, q
    _add_four_rows(changes, (zero, p, q, r), (gram[a], gram[a], gram[b], gram[c]))
    add_multiple(gradient, scale, changes, len(x))
    return change, along


def gram_sweeps(model: Any, state: Any, order: Any, numbers: Any, limits: Any) -> Any:
    scale = 0.0
    for j in range(state.shape[1]):
        scale = max(scale, abs(state[1, j]) + state[2, j] * abs(state[0, j]))
    return inertial_sweeps(
        (model[0], model[1], float64(scale if scale > 0 else 1.0)), state, order, numbers, *limits
    )


def add_rows(gram: Any, factors: Any, out: Any) -> None:
    """Adds factors @ gram, in double precision and reading only the rows that count."""
    a = b = c = waiting = 0
    for j in range(len(factors)):
        if factors[j] != 0 and waiting == 3:
            _add_four_rows(
                out, (factors[j], factors[a], factors[b], factors[c]), (gram[j], gram[a], gram[b], gram[c])
            )
            waiting = 0
        elif factors[j] != 0:
            a, b, c, waiting = j, a, b, waiting + 1
    for k in range(waiting):
        add_multiple(out, factors[(a, b, c)[k]], gram[(a, b, c)[k]], len(out))


def sweep_rows(
    model: Any, state: Any, order: Any, numbers: Any, path: Any, points: Any, first: int, limits: Any
) -> int:
    """Fills the rows of `points` from `first` on, each from the two before it. Returns the first row at which
    the sweeps were not done, or the number of rows.

    Twice the loss is `twice_at_zero` + xᵀ(gram x + 2 pull). `varying` holds the arrays among the `numbers`,
    and `table` their values by row.
    """
    (gram, work, pull, linear, twice_at_zero), (ridges, strides, table, varying), (most, accuracy) = (
        model,
        path,
        limits,
    )
    x, gradient = state[0], state[1]
    for row in range(first, len(points)):
        for j in range(len(x)):
            last = points[row - 1, j]
            x[j] = last + strides[row] * (last - points[row - 2, j]) if last != 0 else 0.0
            gradient[j] = pull[j]
            for k in range(len(varying)):
                varying[k, j] = table[k, row, j]
        add_rows(gram, x, gradient)
        twice, count = twice_at_zero, 0
        for j in range(len(x)):
            twice, count = twice + x[j] * (gradient[j] + pull[j]), count + (x[j] != 0)
            gradient[j] += linear[j] + ridges[row, j] * x[j]
            state[2, j], state[3, j], state[4, j] = (
                max(gram[j, j] + ridges[row, j], FLAT),
                x[j],
                gradient[j],
            )
        enough = accuracy * twice * max(count, 1)
        if not gram_sweeps((gram, work), state, order, numbers, (most, enough, 0))[1] <= enough:
            return row
        for j in range(len(x)):
            points[row, j] = x[j]
    return len(points)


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
