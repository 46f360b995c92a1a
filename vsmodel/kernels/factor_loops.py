"""Coordinate descent on one factor of a product.

Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any

from vsmodel.arrays import FLAT
from vsmodel.kernels.formulas import _add_four_rows, _sum_products, at

prox: Any = None
maximum: Any = None
minimum: Any = None
add_multiple: Any = None
uintp: Any = None


def _sweep_tile(scratch: Any, grams: Any, own: Any, width: int, first: int, count: int) -> float:
    """Returns the squared change. `scratch` holds the tile, three zero rows, its targets and one more."""
    (couplings, diagonal, swept), (_, ridge, numbers) = grams, own
    rank, change, pull = len(diagonal), 0.0, scratch[len(scratch) - 1][:count]
    for r in swept:
        row, wanted, by, bend, base = scratch[r], scratch[rank + 3 + r], couplings[r], diagonal[r], r * width
        for j in range(count):
            pull[j] = wanted[j]
        for s in range(0, rank, 4):
            rows = scratch[s], scratch[s + 1], scratch[s + 2], scratch[s + 3]
            _add_four_rows(pull, (by[s], by[s + 1], by[s + 2], by[s + 3]), rows)
        for j in range(count):
            place, old = uintp(base + first + j), row[j]
            # The small pull to the old value keeps a dead component finite.
            step = 1 / (bend + at(ridge, place) + FLAT)
            new = prox(step * (pull[j] + FLAT * old), step, numbers, place)
            row[j], pull[j] = new, new - old
        change += bend * _sum_products(pull, pull)
    return change


def _finish_tile(scratch: Any, points: Any, numbers: Any, momentum: float, left: int, count: int) -> Any:
    """Stores the tile, and carries it ahead. Returns its squared move, and the move times the last lead."""
    (value, ahead, new, further), (rank, width) = points, points[0].shape
    move, lead, squares, overlap = scratch[2 * rank + 3][:count], scratch[rank + 3][:count], 0.0, 0.0
    for r in range(rank):
        row, old, start, result = scratch[r], value[r][left:], ahead[r][left:], new[r][left:]
        for j in range(count):
            move[j] = row[j] - old[j]
        for j in range(count):
            lead[j] = start[j] - old[j]
        for j in range(count):
            result[j] = row[j]
        squares, overlap = squares + _sum_products(move, move), overlap + _sum_products(lead, move)
        carried, base = further[r][left:], r * width + left
        for j in range(count if momentum else 0):
            beyond = maximum(row[j] + momentum * move[j], at(numbers[3], base + j))
            row[j] = carried[j] = minimum(beyond, at(numbers[4], base + j))
    return squares, overlap


def shared_gram_sweeps(
    points: Any, grams: Any, data: Any, own: Any, scratch: Any, effort: Any, out: Any, first: int, last: int
) -> None:
    """Minimises <F, gram F> / 2 - gain <rows.T, F> and F's own terms, for a tile of columns at a time.

    `points` is F's value and where momentum has carried it, then both anew. The last of these also replaces
    `rows`, which `data` holds with the gain. `grams` is the negated Gram matrix without its diagonal, that
    diagonal, and the rows to sweep. `effort` is the most sweeps, the share of the first one's squared change
    that ends them, and the momentum. For each tile, `out` gets the figures of `_finish_tile` and the linear
    terms' value.
    """
    (rank, width), (sweeps, enough, momentum), (rows, gain) = points[0].shape, effort, data
    length = scratch.shape[1]
    for left in range(first, last, length):
        count, figures = min(length, last - left), out[left // length]
        for r in range(rank):
            row, wanted, given = scratch[r], scratch[rank + 3 + r], points[1][r][left:]
            for j in range(count):
                row[j] = given[j]
            for j in range(count):
                wanted[j] = gain * rows[uintp(left + j), r] + at(own[0], r * width + left + j)
        goal = 0.0
        for sweep in range(sweeps):
            change = _sweep_tile(scratch, grams, own, width, left, count)
            goal = goal if sweep else enough * change
            if change <= goal:
                break
        for r in range(rank):
            figures[2] -= _sum_products(scratch[r], scratch[rank + 3 + r][:count])
        figures[0], figures[1] = _finish_tile(scratch, points, own[2], momentum, left, count)
        for r in range(rank):
            row = scratch[r]
            for j in range(count):
                rows[uintp(left + j), r] = row[j]


def _sweep_column(factor: Any, j: int, gram: Any, ridge: Any, numbers: Any, pull: Any, sweeps: int) -> None:
    """`pull` comes as the column's target, and is kept at that less gram @ column."""
    rank, width = factor.shape
    for r in range(rank):
        add_multiple(pull, -factor[r, j], gram[r], rank)
    for _ in range(sweeps):
        for r in range(rank):
            step = 1 / (gram[r, r] + at(ridge, r * width + j) + FLAT)
            new = prox(step * (pull[r] + (gram[r, r] + FLAT) * factor[r, j]), step, numbers, r * width + j)
            add_multiple(pull, factor[r, j] - new, gram[r], rank)
            factor[r, j] = new


