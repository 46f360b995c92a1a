"""Block coordinate descent over groups. Run only through `cache.kernel`, which binds the names below.

`groups` lists the entries group by group, and where each group starts. `numbers` are those of the two proxes.
"""

from __future__ import annotations

from typing import Any

from vsmodel.arrays import FLAT
from vsmodel.kernels.formulas import _add_four_rows, _sum_products, momentum_weight  # noqa: F401
from vsmodel.kernels.inertia import inertial_sweeps

prox: Any = None
radial: Any = None
add_multiple: Any = None
sqrt: Any = None
uintp: Any = None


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


def promises(
    gradient: Any,
    x: Any,
    metric: Any,
    groups: Any,
    numbers: Any,
    holds: Any,
    share: float,
    work: Any,
    out: Any,
) -> None:
    """As in `coordinate_loops`, for each group."""
    entries, starts = groups
    for group in range(len(out)):
        own, force, size, total = entries[starts[group] : starts[group + 1]], 0.0, 0.0, 0.0
        for j in own:
            force, size = force + gradient[uintp(j)] ** 2, size + abs(x[uintp(j)])
        if not (sqrt(force) < share * holds[group] and size == 0):
            _group_step(x, gradient, 1 / metric[group], own, group, numbers, work)
            for i in range(len(own)):
                total += (work[i] - x[own[i]]) ** 2
        out[group] = metric[group] * total


def block_bounds(grams: Any, ridge: Any, size: int, groups: Any, out: Any) -> None:
    """Gives each entry a bound on its group's curvature: the lesser of Gershgorin's and the Frobenius norm.

    Entries are numbered task by task, with `size` in each, and tasks do not meet in the Hessian.
    """
    entries, starts = groups
    for group in range(len(starts) - 1):
        first, bound = starts[group], FLAT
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


def _settle(model: Any, state: Any, own: Any, group: int, numbers: Any) -> None:
    """Further steps within a group of one task, after the one in `work[0]` and in its place."""
    grams, ridge, _, _, work, repeats, _ = model
    x, gradient = state[0], state[1]
    for i in range(len(own)):
        work[1, i], work[2, i] = x[own[i]], gradient[own[i]]
    for _ in range(repeats):
        for i in range(len(own)):
            j = uintp(own[i])
            move, x[j] = work[0, i] - x[j], work[0, i]
            gradient[j] += ridge[j] * move
            for other in own:
                gradient[uintp(other)] += move * grams[0, j, uintp(other)]
        _group_step(x, gradient, 1 / state[2][own[0]], own, group, numbers, work[0])
    for i in range(len(own)):
        x[own[i]], gradient[own[i]] = work[1, i], work[2, i]


def _add_rows(target: Any, factors: Any, matrix: Any, rows: Any) -> None:
    """Four at a time, as far as they go."""
    whole = len(rows) - len(rows) % 4
    for i in range(0, whole, 4):
        p, q, r, s = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        if p != 0 or q != 0 or r != 0 or s != 0:
            four = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
            _add_four_rows(target, (p, q, r, s), four)
    for i in range(whole, len(rows)):
        if factors[i] != 0:
            add_multiple(target, factors[i], matrix[rows[i]], len(target))


def _sweep(model: Any, state: Any, order: Any, numbers: Any) -> Any:
    """As in `coordinate_loops`, with a group for a coordinate and its bound for the diagonal.

    A `root` R of the Gram matrix RRᵀ may have shorter rows. The moves then add up in an image that follows
    the gradient in its array, and R times that image is still to be added to the gradient.
    """
    grams, ridge, size, (entries, starts), work, repeats, root = model
    x, gradient, bounds, old_x, new = state[0], state[1], state[2], state[3], work[0]
    change, along, image = 0.0, 0.0, gradient[len(x) :]
    for group in order:
        own = entries[starts[group] : starts[group + 1]]
        for i in range(len(own) if len(root) else 0):
            work[3, i] = gradient[own[i]]
            gradient[own[i]] += _sum_products(root[own[i]], image)
        _group_step(x, gradient, 1 / bounds[own[0]], own, group, numbers, new)
        if repeats and len(own) > 1 and (new[0] != x[own[0]] or new[1] != x[own[1]]):
            _settle(model, state, own, group, numbers)
        for i in range(len(own)):
            j, move = own[i], new[i] - x[own[i]]
            if len(root):
                gradient[j] = work[3, i]
            x[j], new[i] = new[i], move
            change += bounds[j] * move * move
            along += bounds[j] * move * (x[j] - old_x[j])
            gradient[j] += ridge[j] * move
        if len(x) == size:
            _add_rows(image if len(root) else gradient, new, root if len(root) else grams[0], own)
        for i in range(0 if len(x) == size else len(own)):
            if new[i] != 0:
                task = own[i] // size
                add_multiple(gradient[task * size :], new[i], grams[task % len(grams), own[i] % size], size)
    return change, along


def gram_sweeps(model: Any, state: Any, order: Any, numbers: Any, limits: Any) -> Any:
    return inertial_sweeps(model, state, order, numbers, *limits)
