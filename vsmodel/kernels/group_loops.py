"""Block coordinate descent over groups. Run only through `cache.kernel`, which binds the names below.

`groups` lists the entries group by group, and where each group starts. `numbers` are those of the two proxes.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.coordinate_loops import _prepare_sweep
from vsmodel.kernels.formulas import momentum_weight

prox: Any = None
radial: Any = None
add_multiple: Any = None
sqrt: Any = None


def _group_step(x: Any, gradient: Any, step: float, own: Any, group: int, numbers: Any, out: Any) -> None:
    """The prox-gradient step of the entries `own`, into the start of `out`."""
    squares = 0.0
    for i in range(len(own)):
        j = own[i]
        out[i] = prox(x[j] - step * gradient[j], step, numbers[0], j)
        squares += out[i] * out[i]
    length = sqrt(squares)
    factor = radial(length, step, numbers[1], group) / length if length > 0 else 0.0
    for i in range(len(own)):
        out[i] *= factor


def promises(gradient: Any, x: Any, metric: Any, groups: Any, numbers: Any, work: Any, out: Any) -> None:
    """The squared length of each group's own prox-gradient step, in units of the objective."""
    entries, starts = groups
    for group in range(len(out)):
        own, total = entries[starts[group] : starts[group + 1]], 0.0
        _group_step(x, gradient, 1 / metric[group], own, group, numbers, work)
        for i in range(len(own)):
            move = work[i] - x[own[i]]
            total += move * move
        out[group] = metric[group] * total


def block_bounds(grams: Any, ridge: Any, size: int, groups: Any, out: Any) -> None:
    """Gives each entry a bound on its group's curvature: the lesser of Gershgorin's and the Frobenius norm.

    Entries are numbered task by task, with `size` in each, and tasks do not meet in the Hessian.
    """
    entries, starts = groups
    for group in range(len(starts) - 1):
        first, bound = starts[group], 1e-150
        while first < starts[group + 1]:
            task, last = entries[first] // size, first
            while last < starts[group + 1] and entries[last] // size == task:
                last += 1
            gram, widest, squares, highest_ridge = grams[task % len(grams)], 0.0, 0.0, 0.0
            for i in entries[first:last]:
                width = 0.0
                for j in entries[first:last]:
                    product = 1.0 * gram[i - task * size, j - task * size]
                    width, squares = width + abs(product), squares + product * product
                widest, highest_ridge = max(widest, width), max(highest_ridge, ridge[i])
            first, bound = last, max(bound, min(widest, sqrt(squares)) + highest_ridge)
        for i in entries[starts[group] : starts[group + 1]]:
            out[i] = bound


def gram_sweeps(
    model: Any, state: Any, order: Any, numbers: Any, most: int, enough: float, streak: int
) -> Any:
    """As in `coordinate_loops`, with a group for a coordinate and its bound for the diagonal."""
    grams, ridge, size, (entries, starts), work = model
    x, gradient, bounds, old_x = state[0], state[1], state[2], state[3]
    done, change, least, draw = 0, 0.0, 1e300, 1 + int(order[0])
    while done < most:
        draw = _prepare_sweep(state, order, momentum_weight(max(streak - 1, 0)), streak < 0, draw)
        done, change, along = done + 1, 0.0, 0.0
        for group in order:
            own = entries[starts[group] : starts[group + 1]]
            _group_step(x, gradient, 1 / bounds[own[0]], own, group, numbers, work)
            for i in range(len(own)):
                j = own[i]
                move = work[i] - x[j]
                if move != 0:
                    x[j], task = work[i], j // size
                    change += bounds[j] * move * move
                    along += bounds[j] * move * (x[j] - old_x[j])
                    gradient[j] += ridge[j] * move
                    add_multiple(gradient[task * size :], move, grams[task % len(grams), j % size], size)
        least = min(least, change)
        if streak >= 0:
            streak = streak + 1 if along > 0 else 0
        if not change > enough or (streak > 0 and change > 100 * least):
            break
    return done, change, streak, change > 2 * least