def own_gram_sweeps(
    factor: Any, grams: Any, target: Any, own: Any, scratch: Any, sweeps: int, first: int, last: int
) -> None:
    """The same where weights give each column a Gram matrix of its own."""
    (linear, ridge, numbers), (rank, width) = own, factor.shape
    for j in range(first, last):
        for r in range(rank):
            scratch[r] = target[j, r] + at(linear, r * width + j)
        _sweep_column(factor, j, grams[j], ridge, numbers, scratch, sweeps)


def _add_entries(gram: Any, wanted: Any, other: Any, data: Any, k: int, end: int) -> None:
    """Four entries from k on, which share each pass over the Gram matrix. Those past `end` weigh nothing."""
    _, partners, weights, targets = data
    k1, k2, k3 = min(k + 1, end - 1), min(k + 2, end - 1), min(k + 3, end - 1)
    a, b, c, d = other[partners[k]], other[partners[k1]], other[partners[k2]], other[partners[k3]]
    wa, wb = at(weights, k), at(weights, k1) if k + 1 < end else 0.0
    wc, wd = at(weights, k2) if k + 2 < end else 0.0, at(weights, k3) if k + 3 < end else 0.0
    for r in range(len(wanted)):
        ar, br, cr, dr = wa * a[r], wb * b[r], wc * c[r], wd * d[r]
        wanted[r] += (ar * targets[k] + br * targets[k1]) + (cr * targets[k2] + dr * targets[k3])
        for s in range(r + 1):
            gram[r, s] += (ar * a[s] + br * b[s]) + (cr * c[s] + dr * d[s])


def sampled_sweeps(
    factor: Any, other: Any, data: Any, own: Any, scratch: Any, out: Any, sweeps: int, first: int, last: int
) -> None:
    """The same from each column's own entries, whose Gram matrix is used at once and never stored.

    `out` gets each column's loss less its constant, and the mean of its Gram matrix's diagonal.
    """
    pointers, (linear, ridge, numbers), (rank, width) = data[0], own, factor.shape
    gram, wanted, pull = scratch[:rank], scratch[rank], scratch[rank + 1]
    for j in range(first, last):
        for r in range(rank):
            wanted[r] = 0.0
            for s in range(r + 1):
                gram[r, s] = 0.0
        for k in range(pointers[j], pointers[j + 1], 4):
            _add_entries(gram, wanted, other, data, k, pointers[j + 1])
        for r in range(rank):
            pull[r] = wanted[r] + at(linear, r * width + j)
            for s in range(r):
                gram[s, r] = gram[r, s]
        _sweep_column(factor, j, gram, ridge, numbers, pull, sweeps)
        loss = trace = 0.0
        for r in range(rank):
            loss, trace = (
                loss + factor[r, j] * (at(linear, r * width + j) - pull[r] - wanted[r]) / 2,
                trace + gram[r, r],
            )
        out[0, j], out[1, j] = loss, trace / rank
