"""Coordinate descent on one factor of a product.

Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import at

prox: Any = None
add_multiple: Any = None
uintp: Any = None


def shared_gram_sweeps(
    factor: Any, gram: Any, target: Any, ridge: Any, numbers: Any, scratch: Any, sweeps: int
) -> None:
    """Minimises <F, gram F> / 2 - <target, F> + <F, ridge F> / 2 row by row, every column at once."""
    rank, width = factor.shape
    for _ in range(sweeps):
        for r in range(rank):
            row, wanted, extra = factor[r], target[r], ridge[r]
            for j in range(width):
                scratch[j] = wanted[j]
            for other in range(rank):
                if other != r:
                    add_multiple(scratch, -gram[r, other], factor[other], width)
            own, base = gram[r, r], uintp(r * width)
            for j in range(width):
                # The small pull to the old value keeps a dead component finite.
                step = 1 / (own + extra[j] + 1e-150)
                row[j] = prox(step * (scratch[j] + 1e-150 * row[j]), step, numbers, base + uintp(j))


def _sweep_column(factor: Any, j: int, gram: Any, ridge: Any, numbers: Any, pull: Any, sweeps: int) -> None:
    """`pull` comes as the column's target, and is kept at that less gram @ column."""
    rank, width = factor.shape
    for r in range(rank):
        add_multiple(pull, -factor[r, j], gram[r], rank)
    for _ in range(sweeps):
        for r in range(rank):
            step = 1 / (gram[r, r] + ridge[r, j] + 1e-150)
            new = prox(step * (pull[r] + (gram[r, r] + 1e-150) * factor[r, j]), step, numbers, r * width + j)
            add_multiple(pull, factor[r, j] - new, gram[r], rank)
            factor[r, j] = new


def own_gram_sweeps(
    factor: Any, grams: Any, target: Any, ridge: Any, numbers: Any, scratch: Any, sweeps: int
) -> None:
    """The same where weights give each column a Gram matrix of its own."""
    for j in range(factor.shape[1]):
        for r in range(factor.shape[0]):
            scratch[r] = target[r, j]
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
    pointers, (linear, ridge, numbers), rank = data[0], own, factor.shape[0]
    gram, wanted, pull = scratch[:rank], scratch[rank], scratch[rank + 1]
    for j in range(first, last):
        for r in range(rank):
            wanted[r] = 0.0
            for s in range(r + 1):
                gram[r, s] = 0.0
        for k in range(pointers[j], pointers[j + 1], 4):
            _add_entries(gram, wanted, other, data, k, pointers[j + 1])
        for r in range(rank):
            pull[r] = wanted[r] + linear[r, j]
            for s in range(r):
                gram[s, r] = gram[r, s]
        _sweep_column(factor, j, gram, ridge, numbers, pull, sweeps)
        loss = trace = 0.0
        for r in range(rank):
            loss, trace = loss + factor[r, j] * (linear[r, j] - pull[r] - wanted[r]) / 2, trace + gram[r, r]
        out[0, j], out[1, j] = loss, trace / rank
